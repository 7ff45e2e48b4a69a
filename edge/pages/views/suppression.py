"""Suppression beside the wearer's background, at a scale that tells them apart."""

from collections.abc import Sequence

from edge.events import EventKind
from edge.pages.axes import Axis
from edge.pages.markup import Html, note, tag
from edge.pages.views.traces import ROW_UV, TraceExcerpt
from edge.support.spans import Interval, without

SUPPRESSION_KINDS = (EventKind.SUPPRESSION, EventKind.PROLONGED_SUPPRESSION)
_SUPPRESSION_ROW_UV = 50.0
"""At the usual scale, ordinary EEG of 30 µV looks as flat as suppression does."""

_COMPARED_S = 8.0
_CANDIDATES = 3
_BEFORE_FINDING_S = (30.0, 10.0)
"""A seizure often begins before its estimated onset. The shorter margin is for one early in a recording."""
_AFTER_FINDING_S = 600.0


def row_uv_for(kind: str) -> float:
    """The scale at which a close-up of this kind of event opens."""
    if kind == EventKind.SLOW_ACTIVITY:
        return 2 * _SUPPRESSION_ROW_UV
    return _SUPPRESSION_ROW_UV if kind in SUPPRESSION_KINDS else ROW_UV


def suppressed_stretch(onset_s: float, end_s: float) -> Interval:
    """Its middle, away from the seizure's last bursts and from the recovery."""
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
    """The one of middling amplitude, so that a movement does not pass for the background."""
    measured = sorted((each for each in candidates if each.peak_to_peak_uv), key=_amplitude_uv)
    return measured[(len(measured) - 1) // 2] if measured else None


def comparison(suppressed: tuple[TraceExcerpt, Axis], background: tuple[TraceExcerpt, Axis] | None) -> Html:
    absent = note("No ordinary EEG was recorded to compare this with.")
    left = _panel("The wearer's background", *background) if background else absent
    return tag("div", left, _panel("The suppression", *suppressed), class_="side-by-side")


def _amplitude_uv(excerpt: TraceExcerpt) -> float:
    return excerpt.peak_to_peak_uv or 0.0


def _panel(name: str, excerpt: TraceExcerpt, x: Axis) -> Html:
    size_uv = excerpt.peak_to_peak_uv
    title = name if size_uv is None else f"{name}: {size_uv:.0f} µV peak to peak"
    return excerpt.plot(x, row_uv=_SUPPRESSION_ROW_UV, title=title)
