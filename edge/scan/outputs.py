"""The files that a scan writes: a table of scores, a table of seizures, and a report."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from edge.events import EventKind, State
from edge.labels import write_events
from edge.model import Model
from edge.recordings import Annotation, Recording
from edge.scan.recording import Scan
from edge.scan.report import write_scan_report
from edge.support.files import replacing

_ROWS_PER_WRITE = 20_000


def output_name(source: Path) -> str:
    """What the names of a recording's output files begin with."""
    return (source.resolve().name if source.is_dir() else source.stem).removesuffix("_eeg")


def write_outputs(
    folder: Path, source: Path, recording: Recording, scan: Scan, models: Sequence[Model], *, report: bool
) -> None:
    """Write NAME_scores.csv, NAME_events.tsv and, with `report`, NAME_report.html."""
    name = output_name(source)
    _write_scores(folder / f"{name}_scores.csv", scan)
    seizures, peak_scores = _seizures(scan)
    write_events(
        folder / f"{name}_events.tsv",
        seizures,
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
    peaks = [np.nanmax(scan.scores["seizure"][(scan.t >= end.onset) & (scan.t <= end.t)]) for end in ends]
    return [Annotation(end.onset, end.extra["duration_s"], "sz") for end in ends], list(map(float, peaks))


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
