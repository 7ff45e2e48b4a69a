"""A model's int8 window graph as the layers of the C network, which takes one frame of its input at a time.

A stride in time becomes a dilation of the later layers. That gives the same output, at every frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import NDArray

from convert.graphs.flatbuffer import bias_of, constant, operator_name, unpack
from convert.graphs.slicing import max_and_mean
from edge.model.folder import WINDOW_FILE, Model
from edge.model.inputs import Inputs
from edge.signal.preprocessing import HOP_SAMPLES
from firmware_bridge.errors import InputError

BLOCK = 4
"""The C kernel takes this many inputs to this many outputs at once."""

ARCHITECTURES = "spectrogram, sentinel or zhu"

_ROWS, _TIME = 1, 2
_OPERATORS = ("CONCATENATION", "CONV_2D", "MEAN", "REDUCE_MAX", "RESHAPE")
_ACTIVATIONS = {
    schema.ActivationFunctionType.NONE: (-math.inf, math.inf),
    schema.ActivationFunctionType.RELU: (0, math.inf),
    schema.ActivationFunctionType.RELU6: (0, 6),
    schema.ActivationFunctionType.RELU_N1_TO_1: (-1, 1),
}


@dataclass(frozen=True, eq=False)
class Layer:
    """A convolution, or a mean over time if it has no weights. Its input frame has `rows` by `channels`."""

    weights: NDArray[np.int8] | None
    """Shape (outputs, taps, kernel rows, channels)."""
    requantizers: tuple[tuple[int, int, int], ...]
    """Each output's bias, Q31 multiplier and shift."""
    rows: int
    channels: int
    taps: int
    zero_point: int
    lowest: int = -128
    highest: int = 127
    dilation: int = 1
    delay: int = 0
    """Frames by which its last tap lags, where the window's last frames are never read."""

    @property
    def kernel_rows(self) -> int:
        return 1 if self.weights is None else int(self.weights.shape[2])

    @property
    def output_shape(self) -> tuple[int, int]:
        return self.rows - self.kernel_rows + 1, self.channels if self.weights is None else len(self.weights)

    @property
    def past_frames(self) -> int:
        return (self.taps - 1) * self.dilation + self.delay

    def blocked_weights(self) -> NDArray[np.int8]:
        """Shape (blocks of outputs, blocks of inputs, outputs, inputs), padded with zeros."""
        assert self.weights is not None
        flat = self.weights.reshape(len(self.weights), -1)
        padded = np.pad(flat, [(0, -length % BLOCK) for length in flat.shape])
        return padded.reshape(len(padded) // BLOCK, BLOCK, -1, BLOCK).swapaxes(1, 2)


@dataclass(frozen=True)
class Network:
    lane: tuple[Layer, ...]
    """Runs for each pair alone if the model takes any pairs, and else once for all of them."""
    head: tuple[Layer, ...]
    """Runs once, on the maximum over the lanes."""
    averages_lanes: bool = False
    """The head takes their mean too, after the maximum and at the same scale."""


class _Unfit(Exception):
    """Why a model cannot be embedded."""


def read_network(model: Model) -> Network:
    """Raises InputError, naming the model and the obstacle, if the C cannot run it."""
    try:
        return _read(model)
    except _Unfit as obstacle:
        raise InputError(
            f"{model.name} cannot be embedded: {obstacle}. Use a seizure model of {ARCHITECTURES}."
        ) from None


def quantized_multiplier(factor: float) -> tuple[int, int]:
    """A positive factor as TFLite holds it: a Q31 fraction, and a shift to the left."""
    fraction, shift = math.frexp(factor)
    multiplier = math.floor(fraction * 2**31 + 0.5)
    if multiplier == 2**31:
        multiplier, shift = 2**30, shift + 1
    return (multiplier, shift) if shift >= -31 else (0, 0)


def mean_requantizer(count: int, zero_point: int, factor: float = 1.0) -> tuple[int, int, int]:
    """TFLite divides the multiplier by the count, as an integer, and requantizes the sum once."""
    multiplier, shift = quantized_multiplier(factor)
    headroom = min(count.bit_length() - 1, 31 + shift)
    return -zero_point * count, (multiplier << headroom) // count, shift - headroom


def fft_radices(samples: int) -> list[int]:
    """The stages of the C's FFT, which takes real samples in twos. Empty for a length that it cannot take."""
    radices: list[int] = []
    for radix in (2, 5):
        while samples % (2 * radix * math.prod(radices)) == 0:
            radices.append(radix)
    return radices if 2 * math.prod(radices) == samples else []


def _read(model: Model) -> Network:
    inputs, graph = model.card.inputs, _Graph(model.graphs[WINDOW_FILE])
    if model.card.task != "seizure":
        raise _Unfit("the library has only the seizure alert")
    if foreign := [name for name in dict.fromkeys(graph.names) if name not in _OPERATORS]:
        raise _Unfit(f"the library has no kernel for its {', '.join(foreign)}")
    _check_input(inputs)
    lane, head = graph.layers(any_pairs=inputs.any_pairs)
    averages_lanes = "CONCATENATION" in graph.names
    if averages_lanes and not inputs.averages_pairs:
        raise _Unfit("it takes a mean over the pairs, but its inputs do not have averages_pairs")
    unread = inputs.shape[1] - 1 - sum(layer.past_frames for layer in lane)
    if not lane or lane[0].weights is None or unread < 0:
        raise _Unfit("it does not begin with a convolution within its window")
    if any(layer.past_frames for layer in head) or sum(layer.weights is None for layer in lane) > 1:
        raise _Unfit("it has a second mean, or looks back in time after its maximum over the pairs")
    return Network((replace(lane[0], delay=unread), *lane[1:]), tuple(head), averages_lanes)


def _check_input(inputs: Inputs) -> None:
    if spectrogram := inputs.spectrogram:
        if not inputs.any_pairs:
            raise _Unfit("it takes the spectrogram of a fixed montage")
        if not fft_radices(len(spectrogram.taper)):
            raise _Unfit("the length of its spectrogram's frame has a prime factor other than 2 and 5")
    elif not (
        inputs.has_frames
        and inputs.stride_samples == HOP_SAMPLES
        and inputs.layout.step in (1, 2, 4)
        and inputs.window_samples % HOP_SAMPLES == 0
    ):
        raise _Unfit("its input is not a spectrogram or a run of 0.1 s frames, so it cannot stream")


class _Graph:
    def __init__(self, content: bytes) -> None:
        self._model = unpack(content)
        self._graph = self._model.subgraphs[0]
        self.names = [operator_name(self._model, operator) for operator in self._graph.operators]

    def layers(self, *, any_pairs: bool) -> tuple[list[Layer], list[Layer]]:
        """Those before the maximum over the pairs, and those after it."""
        lane: list[Layer] = []
        head: list[Layer] = []
        layers, current, stride = lane, self._graph.inputs[0], 1
        operators = list(self._graph.operators)
        while operators:
            pooling = max_and_mean(self._model, operators) if any_pairs and layers is lane else []
            operator = operators.pop(0)
            name = operator_name(self._model, operator)
            if operator.inputs[0] != current:
                raise _Unfit("its layers are not a single chain")
            given, made = self._graph.tensors[current], self._graph.tensors[operator.outputs[0]]
            current, by_pair = operator.outputs[0], any_pairs and layers is lane
            if name == "RESHAPE" and operator is self._graph.operators[-1]:
                break
            rows = 1 if by_pair else int(given.shape[_ROWS])
            if pooling:
                self._check_pooling(given, pooling)
                layers, current, operators = head, pooling[-1].outputs[0], operators[len(pooling) - 1 :]
            elif name == "CONV_2D":
                layers.append(self._convolution(operator, rows, stride))
                stride *= operator.builtinOptions.strideW
            elif name == "MEAN" and self._axes(operator, made) == [_TIME] and stride == 1:
                layers.append(_mean(given, made, rows))
            elif name == "REDUCE_MAX" and self._axes(operator, made) == [_ROWS] and by_pair:
                if _quantization(given) != _quantization(made):
                    raise _Unfit("its maximum changes the scale")
                layers = head
            else:
                raise _Unfit(f"its {name} cannot stream")
        if any_pairs and layers is lane:
            raise _Unfit("it takes any pairs, but has no maximum over them")
        return lane, head

    def _check_pooling(self, given: Any, pooling: list[Any]) -> None:
        if any(_quantization(self._graph.tensors[op.outputs[0]]) != _quantization(given) for op in pooling):
            raise _Unfit("its maximum or its mean over the pairs changes the scale")
        maximum = next(op for op in pooling if operator_name(self._model, op) == "REDUCE_MAX")
        if pooling[-1].inputs[0] != maximum.outputs[0]:
            raise _Unfit("it puts the mean over the pairs before their maximum")

    def _constant(self, index: int) -> NDArray[Any]:
        if (values := constant(self._model, index)) is None:
            raise _Unfit("a kernel or an axis is computed, not stored")
        return values

    def _axes(self, operator: Any, made: Any) -> list[int]:
        axes = self._constant(operator.inputs[1]).ravel() % 4
        return list(axes.tolist()) if len(made.shape) == 4 else []

    def _convolution(self, operator: Any, rows: int, stride: int) -> Layer:
        options = operator.builtinOptions
        given, kernel, made = (self._graph.tensors[i] for i in (*operator.inputs[:2], operator.outputs[0]))
        weights = self._constant(operator.inputs[1])
        outputs, kernel_rows, taps, channels = weights.shape
        is_padded = options.padding != schema.Padding.VALID and kernel_rows * taps > 1
        skips_rows = options.strideH > 1 or (options.dilationHFactor > 1 and kernel_rows > 1)
        if is_padded or skips_rows or kernel_rows > rows or channels != given.shape[3]:
            raise _Unfit("it has a convolution that is padded or grouped, or that mixes or skips pairs")
        if options.fusedActivationFunction not in _ACTIVATIONS:
            raise _Unfit("it has an activation other than ReLU")
        (in_scale, in_zero), (out_scale, out_zero) = _quantization(given), _quantization(made)
        biases = -in_zero * weights.reshape(outputs, -1).sum(axis=1, dtype=np.int64)
        if (stored := bias_of(self._model, operator)) is not None:
            biases += stored
        scales: Sequence[float] = np.broadcast_to(kernel.quantization.scale, outputs).tolist()
        lowest, highest = (
            int(np.clip(out_zero + np.trunc(steps + np.copysign(0.5, steps)), -128, 127))
            for steps in np.array(_ACTIVATIONS[options.fusedActivationFunction], "f") / np.float32(out_scale)
        )
        return Layer(
            weights=weights.swapaxes(1, 2),
            requantizers=tuple(
                (bias, *quantized_multiplier(in_scale * scale / out_scale))
                for bias, scale in zip(biases.tolist(), scales, strict=True)
            ),
            rows=rows,
            channels=channels,
            taps=taps,
            zero_point=out_zero,
            lowest=lowest,
            highest=highest,
            dilation=options.dilationWFactor * stride,
        )


def _quantization(tensor: Any) -> tuple[float, int]:
    return float(tensor.quantization.scale[0]), int(tensor.quantization.zeroPoint[0])


def _mean(given: Any, made: Any, rows: int) -> Layer:
    (in_scale, in_zero), (out_scale, out_zero) = _quantization(given), _quantization(made)
    frames, channels = given.shape[_TIME:].tolist()
    if frames == 1:
        raise _Unfit("it takes the mean of a single frame")
    requantizer = mean_requantizer(frames, in_zero, in_scale / out_scale)
    return Layer(None, (requantizer,) * channels, rows, channels, frames, out_zero)
