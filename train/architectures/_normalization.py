"""Batch normalization that trains in one operator, where Keras takes a dozen passes over the data."""

from typing import Any

from train.backend import layers, tf


class FusedBatchNormalization(layers.BatchNormalization):  # type: ignore[misc]
    """For four axes, channels last. Its weights and its inference are those of the Keras layer."""

    def call(self, inputs: Any, training: bool | None = None) -> Any:
        if not training:
            return super().call(inputs, training=False)
        normalized, mean, variance = tf.compat.v1.nn.fused_batch_norm(
            inputs, self.gamma.value, self.beta.value, epsilon=self.epsilon
        )
        for moving, latest in ((self.moving_mean, mean), (self.moving_variance, variance)):
            moving.assign(self.momentum * moving + (1 - self.momentum) * latest)
        return normalized
