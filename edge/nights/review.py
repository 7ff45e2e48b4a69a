"""Reviewing a recording: which events need a verdict, and storing the verdicts that a person gives.

Each change locks the night's folder, because another edge-review, such as the service's, may be running.
"""

import re
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, replace

from edge.events import EventKind, Occurrence, find_occurrences
from edge.labels.verdicts import ADDED, Opinion, Review, Verdict, is_reviewable, read_review, write_review
from edge.recordings.night import NightRecording
from edge.recordings.night_files import is_being_recorded
from edge.support.files import locked
from edge.support.spans import Interval
from firmware_bridge.errors import InputError

SHORTEST_S = 1.0
_BUTTON_MARGIN_S = 15.0
_ROUNDING_S = 0.1
_DAY_S = 86_400.0
_LOG_LAG_S = 120.0
"""While no samples come, a running recording grows only once a minute."""


class StaleReviewError(InputError):
    """The person decided on a page that no longer shows what is stored."""


@dataclass(frozen=True)
class ReviewCase:
    """An episode under review: an alert, a press of "Seizure now", or a seizure that was added."""

    id: str
    event: str
    onset_s: float
    end_s: float
    opinion: Opinion | None
    occurrence: Occurrence | None
    unseen: Interval | None
    """The part of the episode that was recorded only after its verdict."""

    @property
    def duration_s(self) -> float:
        return self.end_s - self.onset_s

    @property
    def outgrown(self) -> bool:
        return self.unseen is not None

    @property
    def awaits_verdict(self) -> bool:
        return self.opinion is None or self.outgrown

    @property
    def cut_short(self) -> bool:
        """Whether it lasted until monitoring stopped, and so perhaps longer."""
        occurrence = self.occurrence
        return occurrence is not None and occurrence.cut_short and self.end_s >= occurrence.end_s - SHORTEST_S

    @property
    def revision(self) -> str:
        """Changes whenever the verdict does."""
        return f"{self.opinion} {self.onset_s} {self.end_s}" if self.opinion else "none"


def find_cases(night: NightRecording, review: Review) -> list[ReviewCase]:
    """The recording's cases by onset. One that has a verdict has the start and end that the person gave."""
    cases = {}
    # An episode without an end lasted as long as the signal. In a damaged log, its end may just be lost.
    until_s = night.run_end_s if night.signal_problems else night.duration_s
    events = (logged.event for logged in night.events)
    for occurrence in find_occurrences(events, until_s=0.0 if night.log.damaged_lines else until_s):
        if is_reviewable(start := occurrence.start):
            cases[start.id] = ReviewCase(
                start.id, start.event, *_proposed(night, occurrence), None, occurrence, None
            )
    for key, verdict in review.verdicts.items():
        origin = cases.get(key)
        cases[key] = ReviewCase(
            key,
            verdict.event,
            verdict.onset_s,
            verdict.end_s,
            verdict.opinion,
            origin.occurrence if origin else None,
            _unseen(origin, verdict),
        )
    return sorted(cases.values(), key=lambda case: case.onset_s)


def unjudged_spans(night: NightRecording, cases: Iterable[ReviewCase]) -> list[Interval]:
    """The times that the detector or the button picked out, and that no verdict covers."""
    if night.log_problem:  # A lost alert could be anywhere.
        return [(0.0, night.duration_s)]
    return [case.unseen or (case.onset_s, case.end_s) for case in cases if case.awaits_verdict]


def set_verdict(
    night: NightRecording,
    case_id: str,
    opinion: Opinion | None,
    onset_s: float,
    end_s: float,
    *,
    revision: str,
    seen_until_s: float,
) -> None:
    """Give or change a verdict. An `opinion` of None deletes the verdict, and with it an added seizure.

    `revision` and `seen_until_s` are the case's revision and the recording's length on the person's page.
    """
    with locked(night.path, wait=True):
        review = read_review(night.path)
        case = next((case for case in find_cases(night, review) if case.id == case_id), None)
        if case is None:
            raise StaleReviewError("This night has no such event. It may have been removed on another page.")
        verdicts = {key: verdict for key, verdict in review.verdicts.items() if key != case_id}
        if opinion is not None:
            extent = _checked_interval(night, onset_s, end_s)
            verdicts[case_id] = Verdict(case.event, opinion, *extent, _seen(night, seen_until_s))
        if revision != case.revision and verdicts != review.verdicts:
            raise StaleReviewError("This verdict was changed on another page.")
        _save(night, replace(review, verdicts=verdicts))


def add_seizure(night: NightRecording, onset_s: float, end_s: float) -> str:
    """Returns the seizure's id. If it overlaps one that was added before, it corrects that one."""
    with locked(night.path, wait=True):
        review = read_review(night.path)
        verdict = Verdict(ADDED, Opinion.REAL, *_checked_interval(night, onset_s, end_s))
        added = ((key, each) for key, each in review.verdicts.items() if each.event == ADDED)
        same = (key for key, each in added if each.onset_s < end_s and onset_s < each.end_s)
        case_id = next(same, uuid.uuid4().hex)
        _save(night, replace(review, verdicts={**review.verdicts, case_id: verdict}))
    return case_id


def restore_seizure(
    night: NightRecording, case_id: str, opinion: Opinion, onset_s: float, end_s: float
) -> None:
    """Undo the removal of an added seizure. If the night has this id, nothing changes."""
    if not re.fullmatch(r"\w{1,64}", case_id):
        raise InputError("This night had no such seizure.")
    with locked(night.path, wait=True):
        review = read_review(night.path)
        if all(case.id != case_id for case in find_cases(night, review)):
            verdict = Verdict(ADDED, opinion, *_checked_interval(night, onset_s, end_s))
            _save(night, replace(review, verdicts={**review.verdicts, case_id: verdict}))


def confirm_no_other_seizure(
    night: NightRecording,
    *,
    confirmed: bool,
    seen_until_s: float,
    replaces_s: float,
) -> None:
    """Record or withdraw the person's statement that no seizure was missed.

    It covers the signal up to `seen_until_s`, and so nothing that a running monitor has added since.
    `replaces_s` is the end of the earlier statement, as the person's page showed it.
    """
    with locked(night.path, wait=True):
        review = read_review(night.path)
        clear_until_s = _seen(night, seen_until_s) if confirmed else 0.0
        if review.clear_until_s not in (replaces_s, clear_until_s):
            raise StaleReviewError("This was changed on another page.")
        _save(night, replace(review, clear_until_s=clear_until_s))


def _proposed(night: NightRecording, occurrence: Occurrence) -> Interval:
    onset_s, end_s = occurrence.onset_s, occurrence.end_s
    if occurrence.start.event == EventKind.MARKED_SEIZURE:
        # A button press has no length, so propose an interval around it for the person to correct.
        onset_s = max(onset_s - _BUTTON_MARGIN_S, night.run_start_s)
        end_s = min(end_s + _BUTTON_MARGIN_S, night.run_end_s)
    return round(onset_s, 1), round(max(end_s, onset_s + SHORTEST_S), 1)


def _unseen(origin: ReviewCase | None, verdict: Verdict) -> Interval | None:
    if origin is None or origin.occurrence is None or verdict.seen_until_s is None:
        return None
    seen_s = max(verdict.seen_until_s, verdict.end_s)
    went_on = min(origin.occurrence.end_s, origin.end_s) > seen_s + SHORTEST_S
    return (seen_s, origin.end_s) if went_on else None


def _seen(night: NightRecording, until_s: float) -> float:
    return min(max(until_s, 0.0), night.duration_s)


def _checked_interval(night: NightRecording, onset_s: float, end_s: float) -> Interval:
    """The monitor may have been blind or off then. Such a seizure counts in the diary, but gives no label."""
    if not night.run_start_s - _DAY_S <= onset_s < end_s <= night.run_end_s + _DAY_S:
        raise InputError("The start must come before the end, and both must lie in this night.")
    if end_s > night.run_end_s + _LOG_LAG_S and is_being_recorded(night.path):
        raise InputError("That time has not come yet.")
    if end_s - onset_s < SHORTEST_S - _ROUNDING_S / 2:
        raise InputError(f"The end must be at least {SHORTEST_S:g} s after the start.")
    return onset_s, end_s


def _save(night: NightRecording, review: Review) -> None:
    write_review(night, review, unjudged_spans(night, find_cases(night, review)))
