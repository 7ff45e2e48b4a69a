"""The streaming graphs, cut out of the quantized window graph.

Cutting, instead of converting twice, gives both the same weights and scales by construction.
"""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from convert.graphs.flatbuffer import constant, operator_name, pack, unpack
from edge.model.card import Stage
from edge.model.inputs import Inputs

_ROWS, _TIME, _CHANNELS, _AXES = 1, 2, 3, 4


@dataclass(frozen=True)
class StreamingGraphs:
    stages: tuple[Stage, ...] = ()
    graphs: dict[str, bytes] = field(default_factory=dict)
    unread_samples: int = 0


@dataclass
class _Piece:
    operators: list[Any]
    extent: int
    stride: int


def cut_for_streaming(window_graph: bytes, inputs: Inputs) -> StreamingGraphs:
    """Empty for a network that is not a chain of unpadded convolutions whose strides meet the hop."""
    if not inputs.has_frames:
        return StreamingGraphs()
    model = unpack(window_graph)
    fold = inputs.stride_samples
    pieces = _pieces(model, inputs.hop_samples // fold)
    if not pieces:
        return StreamingGraphs()
    stages: list[Stage] = []
    graphs: dict[str, bytes] = {}
    for piece in pieces:
        if isinstance(piece, _Piece):
            name = f"stream-{len(graphs)}.tflite"
            graphs[name] = _extract(model, piece)
            piece = Stage("graph", name, piece.extent, piece.stride)
        stages.append(piece)
    frames = 1
    for stage in reversed(stages):
        frames = (frames - 1) * stage.stride + stage.extent
    unread_samples = inputs.window_samples - inputs.overlap_samples - frames * fold
    return StreamingGraphs(tuple(stages), graphs, unread_samples)


def _pieces(model: Any, frames_a_hop: int) -> list[_Piece | Stage]:
    graph = model.subgraphs[0]
    pieces: list[_Piece | Stage] = []
    current, dilation = graph.inputs[0], 1
    operators = list(graph.operators)
    while operators:
        if (pooling := max_and_mean(model, operators)) and operators[0].inputs[0] == current:
            _append(pieces, _Piece(pooling, 1, 1))
            current, operators = pooling[-1].outputs[0], operators[len(pooling) :]
            continue
        operator = operators.pop(0)
        name, options = operator_name(model, operator), operator.builtinOptions
        if operator.inputs[0] != current:
            return []
        current = operator.outputs[0]
        given, made = graph.tensors[operator.inputs[0]], graph.tensors[current]
        if name == "RESHAPE" and operator is graph.operators[-1]:
            break
        if name == "CONV_2D" and options.padding == schema.Padding.VALID:
            options.dilationWFactor *= dilation
            extent = int(graph.tensors[operator.inputs[1]].shape[_TIME] - 1) * options.dilationWFactor + 1
            if options.strideW > frames_a_hop:
                # Its stride exceeds a hop, so make it one hop, and dilate the later kernels to match.
                if options.strideW % frames_a_hop:
                    return []
                dilation, options.strideW = dilation * options.strideW // frames_a_hop, frames_a_hop
            if frames_a_hop % options.strideW:
                return []
            frames_a_hop //= options.strideW
            _append(pieces, _Piece([operator], extent, options.strideW))
        elif name == "MEAN" and _reduced_axes(model, operator) == [_TIME] and dilation == frames_a_hop == 1:
            pieces.append(_mean(given, made))
        elif name == "REDUCE_MAX" and _reduced_axes(model, operator) == [_ROWS]:
            pieces.append(Stage("max"))
        else:
            return []
    return pieces if frames_a_hop == 1 else []


def max_and_mean(model: Any, operators: list[Any]) -> list[Any]:
    """The first three operators, if they join the maximum over the rows to the mean over them. Else none."""
    *reductions, joining = first = operators[:3]
    found = (
        sorted(operator_name(model, each) for each in reductions) == ["MEAN", "REDUCE_MAX"]
        and operator_name(model, joining) == "CONCATENATION"
        and all(_reduced_axes(model, each) == [_ROWS] for each in reductions)
        and reductions[0].inputs[0] == reductions[1].inputs[0]
        and sorted(joining.inputs) == sorted(each.outputs[0] for each in reductions)
        and joining.builtinOptions.axis % _AXES == _CHANNELS
    )
    return first if found else []


def _append(pieces: list[_Piece | Stage], piece: _Piece) -> None:
    """An operator that needs no past frames joins the graph before it."""
    if piece.extent == piece.stride == 1 and pieces and isinstance(pieces[-1], _Piece):
        pieces[-1].operators += piece.operators
    else:
        pieces.append(piece)


def _reduced_axes(model: Any, operator: Any) -> list[int]:
    """Empty unless the operator keeps them, with a size of 1."""
    axes = constant(model, operator.inputs[1])
    return [] if axes is None or not operator.builtinOptions.keepDims else np.ravel(axes % _AXES).tolist()


def _mean(given: Any, made: Any) -> Stage:
    frames = int(given.shape[_TIME])
    return Stage(
        "mean",
        extent=frames,
        multiplier=float(given.quantization.scale[0]) / float(made.quantization.scale[0]) / frames,
        input_zero_point=int(given.quantization.zeroPoint[0]),
        output_zero_point=int(made.quantization.zeroPoint[0]),
    )


def _extract(model: Any, piece: _Piece) -> bytes:
    """A file with only these operators and their tensors, shaped for one output frame."""
    source = model.subgraphs[0]
    used = list(dict.fromkeys(int(i) for op in piece.operators for i in (*op.inputs, *op.outputs) if i >= 0))
    codes = list(dict.fromkeys(operator.opcodeIndex for operator in piece.operators))
    graph, part = schema.SubGraphT(), schema.ModelT()
    graph.tensors = [copy.deepcopy(source.tensors[index]) for index in used]
    graph.operators = copy.deepcopy(piece.operators)
    part.version, part.subgraphs, part.buffers = model.version, [graph], [schema.BufferT()]
    part.operatorCodes = [model.operatorCodes[code] for code in codes]
    for place, tensor in enumerate(graph.tensors):
        part.buffers.append(model.buffers[tensor.buffer])
        tensor.buffer, tensor.name = place + 1, str(place).encode()
    for operator in graph.operators:
        operator.opcodeIndex = codes.index(operator.opcodeIndex)
        operator.inputs = [used.index(index) if index >= 0 else -1 for index in operator.inputs]
        operator.outputs = [used.index(index) for index in operator.outputs]
        graph.tensors[operator.outputs[0]].shape[_TIME] = 1
    graph.inputs, graph.outputs = graph.operators[0].inputs[:1], graph.operators[-1].outputs
    graph.tensors[graph.inputs[0]].shape[_TIME] = piece.extent
    return pack(part)
