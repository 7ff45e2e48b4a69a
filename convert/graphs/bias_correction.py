"""Bias correction: rounding shifts each channel's mean, and the layer's bias can shift it back."""

import numpy as np

from convert.graphs.activations import Values, activations, matched_operators
from convert.graphs.flatbuffer import bias_of, pack, quantization_of, set_constant, unpack

_OUTLIER_STEPS = 6
_SHRINKAGE = 8  # A channel's shift counts by n / (n + this), since few values give a noisy mean.


def with_corrected_biases(float_graph: bytes, int8_graph: bytes, windows: Values) -> bytes:
    """Layer by layer from the input, so that each also corrects what the earlier ones have left."""
    model = unpack(int8_graph)
    layers = [
        (int(twin.outputs[0]), operator, bias)
        for twin, operator in matched_operators(unpack(float_graph), model)
        if (bias := bias_of(model, operator)) is not None
    ]
    for twin_output, operator, bias in layers:
        output = int(operator.outputs[0])
        if (steps := quantization_of(model, output)) is None:
            continue
        wanted, found = (
            np.array(list(activations(graph, [index], windows))).reshape(-1, len(bias))
            for graph, index in ((float_graph, twin_output), (pack(model), output))
        )
        lowest, highest = steps.dequantize(np.array([-128, 127], np.int8))
        error = wanted - found
        # No bias mends a value that a ReLU or the end of the range has cut, here or in an earlier layer.
        counted = ((wanted + found) / 2 > lowest + steps.scale) & (wanted < highest)
        counted &= np.abs(error) < _OUTLIER_STEPS * steps.scale + 3 * np.median(np.abs(error))
        shift = (error * counted).sum(axis=0) / (counted.sum(axis=0) + _SHRINKAGE)
        bias_scales = model.subgraphs[0].tensors[operator.inputs[2]].quantization.scale
        set_constant(model, operator, 2, (bias + np.rint(shift / bias_scales)).clip(-(2**31), 2**31 - 1))
    return pack(model)
