"""A person's verdicts on a recorded night. Labels come from these only, never from the detector's alerts."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from pathlib import Path

from edge.events import EventKind
from edge.labels.events import read_events, write_events
from edge.recordings.night.manifest import versioned_json
from edge.recordings.night.recording import NightRecording
from edge.recordings.recording import Annotation
from edge.support.files import write_json

VERSION = 1
VERDICTS = "verdicts.json"
REVIEWED_EVENTS = "reviewed_events.tsv"
ADDED = "added_seizure"
"""The value of `Verdict.event` for a seizure that the monitor missed and the person added."""
_LABEL_IF_REAL: Mapping[str, str] = {
    EventKind.SEIZURE: "sz",
    EventKind.MARKED_SEIZURE: "sz",
    ADDED: "sz",
    EventKind.SUPPRESSION: "suppression",
}

_BEFORE_SEIZURE_S = 30.0
_AFTER_SEIZURE_S = 600.0


class Opinion(StrEnum):
    REAL = "real"
    FALSE = "false"
    UNSURE = "unsure"


@dataclass(frozen=True)
class Verdict:
    event: str
    opinion: Opinion
    onset_s: float
    end_s: float


@dataclass(frozen=True)
class Review:
    verdicts: Mapping[str, Verdict] = field(default_factory=dict)
    """Keyed by the event's id. An added seizure gets a new id."""
    clear_until_s: float = 0.0
    """The person has confirmed that there was no other seizure up to this second."""

    def labels(self, unjudged: Iterable[tuple[float, float]] = ()) -> list[Annotation]:
        """The labels `sz`, `suppression` (PGES) and `bckg`. Time that nobody confirmed gets no label.

        `unjudged` has the start and end of each alert without a verdict, which must not become `bckg`.
        """
        found, background, not_background = [], [], list(unjudged)
        for verdict in self.verdicts.values():
            span = (verdict.onset_s, verdict.end_s)
            if verdict.opinion is Opinion.FALSE:
                background += [span] if verdict.event == EventKind.SEIZURE else []
                continue
            not_background.append(span)
            if verdict.opinion is Opinion.REAL and verdict.event in _LABEL_IF_REAL:
                found.append((_LABEL_IF_REAL[verdict.event], span))
        # Keep a margin around each: a seizure's start is uncertain, and postictal EEG is not background.
        margins = [(start - _BEFORE_SEIZURE_S, end + _AFTER_SEIZURE_S) for start, end in not_background]
        background = [*_without(background, not_background), *_without([(0.0, self.clear_until_s)], margins)]
        spans = {text: [span for kind, span in found if kind == text] for text in ("sz", "suppression")}
        return sorted(
            Annotation(round(start, 2), round(end - start, 2), text)
            for text, each in {**spans, "bckg": background}.items()
            for start, end in _merged(each)
        )


def is_reviewed(folder: Path) -> bool:
    return (folder / VERDICTS).exists() or (folder / REVIEWED_EVENTS).exists()


def read_review(folder: Path) -> Review:
    if not (folder / VERDICTS).exists():
        return Review()
    with versioned_json(folder / VERDICTS, VERSION) as content:
        verdicts = {
            key: Verdict(
                each["event"], Opinion(each["opinion"]), float(each["onset_s"]), float(each["end_s"])
            )
            for key, each in content["verdicts"].items()
        }
        return Review(verdicts, float(content["clear_until_s"]))


def write_review(night: NightRecording, review: Review, unjudged: Iterable[tuple[float, float]]) -> None:
    """Store the verdicts, and the labels that follow from them as SzCORE events."""
    if labels := review.labels(unjudged):
        path = night.path / REVIEWED_EVENTS
        write_events(path, labels, duration_s=night.duration_s, start_time=night.start_time)
    else:
        # An SzCORE file with no event would claim that the whole night was background.
        (night.path / REVIEWED_EVENTS).unlink(missing_ok=True)
    if review == Review():
        (night.path / VERDICTS).unlink(missing_ok=True)
    else:
        write_json(night.path / VERDICTS, {"version": VERSION, **asdict(review)})


def night_labels(folder: Path) -> tuple[Annotation, ...]:
    """The labels from a night's review, in seconds from its start. Unlabelled time is not background."""
    return read_events(folder / REVIEWED_EVENTS) if (folder / REVIEWED_EVENTS).exists() else ()


def _merged(spans: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """The spans in order, with overlapping ones joined and empty ones dropped."""
    merged: list[tuple[float, float]] = []
    for start, end in sorted(span for span in spans if span[1] > span[0]):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], end))
        else:
            merged.append((start, end))
    return merged


def _without(
    spans: Iterable[tuple[float, float]], holes: Iterable[tuple[float, float]]
) -> Iterator[tuple[float, float]]:
    """The parts of `spans` that lie outside `holes`. Some may be empty, which `_merged` drops."""
    holes = _merged(holes)
    for start, end in spans:
        for hole_start, hole_end in holes:
            if hole_start < end and hole_end > start:
                yield start, hole_start
                start = hole_end
        yield start, end
