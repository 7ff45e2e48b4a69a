"""The lightweight CNN of Zhu et al. 2020 (doi:10.1186/s12911-020-01310-y), and its two variants."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from edge.model.inputs import Inputs
from edge.model.layouts import Layout
from edge.signal.preprocessing import HOP_SAMPLES, Scaling
from firmware_bridge.errors import InputError
from train.architectures._base import Architecture, Network, Settings, choice, chosen_pairs

_KERNEL_SAMPLES = 60
_FILTERS = 5
_POOL = 5

_RESIDUAL_BLOCKS = 2


class Zhu(Architecture):
    defaults: ClassVar[Settings] = {
        "optimizer": "adam",
        "montage": "full",
        "limit_uv": 500.0,
        "sampling": "zhu",
    }

    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        choice(settings, "optimizer", ("adam", "sgd"))
        if common.window_samples % HOP_SAMPLES:
            raise InputError("zhu needs a window in tenths of a second.")
        scaling = Scaling(scale_uv=50.0, compress=False, limit_uv=settings["limit_uv"])
        return replace(common, pairs=chosen_pairs(settings), scaling=scaling, layout=Layout(size=HOP_SAMPLES))

    def build(self, inputs: Inputs, outputs: int, settings: Settings) -> Network:
        from train.backend import keras, layers

        window = x = keras.Input(inputs.shape)
        if inputs.layout.kind != "folded":  # Unfolded, the convolution trains many times slower.
            x = layers.Reshape((inputs.shape[0], -1, HOP_SAMPLES * inputs.shape[2]))(x)
        # With 20 samples folded into channels, this is the paper's 2×60 kernel and 1×60 stride.
        rows, frames = min(2, len(inputs.pairs)), _KERNEL_SAMPLES // HOP_SAMPLES
        x = layers.Conv2D(_FILTERS, (rows, frames), (1, frames), name="convolution")(x)
        x = self.bottleneck(layers.ReLU()(layers.BatchNormalization(momentum=0.9, name="normalization")(x)))
        # Padded: otherwise the last four pairs and the last second would never be seen.
        x = layers.AveragePooling2D(_POOL, _POOL, padding="same")(x)
        x = layers.Dropout(0.5)(layers.GaussianNoise(0.01)(layers.Flatten()(x)))
        x = layers.Dense(20, "relu", kernel_regularizer=keras.regularizers.L2(0.01), name="hidden")(x)
        return keras.Model(window, layers.Dense(outputs, name="logits")(layers.Dropout(0.5)(x)))

    def bottleneck(self, x: Any) -> Any:
        """The layers between the convolution and the pooling. The plain network has none."""
        return x

    def optimizer(self, settings: Settings, steps_an_epoch: int) -> Any:
        from train.backend import keras

        if settings["optimizer"] == "adam":
            return keras.optimizers.Adam()
        return keras.optimizers.SGD(keras.optimizers.schedules.InverseTimeDecay(0.05, 1, 5e-6), momentum=0.9)

    def exported(self, network: Network, inputs: Inputs) -> Callable[[Any], Any]:
        """Pooling over time and the dense layer become one convolution, which can slide."""
        from train.backend import tf

        convolution, normalization = network.get_layer("convolution"), network.get_layer("normalization")
        folded_shape = convolution.input.shape[1:]
        _, rows, columns, filters = convolution.output.shape
        hidden_kernel, hidden_bias = network.get_layer("hidden").get_weights()
        logit_kernel, logit_bias = network.get_layer("logits").get_weights()
        over_rows, over_time = (
            tf.nn.avg_pool1d(np.eye(length, dtype=np.float32)[None], _POOL, _POOL, "SAME").numpy()[0]
            for length in (rows, columns)
        )
        by_group = hidden_kernel.reshape(len(over_rows), len(over_time), filters, len(hidden_bias))
        kernel = np.einsum("gt,rgfo->trfo", over_time, by_group).reshape(1, columns, -1, len(hidden_bias))
        # The pooled rows become channels, since the runtime's kernels are inefficient with only five.
        row_kernel = np.einsum("gr,fo->rfgo", over_rows, np.eye(filters, dtype=np.float32))
        row_kernel = row_kernel.reshape(rows, 1, filters, -1)

        def forward(window: Any) -> Any:
            x = window if inputs.layout.kind == "folded" else tf.reshape(window, (1, *folded_shape))
            x = tf.nn.relu(normalization(convolution(x), training=False))
            x = tf.nn.conv2d(x, row_kernel, 1, "VALID")
            x = tf.nn.relu(tf.nn.conv2d(x, kernel, 1, "VALID") + hidden_bias)
            return tf.reshape(tf.nn.conv2d(x, logit_kernel[None, None], 1, "VALID") + logit_bias, (1, -1))

        return forward


class ZhuResnet(Zhu):
    """With residual blocks at the bottleneck. The paper gives no layout, so this one is ours."""

    def bottleneck(self, x: Any) -> Any:
        from train.backend import layers

        def convolved(x: Any) -> Any:
            x = layers.Conv2D(_FILTERS, 3, padding="same", use_bias=False)(x)
            return layers.BatchNormalization(momentum=0.9)(x)

        for _ in range(_RESIDUAL_BLOCKS):
            x = layers.ReLU()(x + convolved(layers.ReLU()(convolved(x))))
        return x

    def exported(self, network: Network, inputs: Inputs) -> Callable[[Any], Any]:
        """The network unchanged. Its padded convolutions cannot stream, so folding would gain nothing."""
        return Architecture.exported(self, network, inputs)


class ZhuRgb(Zhu):
    """On a 4×2000×3 input, whose colours are the left, midline and right pairs."""

    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        choice(settings, "montage", ("full",))
        return replace(super().inputs(common, settings), layout=Layout("rgb"))
