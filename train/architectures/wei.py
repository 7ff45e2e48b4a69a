"""The 2-D and 3-D CNNs of Wei et al. 2018, which take each trace as an image."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar

from edge.model.inputs import Inputs
from edge.model.layouts import Layout
from edge.signal.preprocessing import Scaling
from firmware_bridge.errors import InputError
from train.architectures._base import Architecture, Network, Settings, choice, chosen_pairs

# From left to right over the head, turning at each end, so that each pair lies next to the one before.
_ADJACENCY = (
    *("Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "P3-O1", "C3-P3", "F3-C3", "Fp1-F3", "Fz-Cz"),
    *("Cz-Pz", "P4-O2", "C4-P4", "F4-C4", "Fp2-F4", "Fp2-F8", "F8-T8", "T8-P8", "P8-O2"),
)
_ADJACENCY_OF_TEN = (*_ADJACENCY[:4], "Cz-Pz", "Fz-Cz", *_ADJACENCY[-4:])
_LEAK = 0.01
_STALLED_EPOCHS, _EPOCHS_A_RATE = 10, 40
_TRAINING_BYTES_A_WEIGHT = 20  # float32: the weight, its gradient, Adam's two moments and the best epoch
_TRAINING_BYTES_AN_ACTIVATION = 24
_LARGEST_GRAPH_BYTES = 2**31  # The converter takes the float graph as one protocol buffer.
_MULTIPLICATIONS_A_SECOND = 250e6  # An estimate of what a small Arm core can sustain.

_SHARED_DEFAULTS: Settings = {
    "montage": "full",
    "image_px": 32,
    "limit_uv": 250.0,
    "groups": 4,
    "learning_rate": 0.001,
    "batch_size": 10,
    "epoch_windows": 2000,
    "hop_s": 0.5,
}


@dataclass(frozen=True)
class ConvBlock:
    """A convolution at the paper's width, and the pooling after it, if any."""

    filters: int
    kernel: tuple[int, ...]
    pool: tuple[int, ...] = ()
    pool_stride: tuple[int, ...] = ()


@dataclass(frozen=True)
class NetworkCost:
    weights: int
    activations: int
    multiplications: int


class Wei(Architecture):
    layout_kind: ClassVar[str]
    blocks: ClassVar[Sequence[ConvBlock]]
    dense_units: ClassVar[Sequence[int]]

    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        choice(settings, "normalization", ("group", "batch"))
        if not 8 <= settings["image_px"] < common.window_samples:
            raise InputError(f"The setting image_px must be 8 to {common.window_samples - 1}.")
        if not (settings["width"] and settings["groups"]):
            raise InputError("The settings width and groups must be above 0.")
        pairs = by_adjacency(chosen_pairs(settings))
        cost = self.cost(len(pairs), settings)
        _check_fits(cost, settings["batch_size"])
        needed_s = math.ceil(10 * cost.multiplications / _MULTIPLICATIONS_A_SECOND) / 10
        return replace(
            common,
            pairs=pairs,
            hop_s=max(common.hop_s, min(needed_s, math.floor(common.window_s))),
            scaling=Scaling(scale_uv=settings["limit_uv"], compress=False, limit_uv=settings["limit_uv"]),
            layout=Layout(self.layout_kind, settings["image_px"]),
        )

    def cost(self, pairs: int, settings: Settings) -> NetworkCost:
        """The cost of one window, without biases and normalization. No network is built."""
        side = settings["image_px"]
        extent, channels = ([pairs, side, side], 1) if self.layout_kind == "volume" else ([side, side], pairs)
        weights = activations = multiplications = 0
        for block in self.blocks:
            filters = _narrowed(block.filters, settings)
            kernel = math.prod(block.kernel) * channels * filters
            weights += kernel
            activations += math.prod(extent) * filters
            multiplications += math.prod(extent) * kernel
            channels = filters
            if block.pool:
                extent = [-(-length // step) for length, step in zip(extent, block.pool_stride, strict=True)]
        units = [math.prod(extent) * channels, *(_narrowed(full, settings) for full in self.dense_units)]
        dense = sum(map(math.prod, pairwise(units)))
        return NetworkCost(weights + dense, activations, multiplications + dense)

    def build(self, inputs: Inputs, outputs: int, settings: Settings) -> Network:
        from train.architectures.layers import SlicedConv3D
        from train.backend import keras, layers

        window = x = keras.Input(inputs.shape)
        convolution, pooling = layers.Conv2D, layers.MaxPooling2D
        if self.layout_kind == "volume":
            convolution, pooling = SlicedConv3D, layers.MaxPooling3D
            x = layers.Reshape((*inputs.shape, 1))(x)
        for block in self.blocks:
            filters = _narrowed(block.filters, settings)
            x = layers.LeakyReLU(_LEAK)(convolution(filters, block.kernel, padding="same")(x))
            if settings["normalization"] == "group":
                x = layers.GroupNormalization(math.gcd(settings["groups"], filters))(x)
            else:
                x = layers.BatchNormalization(momentum=0.9)(x)
            if block.pool:
                x = pooling(block.pool, block.pool_stride, padding="same")(x)
        x = layers.Flatten()(x)
        for units in self.dense_units:
            x = layers.Dropout(0.5)(layers.LeakyReLU(_LEAK)(layers.Dense(_narrowed(units, settings))(x)))
        return keras.Model(window, layers.Dense(outputs)(x))

    def optimizer(self, settings: Settings, steps_an_epoch: int) -> Any:
        from train.backend import keras

        return keras.optimizers.Adam(settings["learning_rate"], beta_1=0.9, beta_2=0.999)

    def after_epoch(self, optimizer: Any, history: Sequence[Mapping[str, float]]) -> None:
        if rate_falls([record["validation_loss"] for record in history]):
            optimizer.learning_rate.assign(optimizer.learning_rate / 10)

    def exported(self, network: Network, inputs: Inputs) -> Callable[[Any], Any]:
        from train.architectures.layers import in_two_dimensions

        return in_two_dimensions(network)


def by_adjacency(pairs: tuple[str, ...]) -> tuple[str, ...]:
    """Pairs outside the double banana keep the order in which they were given."""
    for order in (_ADJACENCY_OF_TEN, _ADJACENCY):
        if set(pairs) <= set(order):
            return tuple(sorted(pairs, key=order.index))
    return pairs


def rate_falls(validation_losses: Sequence[float]) -> bool:
    """Whether the last of these epochs is the tenth with no gain, or the fortieth, at one learning rate."""
    best, stalled, at_this_rate, falls = math.inf, 0, 0, False
    for loss in validation_losses:
        best, stalled = (loss, 0) if loss < best else (best, stalled + 1)
        at_this_rate += 1
        falls = stalled == _STALLED_EPOCHS or at_this_rate == _EPOCHS_A_RATE
        if falls:
            stalled = at_this_rate = 0
    return falls


def _narrowed(count: int, settings: Settings) -> int:
    return max(2, round(count * float(settings["width"])))


def _check_fits(cost: NetworkCost, batch_size: int) -> None:
    needed = cost.weights * _TRAINING_BYTES_A_WEIGHT
    needed += cost.activations * batch_size * _TRAINING_BYTES_AN_ACTIVATION
    present = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    size = (
        f"This network has {cost.weights / 1e6:,.0f} million weights and needs about {needed / 1e9:,.0f} GB"
    )
    if needed > present:
        raise InputError(
            f"{size} to train; this machine has {present / 1e9:.0f} GB. Lower image_px, width or batch_size."
        )
    if 4 * cost.weights > _LARGEST_GRAPH_BYTES:
        raise InputError(f"{size} to train; TFLite converts about 500 million. Lower image_px or width.")


class Wei2d(Wei):
    """Table 4 of the paper. Each pair's image is one channel."""

    defaults: ClassVar[Settings] = {**_SHARED_DEFAULTS, "width": 0.25, "normalization": "batch"}
    layout_kind = "image"
    blocks = (
        ConvBlock(32, (5, 5), pool=(3, 3), pool_stride=(2, 2)),
        *(ConvBlock(filters, (3, 3), pool=(2, 2), pool_stride=(2, 2)) for filters in (64, 128, 256, 256)),
    )
    dense_units = (2048, 1024)


class Wei3d(Wei):
    """Table 2 of the paper. The pairs' images are the slices of a volume."""

    defaults: ClassVar[Settings] = {**_SHARED_DEFAULTS, "width": 0.125, "normalization": "group"}
    layout_kind = "volume"
    blocks = (
        ConvBlock(64, (3, 3, 3), pool=(2, 2, 2), pool_stride=(2, 2, 2)),
        ConvBlock(128, (3, 3, 3), pool=(2, 2, 2), pool_stride=(1, 2, 2)),
        ConvBlock(256, (3, 3, 3)),
        ConvBlock(256, (3, 3, 3), pool=(2, 2, 2), pool_stride=(1, 2, 2)),
    )
    dense_units = (4096, 2048)
