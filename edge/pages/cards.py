"""The review page's cards, with their traces: one for each episode, and one for browsing the night.

After a save, `review.js` replaces the elements that have `data-refresh`. Fields and buttons are not replaced,
so they keep the focus.
"""

from collections.abc import Mapping

from edge.alerts import JournalEntry
from edge.events import EventKind, Occurrence, Priority, Tone, title_of, tone_of
from edge.labels.verdicts import ADDED, LABEL_IF_REAL, Opinion
from edge.nights.diary import SEIZURE_EVENTS
from edge.nights.night import Night, NightCase, Part
from edge.pages.markup import Html, facts, join, note, section, tag
from edge.pages.plots import Axis, Span
from edge.pages.timeline import SHADED_KINDS, clock_axis, length_of, score_plot, time_of_day
from edge.pages.traces import (
    ROW_UV,
    SUPPRESSION_KINDS,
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
from edge.recordings.night_files import is_being_recorded
from edge.support.spans import Interval, without
from edge.support.text import duration
from firmware_bridge.stream import Samples

_BEFORE_ONSET_S = 5.0
_TONES = {Opinion.REAL: "danger", Opinion.FALSE: "good", Opinion.UNSURE: "plain"}
_UNLABELLED_NOTED_S = 1.0

_SHOWN_S = 20.0
_LEAD_IN_S = 30.0
"""The filters settle in a few seconds, but a floating or looped lead takes longer to find."""
_JUDGED: dict[Opinion, tuple[str, Tone]] = {
    Opinion.REAL: ("Confirmed by you", "info"),
    Opinion.UNSURE: ("You were unsure", "minor"),
    Opinion.FALSE: ("False, by your verdict", "plain"),
}


def episode_list(night: Night) -> Html:
    cases = night.cases
    items = (
        tag(
            "li",
            tag(
                "a",
                tag("b", _title(case)),
                tag("span", _length(case)),
                tag("span", _verdict(case)),
                href=f"#case-{case.id}",
            ),
            class_=_tone(case),
        )
        for case in cases
    )
    summary = None if cases else tag("p", "No alert was raised, and no seizure was added.")
    if night.problems:
        summary = note("This night's recording is damaged, so episodes may be missing here.", tone="danger")
    content = summary, tag("ol", items)
    return section("Episodes", refreshed("episode-list", content), id="episodes", tabindex=-1)


def acknowledgement(part: Part, occurrence: Occurrence, journal: Mapping[str, JournalEntry]) -> str:
    """Say how soon the episode was acknowledged, counting from when it reached its highest priority."""
    start = max(occurrence.starts, key=lambda event: event.priority.rank)
    if part.recording.manifest.silent or start.priority is Priority.LOW:
        return "not needed"
    entry = journal.get(start.id)
    if entry is None:
        return "unknown: not in the journal"
    if entry.acknowledged_after_s is None:
        return "never"
    return f"after {duration(entry.acknowledged_after_s)}, by {entry.acknowledged_by}"


def case_card(night: Night, case: NightCase, journal: Mapping[str, JournalEntry], *, drawn: bool) -> Html:
    part, added = case.part, case.event == ADDED
    row_uv = row_uv_for(case.occurrence.start if case.occurrence else None)
    shown = traces(part, case.onset_s - _BEFORE_ONSET_S, row_uv=row_uv) if drawn and _was_on(case) else None
    compared = None
    if case.event in SUPPRESSION_KINDS:
        compared = tag("div", beside_background(night, case) if drawn else None, class_="comparison")
    opinions = [Opinion.REAL, Opinion.UNSURE] if added else list(Opinion)
    verdicts = [
        *(
            button(each.capitalize(), "judge", pressed=each is case.opinion, opinion=each)
            for each in opinions
        ),
        button("Remove" if added else "Take back", "judge", enabled=case.opinion is not None, opinion=""),
    ]
    return tag(
        "section",
        refreshed(f"about-{case.id}", _about(case, journal)),
        _viewer(shown or (button("Show the traces", "goto", name="onset_s") if _was_on(case) else None)),
        compared,
        _tools(part, case.onset_s, case.end_s),
        tag("div", verdicts, class_="controls verdicts", role="group", aria_label="Verdict"),
        feedback(),
        tag("a", "Back to the episodes", href="#episodes", class_="back"),
        id=f"case-{case.id}",
        class_=f"case flagged {_tone(case)}{'' if _was_on(case) else ' no-eeg'}",
        tabindex=-1,
        aria_label=_title(case),
        data_id=case.id,
        data_part=part.path.name,
        data_event=case.event,
        data_opinion=case.opinion,
        data_revision=case.revision,
        data_seen_s=part.recording.duration_s,
        data_row_uv=row_uv,
    )


def browsing_card(night: Night, *, drawn: bool) -> Html:
    part = next((part for part in night.runs if part.recording.duration_s), night.runs[0])
    return section(
        "Browse the night, and add a seizure that was missed",
        _viewer(traces(part, 0.0) if drawn else None),
        tag("div", _moves(), _go_to(), _field("Start", "onset_s"), _field("End", "end_s"), class_="tools"),
        tag("div", button("Add this seizure", "add"), class_="controls"),
        feedback(),
        id="browse",
        tabindex=-1,
        data_row_uv=ROW_UV,
    )


def button(
    text: str, action: str, *, pressed: bool | None = None, enabled: bool = True, **data: object
) -> Html:
    """A disabled button stays in place and can hold the focus, so that nothing moves when it is enabled."""
    values = {f"data_{key}": value for key, value in data.items()}
    state = None if pressed is None else str(pressed).lower()
    disabled = None if enabled else "true"
    return tag("button", text, data_action=action, aria_pressed=state, aria_disabled=disabled, **values)


def feedback() -> Html:
    return tag("p", class_="feedback", role="status")


def refreshed(name: str, *content: object) -> Html:
    return tag("div", *content, id=name, data_refresh=True)


def _was_on(case: NightCase) -> bool:
    """Whether the monitor was running for any of the case."""
    coverage = case.part.coverage
    return max(case.onset_s, coverage.start_s) < min(case.end_s, coverage.end_s)


def _title(case: NightCase) -> str:
    return f"{time_of_day(case.part.recording.times, case.onset_s)} {title_of(case.event)}"


def _length(case: NightCase) -> str | None:
    if case.occurrence and case.opinion is None:
        return length_of(case.occurrence)
    return duration(case.duration_s) + (" or more" if case.cut_short else "")


def _verdict(case: NightCase) -> str:
    if case.part.verdicts_problem:
        return "unreadable"
    if case.opinion is None:
        return "no verdict yet"
    return f"{case.opinion}, in part" if case.outgrown else case.opinion


def _tone(case: NightCase) -> str:
    return "warning" if case.opinion is None or case.outgrown else _TONES[case.opinion]


def _about(case: NightCase, journal: Mapping[str, JournalEntry]) -> Html:
    figures = {"Verdict": _verdict(case), "Lasted": _length(case)}
    if case.occurrence:
        figures["Raised"] = time_of_day(case.part.recording.times, case.occurrence.start.t)
        figures["Acknowledged"] = acknowledgement(case.part, case.occurrence, journal)
    detail = tag("p", case.occurrence.start.detail) if case.occurrence else None
    return join(tag("h2", _title(case)), facts(figures), detail, _caution(case))


def _caution(case: NightCase) -> Html | None:
    """A note, if the verdict cannot be saved, or if it or its label covers only part of the episode."""
    part, times = case.part, case.part.recording.times
    if part.verdicts_problem:
        return note("No verdict can be shown or saved. ", part.verdicts_problem, tone="danger")
    if not _was_on(case):
        return note("The monitor was off, so there is no EEG of this. The diary counts it all the same.")
    if case.unseen:
        seen, end = (time_of_day(times, t, tenths=True) for t in case.unseen)
        text = f"It went on until {end}, and your verdict was given on the recording up to {seen}. "
        more = button("Include the rest", "extend", end=end, seen_s=part.recording.duration_s)
        return note(text, "The rest has no label. ", more, tone="warning")
    if case.occurrence and case.cut_short and case.occurrence.end is None and is_being_recorded(part.path):
        return note(
            "This is still going on. A verdict covers it only as far as the end below.", tone="warning"
        )
    if case.opinion is Opinion.REAL and (label := LABEL_IF_REAL.get(case.event)):
        labelled = [(each.onset_s, each.end_s) for each in part.labels if each.text == label]
        rest_s = sum(end_s - start_s for start_s, end_s in without([(case.onset_s, case.end_s)], labelled))
        if rest_s >= _UNLABELLED_NOTED_S:
            return note(f"No label covers the {duration(rest_s)} of this that had no EEG to see.")
    return None


def _viewer(content: Html | None) -> Html:
    # It scrolls sideways on a phone, so the keyboard must be able to reach it.
    return tag("div", content, class_="viewer", tabindex=0, role="group", aria_label="Traces")


def _tools(part: Part, onset_s: float, end_s: float) -> Html:
    fields = (
        _field(text, name, time_of_day(part.recording.times, t, tenths=True), t)
        for text, name, t in (("Start", "onset_s", onset_s), ("End", "end_s", end_s))
    )
    return tag("div", _moves(), fields, class_="tools")


def _moves() -> Html:
    steps = (("−1 min", -60), ("−10 s", -10), ("+10 s", 10), ("+1 min", 60))
    gains = (button("Larger", "scale", factor=0.5), button("Smaller", "scale", factor=2))
    return tag(
        "div", (button(text, "move", by_s=by_s) for text, by_s in steps), gains, class_="controls moves"
    )


def _go_to() -> Html:
    return tag("div", _time_input("Go to", "shown"), button("Show", "goto", name="shown"), class_="controls")


def _field(text: str, name: str, value: str = "", t: float | None = None) -> Html:
    buttons = button("Pick", "pick", pressed=False, name=name), button("Show", "goto", name=name)
    return tag(
        "div", _time_input(text, name, value, t), buttons, class_="controls", role="group", aria_label=text
    )


def _time_input(text: str, name: str, value: str = "", t: float | None = None) -> Html:
    # With autocomplete, Firefox would restore unsaved text after a reload, and it would look saved.
    field = tag("input", name=name, value=value, data_t=t, placeholder="hh:mm:ss", autocomplete="off")
    return tag("label", tag("span", text), field)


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
        deleted = any(start < stop_s and start_s < end for start, end in recording.deleted_spans)
        content = [
            *([note("The size cap has deleted EEG here. Its scores are kept.")] if deleted else []),
            excerpt.plot(x, row_uv=row_uv, spans=[span for case in part.cases for span in _shading(case)]),
            score_plot(*scores, x=x, spans=blind, thresholds=thresholds, height_px=70),
        ]
    shown = {"data_start_s": start_s, "data_stop_s": stop_s, "data_row_uv": row_uv}
    return tag("div", content, data_part=part.path.name, **shown)


def beside_background(night: Night, case: NightCase) -> Html:
    """A suppression beside the background, which may come from another part with the same channels."""
    own = case.part
    suppressed = _filled(own, ComparedExcerpt, suppressed_stretch(case.onset_s, case.end_s))
    alike = (part for part in night.parts if part.recording.info.labels == own.recording.info.labels)
    for part in sorted(alike, key=lambda part: (part is not own, abs(part.began - own.began))):
        findings, near_s = [_extent_in(part, each) for each in night.cases], _extent_in(part, case)[0]
        seen = without(part.coverage.monitored_spans, part.recording.deleted_spans)
        stretches = background_stretches(seen, findings, near_s=near_s)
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
    if case.awaits_verdict and case.event in (*SHADED_KINDS, *SEIZURE_EVENTS):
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
