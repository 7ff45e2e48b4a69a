"""`edge-scan --report`: a recording's traces, scores and events on one time axis."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from edge.events import Event, EventKind, Occurrence, Topic, find_occurrences
from edge.pages.markup import Html, facts, join, note, page, section, table, tag
from edge.pages.plots import Axis, Span, lanes_plot
from edge.pages.timeline import SHADED_KINDS, lanes, length_of, score_plot, shading
from edge.pages.traces import (
    ComparedExcerpt,
    TraceExcerpt,
    background_stretches,
    comparison,
    fill,
    filtered,
    row_uv_for,
    shown_pairs,
    suppressed_stretch,
    typical,
)
from edge.recordings import Recording
from edge.support.files import write_atomically
from edge.support.spans import runs
from edge.support.text import duration, elapsed

_MOST_CLOSE_UPS = 10
_MOST_ROWS = 500
_BEFORE_ONSET_S, _AFTER_ONSET_S = 6.0, 14.0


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
    close_ups = [_CloseUp(each, pairs, scan, findings) for each in onsets[:_MOST_CLOSE_UPS]]
    excerpts = [whole, *(excerpt for each in close_ups for excerpt in each.excerpts)]
    fill(excerpts, filtered(recording.info, recording.blocks()))
    spans = shading(findings[:_MOST_ROWS])

    def view(excerpt: TraceExcerpt, row_uv: float | None) -> Html:
        x = _axis(excerpt)
        return join(
            excerpt.plot(x, row_uv=row_uv, spans=spans),
            score_plot(scan.t, scan.scores, x=x, spans=spans, thresholds=thresholds),
        )

    rows = lanes([*findings[:_MOST_ROWS], *occurrences[:_MOST_ROWS]])
    rows = {name: list(dict.fromkeys(bars)) for name, bars in rows.items()} | _file_marks(recording)
    axis = Axis("time from the start of the recording", whole.limits, time=True)
    document = page(
        recording.path.name,
        _headline(scan, findings, len(pairs)),
        (note(warning, tone="warning") for warning in recording.warnings),
        section("The whole recording", view(whole, None), lanes_plot(rows, x=axis)),
        section("Events", _event_table(occurrences)),
        (section(each.title, view(each.onset, each.row_uv), each.beside_background()) for each in close_ups),
        _omitted_note(len(onsets), _MOST_CLOSE_UPS, "onsets are shown close up"),
    )
    write_atomically(path, document)


class _CloseUp:
    """The excerpts that show one finding. They are all filled in one reading of the recording."""

    def __init__(
        self, episode: Occurrence, pairs: Sequence[str], scan: Scan, findings: Sequence[Occurrence]
    ) -> None:
        onset_s, kind = episode.onset_s, episode.start.event
        self.title = f"{episode.start.title} at {elapsed(onset_s)}"
        self.row_uv = row_uv_for(episode.start)
        self.onset = TraceExcerpt(pairs, onset_s - _BEFORE_ONSET_S, onset_s + _AFTER_ONSET_S)
        stretches = []
        if kind == EventKind.SUPPRESSION:
            scored = runs(np.isfinite(scan.scores["seizure"]))
            monitored = [(float(scan.t[first]), float(scan.t[stop - 1])) for first, stop in scored]
            busy = [(each.onset_s, each.end_s) for each in findings]
            stretches.append(suppressed_stretch(onset_s, episode.end_s))
            stretches += background_stretches(monitored, busy, near_s=onset_s)
        self.excerpts = [self.onset, *(ComparedExcerpt(pairs, *each) for each in stretches)]

    def beside_background(self) -> Html | None:
        if len(self.excerpts) == 1:
            return None
        suppressed, background = self.excerpts[1], typical(self.excerpts[2:])
        shown = (background, _axis(background)) if background else None
        return comparison((suppressed, _axis(suppressed)), shown)


def _axis(excerpt: TraceExcerpt) -> Axis:
    return Axis(limits=excerpt.limits, time=True)


def _headline(scan: Scan, findings: Sequence[Occurrence], pairs: int) -> Html:
    hop_s = float(np.median(np.diff(scan.t[:1000]))) if len(scan.t) > 1 else 0.0
    scored_s = hop_s * int(np.isfinite(scan.scores.get("seizure", np.empty(0))).sum())
    figures = {
        "Length": duration(scan.duration_s),
        "Scored": duration(scored_s),
        "Not scored": duration(max(scan.duration_s - scored_s, 0)),
        "Seizure alerts": sum(each.start.event == EventKind.SEIZURE for each in findings),
        "Pairs shown": pairs,
    }
    warning = (
        None
        if scored_s
        else note("Nothing could be scored, so a seizure would not have been found.", tone="danger")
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
