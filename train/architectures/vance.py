"""The regularized ResNet of Vance et al. 2020 (doi:10.1186/s12911-020-01308-6)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from edge.model.layouts import Layout
from edge.signal.preprocessing import Scaling
from train.architectures._base import Architecture, Network, Settings, choice

# Each block's channels, and whether it halves the rate.
_BLOCKS = ((32, True), (64, False), (64, False), (64, True), (128, False))
_ENTRY = "entry"
_BLUR_SIGMA = 0.79577
_LEAST_DEVIATION_UV = 1e-6


class Vance(Architecture):
    defaults: ClassVar[Settings] = {
        "zscore": "batch",
        "l2": 0.01,
        "blur_pool": True,
        "learning_rate": 0.0001,
        "momentum": 0.9,
        "halving_epochs": 15,
        "limit_uv": 250.0,  # The input is linear, so a wider range would round PGES to 0 in int8.
        "hop_s": 0.5,  # It cannot stream, and a window ten times a second would fill a Pi's core.
        "batch_size": 16,
        "epochs": 75,
        "patience": 15,
        "sampling": "vance",
        "label_rule": "contains",
    }

    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        by_window = choice(settings, "zscore", ("batch", "window", "none")) == "window"
        scaling = Scaling(compress=False, limit_uv=settings["limit_uv"])
        return replace(common, scaling=scaling, layout=Layout("channels", standardize=by_window))

    def fit_inputs(self, inputs: Inputs, sample_uv: NDArray[np.float32], settings: Settings) -> Inputs:
        """Outside training there is no batch, so the training set's mean and deviation apply."""
        return replace(inputs, scaling=_standardizing(inputs.scaling, sample_uv))

    def training_batch(self, inputs: Inputs, uv: NDArray[np.float32], settings: Settings) -> NDArray[Any]:
        if settings["zscore"] == "batch":
            inputs = replace(inputs, scaling=_standardizing(inputs.scaling, uv))
        return inputs.prepare(uv)

    def build(self, inputs: Inputs, outputs: int, settings: Settings) -> Network:
        from train.backend import keras, layers

        penalty = keras.regularizers.L2(settings["l2"]) if settings["l2"] else None
        blurred = settings["blur_pool"]

        def convolve(x: Any, channels: int, width: int, *, stride: int = 1, bias: bool = True) -> Any:
            options = {"padding": "same", "use_bias": bias, "kernel_regularizer": penalty}
            return layers.Conv2D(channels, (1, width), (1, stride), **options)(x)

        def activate(x: Any, name: str | None = None) -> Any:
            return layers.ReLU()(layers.BatchNormalization(momentum=0.9, name=name)(x))

        window = keras.Input(inputs.shape)
        x = activate(convolve(window, 32, 9, stride=1 if blurred else 2))
        x = convolve(_blur_pool(x) if blurred else x, 32, 3)
        for block, (channels, halves) in enumerate(_BLOCKS):
            strided = halves and not blurred
            active = activate(x, f"{_ENTRY}_{block}")
            skip = x if x.shape[-1] == channels else convolve(active, channels, 1)
            x = activate(convolve(active, channels, 3, bias=False))
            x = convolve(x, channels, 3, stride=2 if strided else 1)
            x += layers.MaxPooling2D((1, 2), padding="same")(skip) if strided else skip
            x = _blur_pool(x) if halves and blurred else x
        return keras.Model(window, layers.Dense(outputs, use_bias=False)(layers.GlobalMaxPooling2D()(x)))

    def optimizer(self, settings: Settings, steps_an_epoch: int) -> Any:
        from train.backend import keras

        rate = settings["learning_rate"]
        if steps := settings["halving_epochs"] * steps_an_epoch:
            rate = keras.optimizers.schedules.ExponentialDecay(rate, steps, 0.5, staircase=True)
        return keras.optimizers.SGD(rate, momentum=settings["momentum"])

    def exported(self, network: Network, inputs: Inputs) -> Callable[[Any], Any]:
        """A block's first normalization becomes one depthwise convolution.

        It has no convolution to fold into, and as a product and a sum it would be rounded twice, with one
        scale for all channels' factors.
        """
        from train.backend import keras, layers, tf

        def call(layer: Any, x: Any, *others: Any, **_: Any) -> Any:
            if not layer.name.startswith(_ENTRY):
                return layer(x, *others)
            gamma, beta, mean, variance = layer.get_weights()
            gain = gamma / np.sqrt(variance + np.float32(layer.epsilon))
            kernel, bias = gain.reshape(1, 1, -1, 1), beta - mean * gain
            scale = layers.Lambda(lambda x: tf.nn.depthwise_conv2d(x, kernel, (1, 1, 1, 1), "VALID") + bias)
            return scale(x)

        folded = keras.models.clone_model(network, clone_function=lambda layer: layer, call_function=call)
        return lambda window: folded(window, training=False)


def _standardizing(scaling: Scaling, uv: NDArray[np.float32]) -> Scaling:
    """One mean and one deviation, over windows, pairs and time."""
    limited = uv.clip(-scaling.limit_uv, scaling.limit_uv)
    deviation_uv = max(float(limited.std()), _LEAST_DEVIATION_UV)
    return replace(scaling, mean_uv=float(limited.mean()), scale_uv=deviation_uv)


def _blur_pool(x: Any) -> Any:
    """A fixed three-point Gaussian, then every second frame."""
    from train.backend import layers, tf

    taps = np.exp(-0.5 * (np.arange(-1, 2) / _BLUR_SIGMA) ** 2)
    kernel = np.tile((taps / taps.sum()).reshape(1, 3, 1, 1), (1, 1, x.shape[-1], 1)).astype(np.float32)
    shape = (1, -(-x.shape[2] // 2), x.shape[-1])
    return layers.Lambda(lambda x: tf.nn.depthwise_conv2d(x, kernel, (1, 2, 2, 1), "SAME"), shape)(x)
