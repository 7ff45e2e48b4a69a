"""Reads the events beside a recording (BIDS, SzCORE, Emotiv, Temple), and writes SzCORE's `events.tsv`."""

import csv
import functools
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from edge.labels.vocabulary import (
    HedSidecar,
    canonical,
    deciding_tag,
    doubts_seizure,
    is_impedance_check,
    mentions_seizure,
    merged,
)
from edge.recordings import Annotation, spreadsheet_safe
from edge.recordings.text import cells
from edge.recordings.text.cells import all_lines, first_lines
from edge.recordings.text.table import TableRow, find_header, read_table_rows
from edge.support.files import write_atomically
from firmware_bridge.errors import InputError

SZCORE_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
_DEFAULT_CONFIDENCE = 0.5
_COLUMNS = {
    "onset": ("onset", "onsets", "onsetsec", "start", "starttime", "starts", "latency"),
    "duration": ("duration", "durations", "durationsec"),
    "eventType": ("eventtype", "trialtype", "label", "description", "event", "type", "value"),
    "trial_type": ("trialtype",),
    "HED": ("hed", "hedannotations", "hedannotation", "hedtags", "hedscore"),
    "channel": ("channel", "channels"),
    "confidence": ("confidence",),
}

TEMPLE_SUFFIXES = (".csv_bi", ".csv", ".tse_bi", ".tse")
"""In order of preference. The `_bi` files label the whole head, and only as seizure or background."""
_TEMPLE_COLUMNS = {
    "channel": ("channel",),
    "start": ("starttime", "start"),
    "stop": ("stoptime", "stop", "endtime", "end"),
    "label": ("label",),
    "confidence": ("confidence", "probability"),
}
_TSE_COLUMNS = ("start", "stop", "label", "confidence")
_TEMPLE_RECORDING = re.compile(r"([a-z\d]+)_s\d+_[at]\d+", re.IGNORECASE)


@dataclass(frozen=True)
class EventsFile:
    annotations: tuple[Annotation, ...]
    detected: bool
    """Whether an algorithm made these annotations. If so, they must not be used as labels."""
    by_channel: bool = False
    """Whether rows are about some channels only, so that several can describe one event."""


def read_events(path: Path | str) -> tuple[Annotation, ...]:
    """The events with their texts as written. An unknown duration is 0.

    Of a HED string, the text is the tag that decides the label. Temple's rows for each channel are joined.
    """
    return read_events_file(Path(path)).annotations


def read_events_file(path: Path) -> EventsFile:
    if not _has_events_name(path) and is_temple_file(path):
        rows = read_temple_rows(path)
        return EventsFile(
            tuple(merged(map(_temple_event, rows), touching=True)), _detected(rows), by_channel=True
        )
    rows = read_table_rows(path, _COLUMNS, required=("onset", "duration"))
    channels = {row.text("channel") for row in rows} - {""}
    annotations = tuple(map(_event, rows, _texts(path, rows)))
    return EventsFile(annotations, _detected(rows), by_channel=len(channels) > 1)


def is_events_file(path: Path) -> bool:
    return _has_events_name(path) or is_temple_file(path)


def _has_events_name(path: Path) -> bool:
    # EmotivPRO exports its markers as NAME_intervalMarker.csv.
    return re.search(r"(^|_)(events\.[ct]sv|intervalmarker\.csv)$", path.name.lower()) is not None


def _event(row: TableRow, text: str) -> Annotation:
    onset_s, duration_s = row.seconds("onset"), row.seconds("duration") or 0.0
    if onset_s is None:
        raise row.error("the onset is missing. Give it in seconds")
    # A negative duration is tolerated in an impedance check, so that the file's seizures are still read.
    if duration_s < 0 and not is_impedance_check(text):
        raise row.error("the duration is negative. Correct it")
    return Annotation(onset_s, max(duration_s, 0.0), text)


def _temple_event(row: TableRow) -> Annotation:
    start_s, stop_s = row.seconds("start"), row.seconds("stop")
    if start_s is None or stop_s is None or not row.text("label"):
        raise row.error("the start, the stop or the label is missing. Give all three")
    if stop_s < start_s:
        raise row.error(f"a label cannot run from {start_s:g} s to {stop_s:g} s. Correct it")
    return Annotation(start_s, round(stop_s - start_s, 9), row.text("label"))


def _detected(rows: Iterable[TableRow]) -> bool:
    confidences = (row.text("confidence") for row in rows)
    return any(cells.is_number(confidence) and cells.number(confidence) < 1 for confidence in confidences)


def _texts(path: Path, rows: Sequence[TableRow]) -> list[str]:
    """For each row, the most specific text among its label columns and its HED tags."""
    sidecar, unnamed, texts = HedSidecar(path), _unnamed_label_column(rows), []
    for row in rows:
        plain = (
            row.text("eventType"),
            row.text("trial_type"),
            row.by_name.get(unnamed, "") if unnamed else "",
        )
        hed = ", ".join(filter(None, (row.text("HED"), *sidecar.strings(row.by_name))))
        # HED may stand in any column. Unlike free text, it has spaces only between its tags.
        found = [text if re.search(r"\w \w", text) else deciding_tag(text) for text in plain]
        texts.append(min([*found, deciding_tag(sidecar.expanded(hed))], key=_vagueness))
    if rows and not any(texts) and not {"eventType", "HED"} & set(rows[0].cells):
        raise InputError(f"{path} has no column named eventType, trial_type or HED. Put the labels in one.")
    return texts


@functools.lru_cache(maxsize=1024)
def _vagueness(text: str) -> tuple[bool, ...]:
    """A sort key. A text that doubts a seizure wins, so that a possible seizure never counts as certain."""
    return (
        not doubts_seizure(text),
        canonical(text) is None,
        not mentions_seizure(text),
        cells.is_missing(text),
    )


def _unnamed_label_column(rows: Sequence[TableRow]) -> str | None:
    """The column that holds the most labels, if the usual columns are absent or empty."""
    if any(row.text("eventType") or row.text("HED") for row in rows):
        return None
    counts = Counter(name for row in rows for name, cell in row.by_name.items() if _is_label(cell))
    return max(counts, key=counts.__getitem__, default=None)


def _is_label(cell: str) -> bool:
    return canonical(deciding_tag(cell)) is not None


def write_events(
    path: Path,
    annotations: Iterable[Annotation],
    *,
    duration_s: float,
    start_time: datetime | None = None,
    detected: bool = False,
    confidences: Sequence[float] | None = None,
    trial_type: bool = False,
) -> None:
    """Write SzCORE events atomically. If there are none, one `bckg` row spans the recording.

    For a detector's output, pass `detected=True` or one of `confidences` for each event. Either fills the
    `confidence` column, which SzCORE reserves for algorithms, and training then refuses the file as labels.
    `trial_type` repeats `eventType` in a last column of that name, which is where mne-bids looks.
    """
    notes = list(annotations)
    detected = detected or confidences is not None
    rows = list(zip(notes, confidences or [_DEFAULT_CONFIDENCE] * len(notes), strict=True))
    clock = start_time.astimezone().strftime("%Y-%m-%d %H:%M:%S") if start_time else "n/a"
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow((*SZCORE_COLUMNS, "trial_type") if trial_type else SZCORE_COLUMNS)
    for note, confidence in sorted(rows) or [(Annotation(0.0, duration_s, "bckg"), _DEFAULT_CONFIDENCE)]:
        stated = f"{min(max(confidence, 0.0), 0.99):.2f}" if detected else "n/a"
        times = (_seconds(note.onset_s), _seconds(note.duration_s))
        kind = spreadsheet_safe(note.text)
        row = (*times, kind, stated, "n/a", clock, _seconds(duration_s))
        writer.writerow((*row, kind) if trial_type else row)
    write_atomically(path, text.getvalue())


def _seconds(value: float) -> str:
    """Format with SzCORE's two decimals, or with up to six if the time needs them."""
    whole, _, decimals = f"{value:.6f}".partition(".")
    return f"{whole}.{decimals.rstrip('0'):0<2}"


def is_temple_file(path: Path) -> bool:
    """A `.csv` must have Temple's columns, since it may as well be a recording."""
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() in TEMPLE_SUFFIXES
    header = (
        find_header(first_lines(path), {**_TEMPLE_COLUMNS, "file": ("file", "filename")})
        if path.is_file()
        else None
    )
    return header is not None and set(header.columns) - {"confidence"} == {
        "channel",
        "start",
        "stop",
        "label",
    }


def is_session_report(path: Path) -> bool:
    """Older releases have the neurologist's report beside each session's recordings."""
    return re.fullmatch(r"([a-z]{8}|\d{8})_s\d+\.txt", path.name) is not None


def temple_person(recording: Path) -> str | None:
    """`aaaaaaac_s001_t000.edf` is part 0 of session 1 of the person `aaaaaaac`."""
    match = _TEMPLE_RECORDING.fullmatch(recording.stem)
    return match[1] if match else None


def read_temple_rows(path: Path) -> list[TableRow]:
    """Rows with the columns start, stop, label and confidence."""
    if path.suffix.lower() in (".csv", ".csv_bi"):
        return read_table_rows(path, _TEMPLE_COLUMNS, required=("start", "stop", "label"))
    rows = []
    for number, line in enumerate(all_lines(path), 1):
        line = cells.tidy(line).replace('"', " ")
        if not re.search(r"\w", line) or cells.is_comment(line) or re.match(r"(?i)\s*version\b", line):
            continue
        # A comma is a decimal mark, unless it is all that separates the cells.
        row = re.split(r"[\s;]+" if re.search(r"\d[\s;]+\d", line) else r"[\s,]+", line.strip(" \t;,"))
        if not 3 <= len(row) <= len(_TSE_COLUMNS):
            raise InputError(
                f"{path}, line {number}: it is not start, stop, label and probability. Correct it."
            )
        named = dict(zip(_TSE_COLUMNS, row, strict=False))
        rows.append(TableRow(path, number, named, {}, cells.DecimalMark.EITHER, named))
    return rows
