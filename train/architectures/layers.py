"""Layers that give the results of Keras's own, but train faster on a CPU or convert to int8.

This module imports TensorFlow, so import it inside a method.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from train.architectures._base import Network
from train.backend import layers, tf


class FusedBatchNormalization(layers.BatchNormalization):  # type: ignore[misc]
    """For four axes, channels last. Training uses one fused operator in place of Keras's dozen."""

    def call(self, inputs: Any, training: bool | None = None) -> Any:
        if not training:
            return super().call(inputs, training=False)
        normalized, mean, variance = tf.compat.v1.nn.fused_batch_norm(
            inputs, self.gamma.value, self.beta.value, epsilon=self.epsilon
        )
        for moving, latest in ((self.moving_mean, mean), (self.moving_variance, variance)):
            moving.assign(self.momentum * moving + (1 - self.momentum) * latest)
        return normalized


class SlidingConvolution(layers.Conv2D):  # type: ignore[misc]
    """A convolution over time, without bias. It is strided in training, and dilated at inference.

    The strided chain computes a subset of the dilated chain's frames, for a fraction of the work, so a mean
    over time estimates the same quantity after either. Only the dilated one gives a new score every hop.
    """

    def __init__(self, filters: int, width: int, *, stride: int, strides_before: int) -> None:
        super().__init__(filters, (1, width), dilation_rate=(1, strides_before), use_bias=False)
        self._training_stride = stride

    def call(self, inputs: Any, training: bool | None = None) -> Any:
        if training:
            return tf.nn.conv2d(inputs, self.kernel.value, (1, self._training_stride), "VALID")
        return super().call(inputs)

    def exported(self, inputs: Any) -> Any:
        """As one dilated operator. It is for export only, since its gradient is several times slower."""
        # The Edge TPU needs equal dilations. The vertical one has no effect on a kernel of height 1.
        return tf.nn.conv2d(inputs, self.kernel.value, 1, "VALID", dilations=self.dilation_rate[1])


class SlicedConv3D(layers.Conv3D):  # type: ignore[misc]
    """Keras's Conv3D for `same` padding and strides of 1, about ten times as fast to train on a CPU."""

    def convolution_op(self, volumes: Any, kernel: Any) -> Any:
        _, slices, height, width, _ = volumes.shape
        shifted = _with_neighbours(volumes, kernel.shape[0])
        images = tf.reshape(shifted, (-1, height, width, shifted.shape[-1]))
        convolved = tf.nn.conv2d(images, _flattened(kernel), 1, "SAME")
        return tf.reshape(convolved, (-1, slices, height, width, self.filters))


def _with_neighbours(x: Any, depth: int) -> Any:
    """Each slice, with those around it as further channels.

    A 3-D convolution is a sum of 2-D ones over shifted slices. This way int8 rounds that sum only once.
    """
    slices = x.shape[-4]
    padded = tf.pad(x, [*[(0, 0)] * (len(x.shape) - 4), (depth // 2, depth // 2), *[(0, 0)] * 3])
    return tf.concat([padded[..., shift : shift + slices, :, :, :] for shift in range(depth)], axis=-1)


def _flattened(kernel: Any) -> Any:
    return tf.concat(tf.unstack(kernel), axis=2)


def in_two_dimensions(network: Network) -> Callable[[Any], Any]:
    """A network of Wei's as a function of one window, in the 2-D operators that TFLite has in int8."""

    def forward(x: Any) -> Any:
        remaining = iter(network.layers[1:])
        for layer in remaining:
            if isinstance(layer, layers.Conv2D | SlicedConv3D):
                x = _block(x, layer, next(remaining), next(remaining))
            elif isinstance(layer, layers.MaxPooling3D):
                x = _pooling(layer, x)
            elif isinstance(layer, layers.Reshape):
                x = tf.reshape(x, layer.target_shape)
            elif isinstance(layer, layers.Flatten):
                x = tf.reshape(x, (1, -1))
            else:
                x = layer(x, training=False)
        return x

    return forward


def _weights(layer: Any) -> Any:
    with tf.init_scope():  # as arrays, even while a graph is traced
        return layer.get_weights()


def _block(x: Any, convolution: Any, activation: Any, normalization: Any) -> Any:
    kernel, bias = _weights(convolution)
    if isinstance(convolution, SlicedConv3D):
        x, kernel = _with_neighbours(x, len(kernel)), _flattened(kernel)
    if isinstance(normalization, layers.GroupNormalization):
        return _group_normalization(normalization, activation(tf.nn.conv2d(x, kernel, 1, "SAME") + bias))
    scale, offset, mean, variance = _weights(normalization)
    gain = scale / np.sqrt(variance + normalization.epsilon)
    # A positive gain commutes with the activation. Applying it first keeps int8 from losing faint channels.
    x = activation(tf.nn.conv2d(x, kernel * np.abs(gain), 1, "SAME") + bias * np.abs(gain))
    return x * np.sign(gain) + (offset - mean * gain)


def _pooling(layer: Any, x: Any) -> Any:
    """Within each slice, then across slices."""
    x = tf.nn.max_pool2d(x, layer.pool_size[1:], layer.strides[1:], "SAME")
    slices, height, width, channels = x.shape
    x = tf.reshape(x, (1, slices, height * width, channels))
    x = tf.nn.max_pool2d(x, (layer.pool_size[0], 1), (layer.strides[0], 1), "SAME")
    return tf.reshape(x, (-1, height, width, channels))


def _group_normalization(layer: Any, x: Any) -> Any:
    """Keras's own layer converts, but leaves float tensors."""
    scale, offset = _weights(layer)
    grouped = tf.reshape(x, (1, -1, layer.groups, x.shape[-1] // layer.groups))
    mean = tf.reduce_mean(grouped, (1, 3), keepdims=True)
    variance = tf.reduce_mean(tf.math.squared_difference(grouped, mean), (1, 3), keepdims=True)
    normalized = (grouped - mean) * tf.math.rsqrt(variance + layer.epsilon)
    return tf.reshape(normalized, x.shape) * scale + offset
