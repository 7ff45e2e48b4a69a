"""The 3-D CNN of Wei et al. 2018, Table 2. The pairs' images are the slices of a volume."""

from typing import ClassVar

from train.architectures._base import Settings
from train.architectures._wei import SHARED_DEFAULTS, ConvBlock, Wei


class Wei3d(Wei):
    defaults: ClassVar[Settings] = {**SHARED_DEFAULTS, "width": 0.125, "normalization": "group"}
    layout_kind = "volume"
    blocks = (
        ConvBlock(64, (3, 3, 3), pool=(2, 2, 2), pool_stride=(2, 2, 2)),
        ConvBlock(128, (3, 3, 3), pool=(2, 2, 2), pool_stride=(1, 2, 2)),
        ConvBlock(256, (3, 3, 3)),
        ConvBlock(256, (3, 3, 3), pool=(2, 2, 2), pool_stride=(1, 2, 2)),
    )
    dense_units = (4096, 2048)


ARCHITECTURE = Wei3d()
