"""Zhu's network with residual blocks at its bottleneck. The paper gives no layout, so this one is ours."""

from collections.abc import Callable
from typing import Any

from edge.model.inputs import Inputs
from train.architectures._base import Architecture, Network
from train.architectures.zhu import FILTERS, Zhu

_BLOCKS = 2


class ZhuResnet(Zhu):
    def bottleneck(self, x: Any) -> Any:
        from train.backend import layers

        def convolved(x: Any) -> Any:
            x = layers.Conv2D(FILTERS, 3, padding="same", use_bias=False)(x)
            return layers.BatchNormalization(momentum=0.9)(x)

        for _ in range(_BLOCKS):
            x = layers.ReLU()(x + convolved(layers.ReLU()(convolved(x))))
        return x

    def exported(self, network: Network, inputs: Inputs) -> Callable[[Any], Any]:
        """The network unchanged. Its padded convolutions cannot stream, so folding would gain nothing."""
        return Architecture.exported(self, network, inputs)


ARCHITECTURE = ZhuResnet()
