"""Reads a text recording. Opening it checks every row and finds the length, gaps and markers in one pass."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge.recordings.recording import FIRST_VALUES, MAX_RATE_HZ, Annotation, Channel, ReadOptions, Recording
from edge.recordings.text.rows import CounterGaps, Rows, TextCodes, TimestampGaps, seconds_per_epoch_unit
from firmware_bridge.stream import Samples

MAX_MARKERS = 100_000


@dataclass(frozen=True)
class TextLayout:
    """How to read one text file, as determined by the module for its format."""

    format: str
    channels: Sequence[Channel]
    rows: Callable[[set[str]], Iterator[Rows]]
    """Reads from the start, and adds its warnings to the set."""
    warnings: Sequence[str] = ()
    jitter_s: float = 0.0
    codes: TextCodes | None = None
    placement: tuple[str, ...] | None = None
    inverted: bool = False
    starts_with_zeros: bool = False
    """Whether the program may write a first row of zeros that is not a real sample."""
    start_time: datetime | None = None
    """For a file that states it above the table. A column of clock times takes precedence."""


class TextRecording(Recording):
    def __init__(self, path: Path, options: ReadOptions, layout: TextLayout) -> None:
        super().__init__(path, options)
        self.format = layout.format
        self.start_time = layout.start_time
        self._layout = layout
        self._warnings += layout.warnings
        self._default_placement = layout.placement
        self._inverted = layout.inverted
        self._first = np.empty((0, len(layout.channels)))
        self._gaps: Counter[int] = Counter()
        self._rows = 0
        self._peak = 0.0
        self.duration_s = 0.0
        if layout.channels:
            rate_hz = layout.channels[0].rate_hz
            if not 0 < rate_hz <= MAX_RATE_HZ:
                raise self._error(f"claims a rate of {rate_hz:g} Hz (limit: {MAX_RATE_HZ:g}). Correct it.")
            self._survey(rate_hz)
        if not self._rows:
            self._warnings.append("The file holds no samples.")
        self._set_channels([self._within_rails(channel) for channel in layout.channels])

    def first_values(self) -> list[list[float]]:
        return [
            [value * c.scale for value in self._first[:, i].tolist()] for i, c in enumerate(self.channels)
        ]

    def _read(self, indices: Sequence[int], size: int) -> Iterator[Samples]:
        scales = np.array([[self.channels[index].scale] for index in indices]) * (-1 if self._inverted else 1)
        gap_rows, first = np.array(sorted(self._gaps), dtype=np.int64), 0
        for rows in self._layout.rows(set()):
            values = rows.values[: self._rows - first, indices]  # the file may have grown since
            uv = np.where(np.abs(values) < 1e100, values, np.nan).T * scales
            if first == 0 and self._layout.starts_with_zeros and not rows.values[0].any():
                uv[:, :1] = np.nan
            stop = first + uv.shape[1]
            cuts = gap_rows[np.searchsorted(gap_rows, first, "right") : np.searchsorted(gap_rows, stop)]
            for start, part in zip([first, *cuts.tolist()], np.split(uv, cuts - first, axis=1), strict=True):
                yield Samples(part, lost_before=self._gaps[start])
            first = stop

    def _survey(self, rate_hz: float) -> None:
        counter, clock = CounterGaps(), TimestampGaps(rate_hz, jitter_s=self._layout.jitter_s)
        repairs: set[str] = set()
        runs: list[list[int]] = []
        for rows in self._layout.rows(repairs):
            lost = np.zeros(len(rows.values), dtype=np.int64)
            if rows.counter is not None:
                lost = counter.lost_before(rows.counter)
                self._gaps.update({self._rows + int(row): int(lost[row]) for row in np.flatnonzero(lost)})
            if rows.times_s is not None:
                clock.feed(rows.times_s, lost)
                if not self._rows:
                    self.start_time = _start_time(rows.times_s, rate_hz) or self.start_time
            if rows.markers is not None and len(runs) <= MAX_MARKERS:
                runs += self._marker_runs(rows.markers)
            if len(self._first) < FIRST_VALUES:
                self._first = np.concatenate([self._first, rows.values[:FIRST_VALUES]])[:FIRST_VALUES]
            self._peak = float(np.fmax.reduce(np.abs(rows.values), axis=None, initial=self._peak))
            self._rows += len(rows.values)
        clock.finish()
        wrap = counter.wrap_samples
        self._gaps += Counter({row: round(lost / wrap) * wrap for row, lost in clock.gaps.items()})
        self.duration_s = (self._rows + self._gaps.total()) / rate_hz
        self._warnings += sorted(repairs)
        if clock.goes_back:
            self._warnings.append("The times go backwards in places. The rows are read in the file's order.")
        if self._gaps:
            lost_s = self._gaps.total() / rate_hz
            self._warnings.append(f"Gaps in the recording: {len(self._gaps)}, of {lost_s:g} s in all.")
        if len(runs) > MAX_MARKERS:
            self._warnings.append(f"The markers are left out: there are over {MAX_MARKERS}.")
        elif self.duration_s < 1e9:
            self._annotate(runs, rate_hz)

    def _marker_runs(self, markers: NDArray[np.float64]) -> list[list[int]]:
        """For each run of rows with the same marker: its column, first row, end row and code."""
        runs, texts = [], (self._layout.codes or TextCodes()).texts
        for column, codes in enumerate(np.nan_to_num(markers).astype(np.int64).T):
            starts = np.flatnonzero(np.diff(codes, prepend=-1)).tolist()
            for start, stop in zip(starts, [*starts[1:], len(codes)], strict=True):
                if texts[codes[start]] not in ("", "0"):
                    runs.append([column, self._rows + start, self._rows + stop, int(codes[start])])
        return runs

    def _annotate(self, runs: list[list[int]], rate_hz: float) -> None:
        joined: list[list[int]] = []
        for column, start, stop, code in sorted(runs):
            if joined and (joined[-1][0], *joined[-1][2:]) == (column, start, code):
                joined[-1][2] = stop
            else:
                joined.append([column, start, stop, code])
        gap_rows = np.array(sorted(self._gaps), dtype=np.int64)
        lost = np.cumsum([0, *(self._gaps[row] for row in gap_rows.tolist())])
        texts = (self._layout.codes or TextCodes()).texts
        for _, start, stop, code in joined:
            first, last = (
                row + int(lost[np.searchsorted(gap_rows, row, "right")]) for row in (start, stop - 1)
            )
            duration_s = (last + 1 - first) / rate_hz if last > first else 0.0
            self._annotations.append(Annotation(first / rate_hz, duration_s, texts[code]))
        self._annotations.sort()

    def _within_rails(self, channel: Channel) -> Channel:
        """Drop the board's rails if the values exceed them, which means that its gain was lowered."""
        if channel.rails and self._peak > 1.001 * max(map(abs, channel.rails)):
            return replace(channel, rails=None)
        return channel


def _start_time(times_s: NDArray[np.float64], rate_hz: float) -> datetime | None:
    for row, time_s in enumerate(times_s[:2].tolist()):
        if seconds_per_epoch_unit(time_s) == 1 and rate_hz >= 1:
            return datetime.fromtimestamp(time_s - row / rate_hz, UTC).astimezone()
    return None
