"""Our own network: one small encoder on every pair, then the maximum over pairs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from edge.model.layouts import Layout
from edge.signal.montage import FULL_PAIRS
from edge.signal.preprocessing import HOP_SAMPLES, RATE_HZ, Scaling
from firmware_bridge.errors import InputError
from train.architectures._base import Architecture, Network, Settings

_FOLD = 10
# Width, stride and dilation. Unpadded, with a total stride of one hop, so that it streams exactly.
_ENCODER = ((4, 1, 1), (4, 2, 1), (3, 1, 2), (3, 1, 4), (3, 1, 8))
_SHORTEST_WINDOW_S = 4


class Sentinel(Architecture):
    defaults: ClassVar[Settings] = {
        "filters": 32,
        "head_filters": 48,
        "learning_rate": 0.004,
        "weight_decay": 0.05,
        "batch_size": 32,
        "augment": True,
    }

    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        if common.window_samples % HOP_SAMPLES or common.window_s < _SHORTEST_WINDOW_S:
            raise InputError(
                f"sentinel needs a window of at least {_SHORTEST_WINDOW_S} s, in tenths of a second."
            )
        return replace(common, pairs=FULL_PAIRS, any_pairs=True, scaling=Scaling(), layout=Layout(size=_FOLD))

    def build(self, inputs: Inputs, outputs: int, settings: Settings) -> Network:
        from train.architectures._normalization import FusedBatchNormalization
        from train.backend import keras, layers

        window = x = keras.Input((None, *inputs.shape[1:]))
        for width, stride, dilation in _ENCODER:
            x = layers.Conv2D(
                settings["filters"], (1, width), (1, stride), dilation_rate=(1, dilation), use_bias=False
            )(x)
            x = FusedBatchNormalization(momentum=0.95)(x)
            x = layers.ReLU(6)(x)  # Bounded, so that a rare artefact cannot coarsen the int8 steps.
        x = layers.Lambda(lambda x: keras.ops.mean(x, axis=2, keepdims=True))(x)
        x = layers.Conv2D(settings["head_filters"], 1, activation="relu")(x)
        # The maximum alone, because neither repeats nor the order of the slots can move it.
        x = layers.Lambda(lambda x: keras.ops.max(x, axis=1, keepdims=True))(x)
        x = layers.Dropout(0.1)(x)
        x = layers.Conv2D(settings["filters"], 1, activation="relu")(x)
        network = keras.Model(window, layers.Flatten()(layers.Conv2D(outputs, 1)(x)))
        first = network.layers[1].kernel
        first.assign(_filter_bank(_ENCODER[0][0] * _FOLD, settings["filters"]).reshape(first.shape))
        return network

    def optimizer(self, settings: Settings, steps_an_epoch: int) -> Any:
        from train.backend import keras

        steps, peak = settings["epochs"] * steps_an_epoch, settings["learning_rate"]
        schedule = keras.optimizers.schedules.CosineDecay(
            peak / 10, steps, alpha=0.01, warmup_target=peak, warmup_steps=max(1, steps // 30)
        )
        return keras.optimizers.AdamW(schedule, weight_decay=settings["weight_decay"])

    def exported(self, network: Network, inputs: Inputs) -> Callable[[Any], Any]:
        from train.backend import layers, tf

        def forward(x: Any) -> Any:
            for layer in network.layers[1:]:
                if isinstance(layer, layers.Conv2D) and layer.dilation_rate[1] > 1:
                    # The Edge TPU wants equal dilations; a kernel one pair high does not feel the other.
                    x = tf.nn.conv2d(x, layer.kernel, 1, "VALID", dilations=layer.dilation_rate[1])
                else:
                    x = layer(x, training=False)
            return x

        return forward


def _filter_bank(taps: int, filters: int) -> NDArray[np.float32]:
    """Band-passes in four phases each. From noise, the first layer would long hear only the strong delta."""
    hz = np.geomspace(2.5, 26, -(-filters // 4)).repeat(4)[:filters]
    time_s = (np.arange(taps)[:, None] - (taps - 1) / 2) / RATE_HZ
    envelope = np.hanning(taps + 2)[1:-1, None] * np.exp(-((time_s * hz) ** 2))
    bank = envelope * np.cos(2 * np.pi * hz * time_s + np.pi / 2 * np.arange(filters))
    bank -= (hz > 4) * envelope * bank.sum(axis=0) / envelope.sum(axis=0)
    return (bank / np.linalg.norm(bank, axis=0)).astype(np.float32)  # type: ignore[no-any-return]


ARCHITECTURE = Sentinel()
