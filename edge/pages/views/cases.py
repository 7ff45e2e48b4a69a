"""The review page's cards: one for each case, with its traces and verdict, and one for browsing the night."""

from collections.abc import Mapping

from edge.alerts import JournalEntry
from edge.events import Priority, title_of
from edge.labels.verdicts import ADDED, Opinion
from edge.nights.episodes import Episode, find_episodes
from edge.nights.review import ReviewCase
from edge.pages.axes import Axis, duration
from edge.pages.markup import Html, facts, join, section, tag
from edge.pages.plots import trace_plot
from edge.pages.views.timeline import length_of, score_plot, shading
from edge.pages.views.traces import TraceExcerpt, filtered, shown_pairs
from edge.recordings.night.recording import NightRecording
from firmware_bridge.stream import Samples

_SHOWN_S = 20.0
_ROW_UV = 200.0
"""Only the person changes the scale, because autoscaling makes ordinary EEG look like a seizure."""
_BEFORE_ONSET_S = 5.0
_FILTER_SETTLES_S = 5.0
_TONES = {None: "warning", Opinion.REAL: "danger", Opinion.FALSE: "good", Opinion.UNSURE: "plain"}


def clock_axis(night: NightRecording, start_s: float, stop_s: float) -> Axis:
    """Seconds of the night, labelled with the time of day."""
    start = night.times.at(start_s)
    form = "%H:%M" if stop_s - start_s > 600 else "%H:%M:%S"
    since_midnight_s = start.hour * 3600 + start.minute * 60 + start.second + start.microsecond / 1e6
    return Axis(
        limits=(start_s, stop_s),
        time=True,
        format=lambda t: night.times.at(t + 0.01).strftime(form),
        origin=start_s - since_midnight_s,
    )


def traces(night: NightRecording, start_s: float, *, row_uv: float = _ROW_UV) -> Html:
    row_uv = min(max(row_uv, _ROW_UV / 16), _ROW_UV * 16)
    start_s = round(max(min(start_s, night.duration_s - _SHOWN_S), 0.0), 1)
    stop_s, lead_s = start_s + _SHOWN_S, min(start_s, _FILTER_SETTLES_S)
    pairs = shown_pairs(night.info)
    excerpt = TraceExcerpt(len(pairs), lead_s, lead_s + _SHOWN_S)
    for first, values in filtered(night.info, [Samples(night.excerpt(start_s - lead_s, stop_s))]):
        excerpt.add(first, values)
    x = clock_axis(night, start_s, stop_s)
    spans = shading(find_episodes((logged.event for logged in night.events), until_s=night.duration_s))
    return tag(
        "div",
        trace_plot(pairs, excerpt.t + start_s - lead_s, excerpt.uv, x=x, spans=spans, row_uv=row_uv),
        score_plot(*night.scores, x=x, thresholds=night.manifest.thresholds, height_px=70),
        tag("small", f"Seconds {start_s:.1f} to {stop_s:.1f} of the night."),
        data_start_s=start_s,
        data_stop_s=stop_s,
        data_row_uv=row_uv,
    )


def acknowledgement(night: NightRecording, episode: Episode, journal: Mapping[str, JournalEntry]) -> str:
    """Say how soon the episode was acknowledged, counting from when it reached its highest priority."""
    start = max(episode.starts, key=lambda event: event.priority.rank)
    if night.manifest.silent or start.priority is Priority.LOW:
        return "not needed"
    entry = journal.get(start.id)
    if entry is None:
        return "unknown: not in the journal"
    if entry.acknowledged_after_s is None:
        return "never"
    return f"after {duration(entry.acknowledged_after_s)}, by {entry.acknowledged_by}"


def case_card(
    night: NightRecording, case: ReviewCase, journal: Mapping[str, JournalEntry], *, drawn: bool
) -> Html:
    figures = {"Verdict": case.opinion or "none yet", "Lasted": duration(case.end_s - case.onset_s)}
    if case.episode:
        if case.opinion is None:
            figures["Lasted"] = length_of(case.episode) or "–"
        figures["Raised"] = f"{night.times.at(case.episode.start.t):%H:%M:%S}"
        figures["Acknowledged"] = acknowledgement(night, case.episode, journal)
    opinions = [Opinion.REAL, Opinion.UNSURE] if case.event == ADDED else list(Opinion)
    verdicts = [
        button(each.capitalize(), "judge", pressed=each is case.opinion, opinion=each) for each in opinions
    ]
    if case.opinion:
        verdicts.append(button("Remove" if case.event == ADDED else "Take back", "judge", opinion=""))
    shown = traces(night, case.onset_s - _BEFORE_ONSET_S) if drawn else None
    return section(
        f"{night.times.at(case.onset_s):%H:%M:%S} {title_of(case.event)}",
        facts(figures),
        tag("p", case.episode.start.detail) if case.episode else None,
        tag("div", shown or button("Show the traces", "goto", name="onset_s"), class_="viewer"),
        _tools(case.onset_s, case.end_s),
        tag("div", verdicts, class_="controls"),
        id=f"case-{case.id}",
        class_=f"case flagged {_TONES[case.opinion]}",
        data_id=case.id,
        data_event=case.event,
        data_opinion=case.opinion,
    )


def browsing_card(night: NightRecording) -> Html:
    return section(
        "Browse the night, and add a seizure that was missed",
        tag("div", traces(night, 0.0), class_="viewer"),
        _tools(None, None),
        tag("div", button("Add this seizure", "add"), class_="controls"),
        id="browse",
    )


def button(text: str, action: str, *, pressed: bool | None = None, **data: object) -> Html:
    values = {f"data_{key}": value for key, value in data.items()}
    state = None if pressed is None else str(pressed).lower()
    return tag("button", text, data_action=action, aria_pressed=state, **values)


def feedback() -> Html:
    return tag("p", class_="feedback", role="alert")


def _tools(onset_s: float | None, end_s: float | None) -> Html:
    steps = (("−1 min", -60), ("−10 s", -10), ("+10 s", 10), ("+1 min", 60))
    fields = (
        tag(
            "div",
            tag("label", f"{text} (s) ", tag("input", name=name, type="number", step="any", value=value)),
            button("Pick", "pick", name=name),
            button("Show", "goto", name=name),
            class_="controls",
        )
        for text, name, value in (("Start", "onset_s", onset_s), ("End", "end_s", end_s))
    )
    gains = (button("Larger", "scale", factor=0.5), button("Smaller", "scale", factor=2))
    moves = tag("div", (button(text, "move", by_s=by_s) for text, by_s in steps), gains, class_="controls")
    return join(tag("div", moves, fields, class_="tools"), feedback())
