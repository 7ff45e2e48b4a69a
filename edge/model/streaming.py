"""The streaming network: each stage keeps its last frames, so a hop computes only what is new."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from edge.model.card import Stage
from edge.model.runtime import Graph, Runtime, to_counts

Counts = NDArray[np.int8]

# A graph is allocated for a few lengths only, and its input is padded up to one of them.
_SPAN_HOPS = (2, 6, 100)
_FILE_SPAN_HOPS = 600  # Files are read a minute at a time, and such a block needs no padding.
_FEW_OUTPUTS = 4


class _RunningStage:
    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.carry: Counts | None = None

    def reset(self) -> None:
        self.carry = None

    def push(self, frames: Counts) -> Counts:
        extent, stride = self.stage.extent, self.stage.stride
        if self.carry is not None:
            frames = np.concatenate([self.carry, frames], axis=1)
        outputs = (frames.shape[1] - extent) // stride + 1
        if extent > 1:
            self.carry = frames[:, outputs * stride :]
        return self.compute(frames, outputs)

    def compute(self, frames: Counts, outputs: int) -> Counts:
        raise NotImplementedError


class _GraphStage(_RunningStage):
    def __init__(self, stage: Stage, content: bytes, runtime: Runtime, outputs_a_hop: int) -> None:
        super().__init__(stage)
        self._content, self._runtime, self._outputs_a_hop = content, runtime, outputs_a_hop
        self._graphs: dict[tuple[int, ...], Graph] = {}

    def compute(self, frames: Counts, outputs: int) -> Counts:
        if graph := self._graphs.get((1, *frames.shape)):
            return graph(frames[None])[0]  # type: ignore[no-any-return]
        rows, _, channels = frames.shape
        span = self._span(outputs)
        shape = (1, rows, (span - 1) * self.stage.stride + self.stage.extent, channels)
        if (graph := self._graphs.get(shape)) is None:
            graph = self._graphs[shape] = Graph(self._content, self._runtime, shape)
        parts = []
        for first in range(0, outputs, span):
            piece = frames[:, first * self.stage.stride :][:, : shape[2]]
            if piece.shape[1] < shape[2]:
                padding = np.zeros((rows, shape[2] - piece.shape[1], channels), np.int8)
                piece = np.concatenate([piece, padding], axis=1)
            parts.append(graph(piece[None])[0])
        return np.concatenate(parts, axis=1)[:, :outputs]

    def _span(self, outputs: int) -> int:
        hops = outputs / self._outputs_a_hop
        fitting = next((span for span in _SPAN_HOPS if span >= hops), _SPAN_HOPS[-1])
        return (_FILE_SPAN_HOPS if hops >= _FILE_SPAN_HOPS else fitting) * self._outputs_a_hop


class _MeanStage(_RunningStage):
    """The mean over a window as an exact integer running sum, rounded as the runtime's MEAN rounds."""

    _carry_sum: NDArray[np.int32] | None = None

    def reset(self) -> None:
        self.carry = self._carry_sum = None

    def compute(self, frames: Counts, outputs: int) -> Counts:
        sums = self._slid(frames, outputs) if outputs <= _FEW_OUTPUTS else self._doubled(frames, outputs)
        return self.requantize(sums, self.stage.extent)

    def _slid(self, frames: Counts, outputs: int) -> NDArray[np.int32]:
        """For a few hops: add each new frame to the sum, and subtract the oldest."""
        held = self.stage.extent - 1
        total = frames[:, :held].sum(axis=1, dtype=np.int32) if self._carry_sum is None else self._carry_sum
        # Time comes first, since NumPy is quickest on contiguous arrays of one type.
        by_time = frames.swapaxes(0, 1)
        sums = by_time[held:].astype(np.int32, order="C")
        oldest = by_time[:outputs].astype(np.int32, order="C")
        for output in range(outputs):
            sums[output] += total
            total = sums[output] - oldest[output]
        self._carry_sum = total
        return sums.swapaxes(0, 1)

    def _doubled(self, frames: Counts, outputs: int) -> NDArray[np.signedinteger]:
        extent, self._carry_sum = self.stage.extent, None
        # Add sums of 1, 2, 4, ... frames, by the extent's bits. Unlike cumsum, this vectorizes.
        partial: NDArray[np.signedinteger] = frames.astype(np.int16 if extent <= 255 else np.int32)
        sums = np.zeros_like(partial[:, :outputs])
        covered = 0
        for bit in range(extent.bit_length()):
            length = 1 << bit
            if extent & length:
                sums += partial[:, covered : covered + outputs]
                covered += length
            if covered < extent:
                partial = partial[:, :-length] + partial[:, length:]
        return sums

    def requantize(self, sums: NDArray[np.signedinteger], frames: int) -> Counts:
        stage = self.stage
        steps = sums.astype(np.float32, order="C")
        steps -= np.float32(frames * stage.input_zero_point)
        steps *= np.float32(stage.multiplier * stage.extent / frames)
        return to_counts(steps, stage.output_zero_point)


class _MaxStage(_RunningStage):
    def compute(self, frames: Counts, outputs: int) -> Counts:
        highest: Counts = frames.max(axis=0, keepdims=True)
        return highest


class StreamingNetwork:
    """After a reset, the first push holds at least a window; each later one holds whole hops."""

    def __init__(
        self, stages: Sequence[Stage], files: Mapping[str, bytes], runtime: Runtime, frames_a_hop: int
    ) -> None:
        self._steps: list[_RunningStage] = []
        for stage in stages:
            frames_a_hop //= stage.stride
            if stage.kind == "graph":
                self._steps.append(_GraphStage(stage, files[stage.file], runtime, frames_a_hop))
            else:
                self._steps.append({"mean": _MeanStage, "max": _MaxStage}[stage.kind](stage))

    def reset(self) -> None:
        for step in self._steps:
            step.reset()

    def push(self, frames: Counts) -> Counts:
        """From (rows, frames, fold) to (hops, outputs)."""
        for step in self._steps:
            frames = step.push(frames)
        return frames[0]  # type: ignore[no-any-return]

    def parts_alone(self, moments: int) -> Counts | None:
        """The output that each row and part of the latest window would give alone: (rows, moments)."""
        at, mean = next(((i, s) for i, s in enumerate(self._steps) if isinstance(s, _MeanStage)), (0, None))
        if mean is None or mean.carry is None or mean.carry.shape[1] < moments:
            return None
        rows, length, _ = mean.carry.shape
        parts = np.split(mean.carry, np.rint(np.arange(1, moments) * length / moments).astype(int), axis=1)
        means = [mean.requantize(part.sum(axis=1, dtype=np.int32), part.shape[1]) for part in parts]
        frames = np.stack(means, axis=1).reshape(1, rows * moments, -1)
        for step in self._steps[at + 1 :]:
            frames = step.compute(frames, frames.shape[1])
        return frames[0, :, -1].reshape(rows, moments)
