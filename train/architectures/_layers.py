"""Layers that infer as Keras's do, with the same weights, but train faster on a CPU."""

from typing import Any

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
