"""A TFLite file as objects that can be read and changed, and the values inside it as it runs."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import NDArray

from edge.model.runtime import Quantization, find_runtime
from firmware_bridge.extras import silenced

WEIGHTED = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
"""The operators whose inputs are an activation, a kernel and perhaps a bias."""
TYPE_NAMES: dict[int, str] = {
    code: name.lower() for name, code in vars(schema.TensorType).items() if name.isupper()
}
_OPERATORS: dict[int, str] = {
    code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()
}

Values = NDArray[np.float32]


def unpack(content: bytes) -> Any:
    return schema.ModelT.InitFromPackedBuf(content, 0)


def pack(model: Any) -> bytes:
    builder = flatbuffers.Builder(1024)
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())


def operator_name(model: Any, operator: Any) -> str:
    code = model.operatorCodes[operator.opcodeIndex]
    return _OPERATORS.get(max(code.builtinCode, code.deprecatedBuiltinCode), "UNKNOWN")


def shape_of(model: Any, index: int) -> list[int]:
    shape = model.subgraphs[0].tensors[index].shape
    return [] if shape is None else [int(size) for size in shape]


def constant(model: Any, index: int) -> NDArray[Any] | None:
    """The values of a tensor such as a kernel. None for an activation, or an input that is left out."""
    tensor = model.subgraphs[0].tensors[index]
    data = model.buffers[tensor.buffer].data
    if index < 0 or data is None or not len(data):
        return None
    return np.frombuffer(data, TYPE_NAMES[tensor.type]).reshape(shape_of(model, index))


def bias_of(model: Any, operator: Any) -> NDArray[Any] | None:
    has_one = operator_name(model, operator) in WEIGHTED and len(operator.inputs) > 2
    return constant(model, operator.inputs[2]) if has_one else None


def set_constant(model: Any, operator: Any, place: int, values: NDArray[Any]) -> None:
    """Give an operator new values for one input. Whatever shared the old ones keeps them."""
    graph, index = model.subgraphs[0], operator.inputs[place]
    if sum(list(each.inputs).count(index) for each in graph.operators) > 1:
        graph.tensors.append(copy.deepcopy(graph.tensors[index]))
        index = len(graph.tensors) - 1
        operator.inputs = [index if at == place else each for at, each in enumerate(operator.inputs)]
    tensor = graph.tensors[index]
    if sum(each.buffer == tensor.buffer for each in graph.tensors) > 1:
        tensor.buffer = len(model.buffers)
        model.buffers.append(schema.BufferT())
    content = values.astype(TYPE_NAMES[tensor.type]).tobytes()
    model.buffers[tensor.buffer].data = np.frombuffer(content, np.uint8)


def quantization_of(model: Any, index: int) -> Quantization | None:
    """An activation's scale and zero point. None for a float tensor."""
    stored = model.subgraphs[0].tensors[index].quantization
    if stored is None or stored.scale is None or not len(stored.scale):
        return None
    return Quantization(float(stored.scale[0]), int(stored.zeroPoint[0]))


def activation_tensors(model: Any) -> list[int]:
    """The input and what the operators make, but for whole numbers such as shapes."""
    graph = model.subgraphs[0]
    made = [*graph.inputs, *(index for operator in graph.operators for index in operator.outputs)]
    return [int(index) for index in made if TYPE_NAMES[graph.tensors[index].type] in ("float32", "int8")]


def float_tensors(content: bytes) -> list[str]:
    floats = (schema.TensorType.FLOAT16, schema.TensorType.FLOAT32, schema.TensorType.FLOAT64)
    tensors = (tensor for graph in unpack(content).subgraphs for tensor in graph.tensors)
    return [tensor.name.decode() for tensor in tensors if tensor.type in floats]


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
