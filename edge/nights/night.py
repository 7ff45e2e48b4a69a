"""A whole night, from noon to noon, across the recordings (parts) into which restarts have divided it.

Nothing here writes. If one part's files are damaged, the other parts are still read.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path

from edge.events import EventKind, State
from edge.labels.verdicts import REVIEWED_EVENTS, VERDICTS, Review, is_reviewed, read_review, seen_labels
from edge.nights.coverage import DAMAGED, Coverage
from edge.nights.review import ReviewCase, find_cases, unjudged_spans
from edge.recordings.night import NightRecording, NightTimes, evening_of
from edge.recordings.night_files import (
    HOUR_PATTERN,
    LOG,
    find_nights,
    is_being_recorded,
    read_log,
    read_manifest,
    serial_number,
)
from edge.recordings.recording import Annotation
from edge.support.stored import DAMAGE
from firmware_bridge.errors import InputError

NOT_RUNNING = "The monitor was not running."

_DAMAGE = (OSError, InputError, *DAMAGE)
_Stamp = tuple[tuple[str, int, int], ...]


@dataclass(frozen=True)
class NightFolders:
    evening: date
    paths: tuple[Path, ...]

    @property
    def is_empty(self) -> bool:
        """True if the monitor never ran that night, and every seizure that was added has been removed."""
        with suppress(InputError):
            unreviewed = not any(serial_number(path) or is_reviewed(path) for path in self.paths)
            return unreviewed and not any(read_manifest(path).monitor_ran for path in self.paths)
        return False


@dataclass(frozen=True)
class Period:
    start: datetime
    end: datetime
    duration_s: float
    """In seconds of signal, which a board's clock can make up to 2% more or less than `end - start`."""
    cause: str = ""


@dataclass(frozen=True, eq=False)
class Part:
    recording: NightRecording
    coverage: Coverage
    review: Review
    verdicts_problem: str | None
    """Set if `verdicts.json` cannot be read. `review` is then empty."""

    @property
    def path(self) -> Path:
        return self.recording.path

    @property
    def began(self) -> datetime:
        return self.recording.times.at(self.coverage.start_s)

    @property
    def ended(self) -> datetime:
        return self.recording.times.at(self.coverage.end_s)

    @property
    def is_rehearsal(self) -> bool:
        """Whether its signal came from a demo, a replay or an emulated board, and so not from the wearer."""
        return any(logged.event.playback for logged in self.recording.events)

    @property
    def clock_unsynchronized(self) -> bool:
        """Whether the system said so throughout. Its date and its times of day may then be wrong."""
        states = {each.synchronized for each in self.recording.times.readings}
        return False in states and True not in states

    @property
    def problems(self) -> list[str]:
        """Each says which file is damaged, and what may be missing because of it."""
        recording = self.recording
        return list(filter(None, (recording.log_problem, *recording.signal_problems, self.verdicts_problem)))

    @cached_property
    def cases(self) -> tuple["NightCase", ...]:
        return tuple(NightCase(**vars(case), part=self) for case in find_cases(self.recording, self.review))

    @cached_property
    def labels(self) -> tuple[Annotation, ...]:
        """What the verdicts mean for training, in the part's seconds. Time without a label is unknown."""
        labels = self.review.labels(unjudged_spans(self.recording, self.cases))
        return tuple(seen_labels(self.recording, labels, self.coverage.blind_spans))

    def second_at(self, time: datetime) -> float:
        """A time as the recording's seconds, also outside the recording."""
        times = self.recording.times
        return float(times.signal_time((time - times.after(0.0)).total_seconds()))

    def period(self, start_s: float, end_s: float, cause: str = "") -> Period:
        times = self.recording.times
        return Period(times.at(start_s), times.at(end_s), end_s - start_s, cause)


@dataclass(frozen=True)
class NightCase(ReviewCase):
    part: Part

    @property
    def onset(self) -> datetime:
        return self.part.recording.times.at(self.onset_s)

    @property
    def end(self) -> datetime:
        return self.part.recording.times.at(self.end_s)


@dataclass(frozen=True)
class DamagedPart:
    path: Path
    problem: str
    began: datetime | None
    ended: datetime | None
    """Both come from its log, and are None if that is lost too."""


@dataclass(frozen=True, eq=False)
class Night:
    evening: date
    parts: tuple[Part, ...]
    damaged: tuple[DamagedPart, ...]

    @property
    def runs(self) -> list[Part]:
        """The parts in which the monitor ran. Any other only holds seizures that a person added."""
        return [part for part in self.parts if part.recording.manifest.monitor_ran]

    @property
    def name(self) -> str:
        """The name of one of its folders. Any of them opens the whole night in the review."""
        return (self.runs or self.parts or self.damaged)[0].path.name

    @property
    def began(self) -> datetime | None:
        return min((began for began, _ in self._extents), default=None)

    @property
    def ended(self) -> datetime | None:
        return max((ended for _, ended in self._extents), default=None)

    @property
    def problems(self) -> list[str]:
        return [*(each.problem for each in self.damaged), *(text for p in self.parts for text in p.problems)]

    @property
    def being_recorded(self) -> bool:
        return any(is_being_recorded(part.path) for part in self.parts)

    @property
    def cases(self) -> list[NightCase]:
        return [case for part in self.parts for case in part.cases]

    @property
    def monitored_s(self) -> float:
        return sum(part.coverage.monitored_s for part in self.parts)

    @property
    def blind_s(self) -> float:
        within = sum(part.coverage.blind_s for part in self.parts)
        return within + sum(each.duration_s for each in self.between_parts)

    @cached_property
    def monitored(self) -> list[Period]:
        return [part.period(*span) for part in self.parts for span in part.coverage.monitored_spans]

    @cached_property
    def blind(self) -> list[Period]:
        within = (
            part.period(each.start_s, each.end_s, each.cause)
            for part in self.parts
            for each in part.coverage.blind
        )
        return sorted([*within, *self.between_parts], key=lambda each: each.start)

    @property
    def blind_by_cause(self) -> dict[str, float]:
        """Seconds, the longest first."""
        totals_s: dict[str, float] = {}
        for each in self.blind:
            totals_s[each.cause] = totals_s.get(each.cause, 0.0) + each.duration_s
        return dict(sorted(totals_s.items(), key=lambda item: -item[1]))

    @cached_property
    def between_parts(self) -> list[Period]:
        """The blind time outside the readable parts. A gap in which the clock went back is left out."""
        gaps = [(ended, began, NOT_RUNNING) for (_, ended), (began, _) in pairwise(self._extents)]
        gaps += [(each.began, each.ended, DAMAGED) for each in self.damaged if each.began and each.ended]
        periods = (Period(start, end, (end - start).total_seconds(), cause) for start, end, cause in gaps)
        return [each for each in periods if each.duration_s > 0]

    @cached_property
    def _extents(self) -> list[tuple[datetime, datetime]]:
        every: list[Part | DamagedPart] = [*self.runs, *self.damaged]
        every.sort(key=lambda each: _order(each.path))
        return [(each.began, each.ended) for each in every if each.began and each.ended]


def list_nights(folder: Path) -> list[NightFolders]:
    """The recordings of a `--record` folder by evening, oldest first. It reads no signal."""
    nights: dict[date, list[Path]] = {}
    for path in find_parts(folder):
        with suppress(FileNotFoundError):  # Somebody has just moved it.
            evening = _evening(path, _stamp(path))
            nights.setdefault(evening, []).append(path)
    return [NightFolders(evening, tuple(paths)) for evening, paths in sorted(nights.items())]


def find_parts(folder: Path) -> list[Path]:
    """As `find_nights`, and also the recorder's folders that have lost their `night.json`."""
    whole = find_nights(folder)
    files = [] if whole == [folder] else [*folder.glob(f"*/{LOG}"), *folder.glob(f"*/{HOUR_PATTERN}")]
    return sorted({*whole, *(file.parent for file in files if serial_number(file.parent))}, key=_order)


def read_night(folders: NightFolders) -> Night:
    parts, damaged = [], []
    for path in folders.paths:
        try:
            parts.append(read_part(path))
        except InputError as error:
            damaged.append(_damaged_part(path, str(error)))
    return Night(folders.evening, tuple(parts), tuple(damaged))


def read_part(path: Path) -> Part:
    """Raises InputError if the recording is damaged, but not if only its verdicts are."""
    try:
        recording, coverage = _open(path, _stamp(path))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged: its times make no sense. Restore it from a copy.") from error
    try:
        return Part(recording, coverage, read_review(path), None)
    except InputError as error:
        return Part(recording, coverage, Review(), str(error))


@lru_cache(maxsize=32)
def _open(path: Path, _: _Stamp) -> tuple[NightRecording, Coverage]:
    recording = NightRecording(path)
    coverage = Coverage(recording)
    # Convert the extreme times now, so that a damaged part fails here and not the whole night's page.
    for t in (coverage.start_s, coverage.end_s, *(case.end_s for case in find_cases(recording, Review()))):
        recording.times.at(t)
    return recording, coverage


def _damaged_part(path: Path, problem: str) -> DamagedPart:
    part = DamagedPart(path, problem, None, None)
    with suppress(*_DAMAGE):
        log = read_log(path)
        events, readings = log.events, log.readings
        starts = Counter(each.event.event for each in events if each.event.state is State.START)
        if alerts := starts[EventKind.SEIZURE]:
            part = replace(part, problem=f"{problem} Seizure alerts in its log, not counted here: {alerts}.")
        times = NightTimes(readings, readings[0].time)
        return replace(
            part, began=times.after(readings[0].elapsed_s), ended=times.after(readings[-1].elapsed_s)
        )
    return part


@lru_cache(maxsize=4096)
def _evening(path: Path, _: _Stamp) -> date:
    """The evening by the log, which corrects a wrong clock. Failing that, by the manifest or the folder."""
    with suppress(*_DAMAGE):
        readings = read_log(path).readings
        return evening_of(NightTimes(readings, readings[0].time).after(readings[0].elapsed_s))
    with suppress(*_DAMAGE):
        return evening_of(read_manifest(path).started)
    with suppress(ValueError):
        return evening_of(datetime.strptime(path.name.partition("_")[2], "%Y-%m-%d_%H%M").astimezone())
    return evening_of(datetime.fromtimestamp(path.stat().st_mtime).astimezone())


def _order(path: Path) -> tuple[int, str]:
    return serial_number(path), path.name


def _stamp(path: Path) -> _Stamp:
    """Changes whenever the recorder, or a person who restores a file, changes the recording."""

    def files() -> Iterator[tuple[str, int, int]]:
        for file in sorted(path.glob("[!.]*")):
            if file.name not in (VERDICTS, REVIEWED_EVENTS):
                with suppress(OSError):
                    yield file.name, (status := file.stat()).st_size, status.st_ctime_ns

    return tuple(files())
