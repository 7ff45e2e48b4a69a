"""What an int8 network costs in arithmetic and memory, counted from its graphs.

The counts are of the network alone. A runtime's code and scratch buffers, and the signal path, come on top.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from convert.graphs.flatbuffer import TYPE_NAMES, constant, operator_name, shape_of, unpack
from edge.model.card import Card
from edge.model.folder import WINDOW_FILE

_SUM_BYTES = 4


def network_cost(card: Card, graphs: Mapping[str, bytes]) -> dict[str, Any]:
    """The report's figures. `streaming` is None for a network that runs a whole window each hop."""
    window = unpack(graphs[WINDOW_FILE])
    return {
        "macs_per_window": _macs(window),
        "ram_bytes": _peak_activation_bytes(window),
        "flash_bytes": len(graphs[WINDOW_FILE]),
        "streaming": _hop_cost(card, graphs) if card.stages else None,
    }


def _hop_cost(card: Card, graphs: Mapping[str, bytes]) -> dict[str, int]:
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
