"""Detection over recordings, as fast as they can be read, and the tables that edge-scan writes.

One process, several and a Dask cluster give the same results.
"""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from edge.detection import Monitor, Settings
from edge.events import Event, EventKind, State, find_occurrences
from edge.labels import write_events
from edge.labels.finding import take_inventory
from edge.model import Model, load_model, load_models
from edge.model.card import Thresholds
from edge.model.folder import SHIPPED
from edge.pages.scan_report import write_scan_report
from edge.recordings import Annotation, ReadOptions, Recording, open_recording
from edge.recordings.formats import size_bytes
from edge.recordings.night_files import is_night
from edge.signal.path import LONGEST_BLOCK_S
from edge.support.files import replacing
from edge.support.jobs import run_jobs, usable_cores
from edge.support.spans import Interval, without
from firmware_bridge.errors import EegEdgeError, InputError

_BYTES_PER_PROCESS = 50_000_000  # Scanning less than this takes about as long as starting a process.
_ROWS_PER_WRITE = 20_000


@dataclass(frozen=True, eq=False)
class Scan:
    """The events and scores of one recording."""

    events: list[Event]
    """In order, with the summary last."""
    t: NDArray[np.float64]
    """The second of signal at which each score was made."""
    scores: Mapping[str, NDArray[np.float64]]
    duration_s: float

    @cached_property
    def watched(self) -> list[Interval]:
        """The time that the monitor could judge: the hops that have a score, outside any `signal_lost`.

        The first hop stands for its whole window, and the last for the samples after it.
        """
        edges_s = np.array([0.0, *self.t[:-1], self.duration_s])
        changes = np.diff(np.isfinite(self.scores["seizure"]), prepend=False, append=False)
        scored = [*map(tuple, edges_s[np.flatnonzero(changes)].reshape(-1, 2).tolist())]
        occurrences = find_occurrences(self.events, until_s=self.duration_s)
        lost = (each for each in occurrences if each.start.event == EventKind.SIGNAL_LOST)
        return without(scored, ((each.onset_s, each.end_s) for each in lost))


def scan_recording(
    recording: Recording, models: Sequence[Model] | None = None, settings: Settings | None = None
) -> Scan:
    """The scores and events that the live monitor would give for the same samples."""
    monitor = Monitor(recording.info, models or load_models(), settings)
    steps = [monitor.feed(block) for block in recording.blocks(LONGEST_BLOCK_S)]
    events = [*(event for step in steps for event in step.events), *monitor.finish(), monitor.summary()]
    start = recording.start_time
    names = steps[0].scores if steps else ("seizure", "slow_activity")
    return Scan(
        events=[event.stamped(start and start + timedelta(seconds=event.t)) for event in events],
        t=np.concatenate([[], *(step.t for step in steps)]),
        scores={name: np.concatenate([[], *(step.scores[name] for step in steps)]) for name in names},
        duration_s=monitor.t,
    )


@dataclass(frozen=True)
class ScanJob:
    """One file to scan. With `out`, its tables go to that folder, and with `report` a page too."""

    path: Path
    read_options: ReadOptions
    settings: Settings
    out: Path | None = None
    report: bool = False


@dataclass(frozen=True)
class ScanOutcome:
    events: Sequence[Event] = ()
    warnings: Sequence[str] = ()
    error: EegEdgeError | None = None


def find_recordings(paths: Sequence[Path]) -> list[Path]:
    """The paths, with each folder replaced by the recordings and recorded nights under it."""
    found: list[Path] = []
    for path in paths:
        if not path.is_dir() or is_night(path):
            found.append(path)
            continue
        inventory = take_inventory(path)
        # Unreadable files are included, so that each gets an error and none is silently skipped.
        inside = {*inventory.recordings, *inventory.nights, *(remark.path for remark in inventory.unreadable)}
        if not inside:
            raise InputError(f"{path} holds no recording. Give files, or a folder that has some.")
        found += sorted(inside)
    return found


def scan_archive(
    jobs: Sequence[ScanJob],
    models: Sequence[Model],
    *,
    processes: int | None = None,
    scheduler: str | None = None,
) -> Iterator[ScanOutcome]:
    """Each job's outcome, in the order of the jobs. By default the files' size decides `processes`."""
    if processes is None:
        processes = min(usable_cores(), sum(_size_bytes(job.path) for job in jobs) // _BYTES_PER_PROCESS)
    processes = min(processes, len(jobs))
    if processes < 2 and not scheduler:
        yield from (_scan_file(job, models) for job in jobs)
        return
    references = tuple(map(_ModelReference.from_model, models))
    worker_jobs = (
        _WorkerJob(
            index, replace(job, path=job.path.absolute(), out=job.out and job.out.absolute()), references
        )
        for index, job in enumerate(jobs)
    )
    finished, next_index = {}, 0
    for done, outcome in run_jobs(_scan_in_worker, worker_jobs, processes=processes, scheduler=scheduler):
        finished[done.index] = outcome
        while next_index in finished:
            yield finished.pop(next_index)
            next_index += 1


def _scan_file(job: ScanJob, models: Sequence[Model]) -> ScanOutcome:
    """An error is returned and not raised, so that one bad file does not stop the rest of an archive."""
    try:
        recording = open_recording(job.path, job.read_options)
        scan = scan_recording(recording, models, job.settings)
        if job.out is not None:
            _write_outputs(job.out, job.path, recording, scan, models, report=job.report)
    except EegEdgeError as error:
        named = str(error) if job.path.name in str(error) else f"{job.path}: {error}"
        return ScanOutcome(error=InputError(named) if isinstance(error, InputError) else EegEdgeError(named))
    except OSError as error:
        return ScanOutcome(error=EegEdgeError(f"{job.path}: {error}. Check permissions and free space."))
    warnings = list(recording.warnings)
    if not scan.events[-1].extra["hops"]:
        warnings.append("Nothing was scored: it has no whole window of usable signal.")
    return ScanOutcome(scan.events, warnings)


@dataclass(frozen=True)
class _ModelReference:
    """All that a worker needs to load the same model. A `Model` itself cannot leave its process."""

    folder: Path
    """Relative for a shipped model, which a worker takes from its own installation."""
    runtime: str
    sensitivity: str
    is_default: bool
    hashes: Mapping[str, str]
    thresholds: Thresholds

    @classmethod
    def from_model(cls, model: Model) -> Self:
        return cls(
            folder=Path(model.folder.resolve().name) if model.is_shipped else model.folder.absolute(),
            runtime=model.runtime.name,
            sensitivity=model.sensitivity,
            is_default=model.is_default,
            hashes=model.card.files,
            thresholds=model.card.thresholds,
        )

    def load(self) -> Model:
        model = load_model(SHIPPED / self.folder, runtime=self.runtime).with_sensitivity(self.sensitivity)
        if (model.card.files, model.card.thresholds) != (self.hashes, self.thresholds):
            raise InputError(f"Its {model.name} differs from ours. Install the same version everywhere.")
        return replace(model, is_default=self.is_default)


@dataclass(frozen=True)
class _WorkerJob:
    index: int
    job: ScanJob
    models: tuple[_ModelReference, ...]


def _scan_in_worker(work: _WorkerJob) -> ScanOutcome:
    try:
        models = [reference.load() for reference in work.models]
    except InputError as error:
        raise EegEdgeError(f"A worker cannot use a model. {error}") from error
    return _scan_file(work.job, models)


def _size_bytes(path: Path) -> int:
    try:
        return sum(map(os.path.getsize, path.iterdir())) if path.is_dir() else size_bytes(path)
    except OSError:
        return 0  # Scanning the file will report the error.


def output_name(source: Path) -> str:
    """What the names of a recording's output files begin with."""
    return (source.resolve().name if source.is_dir() else source.stem).removesuffix("_eeg")


def _write_outputs(
    folder: Path, source: Path, recording: Recording, scan: Scan, models: Sequence[Model], *, report: bool
) -> None:
    """Write NAME_scores.csv, NAME_events.tsv and, with `report`, NAME_report.html."""
    name = output_name(source)
    _write_scores(folder / f"{name}_scores.csv", scan)
    seizures, peak_scores = _seizures(scan)
    write_events(
        folder / f"{name}_events.tsv",
        seizures or _background(scan),
        duration_s=scan.duration_s,
        start_time=recording.start_time,
        detected=True,
        confidences=peak_scores,
    )
    if report:
        cards = [
            model.for_channels(recording.info.labels).card for model in models if model.card.task != "stage"
        ]
        thresholds = {card.score_names[0]: card.thresholds.on for card in cards}
        write_scan_report(folder / f"{name}_report.html", recording, scan, thresholds=thresholds)


def _seizures(scan: Scan) -> tuple[list[Annotation], list[float]]:
    """Each seizure and its peak score. SzCORE's tools would count any other kind of event as a seizure."""
    ends = [event for event in scan.events if event.event == EventKind.SEIZURE and event.state is State.END]
    during = (scan.scores["seizure"][(scan.t >= end.onset) & (scan.t <= end.t)] for end in ends)
    peaks = [np.fmax.reduce(scores, initial=0.0) for scores in during]  # A convulsion may have no score.
    return [Annotation(end.onset, end.extra["duration_s"], "sz") for end in ends], list(map(float, peaks))


def _background(scan: Scan) -> list[Annotation]:
    """What was watched. If nothing was, a row of no length, since SzCORE's tools need at least one."""
    return [Annotation(start_s, end_s - start_s, "bckg") for start_s, end_s in scan.watched or [(0.0, 0.0)]]


def _write_scores(path: Path, scan: Scan) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="") as file:
        file.write(",".join(["t", *scan.scores]) + "\n")
        for at in range(0, len(scan.t), _ROWS_PER_WRITE):
            rows = slice(at, at + _ROWS_PER_WRITE)
            times = map("{:.1f}".format, scan.t[rows].tolist())
            columns = [_cells(values[rows].tolist()) for values in scan.scores.values()]
            file.write("\n".join(map(",".join, zip(times, *columns, strict=True))) + "\n")


def _cells(probabilities: list[float]) -> Iterator[str]:
    # An int8 model has few distinct scores, so each is formatted once.
    texts = {value: f"{value:.8g}" for value in set(probabilities) if not math.isnan(value)}
    return (texts.get(value, "") for value in probabilities)
