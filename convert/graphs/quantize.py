"""Full-integer post-training quantization."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import NDArray

from convert.graphs.calibration import Ranges
from convert.graphs.flatbuffer import float_tensors, pack, unpack
from edge.support.quiet import silenced
from firmware_bridge.errors import EegEdgeError
from train.backend import tf
from train.training.export import export_graph


def to_tflite(
    forward: Callable[[Any], Any], shape: tuple[int, ...], calibration: NDArray[np.float32] | None = None
) -> bytes:
    """A graph for one window: int8 throughout, or float if there is no calibration."""
    if calibration is None:
        return export_graph(forward, shape)

    def configure(converter: Any) -> None:
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: ([window[None]] for window in calibration)
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
        converter.inference_input_type = converter.inference_output_type = tf.int8
        # Per-channel dense layers need an operator version that tflite-runtime 2.14 lacks.
        converter._experimental_disable_per_channel_quantization_for_dense_layers = True

    return _wholly_int8(export_graph(forward, shape, configure))


def quantize_graph(float_graph: bytes, ranges: Ranges) -> bytes:
    """The converter's own quantizer, given these ranges in place of the ones that it would measure."""
    from tensorflow.lite.python.convert import mlir_quantize

    model = unpack(float_graph)
    for index, (low, high) in ranges.items():
        stored = model.subgraphs[0].tensors[index].quantization = schema.QuantizationParametersT()
        stored.min, stored.max = [min(low, 0.0)], [max(high, 0.0)]
    with silenced():
        content = mlir_quantize(
            pack(model),
            input_data_type=tf.int8,
            output_data_type=tf.int8,
            disable_per_channel_for_dense_layers=True,
        )
    return _wholly_int8(content)


def _wholly_int8(content: bytes) -> bytes:
    if left := float_tensors(content):
        raise EegEdgeError(
            f"{left[0]} stayed float. Replace that layer, or rewrite it in the architecture's `exported`."
        )
    return content
