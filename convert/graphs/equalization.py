"""Cross-layer equalization: weak channels are amplified, so that they get more of a tensor's 256 steps.

The layer that makes a channel is scaled up and the layers that read it down, so the float function is kept.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import NDArray

from convert.graphs.flatbuffer import (
    WEIGHTED,
    bias_of,
    constant,
    operator_name,
    pack,
    set_constant,
    shape_of,
    unpack,
)

_CHANNELWISE = ("RELU", "LEAKY_RELU", "MAX_POOL_2D", "AVERAGE_POOL_2D", "PAD", "MEAN", "REDUCE_MAX")
_RESHAPING = ("RESHAPE", "EXPAND_DIMS", "SQUEEZE")
_SCALE_FREE = (schema.ActivationFunctionType.NONE, schema.ActivationFunctionType.RELU)
_MOST_GAIN = 16
# At 1 all channels would peak alike, but the imbalance moves into the next layer's int8 weights.
_STRENGTH = 0.75


def equalized(float_graph: bytes, peaks: Mapping[int, NDArray[np.float32]]) -> bytes | None:
    """`peaks` has, by tensor, each channel's largest magnitude. None if no layer allows it."""
    model, changed = unpack(float_graph), False
    for tensors in _groups(model):
        if not tensors <= peaks.keys():
            continue
        makers = [each for each in _weighted(model) if each.outputs[0] in tensors]
        channels = min(len(peaks[index]) for index in tensors)
        if not makers or any(len(peaks[each.outputs[0]]) != channels for each in makers):
            continue
        shares = [peaks[index].reshape(-1, channels).max(axis=0) for index in tensors]
        share = np.max([each / max(each.max(), 1e-30) for each in shares], axis=0)
        gain = np.where(share > 0, np.minimum(share.clip(1e-30) ** -_STRENGTH, _MOST_GAIN), 1).astype(
            np.float32
        )
        for operator in _weighted(model):
            if operator.outputs[0] in tensors:
                _scale_outputs(model, operator, gain)
            if operator.inputs[0] in tensors:
                kernel = _values(model, operator.inputs[1])
                set_constant(model, operator, 1, kernel / np.resize(gain, kernel.shape[-1]))
        changed = True
    return pack(model) if changed else None


def _scale_outputs(model: Any, operator: Any, gain: NDArray[np.float32]) -> None:
    kernel = _values(model, operator.inputs[1])
    is_depthwise = operator_name(model, operator) == "DEPTHWISE_CONV_2D"
    set_constant(model, operator, 1, kernel * gain if is_depthwise else (kernel.T * gain).T)
    if (bias := bias_of(model, operator)) is not None:
        set_constant(model, operator, 2, bias * gain)


def _values(model: Any, index: int) -> NDArray[np.float32]:
    return np.asarray(constant(model, index))


def _weighted(model: Any) -> list[Any]:
    return [each for each in model.subgraphs[0].operators if _is_weighted(model, each)]


def _is_weighted(model: Any, operator: Any) -> bool:
    """Whether its kernel's last axis is the input's channels. Grouped convolutions are left alone."""
    if (
        operator_name(model, operator) not in WEIGHTED
        or (kernel := constant(model, operator.inputs[1])) is None
    ):
        return False
    return bool(kernel.shape[-1] == _channels(model, operator.inputs[0]))


def _channels(model: Any, index: int) -> int:
    return [1, *shape_of(model, index)][-1]


def _groups(model: Any) -> list[set[int]]:
    """The sets of tensors whose channels must be scaled together, where nothing forbids scaling them."""
    graph = model.subgraphs[0]
    group: dict[int, set[int]] = defaultdict(set)
    fixed = {*graph.inputs, *graph.outputs}
    for operator in graph.operators:
        given = [index for index in operator.inputs if index >= 0 and constant(model, index) is None]
        if getattr(operator.builtinOptions, "fusedActivationFunction", 0) not in _SCALE_FREE:
            fixed.update(operator.outputs)
        if _is_weighted(model, operator):
            group[operator.outputs[0]].add(operator.outputs[0])
        elif _passes_gains(model, operator, given):
            joined = {*given, *operator.outputs}
            joined = joined.union(*(group[index] for index in joined))
            group.update(dict.fromkeys(joined, joined))
        else:
            fixed.update([*given, *operator.outputs])
    return [tensors for index, tensors in group.items() if index == min(tensors) and not tensors & fixed]


def _passes_gains(model: Any, operator: Any, given: list[int]) -> bool:
    """Whether a positive gain on an input channel is the same gain on that channel of the output."""
    name, made = operator_name(model, operator), _channels(model, operator.outputs[0])
    same = all(_channels(model, index) == made for index in given)
    if name in _RESHAPING:
        return len(given) == 1 and made % _channels(model, given[0]) == 0
    if name in ("MEAN", "REDUCE_MAX"):
        rank = len(shape_of(model, given[0]))
        return len(given) == 1 and rank - 1 not in _values(model, operator.inputs[1]).ravel() % rank
    return same and (name in _CHANNELWISE if len(given) == 1 else name == "ADD")
