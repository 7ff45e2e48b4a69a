"""A TFLite file as objects that can be read and changed."""

from typing import Any

import flatbuffers
from ai_edge_litert import schema_py_generated as schema

_OPERATORS: dict[int, str] = {
    code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()
}


def unpack(content: bytes) -> Any:
    return schema.ModelT.InitFromPackedBuf(content, 0)


def pack(model: Any) -> bytes:
    builder = flatbuffers.Builder(1024)
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())


def operator_name(model: Any, operator: Any) -> str:
    code = model.operatorCodes[operator.opcodeIndex]
    return _OPERATORS.get(max(code.builtinCode, code.deprecatedBuiltinCode), "UNKNOWN")


def float_tensors(content: bytes) -> list[str]:
    floats = (schema.TensorType.FLOAT16, schema.TensorType.FLOAT32, schema.TensorType.FLOAT64)
    tensors = (tensor for graph in unpack(content).subgraphs for tensor in graph.tensors)
    return [tensor.name.decode() for tensor in tensors if tensor.type in floats]
