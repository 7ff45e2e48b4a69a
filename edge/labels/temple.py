"""Temple University Hospital's labels: `.csv_bi` and `.csv`, or the older `.tse_bi` and `.tse`."""

import re
from pathlib import Path

from edge.recordings.text import cells
from edge.recordings.text.lines import all_lines, first_lines
from edge.recordings.text.table_rows import TableRow, find_header, read_table_rows
from firmware_bridge.errors import InputError

SUFFIXES = (".csv_bi", ".csv", ".tse_bi", ".tse")
"""In order of preference. The `_bi` files label the whole head, and only as seizure or background."""
_COLUMNS = {
    "channel": ("channel",),
    "start": ("starttime", "start"),
    "stop": ("stoptime", "stop", "endtime", "end"),
    "label": ("label",),
    "confidence": ("confidence", "probability"),
}
_TSE_COLUMNS = ("start", "stop", "label", "confidence")
_RECORDING = re.compile(r"([a-z\d]+)_s\d+_[at]\d+", re.IGNORECASE)


def is_temple_file(path: Path) -> bool:
    """A `.csv` must have Temple's columns, since it may as well be a recording."""
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() in SUFFIXES
    header = (
        find_header(first_lines(path), {**_COLUMNS, "file": ("file", "filename")}) if path.is_file() else None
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
    match = _RECORDING.fullmatch(recording.stem)
    return match[1] if match else None


def read_temple_rows(path: Path) -> list[TableRow]:
    """Rows with the columns start, stop, label and confidence."""
    if path.suffix.lower() in (".csv", ".csv_bi"):
        return read_table_rows(path, _COLUMNS, required=("start", "stop", "label"))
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
