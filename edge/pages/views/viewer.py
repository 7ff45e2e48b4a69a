"""A recorded night's EEG close up: traces and scores, or a suppression beside the background."""

from edge.events import EventKind, Tone, title_of, tone_of
from edge.labels.verdicts import Opinion
from edge.nights.night import Night, NightCase, Part
from edge.pages.axes import Axis
from edge.pages.markup import Html, note, tag
from edge.pages.plots import Span
from edge.pages.views.clock import clock_axis
from edge.pages.views.suppression import (
    ComparedExcerpt,
    background_stretches,
    comparison,
    suppressed_stretch,
    typical,
)
from edge.pages.views.timeline import SHADED_KINDS, score_plot
from edge.pages.views.traces import ROW_UV, TraceExcerpt, fill, filtered, shown_pairs
from edge.support.spans import Interval
from firmware_bridge.stream import Samples

_SHOWN_S = 20.0
_LEAD_IN_S = 30.0
"""The filters settle in a few seconds, but a floating or looped lead takes longer to find."""
_JUDGED: dict[Opinion, tuple[str, Tone]] = {
    Opinion.REAL: ("Confirmed by you", "info"),
    Opinion.UNSURE: ("You were unsure", "minor"),
    Opinion.FALSE: ("False, by your verdict", "plain"),
}


def traces(part: Part, start_s: float, *, row_uv: float = ROW_UV) -> Html:
    recording, coverage = part.recording, part.coverage
    row_uv = min(max(row_uv, ROW_UV / 16), ROW_UV * 16)
    start_s = round(max(min(start_s, coverage.end_s - _SHOWN_S), coverage.start_s), 1)
    stop_s = start_s + _SHOWN_S
    content = [note("The board sent nothing in this part of the night.")]
    if recording.info.labels:
        x = clock_axis(recording.times, start_s, stop_s)
        excerpt = _filled(part, TraceExcerpt, (start_s, stop_s))
        blind = [Span(*span, "Blind") for span in coverage.blind_spans]
        scores, thresholds = recording.read_scores(start_s, stop_s), recording.manifest.thresholds
        content = [
            excerpt.plot(x, row_uv=row_uv, spans=[span for case in part.cases for span in _shading(case)]),
            score_plot(*scores, x=x, spans=blind, thresholds=thresholds, height_px=70),
        ]
    shown = {"data_start_s": start_s, "data_stop_s": stop_s, "data_row_uv": row_uv}
    return tag("div", content, data_part=part.path.name, **shown)


def beside_background(night: Night, case: NightCase) -> Html:
    """After a restart, the background may lie in another part, which serves if it has the same channels."""
    own = case.part
    suppressed = _filled(own, ComparedExcerpt, suppressed_stretch(case.onset_s, case.end_s))
    alike = (part for part in night.parts if part.recording.info.labels == own.recording.info.labels)
    for part in sorted(alike, key=lambda part: (part is not own, abs(part.began - own.began))):
        findings, near_s = [_extent_in(part, each) for each in night.cases], _extent_in(part, case)[0]
        stretches = background_stretches(part.coverage.monitored_spans, findings, near_s=near_s)
        if background := typical([_filled(part, ComparedExcerpt, each) for each in stretches]):
            return comparison(_with_axis(own, suppressed), _with_axis(part, background))
    return comparison(_with_axis(own, suppressed), None)


def _extent_in(part: Part, case: NightCase) -> Interval:
    """The case's start and end in the seconds of any part."""
    if case.part is part:
        return case.onset_s, case.end_s
    onset_s = part.coverage.start_s + (case.onset - part.began).total_seconds()
    return onset_s, onset_s + case.duration_s


def verdict_span(case: NightCase, start: float, end: float) -> Span:
    assert case.opinion
    return Span(start, end, *_JUDGED[case.opinion])


def _shading(case: NightCase) -> list[Span]:
    """The person's start and end where there is a verdict, and else the detector's."""
    if case.event in (EventKind.PROLONGED_SEIZURE, EventKind.PROLONGED_SUPPRESSION):
        return []
    spans = [verdict_span(case, case.onset_s, case.end_s)] if case.opinion else []
    if case.awaits_verdict and case.event in (*SHADED_KINDS, EventKind.MARKED_SEIZURE):
        extent = case.unseen or (case.onset_s, case.end_s)
        spans.append(Span(*extent, f"{title_of(case.event)}, no verdict yet", tone_of(case.event)))
    return spans


def _with_axis(part: Part, excerpt: TraceExcerpt) -> tuple[TraceExcerpt, Axis]:
    return excerpt, clock_axis(part.recording.times, *excerpt.limits)


def _filled(part: Part, kind: type[TraceExcerpt], stretch: Interval) -> TraceExcerpt:
    recording = part.recording
    excerpt = kind(shown_pairs(recording.info), *stretch)
    # Whole seconds, so that the leads are judged on the same seconds as the monitor judged.
    first_s, last_s = max(int(stretch[0] - _LEAD_IN_S), 0), max(int(stretch[1]) + 2, 0)
    fill([excerpt], filtered(recording.info, [Samples(recording.excerpt(first_s, last_s))]), from_s=first_s)
    return excerpt
