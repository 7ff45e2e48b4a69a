"""Full-integer post-training quantization, with the converter's ranges or with clipped ones.

This module imports TensorFlow, so import it inside a function.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self, SupportsFloat

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import NDArray

from convert.graphs.flatbuffer import (
    Values,
    activation_tensors,
    activations,
    float_tensors,
    operator_name,
    pack,
    quantization_of,
    unpack,
)
from firmware_bridge.errors import EegEdgeError
from firmware_bridge.extras import silenced
from train.backend import tf
from train.training.export import export_graph

Ranges = Mapping[int, tuple[float, float]]
"""By tensor, the lowest and the highest value that int8 is to hold."""

_SAMPLED_VALUES = 600  # From each window. A tensor with more counts as a feature map.
_MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class Calibration:
    """What each tensor held over some windows."""

    extremes: Mapping[int, Values]
    """Each window's lowest and highest value, of shape (windows, 2)."""
    samples: Mapping[int, Values]
    """Of shape (windows, values)."""
    channel_peaks: Mapping[int, Values]

    @classmethod
    def observe(cls, float_graph: bytes, windows: Values) -> Self:
        tensors, rng = activation_tensors(unpack(float_graph)), np.random.default_rng(0)
        extremes: dict[int, list[Values]] = {index: [] for index in tensors}
        samples: dict[int, list[Values]] = {index: [] for index in tensors}
        peaks: dict[int, Values] = {}
        for found in activations(float_graph, tensors, windows):
            for index, values in zip(tensors, map(np.atleast_1d, found), strict=True):
                flat = values.ravel()
                extremes[index].append(np.array([flat.min(), flat.max()]))
                many = len(flat) > _SAMPLED_VALUES
                samples[index].append(flat[rng.integers(0, len(flat), _SAMPLED_VALUES)] if many else flat)
                peak = np.abs(values).reshape(-1, values.shape[-1]).max(axis=0)
                peaks[index] = np.maximum(peaks.get(index, peak), peak)
        return cls(
            {index: np.array(each) for index, each in extremes.items()},
            {index: np.array(each) for index, each in samples.items()},
            peaks,
        )

    def ranges(self, clipped_windows: float = 0.0) -> Ranges:
        """Ranges that about this share of the windows exceeds, at each end."""
        return {
            index: self._with_margin(
                index, np.quantile(ends[:, 0], clipped_windows), np.quantile(ends[:, 1], 1 - clipped_windows)
            )
            for index, ends in self.extremes.items()
        }

    def ranges_by_value(self, clipped_values: float) -> Ranges:
        """Ranges that about this share of the values exceeds, at each end."""
        return {
            index: self._with_margin(index, *np.quantile(values, [clipped_values, 1 - clipped_values]))
            for index, values in self.samples.items()
        }

    def _with_margin(self, index: int, low: SupportsFloat, high: SupportsFloat) -> tuple[float, float]:
        """A short tail is kept whole: cutting it would tie its windows, and gain hardly any resolution."""
        margin, ends = _MARGIN * (float(high) - float(low)), self.extremes[index]
        return max(float(low) - margin, float(ends.min())), min(float(high) + margin, float(ends.max()))

    def is_feature_map(self, index: int) -> bool:
        return bool(self.samples[index].shape[1] == _SAMPLED_VALUES)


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
    if not float_tensors(content):
        return content
    model = unpack(content)
    _run_elu_in_int8(model)
    if left := float_tensors(content := pack(model)):
        graph = model.subgraphs[0]
        names = [
            operator_name(model, each)
            for each in graph.operators
            if quantization_of(model, each.outputs[0]) is None
        ]
        culprit = next((name for name in names if name != "DEQUANTIZE"), left[0])
        raise EegEdgeError(
            f"{culprit} has no int8 form. Replace that layer, or rewrite it in the architecture's `exported`."
        )
    return content


def _run_elu_in_int8(model: Any) -> None:
    """The runtimes have an int8 ELU, which EEGNet needs, but the quantizer wraps a float one instead."""
    graph = model.subgraphs[0]
    for elu in [each for each in graph.operators if operator_name(model, each) == "ELU"]:
        before = [each for each in graph.operators if elu.inputs[0] in each.outputs]
        after = [each for each in graph.operators if elu.outputs[0] in each.inputs]
        is_only_reader = sum(elu.inputs[0] in each.inputs for each in graph.operators) == 1
        if is_only_reader and [operator_name(model, each) for each in before + after] == [
            "DEQUANTIZE",
            "QUANTIZE",
        ]:
            for unused in (elu.inputs[0], elu.outputs[0]):  # Removing them would renumber all the others.
                graph.tensors[unused].type, graph.tensors[unused].shape = schema.TensorType.INT8, [1]
            elu.inputs, elu.outputs = before[0].inputs, after[0].outputs
            graph.operators = [each for each in graph.operators if each not in before + after]
