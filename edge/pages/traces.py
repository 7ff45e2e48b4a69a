"""Prepares raw signal for display, with the detector's pairs, filters and checks of the leads.

A suppression is shown beside the wearer's background, at a scale that tells the two apart.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.events import Event, EventKind
from edge.pages.markup import Html, join, note, tag
from edge.pages.plots import Axis, FaultMark, Span, trace_plot
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ, Filters
from edge.signal.quality import DOUBTS, Fault, rail_limits_uv
from edge.support.spans import Interval, runs, without
from firmware_bridge.stream import Samples, StreamInfo

ROW_UV = 200.0
"""Close-ups have a fixed scale, because autoscaling makes ordinary EEG look like a seizure."""

_COLUMNS = 1000
_NOT_DRAWN = (Fault.MISSING, Fault.RAILED, Fault.FLAT)
"""After filtering, these would look like suppression, or like the signal of the pair's other lead."""
_FAULT_NAMES = {Fault.MISSING: "no samples", Fault.MAINS: "mains hum", Fault.ALIKE: "same as other leads"}

Piece = tuple[int, NDArray[np.float32], NDArray[np.int8]]
"""The index of its first sample, then µV and each sample's `Fault`, both as (pairs, samples) at 200 Hz."""

SUPPRESSION_KINDS = (EventKind.SUPPRESSION, EventKind.PROLONGED_SUPPRESSION)
_SUPPRESSION_ROW_UV = 50.0
"""At the usual scale, ordinary EEG of 30 µV looks as flat as suppression does."""

_BAND_HZ = (1, 15)
_SETTLING_S = 3.0
_COMPARED_S = 8.0
_CANDIDATES = 3
_BEFORE_FINDING_S = (30.0, 10.0)
"""A seizure often begins before its estimated onset. The shorter margin is for one early in a recording."""
_AFTER_FINDING_S = 600.0


def shown_pairs(info: StreamInfo) -> tuple[str, ...]:
    return Wiring(info.labels).pairs() or info.labels


def filtered(info: StreamInfo, blocks: Iterable[Samples]) -> Iterator[Piece]:
    """The pieces in order. A gap of over a second has none."""
    stretch, position = _Stretch(info, 0), 0
    for block in blocks:
        uv = block.uv
        if block.lost_before > info.rate_hz:
            yield stretch.take_rest()
            position += block.lost_before
            stretch = _Stretch(info, round(position * RATE_HZ / info.rate_hz))
        elif block.lost_before:
            uv = np.pad(uv, ((0, 0), (block.lost_before, 0)), constant_values=np.nan)
        position += uv.shape[1]
        yield from stretch.push(uv)
    yield stretch.take_rest()


class _Stretch:
    """Signal without a long gap. It holds each second back until its leads have been judged."""

    def __init__(self, info: StreamInfo, origin: int) -> None:
        self._path, self._origin = SignalPath(info, shown_pairs(info), Filters()), origin
        self._channels = list(self._path.montage.channels)
        self._members = self._path.montage.weights != 0
        self._rails_uv = None if info.rails_uv is None else rail_limits_uv(info.rails_uv, self._channels)
        self._taken = 0
        self._held = np.zeros((len(self._members), 0), np.int8)

    def push(self, uv: NDArray[np.float64]) -> Iterator[Piece]:
        path = self._path
        for block in path.blocks(uv):
            before = path.filtered_uv.count
            path.push(block)
            nearest = np.linspace(0, block.shape[1] - 1, path.filtered_uv.count - before).astype(int)
            self._held = np.hstack([self._held, self._sample_faults(block[self._channels], nearest)])
            yield self._take(min(path.filtered_uv.count, path.faults.count * RATE_HZ))

    def take_rest(self) -> Piece:
        return self._take(self._path.filtered_uv.count)

    def _sample_faults(self, uv: NDArray[np.float64], nearest: NDArray[np.int64]) -> NDArray[np.int8]:
        faults = np.zeros((len(self._members), nearest.size), np.int8)
        found = {Fault.MISSING: np.isnan(uv)}
        if self._rails_uv is not None:
            centre_uv, reach_uv = self._rails_uv
            found[Fault.RAILED] = np.abs(uv - centre_uv) >= reach_uv
        for fault, flags in found.items():
            if flags.any():
                faults[self._members @ flags[:, nearest]] = fault
        return faults

    def _take(self, stop: int) -> Piece:
        first, self._taken = self._taken, stop
        faults, self._held = np.split(self._held, [stop - first], axis=1)
        uv = self._path.filtered_uv.read(first, stop).copy()
        second, judged = first // RATE_HZ, min(-(-stop // RATE_HZ), self._path.faults.count)
        if (by_second := self._path.faults.read(min(second, judged), judged)).any():
            # Gaps and rails are already marked by the sample. A doubtful lead may show real suppression.
            by_second = np.where(np.isin(by_second, (Fault.MISSING, Fault.RAILED, *DOUBTS)), 0, by_second)
            channels, pairs = np.split(by_second, [len(self._channels)])
            pairs = np.maximum(pairs, (self._members[..., np.newaxis] * channels).max(axis=1))
            slow = np.repeat(pairs, RATE_HZ, axis=1)[:, first % RATE_HZ :][:, : stop - first]
            known = faults[:, : slow.shape[1]]
            known[:] = np.where(known, known, slow)
        if faults.any():
            uv[np.isin(faults, _NOT_DRAWN)] = np.nan
        return self._origin + first, uv, faults


class TraceExcerpt:
    """Collects the filtered signal between two times, reduced to each plot column's minimum and maximum."""

    def __init__(self, pairs: Sequence[str], start_s: float, stop_s: float) -> None:
        self.pairs, self.limits = pairs, (start_s, stop_s)
        self._start, self._stop = round(start_s * RATE_HZ), round(stop_s * RATE_HZ)
        self._width = max(-(-(self._stop - self._start) // _COLUMNS), 1)
        columns = -(-(self._stop - self._start) // self._width)
        self._extremes = np.full((len(pairs), columns, 2), np.nan, np.float32)
        self._good_samples = np.zeros((len(pairs), columns), np.int32)
        self._faults = np.zeros((len(pairs), columns), np.int8)

    def add(self, first: int, uv: NDArray[np.float32], faults: NDArray[np.int8]) -> None:
        low, high = max(first, self._start), min(first + uv.shape[1], self._stop)
        if low < high:
            columns = np.arange(
                (low - self._start) // self._width, (high - 1 - self._start) // self._width + 1
            )
            starts = np.maximum(self._start + columns * self._width - low, 0)
            uv, faults = uv[:, low - first : high - first], faults[:, low - first : high - first]
            for side, pick in enumerate((np.fmin, np.fmax)):
                known = self._extremes[:, columns, side]
                self._extremes[:, columns, side] = pick(known, pick.reduceat(uv, starts, axis=1))
            self._good_samples[:, columns] += np.add.reduceat(faults == 0, starts, axis=1, dtype=np.int32)
            worst = np.maximum.reduceat(faults, starts, axis=1)
            self._faults[:, columns] = np.maximum(self._faults[:, columns], worst)

    @property
    def t(self) -> NDArray[np.float64]:
        return np.repeat(self._start + self._width * np.arange(self._extremes.shape[1]), 2) / RATE_HZ

    @property
    def uv(self) -> NDArray[np.float32]:
        # On a falling slope, put each column's maximum first. Otherwise the line would be a sawtooth.
        middle = self._extremes.sum(axis=2)
        falling = np.diff(middle, axis=1, append=middle[:, -1:]) < 0
        ordered = np.where(falling[..., np.newaxis], self._extremes[..., ::-1], self._extremes)
        return ordered.reshape(len(ordered), -1)

    @property
    def faults(self) -> list[FaultMark]:
        """The runs of columns in which most samples are missing or no EEG."""
        samples = np.diff(
            np.minimum(self._width * np.arange(self._faults.shape[1] + 1), self._stop - self._start)
        )
        named = np.where(self._faults, self._faults, Fault.MISSING.value) * (2 * self._good_samples < samples)
        return [
            FaultMark(
                row, self._time_of(first), self._time_of(stop), _FAULT_NAMES.get(fault, fault.name.lower())
            )
            for row, columns in enumerate(named)
            for fault in map(Fault, np.unique(columns[columns > 0]).tolist())
            for first, stop in runs(columns == fault)
        ]

    @property
    def peak_to_peak_uv(self) -> float | None:
        """The median over seconds and pairs, which an artefact hardly moves. None if all is faulty."""
        each = max(RATE_HZ // self._width, 1)
        seconds = self._faults.shape[1] // each
        shape = (len(self.pairs), seconds, each)
        lows, highs = (self._extremes[:, : seconds * each, side].reshape(shape) for side in (0, 1))
        spans_uv = highs.max(axis=2) - lows.min(axis=2)
        good = np.isfinite(spans_uv) & ~self._faults[:, : seconds * each].reshape(shape).any(axis=2)
        return float(np.median(spans_uv[good])) if good.any() else None

    def plot(self, x: Axis, *, row_uv: float | None, spans: Sequence[Span] = (), title: str = "") -> Html:
        return trace_plot(
            self.pairs, self.t, self.uv, x=x, title=title, spans=spans, row_uv=row_uv, faults=self.faults
        )

    def _time_of(self, column: int) -> float:
        return (self._start + self._width * column) / RATE_HZ


def fill(excerpts: Sequence[TraceExcerpt], pieces: Iterable[Piece], *, from_s: float = 0.0) -> None:
    """`from_s` is the time of the first sample that was filtered."""
    for first, uv, faults in pieces:
        for excerpt in excerpts:
            excerpt.add(first + round(from_s * RATE_HZ), uv, faults)


def row_uv_for(event: Event | None) -> float:
    """The scale at which a close-up opens. Attenuation often lies under muscle, which would fill the plot."""
    low = event and event.event in SUPPRESSION_KINDS and event.extra.get("basis") != "attenuation"
    return _SUPPRESSION_ROW_UV if low else ROW_UV


class ComparedExcerpt(TraceExcerpt):
    """An excerpt in the band by which suppression is judged, which leaves out most muscle and drift."""

    def __init__(self, pairs: Sequence[str], start_s: float, stop_s: float) -> None:
        super().__init__(pairs, start_s, stop_s)
        self._sections = signal.butter(4, _BAND_HZ, "bandpass", fs=RATE_HZ, output="sos")
        self._state = np.zeros((len(self._sections), len(pairs), 2))

    def add(self, first: int, uv: NDArray[np.float32], faults: NDArray[np.int8]) -> None:
        start_s, stop_s = self.limits
        if uv.size and first < stop_s * RATE_HZ and first + uv.shape[1] > (start_s - _SETTLING_S) * RATE_HZ:
            band_uv, self._state = signal.sosfilt(self._sections, np.nan_to_num(uv), zi=self._state)
            super().add(first, np.where(np.isnan(uv), np.nan, band_uv).astype(np.float32), faults)


def suppressed_stretch(onset_s: float, end_s: float) -> Interval:
    """The middle of a suppression, away from the seizure's last bursts and from the recovery."""
    start_s = round(max((onset_s + end_s - _COMPARED_S) / 2, onset_s), 1)
    return start_s, start_s + _COMPARED_S


def background_stretches(
    monitored: Sequence[Interval], findings: Sequence[Interval], *, near_s: float
) -> list[Interval]:
    """A few stretches of ordinary EEG: the last ones before `near_s`, or else the first ones after it."""
    for before_s in _BEFORE_FINDING_S:
        margins = [(start - before_s, end + _AFTER_FINDING_S) for start, end in findings]
        stretches = [
            (start_s + index * _COMPARED_S, start_s + (index + 1) * _COMPARED_S)
            for start_s, end_s in without(monitored, margins)
            for index in range(int((end_s - start_s) / _COMPARED_S))
        ]
        if stretches:
            return [each for each in stretches if each[0] < near_s][-_CANDIDATES:] or stretches[:_CANDIDATES]
    return []


def typical(candidates: Sequence[TraceExcerpt]) -> TraceExcerpt | None:
    """The excerpt of median amplitude, so that a movement artefact is not shown as the background."""
    measured = sorted((each for each in candidates if each.peak_to_peak_uv), key=_amplitude_uv)
    return measured[(len(measured) - 1) // 2] if measured else None


def comparison(suppressed: tuple[TraceExcerpt, Axis], background: tuple[TraceExcerpt, Axis] | None) -> Html:
    row_uv = _SUPPRESSION_ROW_UV * (1 if _amplitude_uv(suppressed[0]) < _SUPPRESSION_ROW_UV else 2)
    shown = {"The wearer's background": background, "The suppression": suppressed}
    panels = (_panel(name, *each, row_uv) for name, each in shown.items() if each)
    band = f"Filtered to {_BAND_HZ[0]}–{_BAND_HZ[1]} Hz, as suppression is judged. Amplitudes are medians."
    absent = None if background else note("No ordinary EEG was recorded to compare this with.")
    return join(absent, tag("div", panels, class_="side-by-side"), tag("small", band))


def _amplitude_uv(excerpt: TraceExcerpt) -> float:
    return excerpt.peak_to_peak_uv or 0.0


def _panel(name: str, excerpt: TraceExcerpt, x: Axis, row_uv: float) -> Html:
    size_uv = excerpt.peak_to_peak_uv
    title = name if size_uv is None else f"{name}: {size_uv:.0f} µV peak to peak"
    return excerpt.plot(x, row_uv=row_uv, title=title)
