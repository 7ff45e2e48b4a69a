"""The 2-D CNN of Wei et al. 2018, Table 4. Each pair's image is one channel."""

from typing import ClassVar

from train.architectures._base import Settings
from train.architectures._wei import SHARED_DEFAULTS, ConvBlock, Wei


class Wei2d(Wei):
    defaults: ClassVar[Settings] = {**SHARED_DEFAULTS, "width": 0.25, "normalization": "batch"}
    layout_kind = "image"
    blocks = (
        ConvBlock(32, (5, 5), pool=(3, 3), pool_stride=(2, 2)),
        *(ConvBlock(filters, (3, 3), pool=(2, 2), pool_stride=(2, 2)) for filters in (64, 128, 256, 256)),
    )
    dense_units = (2048, 1024)


ARCHITECTURE = Wei2d()
