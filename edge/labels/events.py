"""Reads and writes the `events.tsv` files of SzCORE and BIDS."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from edge.labels.table_rows import read_table_rows
from edge.recordings import Annotation, spreadsheet_safe
from edge.recordings.text import cells
from edge.support.files import write_atomically

SZCORE_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
_DEFAULT_CONFIDENCE = 0.5
_COLUMNS = {
    "onset": ("onset", "onsets", "onsetsec", "start", "starttime", "starts"),
    "duration": ("duration", "durations", "durationsec"),
    "eventType": ("eventtype", "trialtype", "label", "description", "event", "type", "value"),
    "confidence": ("confidence",),
}


@dataclass(frozen=True)
class EventsFile:
    annotations: tuple[Annotation, ...]
    detected: bool
    """Whether an algorithm made these annotations. If so, they must not be used as labels."""


def read_events(path: Path | str) -> tuple[Annotation, ...]:
    """The events with their texts as written. An unknown duration is 0."""
    return read_events_file(Path(path)).annotations


def read_events_file(path: Path) -> EventsFile:
    annotations, detected = [], False
    for record in read_table_rows(path, _COLUMNS, required=("onset", "duration", "eventType")):
        onset_s, duration_s = record.seconds("onset"), record.seconds("duration") or 0.0
        if onset_s is None:
            raise record.error("the onset is missing. Give it in seconds")
        if duration_s < 0:
            raise record.error("the duration is negative. Correct it")
        annotations.append(Annotation(onset_s, duration_s, record.text("eventType")))
        confidence = record.text("confidence")
        detected |= cells.is_number(confidence) and cells.number(confidence) < 1
    return EventsFile(tuple(annotations), detected)


def is_events_file(path: Path) -> bool:
    return re.search(r"(^|_)events\.[ct]sv$", path.name.lower()) is not None


def write_events(
    path: Path,
    annotations: Iterable[Annotation],
    *,
    duration_s: float,
    start_time: datetime | None = None,
    detected: bool = False,
    confidences: Sequence[float] | None = None,
) -> None:
    """Write SzCORE events atomically. If there are none, one `bckg` row spans the recording.

    For a detector's output, pass `detected=True` or one of `confidences` for each event. Either fills the
    `confidence` column, which SzCORE reserves for algorithms, and training then refuses the file as labels.
    """
    notes = list(annotations)
    detected = detected or confidences is not None
    rows = list(zip(notes, confidences or [_DEFAULT_CONFIDENCE] * len(notes), strict=True))
    clock = start_time.astimezone().strftime("%Y-%m-%d %H:%M:%S") if start_time else "n/a"
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(SZCORE_COLUMNS)
    for note, confidence in sorted(rows) or [(Annotation(0.0, duration_s, "bckg"), _DEFAULT_CONFIDENCE)]:
        stated = f"{min(max(confidence, 0.0), 0.99):.2f}" if detected else "n/a"
        times = (_seconds(note.onset_s), _seconds(note.duration_s))
        writer.writerow((*times, spreadsheet_safe(note.text), stated, "n/a", clock, _seconds(duration_s)))
    write_atomically(path, text.getvalue())


def _seconds(value: float) -> str:
    """Format with SzCORE's two decimals, or with up to six if the time needs them."""
    whole, _, decimals = f"{value:.6f}".partition(".")
    return f"{whole}.{decimals.rstrip('0'):0<2}"
