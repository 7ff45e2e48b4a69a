"""The default for the other tasks: a small encoder on each pair's samples, then the maximum over pairs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from edge.model.layouts import Layout
from edge.signal.montage import FULL_PAIRS
from edge.signal.preprocessing import HOP_SAMPLES, RATE_HZ
from firmware_bridge.errors import InputError
from train.architectures._base import Architecture, Network, Settings, cosine_adamw

_BANK_FILTERS = 32
# Each layer's width in frames of one hop, and its stride in training. Unpadded, so that it streams exactly.
_ENCODER = ((4, 1), (3, 2), (3, 2), (3, 1))
_SHORTEST_WINDOW_S = 2
_HALF_RATE_BELOW_HZ = 40  # With a band that ends there, every second sample is enough.


class Sentinel(Architecture):
    defaults: ClassVar[Settings] = {
        "filters": 24,
        "head_filters": 48,
        "learning_rate": 0.006,
        "weight_decay": 0.05,
        "epochs": 28,
        "patience": 0,  # Early stopping on few people is noisy, and would cut the schedule short.
        "augment": True,
    }
    task_defaults: ClassVar[Mapping[str, Settings]] = {
        # Longer training fits the few people with seizures better, and new people worse.
        "seizure": {"background": True, "epochs": 12, "batch_size": 48},
    }

    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        if common.window_samples % HOP_SAMPLES or common.window_s < _SHORTEST_WINDOW_S:
            raise InputError(
                f"sentinel needs a window of at least {_SHORTEST_WINDOW_S} s, in tenths of a second."
            )
        step = 2 if common.filters.lowpass_hz <= _HALF_RATE_BELOW_HZ else 1
        layout = Layout(size=HOP_SAMPLES // step, step=step)
        return replace(common, pairs=FULL_PAIRS, any_pairs=True, join_pairs=True, layout=layout)

    def build(self, inputs: Inputs, outputs: int, settings: Settings) -> Network:
        from train.architectures.layers import FusedBatchNormalization, SlidingConvolution
        from train.backend import keras, layers

        window = x = keras.Input((None, *inputs.shape[1:]))
        strides_before = 1
        for depth, (width, stride) in enumerate(_ENCODER):
            filters = settings["filters"] if depth else _BANK_FILTERS
            x = SlidingConvolution(filters, width, stride=stride, strides_before=strides_before)(x)
            strides_before *= stride
            x = FusedBatchNormalization(momentum=0.95)(x)
            x = layers.ReLU(6)(x)  # Bounded, so that a rare artefact cannot coarsen the int8 steps.
        x = layers.Lambda(lambda x: keras.ops.mean(x, axis=2, keepdims=True))(x)
        x = layers.Conv2D(settings["head_filters"], 1, activation="relu")(x)
        # Pool by maximum, since it does not depend on the slots' order or on repeated pairs.
        x = layers.Lambda(lambda x: keras.ops.max(x, axis=1, keepdims=True))(x)
        x = layers.Dropout(0.1)(x)
        x = layers.Conv2D(settings["filters"], 1, activation="relu")(x)
        network = keras.Model(window, layers.Flatten()(layers.Conv2D(outputs, 1)(x)))
        first = network.layers[1].kernel
        bank = _filter_bank(_ENCODER[0][0] * inputs.layout.size, RATE_HZ / inputs.layout.step)
        first.assign(bank.reshape(first.shape))
        return network

    def optimizer(self, settings: Settings, steps_an_epoch: int) -> Any:
        return cosine_adamw(settings, steps_an_epoch)

    def exported(self, network: Network, inputs: Inputs) -> Callable[[Any], Any]:
        from train.architectures.layers import SlidingConvolution

        def forward(x: Any) -> Any:
            for layer in network.layers[1:]:
                x = layer.exported(x) if isinstance(layer, SlidingConvolution) else layer(x, training=False)
            return x

        return forward


def _filter_bank(taps: int, rate_hz: float) -> NDArray[np.float32]:
    """Band-pass filters, four phases each. Random weights would first fit only the strong delta band."""
    hz = np.geomspace(2.5, 26, _BANK_FILTERS // 4).repeat(4)
    time_s = (np.arange(taps)[:, None] - (taps - 1) / 2) / rate_hz
    envelope = np.hanning(taps + 2)[1:-1, None] * np.exp(-((time_s * hz) ** 2))
    bank = envelope * np.cos(2 * np.pi * hz * time_s + np.pi / 2 * np.arange(_BANK_FILTERS))
    bank -= (hz > 4) * envelope * bank.sum(axis=0) / envelope.sum(axis=0)
    return (bank / np.linalg.norm(bank, axis=0)).astype(np.float32)  # type: ignore[no-any-return]
