"""Where in a graph the quantization error builds up, and which layers cause it."""

from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from convert.graphs.activations import Values, activations, logits, matched_operators
from convert.graphs.flatbuffer import (
    constant,
    operator_name,
    pack,
    quantization_of,
    set_constant,
    shape_of,
    unpack,
)
from edge.model.runtime import Quantization


def layer_errors(float_graph: bytes, int8_graph: bytes, windows: Values) -> list[dict[str, Any]]:
    """For each layer, the RMS difference between the two graphs' outputs, accumulated from the input."""
    model = unpack(int8_graph)
    layers = _layers(unpack(float_graph), model)
    wanted = activations(float_graph, [int(twin.outputs[0]) for twin, _ in layers], windows)
    found = activations(int8_graph, [int(operator.outputs[0]) for _, operator in layers], windows)
    squares = [
        [(np.mean((ours - theirs) ** 2), np.mean(theirs**2)) for theirs, ours in zip(*both, strict=True)]
        for both in zip(wanted, found, strict=True)
    ]
    errors = []
    for (_, operator), (error, signal) in zip(
        layers, np.sqrt(np.mean(squares, axis=0)).tolist(), strict=True
    ):
        steps = quantization_of(model, operator.outputs[0])
        errors.append(
            {
                "operator": operator_name(model, operator),
                "shape": shape_of(model, operator.outputs[0])[1:],
                "error_counts": round(error / (steps.scale if steps else 1), 3),
                "relative_error": round(error / max(signal, 1e-12), 4),
            }
        )
    return errors


def blame(float_graph: bytes, int8_graph: bytes, windows: Values) -> list[dict[str, Any]]:
    """The layers, worst first, by the logits' error when each alone has its weights and output rounded.

    Layers count from 1, as `layer_errors` lists them, and 0 is the input. An error that is the same for
    every window changes no AUC, and is left out.
    """
    float_model, model = unpack(float_graph), unpack(int8_graph)
    wanted, places = logits(float_graph, windows), float_model.subgraphs[0].operators
    found = []
    for number, layer in enumerate([None, *_layers(float_model, model)]):
        rounded = unpack(float_graph)
        graph = rounded.subgraphs[0]
        if layer is None:
            name, place, index = "input", -1, graph.inputs[0]
            steps = quantization_of(model, model.subgraphs[0].inputs[0])
        else:
            twin, operator = layer
            name, place, index = operator_name(model, operator), places.index(twin), twin.outputs[0]
            steps = quantization_of(model, operator.outputs[0])
            if not _round_weights(
                rounded, graph.operators[place], model, operator
            ) and steps == quantization_of(model, operator.inputs[0]):
                continue  # It only moves values.
        if steps is not None:
            _round_activation(rounded, index, steps, after=place)
            error = logits(pack(rounded), windows) - wanted
            # From the mean deviation, or one clipped window would outweigh all the others.
            variance = float(np.abs(error - np.median(error, axis=0)).mean()) ** 2
            found.append(
                (variance, {"layer": number, "operator": name, "shape": shape_of(rounded, index)[1:]})
            )
    total = max(sum(variance for variance, _ in found), 1e-30)
    found.sort(key=lambda each: -each[0])
    return [layer | {"share": round(variance / total, 3)} for variance, layer in found]


def _layers(float_model: Any, model: Any) -> list[tuple[Any, Any]]:
    return [
        pair for pair in matched_operators(float_model, model) if operator_name(model, pair[1]) != "RESHAPE"
    ]


def _round_weights(float_model: Any, twin: Any, model: Any, operator: Any) -> bool:
    """Give the float operator the int8 one's weights. False if it has none."""
    if (
        len(operator.inputs) < 2
        or (counts := constant(model, operator.inputs[1])) is None
        or counts.dtype != np.int8
    ):
        return False
    stored = model.subgraphs[0].tensors[operator.inputs[1]].quantization
    along = [-1 if axis == stored.quantizedDimension else 1 for axis in range(counts.ndim)]
    set_constant(
        float_model, twin, 1, (counts - stored.zeroPoint.reshape(along)) * stored.scale.reshape(along)
    )
    return True


def _round_activation(model: Any, index: int, steps: Quantization, *, after: int) -> None:
    """Send a float tensor through int8 and back, on its way to its readers."""
    graph = model.subgraphs[0]
    counts, restored = len(graph.tensors), len(graph.tensors) + 1
    for kind in (schema.TensorType.INT8, schema.TensorType.FLOAT32):
        tensor = schema.TensorT()
        tensor.shape, tensor.type = graph.tensors[index].shape, kind
        graph.tensors.append(tensor)
    stored = graph.tensors[counts].quantization = schema.QuantizationParametersT()
    stored.scale, stored.zeroPoint = [steps.scale], [steps.zero_point]
    for operator in graph.operators:
        operator.inputs = [restored if each == index else each for each in operator.inputs]
    graph.outputs = [restored if each == index else each for each in graph.outputs]
    there_and_back = (
        (schema.BuiltinOperator.QUANTIZE, index, counts),
        (schema.BuiltinOperator.DEQUANTIZE, counts, restored),
    )
    for place, (builtin, given, made) in enumerate(there_and_back, after + 1):
        code, operator = schema.OperatorCodeT(), schema.OperatorT()
        code.builtinCode, code.deprecatedBuiltinCode, code.version = builtin, builtin, 2
        operator.opcodeIndex, operator.inputs, operator.outputs = len(model.operatorCodes), [given], [made]
        model.operatorCodes.append(code)
        graph.operators.insert(place, operator)
