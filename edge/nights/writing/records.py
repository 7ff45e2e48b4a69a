"""Assembles blocks of any size, and the gaps between them, into whole BDF data records. It does no I/O."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.detection.results import Step
from edge.recordings.night.bdf import SCORES, SCORES_PER_RECORD, Floats, samples_per_record
from firmware_bridge.stream import Samples, StreamInfo

_LONGEST_FILLED_GAP_RECORDS = 60
"""A shorter gap is stored as lost samples. A longer one is skipped, and a new file begins after it."""


@dataclass(frozen=True, eq=False)
class RecordBatch:
    first: int
    """The number of the first record, counted from the start of the night."""
    count: int
    uv: Floats
    acceleration_g: Floats
    scores: Floats
    lost: NDArray[np.bool_]

    def part(self, start: int, stop: int) -> "RecordBatch":
        stop = min(stop, self.count)
        each = self.lost.size // self.count
        samples = slice(start * each, stop * each)
        scores = self.scores[:, start * SCORES_PER_RECORD : stop * SCORES_PER_RECORD]
        uv, acceleration_g = self.uv[:, samples], self.acceleration_g[:, samples]
        return RecordBatch(self.first + start, stop - start, uv, acceleration_g, scores, self.lost[samples])


class RecordAssembler:
    def __init__(self, info: StreamInfo, start_t: float) -> None:
        self._channels = len(info.labels)
        self._record_samples = samples_per_record(info.rate_hz)
        self._slots_per_s = SCORES_PER_RECORD * info.rate_hz / self._record_samples
        self._start_t = start_t
        self._first = 0
        # The EEG, three axes of acceleration, and a row that is NaN where the sample was lost.
        self._rows = np.empty((self._channels + 4, 0))
        self._scores = np.empty((len(SCORES), 0))

    def add(self, position: int, samples: Samples, step: Step) -> Iterator[RecordBatch]:
        """Take a block whose first sample is number `position` of the night."""
        if (
            position - self._first * self._record_samples - self._rows.shape[1]
            > _LONGEST_FILLED_GAP_RECORDS * self._record_samples
        ):
            yield from self.flush()
            self._first, self._scores = position // self._record_samples, self._scores[:, :0]
        start, count = position - self._first * self._record_samples, samples.uv.shape[1]
        self._rows = _widened(self._rows, start + count)
        block = self._rows[:, start : start + count]
        block[: self._channels] = np.where(np.isfinite(samples.uv), samples.uv, np.nan)
        if samples.acceleration_g is not None:
            block[self._channels : -1] = samples.acceleration_g
        block[-1] = 0
        self._place_scores(step)
        # The resampler's delay makes a score arrive after its last sample, so hold back half a record.
        yield from self._take((self._rows.shape[1] - self._record_samples // 2) // self._record_samples)

    def flush(self, *, at_least: int = 0) -> Iterator[RecordBatch]:
        """Yield whatever is still buffered, padding the last record with lost samples."""
        yield from self._take(max(-(-self._rows.shape[1] // self._record_samples), at_least))

    def _place_scores(self, step: Step) -> None:
        slots = np.rint((step.t - self._start_t) * self._slots_per_s).astype(np.int64) - 1
        slots -= self._first * SCORES_PER_RECORD
        kept = slots >= 0
        self._scores = _widened(self._scores, int(slots.max(initial=-1)) + 1)
        for row, name in zip(self._scores, SCORES, strict=True):
            if name in step.scores:
                row[slots[kept]] = step.scores[name][kept]

    def _take(self, count: int) -> Iterator[RecordBatch]:
        if count > 0:
            samples, slots = count * self._record_samples, count * SCORES_PER_RECORD
            rows, self._rows = np.split(_widened(self._rows, samples), [samples], axis=1)
            scores, self._scores = np.split(_widened(self._scores, slots), [slots], axis=1)
            self._first += count
            yield RecordBatch(self._first - count, count, rows[:-4], rows[-4:-1], scores, np.isnan(rows[-1]))


def _widened(values: Floats, width: int) -> Floats:
    return np.concatenate([values, np.full((len(values), max(width - values.shape[1], 0)), np.nan)], axis=1)
