"""The review page's cards: one for each case, with its traces and verdict, and one for browsing the night.

After a save, `review.js` replaces what has `data-refresh`. Fields and buttons stay, with the focus.
"""

from collections.abc import Mapping, Sequence

from edge.alerts import JournalEntry
from edge.events import Priority, title_of
from edge.labels.verdicts import ADDED, LABEL_IF_REAL, Opinion
from edge.nights.episodes import Episode
from edge.nights.night import Night, NightCase, Part
from edge.nights.writing.files import is_being_recorded
from edge.pages.axes import duration
from edge.pages.markup import Html, facts, join, note, section, tag
from edge.pages.views.clock import time_of_day
from edge.pages.views.suppression import SUPPRESSION_KINDS, row_uv_for
from edge.pages.views.timeline import length_of
from edge.pages.views.traces import ROW_UV
from edge.pages.views.viewer import beside_background, traces
from edge.support.spans import without

_BEFORE_ONSET_S = 5.0
_TONES = {Opinion.REAL: "danger", Opinion.FALSE: "good", Opinion.UNSURE: "plain"}
_UNLABELLED_NOTED_S = 1.0


def episode_list(cases: Sequence[NightCase]) -> Html:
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
    content = tag("ol", items) if cases else tag("p", "No alert was raised, and no seizure was added.")
    return section("Episodes", refreshed("episode-list", content), id="episodes", tabindex=-1)


def acknowledgement(part: Part, episode: Episode, journal: Mapping[str, JournalEntry]) -> str:
    """Say how soon the episode was acknowledged, counting from when it reached its highest priority."""
    start = max(episode.starts, key=lambda event: event.priority.rank)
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
    row_uv = row_uv_for(case.episode.start if case.episode else None)
    shown = traces(part, case.onset_s - _BEFORE_ONSET_S, row_uv=row_uv) if drawn else None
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
        _viewer(shown or button("Show the traces", "goto", name="onset_s")),
        compared,
        _tools(part, case.onset_s, case.end_s),
        tag("div", verdicts, class_="controls verdicts", role="group", aria_label="Verdict"),
        feedback(),
        tag("a", "Back to the episodes", href="#episodes", class_="back"),
        id=f"case-{case.id}",
        class_=f"case flagged {_tone(case)}",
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
    part = next((part for part in night.parts if part.recording.duration_s), night.parts[0])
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
    """A disabled one stays in place and can hold the focus, so that nothing moves when it is enabled."""
    values = {f"data_{key}": value for key, value in data.items()}
    state = None if pressed is None else str(pressed).lower()
    disabled = None if enabled else "true"
    return tag("button", text, data_action=action, aria_pressed=state, aria_disabled=disabled, **values)


def feedback() -> Html:
    return tag("p", class_="feedback", role="status")


def refreshed(name: str, *content: object) -> Html:
    return tag("div", *content, id=name, data_refresh=True)


def _title(case: NightCase) -> str:
    return f"{time_of_day(case.part.recording.times, case.onset_s)} {title_of(case.event)}"


def _length(case: NightCase) -> str | None:
    if case.episode and case.opinion is None:
        return length_of(case.episode)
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
    if case.episode:
        figures["Raised"] = time_of_day(case.part.recording.times, case.episode.start.t)
        figures["Acknowledged"] = acknowledgement(case.part, case.episode, journal)
    detail = tag("p", case.episode.start.detail) if case.episode else None
    return join(tag("h2", _title(case)), facts(figures), detail, _caution(case))


def _caution(case: NightCase) -> Html | None:
    """Whatever limits the verdict, or the label that comes of it."""
    part, times = case.part, case.part.recording.times
    if part.verdicts_problem:
        return note("No verdict can be shown or saved. ", part.verdicts_problem, tone="danger")
    if case.unseen:
        seen, end = (time_of_day(times, t, tenths=True) for t in case.unseen)
        text = f"It went on until {end}, and your verdict was given on the recording up to {seen}. "
        more = button("Include the rest", "extend", end=end, seen_s=part.recording.duration_s)
        return note(text, "The rest has no label. ", more, tone="warning")
    if case.episode and case.cut_short and case.episode.end is None and is_being_recorded(part.path):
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
    # Without `autocomplete`, Firefox would put back the text of before a reload as if it were saved.
    field = tag("input", name=name, value=value, data_t=t, placeholder="hh:mm:ss", autocomplete="off")
    return tag("label", tag("span", text), field)
