"""A person's verdicts on a recorded night. Labels come from these only, never from the detector's alerts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from edge.events import Event, EventKind, State, Topic
from edge.labels.events import read_events, write_events
from edge.recordings.night import NightRecording, blind_spans, missing_spans
from edge.recordings.recording import Annotation
from edge.support.settings import Range
from edge.support.spans import Interval, merged, without
from edge.support.stored import read_stored, write_stored
from firmware_bridge.errors import InputError

VERSION = 1
VERDICTS = "verdicts.json"
REVIEWED_EVENTS = "reviewed_events.tsv"
ADDED = "added_seizure"
"""The value of `Verdict.event` for a seizure that the monitor missed and the person added."""
LABEL_IF_REAL: Mapping[str, str] = {ADDED: "sz"} | {kind: kind.label for kind in EventKind if kind.label}

_BEFORE_SEIZURE_S = 30.0
_AFTER_SEIZURE_S = 600.0
_BRIEF_GAP_S = 2.5
"""A shorter gap does not divide a seizure or a suppression in two."""
_FIRST_WINDOW_S = 10.5
"""A recording's first score covers this much earlier signal, so that time does not count as blind."""
_NightSecond = Annotated[float, Range(at_least=-100_000_000, at_most=100_000_000)]


class Opinion(StrEnum):
    REAL = "real"
    FALSE = "false"
    UNSURE = "unsure"


@dataclass(frozen=True)
class Verdict:
    event: str
    opinion: Opinion
    onset_s: _NightSecond
    end_s: _NightSecond
    seen_until_s: _NightSecond | None = field(default=None, compare=False)
    """How much of the night had been recorded when the person judged. None in older verdicts."""


@dataclass(frozen=True)
class Review:
    verdicts: Mapping[str, Verdict] = field(default_factory=dict)
    """Keyed by the event's id. An added seizure gets a new id."""
    clear_until_s: _NightSecond = 0.0
    """The person has confirmed that there was no other seizure up to this second."""

    def labels(self, unjudged: Iterable[Interval] = ()) -> list[Annotation]:
        """The labels `sz`, `suppression` (PGES) and `bckg`. Time that nobody confirmed gets no label.

        `unjudged` has the start and end of each alert without a verdict, which must not become `bckg`.
        Pass the result to `seen_labels`, which removes the blind time.
        """
        found, background, not_background = [], [], list(unjudged)
        for verdict in self.verdicts.values():
            span = (verdict.onset_s, verdict.end_s)
            if verdict.opinion is Opinion.FALSE:
                background += [span] if verdict.event == EventKind.SEIZURE else []
                continue
            not_background.append(span)
            if verdict.opinion is Opinion.REAL and verdict.event in LABEL_IF_REAL:
                found.append((LABEL_IF_REAL[verdict.event], span))
        # Keep a margin around each: a seizure's start is uncertain, and postictal EEG is not background.
        margins = [(start - _BEFORE_SEIZURE_S, end + _AFTER_SEIZURE_S) for start, end in not_background]
        background = [*without(background, not_background), *without([(0.0, self.clear_until_s)], margins)]
        spans = {text: [span for kind, span in found if kind == text] for text in ("sz", "suppression")}
        return _annotations({**spans, "bckg": background})


def is_reviewable(event: Event) -> bool:
    """Whether a person can give a verdict on it: a finding about the wearer, or a press of "Seizure now"."""
    return event.topic is Topic.WEARER or event.event == EventKind.MARKED_SEIZURE


def seen_labels(
    night: NightRecording, labels: Sequence[Annotation], blind: Sequence[Interval] | None = None
) -> list[Annotation]:
    """Remove the blind time from labels. Pass the night's `blind_spans` as `blind` if you have them.

    Background and suppression leave out all blind time and deleted EEG. A seizure leaves out only time
    without samples: one that blinded the monitor, as by railing the leads, must still count as missed.
    """
    if not labels:
        return []
    blind = blind_spans(night) if blind is None else blind
    blind = [(start, end) for start, end in blind if start > 0 or end > _FIRST_WINDOW_S]
    blind += [*night.deleted_spans, (night.duration_s, math.inf)]
    spans: dict[str, list[Interval]] = {}
    for label in labels:
        start_s, end_s = max(label.onset_s, 0.0), min(label.end_s, night.duration_s)
        if end_s <= start_s:  # The monitor was off.
            continue
        holes = missing_spans(night, start_s, end_s) if label.text == "sz" else blind
        if label.text != "bckg":
            holes = [(start, end) for start, end in holes if end - start >= _BRIEF_GAP_S]
        spans.setdefault(label.text, []).extend(without([(start_s, end_s)], holes))
    return _annotations(spans)


def is_reviewed(folder: Path) -> bool:
    return (folder / VERDICTS).exists() or (folder / REVIEWED_EVENTS).exists()


def read_review(folder: Path) -> Review:
    if not is_reviewed(folder):
        return Review()
    if not (folder / VERDICTS).exists():
        raise InputError(
            f"{folder / VERDICTS} is missing. Restore it from a copy, or move {REVIEWED_EVENTS} away too."
        )
    return read_stored(folder / VERDICTS, Review, version=VERSION, required=("verdicts", "clear_until_s"))


def write_review(night: NightRecording, review: Review, unjudged: Iterable[Interval]) -> None:
    """Store the verdicts, and the labels that follow from them as SzCORE events."""
    labels = seen_labels(night, review.labels(unjudged))
    if review != Review():  # Labels are never stored without their verdicts, which shows if those are lost.
        write_stored(night.path / VERDICTS, review, version=VERSION, private=True)
    if labels:
        path = night.path / REVIEWED_EVENTS
        write_events(path, labels, duration_s=night.duration_s, start_time=night.start_time)
    else:
        # An SzCORE file with no event would claim that the whole night was background.
        (night.path / REVIEWED_EVENTS).unlink(missing_ok=True)
    if review == Review():
        (night.path / VERDICTS).unlink(missing_ok=True)


def night_labels(folder: Path) -> tuple[Annotation, ...]:
    """The labels from a night's review, in seconds from its start. Unlabelled time is not background."""
    if not (folder / REVIEWED_EVENTS).exists():
        return ()
    labels, night = read_events(folder / REVIEWED_EVENTS), NightRecording(folder)
    # The stored labels may be too wide: older releases labelled blind time, and a later alert's onset may
    # lie in time that was already confirmed.
    later: list[Interval] = []
    with suppress(InputError):
        review = read_review(folder)
        later = [
            (event.onset - _BEFORE_SEIZURE_S, review.clear_until_s)
            for event in (logged.event for logged in night.events)
            if event.state is State.START and is_reviewable(event) and not event.extra.get("escalated")
            if event.t > review.clear_until_s and event.id not in review.verdicts
        ]
    background = without([(each.onset_s, each.end_s) for each in labels if each.text == "bckg"], later)
    others = [each for each in labels if each.text != "bckg"]
    return tuple(seen_labels(night, [*others, *_annotations({"bckg": background})]))


def _annotations(spans: Mapping[str, Iterable[Interval]]) -> list[Annotation]:
    labels = (
        Annotation(round(start, 2), round(end - start, 2), text)
        for text, each in spans.items()
        for start, end in merged(each)
    )
    return sorted(label for label in labels if label.duration_s > 0)
