"""Many files' scans, side by side. The results are the same, and in the same order, wherever they ran."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from edge.model import Model, load_model
from edge.model.folder import SHIPPED
from edge.scan_files import ScanJob, ScanOutcome, run_job
from edge.support.jobs import run_jobs, usable_cores
from firmware_bridge.errors import EegEdgeError, InputError

_BYTES_A_PROCESS = 50_000_000  # Less is scanned in about the time that a process takes to start.


@dataclass(frozen=True)
class _ModelPlace:
    folder: Path
    """Relative for a shipped model, which a worker takes from its own install."""
    runtime: str
    hashes: Mapping[str, str]

    def open(self) -> Model:
        model = load_model(SHIPPED / self.folder, runtime=self.runtime)
        if model.card.files != self.hashes:
            raise InputError(f"Its {model.name} differs from ours. Install the same version everywhere.")
        return model


@dataclass(frozen=True)
class _Parcel:
    number: int
    job: ScanJob
    models: tuple[_ModelPlace, ...]


def scan_archive(
    jobs: Sequence[ScanJob],
    models: Sequence[Model],
    *,
    processes: int | None = None,
    scheduler: str | None = None,
) -> Iterator[ScanOutcome]:
    """Each job's outcome, in the order of the jobs."""
    if processes is None:
        processes = min(usable_cores(), sum(_size_bytes(job.path) for job in jobs) // _BYTES_A_PROCESS)
    processes = min(processes, len(jobs))
    if processes < 2 and not scheduler:
        yield from (run_job(job, models) for job in jobs)
        return
    places = tuple(
        _ModelPlace(
            Path(m.folder.name) if m.is_shipped else m.folder.absolute(), m.runtime.name, m.card.files
        )
        for m in models
    )
    parcels = (
        _Parcel(number, replace(job, path=job.path.absolute(), out=job.out and job.out.absolute()), places)
        for number, job in enumerate(jobs)
    )
    early, due = {}, 0
    for parcel, outcome in run_jobs(_scan_parcel, parcels, processes=processes, scheduler=scheduler):
        early[parcel.number] = outcome
        while due in early:
            yield early.pop(due)
            due += 1


def _scan_parcel(parcel: _Parcel) -> ScanOutcome:
    try:
        models = [place.open() for place in parcel.models]
    except InputError as error:
        raise EegEdgeError(f"A worker cannot use a model. {error}") from error
    return run_job(parcel.job, models)


def _size_bytes(path: Path) -> int:
    try:
        return sum(map(os.path.getsize, path.iterdir() if path.is_dir() else [path]))
    except OSError:
        return 0  # Its scan will say what is wrong.
