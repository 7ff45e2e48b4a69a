"""The review page of one night: how much was watched, what happened, and the labels that result."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from urllib.parse import urlencode

import numpy as np

from edge.alerts import JournalEntry
from edge.events import EventKind, Occurrence, find_occurrences
from edge.labels.verdicts import Opinion, is_reviewable
from edge.model.folder import CARD_FILE, WINDOW_FILE
from edge.nights.diary import diary_night
from edge.nights.night import DamagedPart, Night, NightFolders, Part
from edge.pages.cards import (
    acknowledgement,
    browsing_card,
    button,
    case_card,
    episode_list,
    feedback,
    refreshed,
    verdict_span,
)
from edge.pages.markup import Html, facts, join, note, page, section, table, tag
from edge.pages.plots import Span, lanes_plot
from edge.pages.timeline import (
    NightAxis,
    describe_clock,
    lanes,
    length_of,
    night_name,
    score_plot,
    time_of_day,
)
from edge.recordings.night import NightRecording
from edge.recordings.night_files import SCORES, is_being_recorded
from edge.support.spans import without
from edge.support.text import duration

_DRAWN_AT_ONCE = 8
_MOST_ROWS = 300
_HASH_DIGITS_SHOWN = 12

_LABEL_NAMES = {"sz": "Seizure", "suppression": "Suppression", "bckg": "No seizure"}
_SAME_S = 1.0


def night_page(
    night: Night, journal: Mapping[str, JournalEntry], *, nights: Sequence[NightFolders], drawn: bool = True
) -> str:
    """`nights` has every night of the folder. Without `drawn` there are no traces, which take longest."""
    lead = tag("b", "This night is damaged. ")
    damage = refreshed("damage", (note(lead, problem, tone="danger") for problem in night.problems))
    title, cases = night_name(night.evening, year=True), night.cases
    axis = NightAxis(night) if night.runs else None
    cards = (
        case_card(night, case, journal, drawn=drawn and index < _DRAWN_AT_ONCE)
        for index, case in enumerate(cases)
    )
    clocks = [
        describe_clock(part, night.evening, axis if part in night.runs else None) for part in night.parts
    ]
    data = tag("div", id="night", data_name=night.name, data_parts=json.dumps(clocks))
    if axis is None:
        absent = (
            None if night.damaged else note("The monitor recorded nothing on this night.", tone="warning")
        )
        listed = episode_list(night), tag("div", cards, id="cases")
        return _page(title, _navigation(night, nights), damage, absent, listed, data)
    alerts = diary_night(night).tally.alerts
    figures = {
        "Watched": duration(night.monitored_s),
        "Blind": duration(night.blind_s),
        "Seizure alerts": "unknown" if night.problems and not alerts else alerts,
        "Awaiting a verdict": sum(case.awaits_verdict for case in cases),
    }
    return _page(
        f"{title}, {night.began:%H:%M} to {night.ended:%H:%M}",
        _navigation(night, nights),
        facts(figures, id="figures", data_refresh=True),
        damage,
        refreshed("warnings", _warnings(night)),
        episode_list(night),
        _overview(night, axis),
        tag("div", cards, id="cases"),
        browsing_card(night, drawn=drawn),
        labels_section(night),
        section("Blind time", refreshed("causes", _causes(night)), id="blind"),
        _parts(night),
        section("Equipment", _equipment(night, journal), id="equipment"),
        section("Models", _models(night), id="models"),
        data,
    )


def _page(title: str, *body: object) -> str:
    return page(title, *body, script="review.js", styles=("review.css",))


def _navigation(night: Night, nights: Sequence[NightFolders]) -> Html:
    links = [tag("a", "All nights", href="/")]
    nights = [each for each in nights if each.evening == night.evening or not each.is_empty]
    index = [each.evening for each in nights].index(night.evening)
    for text, at in (("Previous", index - 1), ("Next", index + 1)):
        if 0 <= at < len(nights):
            evening, query = (
                nights[at].evening,
                urlencode({"night": nights[at].paths[0].name}, errors="replace"),
            )
            links.append(tag("a", f"{text}: {night_name(evening)}", href=f"/?{query}"))
    return tag("nav", links)


def _parts(night: Night) -> Html | None:
    def row(part: Part | DamagedPart) -> tuple[object, ...]:
        times = f"{part.began:%H:%M:%S} to {part.ended:%H:%M:%S}" if part.began else "unknown"
        if isinstance(part, DamagedPart):
            return times, "damaged", None, part.path.name
        return times, duration(part.coverage.monitored_s), duration(part.coverage.blind_s), part.path.name

    every: list[Part | DamagedPart] = [*night.runs, *night.damaged]
    if len(every) < 2:
        return None
    rows = map(row, sorted(every, key=lambda part: part.path.name))
    heading = f"This night was recorded in {len(every)} parts"
    return section(heading, table(("Part", "Watched", "Blind", "Folder"), rows, stacked=True), id="parts")


def _warnings(night: Night) -> Html:
    """The night's warnings. One that applies to several parts is shown once."""
    notes = [_clock_note(night), *(each for part in night.runs for each in _part_warnings(part.recording))]
    if any(part.is_rehearsal for part in night.runs):
        text = "This holds a demo, a replay or an emulated board. The diary does not count those recordings."
        notes.append(note(text, tone="warning"))
    if any(later.began < earlier.began for earlier, later in pairwise(night.runs)):
        text = "The clock went back between two parts, so the time between them is unknown, and not counted."
        notes.append(note(text, tone="warning"))
    return join(dict.fromkeys(notes))


def _clock_note(night: Night) -> Html:
    synchronized = [each.synchronized for part in night.runs for each in part.recording.times.readings]
    zone = f"Times are the monitor's local time ({night.runs[0].began.tzname()})."
    if all(synchronized):
        return note(f"The clock was synchronized throughout. {zone}", tone="good")
    if all(any(each.synchronized for each in part.recording.times.readings) for part in night.runs):
        return note(f"The clock was synchronized for part of the night; all times count from there. {zone}")
    state = "was not synchronized" if False in synchronized else "may not have been synchronized"
    text = f"The clock {state}, so dates and times may be wrong. Order and durations are right. {zone}"
    return note(text, tone="warning")


def _part_warnings(recording: NightRecording) -> list[Html]:
    times = recording.times
    warnings = [
        f"At {times.after(at_s):%H:%M:%S} the clock jumped {'forward' if step_s > 0 else 'back'} by "
        f"{duration(abs(step_s))}. The times here are corrected for that."
        for at_s, step_s in times.jumps[:5]
    ]
    if is_being_recorded(recording.path):
        warnings.append("This night is still being recorded. Reload to see more.")
    elif not (times.readings[-1].closing or recording.log_problem):
        end = time_of_day(times, recording.run_end_s)
        warnings.append(f"The recording breaks off at {end}, as after a crash, a power cut or a full disk.")
    if recording.deleted_spans:
        warnings.append("To stay under the size cap, this night keeps its EEG only around its episodes.")
    silent = [note("Silent mode: no alarm was sounded or sent.")] if recording.manifest.silent else []
    return [*(note(text, tone="warning") for text in warnings), *silent]


def _occurrences(part: Part) -> list[Occurrence]:
    return find_occurrences((logged.event for logged in part.recording.events), until_s=part.coverage.end_s)


def _overview(night: Night, axis: NightAxis) -> Html:
    thresholds = [part.recording.manifest.thresholds for part in night.runs]
    same = thresholds[0] if all(each == thresholds[0] for each in thresholds) else None
    places, scores = [], []
    for part in night.runs:
        t, by_name = part.recording.read_scores()
        # A last point without a score breaks the line between two parts.
        places.append(axis.place(part, np.append(t, t[-1:])))
        scores.append([np.append(by_name[name], np.full(t[-1:].size, np.nan)) for name in SCORES])
    joined = dict(zip(SCORES, np.concatenate(scores, axis=1), strict=True))
    plots = (
        score_plot(np.concatenate(places), joined, x=axis.axis, thresholds=same),
        lanes_plot(_lanes(night, axis), x=axis.axis),
    )
    content = refreshed("timeline", tag("div", plots, data_start_s=0, data_stop_s=axis.stop_s))
    return section(
        join("The night ", tag("small", "Tap anywhere to see its traces.")), content, id="overview"
    )


def _lanes(night: Night, axis: NightAxis) -> dict[str, list[Span]]:
    rows: dict[str, list[Span]] = {}
    for part in night.parts:
        occurrences = [each for each in _occurrences(part) if each.start.event != EventKind.SIGNAL_LOST]
        for name, spans in lanes(occurrences).items():
            for span in spans:
                start, end = axis.span(part, span.start, span.end)
                rows.setdefault(name, []).append(replace(span, start=start, end=end))
    monitored = (axis.span(part, *span) for part in night.parts for span in part.coverage.monitored_spans)
    blind = [
        Span(*span, "Blind") for span in without([(0.0, axis.stop_s)], monitored) if span[1] - span[0] > 0.05
    ]
    real = (case for case in night.cases if case.opinion is Opinion.REAL)
    confirmed = [verdict_span(case, *axis.span(case.part, case.onset_s, case.end_s)) for case in real]
    confirmed = [span for span in confirmed if span.end > 0 and span.start < axis.stop_s]
    return {"seizure": [], **rows, "blind": blind, "confirmed": confirmed}


def _causes(night: Night) -> Html:
    times = Counter(each.cause for each in night.blind)
    rows = [
        (duration(total_s), times[cause], cause[:1].upper() + cause[1:])
        for cause, total_s in night.blind_by_cause.items()
    ]
    return table(("In all", "Times", "Cause"), rows, stacked=True) if rows else tag("p", "None.")


def _models(night: Night) -> Html:
    models = [model for part in night.parts for model in part.recording.manifest.models]
    if not models:
        return tag("p", "This night's recording does not say which models and thresholds were used.")
    names = (WINDOW_FILE, CARD_FILE)
    rows = (
        (
            model.name,
            model.sensitivity,
            model.thresholds["on"],
            *(tag("code", model.sha256.get(name, "–")[:_HASH_DIGITS_SHOWN]) for name in names),
        )
        for model in models
    )
    return join(
        table(("Model", "Sensitivity", "Threshold", *names), dict.fromkeys(rows), stacked=True),
        tag("small", "Each file is shown by the start of its SHA-256. The night's night.json has the rest."),
    )


def _equipment(night: Night, journal: Mapping[str, JournalEntry]) -> Html:
    technical = [
        (part, each) for part in night.parts for each in _occurrences(part) if not is_reviewable(each.start)
    ]
    rows = (
        (
            time_of_day(part.recording.times, each.start.t),
            each.start.title,
            length_of(each),
            acknowledgement(part, each, journal),
            each.start.detail,
        )
        for part, each in technical[:_MOST_ROWS]
    )
    more = len(technical) - _MOST_ROWS
    rest = note(f"{more} more are in the night's events.jsonl.") if more > 0 else None
    return join(table(("Time", "Event", "Lasted", "Acknowledged", "Detail"), rows, stacked=True), rest)


def labels_section(night: Night) -> Html:
    parts = [part for part in night.parts if part.recording.duration_s and not part.verdicts_problem]
    totals_s = {
        name: sum(label.duration_s for part in parts for label in part.labels if label.text == text)
        for text, name in _LABEL_NAMES.items()
    }
    totals_s["No label"] = max(night.monitored_s + night.blind_s - sum(totals_s.values()), 0.0)
    figures = facts({name: duration(total_s) for name, total_s in totals_s.items()})
    explanation = tag(
        "p",
        "Only what you confirmed is a label. If you are sure that nothing was missed, say so, and the rest "
        "of the watched time becomes an example of ordinary EEG. Blind time does not, nor does the time "
        "around an episode that is real, unsure or without a verdict.",
    )
    # The page sends back how much it showed, so the statement cannot cover what was recorded since.
    stated = {part.path.name: part.review.clear_until_s for part in parts}
    return section(
        "Labels for training",
        refreshed("label-totals", figures, map(_reach, parts)),
        explanation,
        _vouch_controls(parts) if parts else None,
        feedback(),
        id="labels",
        data_seen=json.dumps({part.path.name: part.recording.duration_s for part in parts}),
        data_revision=json.dumps(stated),
    )


def _vouch_controls(parts: list[Part]) -> Html:
    last = parts[-1].recording
    text = f"There was no other seizure up to {time_of_day(last.times, last.duration_s)}"
    complete = all(part.review.clear_until_s and _uncovered_s(part) < _SAME_S for part in parts)
    begun = any(part.review.clear_until_s for part in parts)
    buttons = (
        button(text, "vouch", pressed=complete, value="yes"),
        button("Take back", "vouch", enabled=begun),
    )
    return tag("div", buttons, class_="controls verdicts")


def _uncovered_s(part: Part) -> float:
    return part.recording.duration_s - part.review.clear_until_s


def _reach(part: Part) -> Html:
    recording, until_s = part.recording, part.review.clear_until_s
    start, until, end = (time_of_day(recording.times, t) for t in (0.0, until_s, recording.duration_s))
    if not until_s:
        return tag("p", f"You have not said whether a seizure was missed from {start} to {end}.")
    text = f"You said that there was no other seizure from {start} to {until}."
    if _uncovered_s(part) < _SAME_S:
        return tag("p", text)
    rest = f" That does not cover the {duration(_uncovered_s(part))} recorded since, up to {end}."
    return note(join(text, rest), tone="warning")
