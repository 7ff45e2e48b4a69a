"""`edge-scan --report`: a recording's traces, scores and events on one time axis."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from edge.events import Event, EventKind, Occurrence, Topic, find_occurrences
from edge.pages.markup import Html, facts, join, note, page, section, table, tag
from edge.pages.plots import Axis, Span, fitting_row_uv, lanes_plot
from edge.pages.timeline import SHADED_KINDS, lanes, length_of, score_plot, shading
from edge.pages.traces import (
    ROW_UV,
    ComparedExcerpt,
    TraceExcerpt,
    background_stretches,
    comparison,
    fill,
    filtered,
    shown_pairs,
    suppressed_stretch,
    typical,
)
from edge.recordings import Recording
from edge.support.files import write_atomically
from edge.support.spans import Interval
from edge.support.text import duration, elapsed

_MOST_CLOSE_UPS = 20
_MOST_ROWS = 500
_PAGES_S = ((-4.0, 6.0), (6.0, 16.0))
"""From the onset. Like a clinician's pages they last 10 s, so that single waves show on a phone."""


class Scan(Protocol):
    """What the report needs of `edge.scan.Scan`."""

    @property
    def events(self) -> Sequence[Event]: ...
    @property
    def t(self) -> NDArray[np.float64]: ...
    @property
    def scores(self) -> Mapping[str, NDArray[np.float64]]: ...
    @property
    def duration_s(self) -> float: ...
    @property
    def watched(self) -> Sequence[Interval]: ...


def write_scan_report(
    path: Path, recording: Recording, scan: Scan, *, thresholds: Mapping[str, float] | None = None
) -> None:
    """Write the report. It reads the recording again in blocks, and its size is bounded for any length."""
    every = find_occurrences(scan.events, until_s=scan.duration_s)
    occurrences = [each for each in every if each.start.event != EventKind.SUMMARY]
    findings = [each for each in occurrences if each.start.topic is Topic.WEARER]
    onsets = [each for each in findings if each.start.event in SHADED_KINDS]
    pairs = shown_pairs(recording.info)
    whole = TraceExcerpt(pairs, 0.0, max(scan.duration_s, 1.0))
    close_ups = [_CloseUp(each, pairs, scan, findings) for each in _most_serious(onsets)]
    excerpts = [whole, *(excerpt for each in close_ups for excerpt in each.excerpts)]
    fill(excerpts, filtered(recording.info, recording.blocks()))
    spans = shading(findings[:_MOST_ROWS])

    def view(excerpt: TraceExcerpt, row_uv: float | None) -> Html:
        x = _axis(excerpt)
        return join(
            excerpt.plot(x, row_uv=row_uv, spans=spans),
            score_plot(scan.t, scan.scores, x=x, spans=spans, thresholds=thresholds),
        )

    def pages(close_up: _CloseUp) -> Html:
        # A large seizure gets less gain, or its rows would overlap. Nothing gets more, as `ROW_UV` explains.
        row_uv = max(ROW_UV, *(fitting_row_uv(each.uv) for each in close_up.pages))
        return tag("div", (tag("div", view(each, row_uv)) for each in close_up.pages), class_="side-by-side")

    rows = lanes([*findings[:_MOST_ROWS], *occurrences[:_MOST_ROWS]])
    rows = {name: list(dict.fromkeys(bars)) for name, bars in rows.items()} | _file_marks(recording)
    axis = Axis("time from the start of the recording", whole.limits, time=True)
    document = page(
        recording.path.name,
        _headline(scan, findings, len(pairs)),
        (note(warning, tone="warning") for warning in recording.warnings),
        section("The whole recording", view(whole, None), lanes_plot(rows, x=axis)),
        section("Events", _event_table(occurrences)),
        (section(each.title, pages(each), each.beside_background()) for each in close_ups),
        _omitted_note(
            len(onsets), _MOST_CLOSE_UPS, "onsets are shown close up: seizures first, and the longest"
        ),
    )
    write_atomically(path, document)


def _most_serious(onsets: Sequence[Occurrence]) -> list[Occurrence]:
    """Those that get a close-up, in order of time. Seizures are chosen first, then by severity and length."""

    def seriousness(each: Occurrence) -> tuple[bool, int, float]:
        return each.start.event == EventKind.SEIZURE, each.start.severity, each.end_s - each.onset_s

    chosen = sorted(onsets, key=seriousness, reverse=True)[:_MOST_CLOSE_UPS]
    return sorted(chosen, key=lambda each: each.onset_s)


class _CloseUp:
    """The excerpts that show one finding. They are all filled in one reading of the recording."""

    def __init__(
        self, finding: Occurrence, pairs: Sequence[str], scan: Scan, findings: Sequence[Occurrence]
    ) -> None:
        onset_s, kind = finding.onset_s, finding.start.event
        self.title = f"{finding.start.title} at {elapsed(onset_s)}"
        self.pages = [
            TraceExcerpt(pairs, onset_s + start_s, onset_s + stop_s) for start_s, stop_s in _PAGES_S
        ]
        stretches = []
        if kind == EventKind.SUPPRESSION:
            busy = [(each.onset_s, each.end_s) for each in findings]
            stretches.append(suppressed_stretch(onset_s, finding.end_s))
            stretches += background_stretches(scan.watched, busy, near_s=onset_s)
        self._compared = [ComparedExcerpt(pairs, *each) for each in stretches]
        self.excerpts = [*self.pages, *self._compared]

    def beside_background(self) -> Html | None:
        if not self._compared:
            return None
        suppressed, background = self._compared[0], typical(self._compared[1:])
        shown = (background, _axis(background)) if background else None
        return comparison((suppressed, _axis(suppressed)), shown)


def _axis(excerpt: TraceExcerpt) -> Axis:
    return Axis(limits=excerpt.limits, time=True)


def _headline(scan: Scan, findings: Sequence[Occurrence], pairs: int) -> Html:
    watched_s = sum(end_s - start_s for start_s, end_s in scan.watched)
    figures = {
        "Length": duration(scan.duration_s),
        "Watched": duration(watched_s),
        "Blind": duration(max(scan.duration_s - watched_s, 0)),
        "Seizure alerts": sum(each.start.event == EventKind.SEIZURE for each in findings),
        "Pairs shown": pairs,
    }
    warning = (
        None
        if watched_s
        else note("Nothing could be judged, so a seizure would not have been found.", tone="danger")
    )
    return join(facts(figures), warning, tag("p", "Events are the detector's. Nobody has confirmed them."))


def _file_marks(recording: Recording) -> dict[str, list[Span]]:
    marks = () if recording.written_by_us else recording.annotations[:_MOST_ROWS]
    spans = [Span(mark.onset_s, mark.end_s, "The file's own annotations", "info") for mark in marks]
    return {"file": spans} if spans else {}


def _event_table(occurrences: Sequence[Occurrence]) -> Html:
    # If there are too many to list, keep the events about the wearer first.
    kept = sorted(occurrences, key=lambda each: each.start.topic is not Topic.WEARER)[:_MOST_ROWS]
    rows = (
        (
            elapsed(each.onset_s),
            elapsed(each.start.t),
            length_of(each),
            each.start.title,
            each.starts[-1].priority.value,
            each.start.detail,
        )
        for each in sorted(kept, key=lambda each: each.start.t)
    )
    header = ("Onset", "Decided", "Lasted", "Event", "Priority", "Detail")
    return join(
        table(header, rows, stacked=True), _omitted_note(len(occurrences), _MOST_ROWS, "events are listed")
    )


def _omitted_note(count: int, most: int, what: str) -> Html | None:
    return note(f"Only {most} of {count} {what}. edge-scan --json prints all.") if count > most else None
