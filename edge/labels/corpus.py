"""Labelled recordings, ready for training or scoring."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from edge.recordings import Annotation, ReadOptions, Recording, open_recording
from edge.recordings.options import NO_OPTIONS


@dataclass(frozen=True)
class Entry:
    """One recording and its labels."""

    path: Path
    person: str | None
    """None where the data do not say who was recorded, so that no split by person is possible."""
    source: str
    """The site or data set."""
    labels: tuple[Annotation, ...]
    fully_labelled: bool = True
    """True: what no label covers is free of seizures. False: it is unknown, and only the labels count."""
    duration_s: float = 0.0
    start_time: datetime | None = None
    options: ReadOptions = field(default=NO_OPTIONS, repr=False)

    @property
    def name(self) -> str:
        return self.path.name

    def open(self) -> Recording:
        return open_recording(self.path, self.options)


@dataclass(frozen=True)
class Skipped:
    path: Path
    reason: str


@dataclass(frozen=True)
class Corpus:
    entries: tuple[Entry, ...]
    skipped: tuple[Skipped, ...] = ()

    def describe(self) -> str:
        return f"{len(self.entries)} recordings"
