"""Scores and events on a time axis, for a scan and for a night. A night's axes show the time of day."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge.events import EventKind, Occurrence, title_of, tone_of
from edge.nights.night import Night, Part
from edge.pages.markup import Html
from edge.pages.plots import Axis, Rule, Series, Span, plot
from edge.recordings.night import NightTimes
from edge.support.text import duration

SHADED_KINDS = (EventKind.SEIZURE, EventKind.SUPPRESSION, EventKind.SLOW_ACTIVITY)
"""The findings that are shaded behind traces. A prolonged finding lies within one of these."""
_LONGEST_HOP_S = 1.05  # A second, and room for rounding.


def length_of(occurrence: Occurrence) -> str | None:
    length = duration(occurrence.end_s - occurrence.onset_s)
    return None if occurrence.start.is_moment else f"{length} or more" if occurrence.cut_short else length


def span_of(occurrence: Occurrence) -> Span:
    name = occurrence.start.event
    return Span(occurrence.onset_s, occurrence.end_s, title_of(name), tone_of(name))


def shading(occurrences: Iterable[Occurrence]) -> list[Span]:
    return [span_of(occurrence) for occurrence in occurrences if occurrence.start.event in SHADED_KINDS]


def lanes(occurrences: Sequence[Occurrence]) -> dict[str, list[Span]]:
    found = {
        kind.lane: [span_of(occurrence) for occurrence in occurrences if occurrence.start.event == kind]
        for kind in EventKind
        if kind.lane
    }
    return {lane: spans for lane, spans in found.items() if spans or lane == "seizure"}


def score_plot(
    t: NDArray[np.float64],
    scores: Mapping[str, NDArray[np.float64]],
    *,
    x: Axis,
    spans: Sequence[Span] = (),
    thresholds: Mapping[str, float] | None = None,
    height_px: int = 130,
) -> Html:
    shown = slice(*np.searchsorted(t, x.limits)) if x.limits else slice(None)
    series = [
        Series(f"{title_of(name)} score", *_without_pauses(t[shown], values[shown]))
        for name, values in scores.items()
        if name == "seizure" or np.isfinite(values[shown]).any()
    ]
    rules = [
        Rule(value, f"Seizure threshold, {value:.3g}")
        for name, value in (thresholds or {}).items()
        if name == "seizure"
    ]
    return plot(series, x=x, y=Axis("score", (-0.03, 1.03)), spans=spans, rules=rules, height_px=height_px)


def _without_pauses(
    t: NDArray[np.float64], scores: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A night has ten places a second. Those between one hop and the next must not break the line."""
    scored = np.isfinite(scores)
    previous_t = np.maximum.accumulate(np.where(scored, t, -np.inf))
    next_t = np.minimum.accumulate(np.where(scored, t, np.inf)[::-1])[::-1]
    kept = scored | (next_t - previous_t > _LONGEST_HOP_S)
    return t[kept], scores[kept]


def night_name(evening: date, *, year: bool = False) -> str:
    """`Sat 7–Sun 8 Mar`. Both days are named, because a night may begin on either side of midnight."""
    morning = evening + timedelta(days=1)
    month = "" if evening.month == morning.month else f" {evening:%b}"
    name = f"{evening:%a} {evening.day}{month}–{morning:%a} {morning.day} {morning:%b}"
    return f"{name} {morning.year}" if year else name


def time_of_day(times: NightTimes, t: float, *, tenths: bool = False) -> str:
    time = times.at(t) + timedelta(seconds=0.05)
    return f"{time:%H:%M:%S}.{time.microsecond // 100_000}" if tenths else f"{time:%H:%M:%S}"


def clock_axis(times: NightTimes, start_s: float, stop_s: float) -> Axis:
    """Seconds of a recording, with ticks at round times of day."""
    low, high = times.elapsed_at([start_s, stop_s]).tolist()
    marks = ((float(times.signal_time(at)), text) for at, text in _ticks(low, high, times.after))
    return Axis(limits=(start_s, stop_s), marks=tuple(marks))


class NightAxis:
    """Places every part on one axis, in seconds from the night's start.

    Where the clock went back between two parts, the later one follows at once, so that none hides another.
    """

    def __init__(self, night: Night) -> None:
        assert night.began
        self._began, end_s = night.began, 0.0
        self._offsets_s: dict[Part, float] = {}
        for part in night.runs:
            times, coverage = part.recording.times, part.coverage
            first_s, last_s = times.elapsed_at([coverage.start_s, coverage.end_s]).tolist()
            self._offsets_s[part] = max((part.began - self._began).total_seconds(), end_s) - first_s
            end_s = self._offsets_s[part] + last_s
        ends_s = ((each.ended - self._began).total_seconds() for each in night.damaged if each.ended)
        self.stop_s = max(end_s, 1.0, *ends_s)

    def place(self, part: Part, t: ArrayLike) -> NDArray[np.float64]:
        # A part in which the monitor did not run is placed by the time of day alone.
        offset_s = self._offsets_s.get(part, (part.began - self._began).total_seconds())
        return offset_s + part.recording.times.elapsed_at(t)

    def span(self, part: Part, start_s: float, end_s: float) -> tuple[float, float]:
        start, end = self.place(part, [start_s, end_s]).tolist()
        return start, end

    @property
    def axis(self) -> Axis:
        axis = Axis(limits=(0.0, self.stop_s))
        return replace(axis, marks=tuple(_ticks(0.0, self.stop_s, self._time_at)))

    def _time_at(self, place_s: float) -> datetime:
        for part, offset_s in reversed(self._offsets_s.items()):
            if self.place(part, part.coverage.start_s) <= place_s:
                return part.recording.times.after(place_s - offset_s)
        return self._began + timedelta(seconds=place_s)


def describe_clock(part: Part, evening: date, axis: NightAxis | None) -> dict[str, object]:
    """What `review-clock.js` needs to convert between a part's seconds, the axis and the time of day."""
    times, coverage = part.recording.times, part.coverage
    elapsed_s = [each.elapsed_s for each in times.readings]
    t = np.unique([coverage.start_s, *times.signal_time(elapsed_s), coverage.end_s])
    # Summer time can begin or end in the night, and from then on the time of day has another origin.
    origins = [[-1e9, _since_midnight_s(times.at(t[0])) - float(times.elapsed_at(t[0]))]]
    for earlier, later in pairwise(elapsed_s):
        if times.after(earlier).utcoffset() != times.after(later).utcoffset():
            origins.append([(earlier + later) / 2, _since_midnight_s(times.after(later)) - later])
    noon = datetime(evening.year, evening.month, evening.day, 12, tzinfo=part.began.tzinfo)
    return {
        "name": part.path.name,
        "offset": float(axis.place(part, 0.0) - times.elapsed_at(0.0)) if axis else None,
        "noon": part.second_at(noon),
        "first": coverage.start_s,
        "last": coverage.end_s,
        "t": t.round(3).tolist(),
        "elapsed": times.elapsed_at(t).round(3).tolist(),
        "origins": origins,
    }


def _ticks(low: float, high: float, time_at: Callable[[float], datetime]) -> list[tuple[float, str]]:
    form = "%H:%M" if high - low > 600 else "%H:%M:%S"
    origin = low - _since_midnight_s(time_at(low))
    limits = (low, max(high, low + 1))
    return Axis(
        limits=limits, time=True, format=lambda at: f"{time_at(at + 0.01):{form}}", origin=origin
    ).ticks()


def _since_midnight_s(time: datetime) -> float:
    return time.hour * 3600 + time.minute * 60 + time.second + time.microsecond / 1e6
