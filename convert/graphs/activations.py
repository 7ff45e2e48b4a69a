"""The values inside a float or int8 graph, window by window."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convert.graphs.flatbuffer import operator_name, pack, quantization_of, shape_of, unpack
from edge.model.runtime import find_runtime
from firmware_bridge.extras import silenced

Values = NDArray[np.float32]


def activations(content: bytes, tensors: Sequence[int], windows: Values) -> Iterator[list[Values]]:
    """For each prepared window, the real values of these tensors. Later operators are not run."""
    model = unpack(content)
    graph = model.subgraphs[0]
    last = max((at for at, each in enumerate(graph.operators) if set(each.outputs) & {*tensors}), default=0)
    graph.operators = graph.operators[: last + 1]
    source = int(graph.inputs[0])
    graph.outputs, model.signatureDefs = [index for index in dict.fromkeys(tensors) if index != source], []
    with silenced():
        interpreter = find_runtime().module.Interpreter(model_content=pack(model), num_threads=1)
        interpreter.allocate_tensors()
    given, steps = quantization_of(model, source), [quantization_of(model, index) for index in tensors]
    for window in windows:
        interpreter.set_tensor(source, given.quantize(window[None]) if given else window[None])
        interpreter.invoke()
        yield [
            (interpreter.get_tensor(index) - np.float32(step.zero_point)) * np.float32(step.scale)
            if step
            else interpreter.get_tensor(index)
            for index, step in zip(tensors, steps, strict=True)
        ]


def logits(content: bytes, windows: Values) -> Values:
    """Shape (windows, outputs)."""
    output = int(unpack(content).subgraphs[0].outputs[0])
    return np.array([each.ravel() for (each,) in activations(content, [output], windows)])


def matched_operators(float_model: Any, int8_model: Any) -> Iterator[tuple[Any, Any]]:
    """Each float operator with its int8 twin. Quantizing only adds operators, so their order is the same."""

    def kind(model: Any, operator: Any) -> tuple[str, list[int]]:
        return operator_name(model, operator), shape_of(model, operator.outputs[0])

    waiting = list(float_model.subgraphs[0].operators)
    for operator in int8_model.subgraphs[0].operators:
        wanted = kind(int8_model, operator)
        place = next((at for at, each in enumerate(waiting) if kind(float_model, each) == wanted), None)
        if place is not None:
            yield waiting[place], operator
            waiting = waiting[place + 1 :]
