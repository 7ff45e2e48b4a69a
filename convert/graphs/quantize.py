"""Full-integer post-training quantization."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convert.graphs.flatbuffer import float_tensors
from edge.support.quiet import silenced
from firmware_bridge.errors import EegEdgeError
from train.backend import tf


def to_tflite(
    forward: Callable[[Any], Any], shape: tuple[int, ...], calibration: NDArray[np.float32] | None = None
) -> bytes:
    """A graph for one window: int8 throughout, or float if there is no calibration."""
    with silenced(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The converter warns of its own internals.
        from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

        function = tf.function(forward, autograph=False).get_concrete_function(tf.TensorSpec((1, *shape)))
        # Keras 3's variables would otherwise stay variables, which no int8 kernel takes.
        converter = tf.lite.TFLiteConverter.from_concrete_functions(
            [convert_variables_to_constants_v2(function)]
        )
        if calibration is not None:
            converter.optimizations = [tf.lite.Optimize.DEFAULT]
            converter.representative_dataset = lambda: ([window[None]] for window in calibration)
            converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
            converter.inference_input_type = converter.inference_output_type = tf.int8
            # Per-channel dense layers need an operator version that tflite-runtime 2.14 lacks.
            converter._experimental_disable_per_channel_quantization_for_dense_layers = True
        content: bytes = converter.convert()
    if calibration is not None and (left := float_tensors(content)):
        raise EegEdgeError(f"{left[0]} stayed float. Rewrite that layer in the architecture's `exported`.")
    return content
