"""Where in a graph the quantization error builds up."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convert.graphs.flatbuffer import operator_name, unpack
from edge.model.runtime import Quantization, find_runtime


def layer_errors(float_graph: bytes, int8_graph: bytes, windows: NDArray[np.float32]) -> list[dict[str, Any]]:
    """For each operator, the RMS difference between the two graphs' outputs, accumulated from the input."""
    float_layers, int8_layers = _activations(float_graph, windows), _activations(int8_graph, windows)
    errors = []
    for name, values, scale in int8_layers:
        # Quantizing only adds operators, so the float graph has the others in the same order.
        place = next(
            (i for i, e in enumerate(float_layers) if e[0] == name and e[1].shape == values.shape), None
        )
        if place is not None and name != "RESHAPE":
            wanted, float_layers = float_layers[place][1], float_layers[place + 1 :]
            error = float(np.sqrt(np.mean((values - wanted) ** 2)))
            errors.append(
                {
                    "operator": name,
                    "shape": list(values.shape[2:]),
                    "error_counts": round(error / scale, 3),
                    "relative_error": round(error / max(float(np.sqrt(np.mean(wanted**2))), 1e-12), 4),
                }
            )
    return errors


def _activations(
    content: bytes, windows: NDArray[np.float32]
) -> list[tuple[str, NDArray[np.float32], float]]:
    model = unpack(content)
    graph = model.subgraphs[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns that keeping every tensor is for debugging.
        interpreter = find_runtime().module.Interpreter(
            model_content=content, experimental_preserve_all_tensors=True
        )
    interpreter.allocate_tensors()
    scales = {tensor["index"]: tensor["quantization"] for tensor in interpreter.get_tensor_details()}
    given = Quantization(*scales[graph.inputs[0]])
    outputs: list[list[NDArray[Any]]] = [[] for _ in graph.operators]
    for window in windows:
        interpreter.set_tensor(
            int(graph.inputs[0]), given.quantize(window[None]) if given.scale else window[None]
        )
        interpreter.invoke()
        for operator, theirs in zip(graph.operators, outputs, strict=True):
            theirs.append(interpreter.get_tensor(int(operator.outputs[0])))
    activations = []
    for operator, theirs in zip(graph.operators, outputs, strict=True):
        scale, zero_point = scales[operator.outputs[0]]
        values = (np.array(theirs, np.float32) - zero_point) * np.float32(scale or 1)
        activations.append((operator_name(model, operator), values, scale or 1))
    return activations
