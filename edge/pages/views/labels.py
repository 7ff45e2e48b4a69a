"""The review page's account of a night's labels, and the statement that no seizure was missed."""

import json

from edge.nights.night import Night, Part
from edge.pages.axes import duration
from edge.pages.markup import Html, facts, join, note, section, tag
from edge.pages.views.cases import button, feedback, refreshed
from edge.pages.views.clock import time_of_day

_NAMES = {"sz": "Seizure", "suppression": "Suppression", "bckg": "No seizure"}
_SAME_S = 1.0


def labels_section(night: Night) -> Html:
    parts = [part for part in night.parts if part.recording.duration_s and not part.verdicts_problem]
    totals_s = {
        name: sum(label.duration_s for part in parts for label in part.labels if label.text == text)
        for text, name in _NAMES.items()
    }
    totals_s["No label"] = max(night.monitored_s + night.blind_s - sum(totals_s.values()), 0.0)
    figures = facts({name: duration(total_s) for name, total_s in totals_s.items()})
    explanation = tag(
        "p",
        "Only what you confirmed is a label. If you are sure that nothing was missed, say so, and the rest "
        "of the monitored time becomes an example of ordinary EEG. Blind time does not, nor does the time "
        "around an episode that is real, unsure or without a verdict.",
    )
    # The page sends back how much it showed, so the statement cannot cover what was recorded since.
    stated = {part.path.name: part.review.clear_until_s for part in parts}
    return section(
        "Labels for training",
        refreshed("label-totals", figures, map(_reach, parts)),
        explanation,
        _controls(parts) if parts else None,
        feedback(),
        id="labels",
        data_seen=json.dumps({part.path.name: part.recording.duration_s for part in parts}),
        data_revision=json.dumps(stated),
    )


def _controls(parts: list[Part]) -> Html:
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
