"""What an int8 graph costs in arithmetic and memory, and how far each layer is from the float graph."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

import numpy as np

from convert.graphs.flatbuffer import (
    TYPE_NAMES,
    Values,
    activations,
    constant,
    operator_name,
    quantization_of,
    shape_of,
    unpack,
)
from edge.model.card import Card
from edge.model.folder import WINDOW_FILE

_SUM_BYTES = 4


class HopCost(TypedDict):
    macs_per_hop: int
    ram_bytes: int
    flash_bytes: int


class Cost(TypedDict):
    macs_per_window: int
    ram_bytes: int
    flash_bytes: int
    streaming: HopCost | None
    """None for a network that runs a whole window each hop."""


class LayerError(TypedDict):
    operator: str
    shape: list[int]
    error_counts: float
    relative_error: float


def network_cost(card: Card, graphs: Mapping[str, bytes]) -> Cost:
    """Of the network alone. A runtime's code and scratch buffers, and the signal path, come on top."""
    window = unpack(graphs[WINDOW_FILE])
    return {
        "macs_per_window": _macs(window),
        "ram_bytes": _peak_activation_bytes(window),
        "flash_bytes": len(graphs[WINDOW_FILE]),
        "streaming": _hop_cost(card, graphs) if card.stages else None,
    }


def _hop_cost(card: Card, graphs: Mapping[str, bytes]) -> HopCost:
    """With every slot in use. The RAM is the past frames that the stages keep, and the largest one's work."""
    inputs = card.inputs
    rows, _, channels = inputs.shape
    frames = inputs.hop_samples // inputs.stride_samples
    macs = kept_bytes = work_bytes = 0
    for stage in card.stages:
        kept_bytes += rows * max(0, stage.extent - stage.stride) * channels
        frames //= stage.stride
        if stage.kind == "graph":
            piece = unpack(graphs[stage.file])  # It is shaped for one output frame.
            macs += frames * _macs(piece)
            work_bytes = max(work_bytes, frames * _peak_activation_bytes(piece))
            _, rows, _, channels = shape_of(piece, piece.subgraphs[0].outputs[0])
        elif stage.kind == "mean":
            kept_bytes += rows * channels * _SUM_BYTES
        else:
            rows = 1
    return {
        "macs_per_hop": macs,
        "ram_bytes": kept_bytes + work_bytes,
        "flash_bytes": sum(len(graphs[stage.file]) for stage in card.stages if stage.kind == "graph"),
    }


def _macs(model: Any) -> int:
    """The multiply-accumulates of the convolutions and matrix products."""
    graph, total = model.subgraphs[0], 0
    for operator in graph.operators:
        given = [shape_of(model, index) for index in operator.inputs if index >= 0]
        outputs = math.prod(shape_of(model, operator.outputs[0]))
        match operator_name(model, operator):
            case "CONV_2D" | "FULLY_CONNECTED":
                total += outputs * math.prod(given[1][1:])
            case "DEPTHWISE_CONV_2D":
                total += outputs * math.prod(given[1][:-1])
            case "TRANSPOSE_CONV":
                total += math.prod(given[2]) * math.prod(given[1][:-1])
            case "BATCH_MATMUL":
                total += outputs * given[0][-2 if operator.builtinOptions.adjX else -1]
    return total


def _peak_activation_bytes(model: Any) -> int:
    """The most bytes of activations that are needed at once, with no operator working in place."""
    graph = model.subgraphs[0]
    steps: dict[int, list[int]] = {}
    for step, operator in enumerate(graph.operators):
        for index in (*operator.inputs, *operator.outputs):
            if index >= 0 and constant(model, index) is None:
                steps.setdefault(index, []).append(step)
    sizes = {
        index: math.prod(shape_of(model, index)) * np.dtype(TYPE_NAMES[graph.tensors[index].type]).itemsize
        for index in steps
    }
    return max(
        sum(sizes[index] for index, used in steps.items() if used[0] <= step <= used[-1])
        for step in range(len(graph.operators))
    )


def layer_errors(float_graph: bytes, int8_graph: bytes, windows: Values) -> list[LayerError]:
    """For each layer, the RMS difference between the two graphs' outputs, accumulated from the input."""
    model = unpack(int8_graph)
    layers = [
        pair
        for pair in _matched_operators(unpack(float_graph), model)
        if operator_name(model, pair[1]) != "RESHAPE"
    ]
    wanted = activations(float_graph, [int(twin.outputs[0]) for twin, _ in layers], windows)
    found = activations(int8_graph, [int(operator.outputs[0]) for _, operator in layers], windows)
    squares = [
        [(np.mean((ours - theirs) ** 2), np.mean(theirs**2)) for theirs, ours in zip(*both, strict=True)]
        for both in zip(wanted, found, strict=True)
    ]
    errors: list[LayerError] = []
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


def _matched_operators(float_model: Any, int8_model: Any) -> Iterator[tuple[Any, Any]]:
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
