"""One file's scan, and the tables and page that it leaves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge.detection import Settings
from edge.events import Event, State
from edge.labels import write_events
from edge.labels.inventory import take_inventory
from edge.model import Model
from edge.recordings import Annotation, ReadOptions, open_recording
from edge.recordings.night.manifest import is_night
from edge.scan import Scan, scan_recording
from edge.support.files import replacing
from firmware_bridge.errors import EegEdgeError, InputError

_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class ScanJob:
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
    """A folder stands for the recordings and recorded nights under it."""
    found: list[Path] = []
    for path in paths:
        if not path.is_dir() or is_night(path):
            found.append(path)
            continue
        inventory = take_inventory(path)
        # What could not be sorted is scanned too, so that it is reported and not passed over.
        theirs = {*inventory.recordings, *inventory.nights, *(remark.path for remark in inventory.unreadable)}
        if not theirs:
            raise InputError(f"{path} holds no recording. Give files, or a folder that has some.")
        found += sorted(theirs)
    return found


def output_name(path: Path) -> str:
    return (path.resolve().name if path.is_dir() else path.stem).removesuffix("_eeg")


def run_job(job: ScanJob, models: Sequence[Model]) -> ScanOutcome:
    """A bad file is an outcome, not an exception, so that the rest of an archive is still done."""
    try:
        recording = open_recording(job.path, job.read_options)
        scan = scan_recording(recording, models, job.settings)
        if job.out is not None:
            name = output_name(job.path)
            _write_scores(job.out / f"{name}_scores.csv", scan)
            seizures, peaks = _seizures(scan)
            write_events(
                job.out / f"{name}_events.tsv",
                seizures,
                duration_s=scan.duration_s,
                start_time=recording.start_time,
                detected=True,
                confidences=peaks,
            )
            if job.report:
                from edge.pages.scan_report import write_scan_report

                limits = {
                    m.card.score_names[0]: m.card.thresholds.on for m in models if m.card.task != "stage"
                }
                write_scan_report(job.out / f"{name}_report.html", recording, scan, thresholds=limits)
    except EegEdgeError as error:
        named = str(error) if job.path.name in str(error) else f"{job.path}: {error}"
        return ScanOutcome(error=InputError(named) if isinstance(error, InputError) else EegEdgeError(named))
    except OSError as error:
        return ScanOutcome(error=EegEdgeError(f"{job.path}: {error}. Check permissions and free space."))
    warnings = list(recording.warnings)
    if not scan.events[-1].extra["hops"]:
        warnings.append("Nothing was scored: it has no whole window of usable signal.")
    return ScanOutcome(scan.events, warnings)


def _seizures(scan: Scan) -> tuple[list[Annotation], list[float]]:
    """Seizures alone, since SzCORE's tools take every event that is not `bckg` for one."""
    ends = [event for event in scan.events if event.event == "seizure" and event.state is State.END]
    peaks = [np.nanmax(scan.scores["seizure"][(scan.t >= end.onset) & (scan.t <= end.t)]) for end in ends]
    return [Annotation(end.onset, end.extra["duration_s"], "sz") for end in ends], list(map(float, peaks))


def _write_scores(path: Path, scan: Scan) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="") as file:
        file.write(",".join(["t", *scan.scores]) + "\n")
        for at in range(0, len(scan.t), _ROWS_AT_ONCE):
            rows = slice(at, at + _ROWS_AT_ONCE)
            times = map("{:.1f}".format, scan.t[rows].tolist())
            columns = [_cells(values[rows].tolist()) for values in scan.scores.values()]
            file.write("\n".join(map(",".join, zip(times, *columns, strict=True))) + "\n")


def _cells(probabilities: list[float]) -> Iterator[str]:
    # An int8 model has few distinct scores, so each is formatted once.
    texts = {value: f"{value:.8g}" for value in set(probabilities) if not math.isnan(value)}
    return (texts.get(value, "") for value in probabilities)
