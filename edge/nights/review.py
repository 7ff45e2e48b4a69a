"""Reviewing a night: which events need a verdict, and storing the verdicts that a person gives."""

import uuid
from dataclasses import dataclass, replace

from edge.events import Event, EventKind, Topic
from edge.labels.verdicts import ADDED, Opinion, Review, Verdict, read_review, write_review
from edge.nights.episodes import Episode, find_episodes
from edge.recordings.night.recording import NightRecording
from firmware_bridge.errors import InputError

_BUTTON_MARGIN_S = 15.0


@dataclass(frozen=True)
class ReviewCase:
    """What a verdict is given on: an alert, a press of "Seizure now", or a seizure added in the review."""

    id: str
    event: str
    onset_s: float
    end_s: float
    opinion: Opinion | None
    episode: Episode | None


def is_reviewable(event: Event) -> bool:
    """Whether a person can give a verdict on it: a finding about the wearer, or a press of "Seizure now"."""
    return event.topic is Topic.WEARER or event.event == EventKind.MARKED_SEIZURE


def find_cases(night: NightRecording, review: Review) -> list[ReviewCase]:
    """The night's cases by onset. One that has a verdict has the start and end that the person gave."""
    cases = {}
    for episode in find_episodes((logged.event for logged in night.events), until_s=night.duration_s):
        start = episode.start
        if is_reviewable(start):
            # A button press has no length, so propose an interval around it for the person to correct.
            margin_s = _BUTTON_MARGIN_S if start.event == EventKind.MARKED_SEIZURE else 0.0
            onset_s = round(min(max(episode.onset_s - margin_s, 0.0), max(night.duration_s - 1, 0.0)), 1)
            end_s = round(min(max(episode.end_s + margin_s, onset_s + 1), night.duration_s), 1)
            cases[start.id] = ReviewCase(start.id, start.event, onset_s, end_s, None, episode)
    for key, verdict in review.verdicts.items():
        origin = cases[key].episode if key in cases else None
        cases[key] = ReviewCase(key, verdict.event, verdict.onset_s, verdict.end_s, verdict.opinion, origin)
    return sorted(cases.values(), key=lambda case: case.onset_s)


def set_verdict(
    night: NightRecording, case_id: str, opinion: Opinion | None, onset_s: float, end_s: float
) -> None:
    """Give or change a verdict. An `opinion` of None deletes the verdict, and with it an added seizure."""
    review = read_review(night.path)
    case = next((case for case in find_cases(night, review) if case.id == case_id), None)
    if case is None:
        raise InputError("This night has no such event. Reload the page.")
    verdicts = {key: verdict for key, verdict in review.verdicts.items() if key != case_id}
    if opinion is not None:
        verdicts[case_id] = Verdict(case.event, opinion, *_checked_interval(night, onset_s, end_s))
    _save(night, replace(review, verdicts=verdicts))


def add_seizure(night: NightRecording, onset_s: float, end_s: float) -> None:
    review = read_review(night.path)
    verdict = Verdict(ADDED, Opinion.REAL, *_checked_interval(night, onset_s, end_s))
    if verdict not in review.verdicts.values():
        _save(night, replace(review, verdicts={**review.verdicts, uuid.uuid4().hex: verdict}))


def confirm_no_other_seizure(night: NightRecording, *, confirmed: bool) -> None:
    """Record or withdraw the person's statement that no seizure was missed.

    It covers the signal recorded so far, and not what a running monitor adds later.
    """
    clear_until_s = night.duration_s if confirmed else 0.0
    _save(night, replace(read_review(night.path), clear_until_s=clear_until_s))


def _checked_interval(night: NightRecording, onset_s: float, end_s: float) -> tuple[float, float]:
    if not 0 <= onset_s < min(end_s, night.duration_s) or not end_s <= night.duration_s + 0.1:
        raise InputError(
            f"The start must come before the end, and both lie between 0 and {night.duration_s:.1f} s."
        )
    return onset_s, min(end_s, night.duration_s)


def _save(night: NightRecording, review: Review) -> None:
    unjudged = [(case.onset_s, case.end_s) for case in find_cases(night, review) if case.opinion is None]
    write_review(night, review, unjudged)
