"""Emotiv's CSV. Its first line has `key:value` cells, and TestBench puts the columns' names there too."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from edge.recordings.options import ReadOptions
from edge.recordings.recording import Channel, Recording, local_time, require_rate_and_unit
from edge.recordings.text import cells
from edge.recordings.text.probe import FileProbe
from edge.recordings.text.reader import TextLayout, TextRecording
from edge.recordings.text.rows import Columns, Rows
from edge.recordings.text.table import Table, find_table
from edge.signal.labels import parse_label
from firmware_bridge.errors import InputError

_WITHIN_LINES = 20
_KEY = r"(?:^|[,;\t|\"])\s*"
_EMOTIV_KEY = re.compile(rf"{_KEY}(labels\s*:|headset type\s*:|units\s*:\s*emotiv)|:\s*eeg_\d", re.IGNORECASE)
_LABELS = re.compile(rf"{_KEY}labels\s*:([^,;\t|\"]*)", re.IGNORECASE)
# `sampling:128`, `sampling rate:128`, or a rate for each stream: `sampling rate:eeg_128;mot_32`.
_RATE = re.compile(
    rf"{_KEY}sampling(?: rate)?\s*:\s*(?:(?:[a-z]+_[\d.]+;)*eeg_)?(\d+(?:\.\d+)?)", re.IGNORECASE
)
_MARKERS = ("marker", "markervalueint")


def open_emotiv(file: FileProbe, options: ReadOptions) -> Recording | None:
    above = file.lines[:_WITHIN_LINES]
    at = next((at for at, line in enumerate(above) if _is_first_line(line)), None)
    if at is None:
        # pandas and spreadsheets are often used to drop the first line.
        facts, table = "", file.table
        if table is None or not {"eegcounter", "eeginterpolated"} & set(table.keys):
            return None
    else:
        facts, table = above[at], find_table(file.path, ["", *[""] * at, *file.lines[at + 1 :]])
    if table is None:
        raise InputError(f"{file.path} is an Emotiv export with no rows of samples. Export it again.")
    return TextRecording(file.path, options, _layout(_named(table, facts), facts, options))


def _is_first_line(line: str) -> bool:
    return bool(_EMOTIV_KEY.search(line) and (_RATE.search(line) or re.match(r"\W*title\s*:", line, re.I)))


def _named(table: Table, facts: str) -> Table:
    labels = _LABELS.search(facts)
    if any(table.names) or labels is None:
        return table
    names, width = cells.tidy(labels[1]).split(), len(table.names)
    filled = max((column + 1 for row in table.head for column, cell in enumerate(row) if cell), default=0)
    if not filled <= len(names) <= width:
        raise InputError(
            f"{table.path} names {len(names)} columns in its first line, but has {filled}. "
            "Correct the names after 'labels:'. With decimal commas, separate the cells by semicolons."
        )
    return replace(table, names=(*names, *[""] * (width - len(names))))


def _layout(table: Table, facts: str, options: ReadOptions) -> TextLayout:
    keys = [key.removeprefix("eeg") for key in table.keys]
    channels = [column for column, name in enumerate(table.names) if parse_label(name)]
    if not channels:
        raise InputError(f"{table.path} is an Emotiv export with no EEG columns. Export the raw EEG too.")
    flags = [keys.index("interpolated")] if "interpolated" in keys else []
    time = keys.index("timestamp") if "timestamp" in keys else None
    markers = [column for column, key in enumerate(keys) if key in _MARKERS]
    columns = Columns(table, [*channels, *flags], time, markers=markers, has_remark_rows=time is not None)
    timing, stated = columns.timing(), _RATE.search(facts)
    known_hz = float(stated[1]) if stated else options.rate_hz
    rate_hz, unit = require_rate_and_unit(table.path, known_hz or (timing.rate_hz if timing else None), "uV")
    warnings = []
    if time is not None and (timing is None or abs(timing.rate_hz / rate_hz - 1) > 0.02):
        columns, timing = replace(columns, time=None), None
        warnings.append(f"The column {table.names[time]!r} does not fit the rate, and is not used.")

    def rows(repairs: set[str]) -> Iterator[Rows]:
        for piece in columns.rows(repairs):
            values = piece.values[:, : len(channels)]
            if flags and (invented := piece.values[:, -1] > 0).any():
                values[invented] = np.nan
                repairs.add("Samples that Emotiv lost and interpolated are read as gaps.")
            yield replace(piece, values=values)

    return TextLayout(
        "Emotiv CSV",
        [Channel(table.names[column], rate_hz, unit) for column in channels],
        rows,
        warnings,
        jitter_s=timing.jitter_s if timing else 0.0,
        codes=columns.codes,
        start_time=_start_time(facts),
    )


def _start_time(facts: str) -> datetime | None:
    with suppress(ValueError, OverflowError):
        if match := re.search(r"start timestamp\s*:\s*(\d{10}(?:\.\d+)?)", facts, re.IGNORECASE):
            return datetime.fromtimestamp(float(match[1]), UTC).astimezone()
        if match := re.search(r"recorded\s*:\s*(\d\d\.\d\d\.\d\d \d\d\.\d\d\.\d\d)", facts, re.IGNORECASE):
            return local_time(datetime.strptime(match[1], "%d.%m.%y %H.%M.%S"))  # noqa: DTZ007
    return None
