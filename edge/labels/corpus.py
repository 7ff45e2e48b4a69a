"""Labelled recordings, ready for training or scoring."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from edge.recordings import Annotation, ReadOptions, Recording, open_recording
from edge.recordings.recording import NO_OPTIONS
from edge.support.text import printable

_NAMES_SHOWN = 8


@dataclass(frozen=True)
class Entry:
    """One recording and its labels."""

    path: Path
    person: str | None
    """None if the data do not say who was recorded. A split by person is then impossible."""
    source: str
    """The site or data set."""
    labels: tuple[Annotation, ...]
    fully_labelled: bool = True
    """If true, unlabelled time is known to be free of seizures. If false, only labelled time may be used."""
    duration_s: float = 0.0
    start_time: datetime | None = None
    options: ReadOptions = field(default=NO_OPTIONS, repr=False)
    group: str | None = None
    """The population and state, such as `adults-asleep`. False alarms are reported for each group."""
    excluded: tuple[Annotation, ...] = ()
    """Stretches that never count as free of seizures, whatever `fully_labelled` says. See `is_excluded`."""
    companions: tuple[Path, ...] = field(default=(), repr=False)
    """The files besides `path` that hold its samples or their scale."""

    @property
    def name(self) -> str:
        return self.path.name

    def open(self) -> Recording:
        return open_recording(self.path, self.options)


@dataclass(frozen=True)
class Remark:
    """Why a file was skipped, or what was assumed about it."""

    path: Path
    reason: str


@dataclass(frozen=True)
class Corpus:
    entries: tuple[Entry, ...]
    skipped: tuple[Remark, ...] = ()
    warnings: tuple[Remark, ...] = ()

    def describe(self) -> str:
        """A summary for the terminal: people, hours and events, then the skipped files and the warnings."""
        lines = [f"Found {_amount(self.entries)}."]
        sources = sorted({entry.source for entry in self.entries})
        for source in sources if len(sources) > 1 else ():
            lines.append(
                f"  {source}: {_amount([entry for entry in self.entries if entry.source == source])}"
            )
        durations_s = defaultdict(list)
        for entry in self.entries:
            for label in entry.labels:
                durations_s[label.text].append(label.duration_s)
        if durations_s:
            events = (
                f"{len(each)} {text} ({sum(each) / 60:.1f} min)" for text, each in sorted(durations_s.items())
            )
            lines.append(f"Events: {', '.join(events)}.")
        if excluded_s := [note.duration_s for entry in self.entries for note in entry.excluded]:
            amount = f"{len(excluded_s)} ({sum(excluded_s) / 60:.1f} min)"
            lines.append(f"Impedance checks, gaps and unreviewed stretches, all left out: {amount}.")
        if unknown := sum(entry.person is None for entry in self.entries):
            lines.append(
                f"No person is named for {_count(unknown, 'recording')}, so a split may share people."
            )
        if self.skipped:
            lines += [f"Skipped {_count(len(self.skipped), 'file')}:", *_grouped(self.skipped)]
        if self.warnings:
            lines += ["Warnings:", *_grouped(self.warnings)]
        return "\n".join(map(printable, lines))


def _amount(entries: Sequence[Entry]) -> str:
    people = len({entry.person for entry in entries} - {None})
    hours = sum(entry.duration_s for entry in entries) / 3600
    whose = f" of {people} {'person' if people == 1 else 'people'}" if people else ""
    return f"{_count(len(entries), 'recording')}{whose}, {hours:.2f} hours"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _grouped(remarks: Sequence[Remark]) -> list[str]:
    names = defaultdict(list)
    for remark in remarks:
        names[remark.reason].append(remark.path.name)
    lines = []
    for reason, files in names.items():
        more = f" and {len(files) - _NAMES_SHOWN} more" if len(files) > _NAMES_SHOWN else ""
        lines.append(f"  {', '.join(files[:_NAMES_SHOWN])}{more}: {reason}")
    return lines
