"""Reads small tables with named columns, allowing for the ways in which people and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from edge.recordings.text import cells
from edge.recordings.text.cells import DecimalMark
from edge.recordings.text.lines import all_lines
from firmware_bridge.errors import InputError

Spellings = Mapping[str, Sequence[str]]
"""For each column, its accepted names (normalized by `cells.key`), in order of preference."""

_HEADER_WITHIN_LINES = 50
_SECONDS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0) | {"ms": 1e-3, "min": 60.0, "h": 3600.0}
_WITH_UNIT = re.compile(rf"(.*?\d)\s*({'|'.join(_SECONDS)})", re.IGNORECASE)
_ELAPSED = re.compile(r"(?:(\d{1,3}):)?(\d{1,2}):([0-5]\d(?:[.,]\d+)?)")


@dataclass(frozen=True)
class TableHeader:
    line_index: int
    delimiter: str
    names: Sequence[str]
    columns: Mapping[str, int]


@dataclass(frozen=True)
class TableRow:
    path: Path
    line: int
    cells: Mapping[str, str]
    units: Mapping[str, str]
    decimal_mark: DecimalMark
    by_name: Mapping[str, str]
    """Every cell of the row, under its column's name as written."""

    def text(self, column: str) -> str:
        cell = self.cells.get(column, "")
        return "" if cell.lower() in ("n/a", "#n/a") else cell

    def seconds(self, column: str) -> float | None:
        """Parse `[h:]mm:ss`, or a number in the cell's unit or else the column's. None if it is empty."""
        cell, unit = self.cells.get(column, ""), self.units.get(column, "").lower()
        if elapsed := _ELAPSED.fullmatch(cell):
            return int(elapsed[1] or 0) * 3600 + int(elapsed[2]) * 60 + cells.number(elapsed[3])
        if with_unit := _WITH_UNIT.fullmatch(cell):
            cell, unit = with_unit[1], with_unit[2].lower()
        if unit not in _SECONDS and not cells.is_missing(unit) and ":" not in unit:
            raise self.error(f"the {column} is in {unit!r}. Give it in seconds")
        if cell.lower() in ("", "-", "n/a", "na", "nan", "#n/a", "null", "none"):
            return None
        try:
            value = cells.number(cell, self.decimal_mark) * _SECONDS.get(unit, 1.0)
        except ValueError as error:
            raise self.error(f"as the {column}, {error}") from error
        if not math.isfinite(value):
            raise self.error(f"the {column} is {cell!r}. Give it in seconds")
        return value

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}.")


def find_header(lines: Sequence[str], spellings: Spellings) -> TableHeader | None:
    """Find the line that names the most of these columns, and its delimiter."""
    best = None
    for index, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in ("\t", ";", ",", "|", cells.WHITESPACE) if re.search("[A-Za-z]{3}", line) else ():
            names = cells.split(line, delimiter)
            keys = [cells.key(name) for name in names]
            found = {c: [keys.index(key) for key in known if key in keys] for c, known in spellings.items()}
            columns = {column: places[0] for column, places in found.items() if places}
            if len(columns) > (len(best.columns) if best else 0):
                best = TableHeader(index, delimiter, names, columns)
    return best


def read_table_rows(path: Path, spellings: Spellings, *, required: Sequence[str]) -> list[TableRow]:
    lines = all_lines(path)
    header = find_header(lines, spellings)
    missing = [column for column in required if header is None or column not in header.columns]
    if header is None or missing:
        raise InputError(
            f"{path} has no column named {' or '.join(missing)}. Its header must name: {', '.join(required)}."
        )
    units = {column: cells.bracketed(header.names[place]) for column, place in header.columns.items()}
    rows: list[tuple[int, dict[str, str], dict[str, str]]] = []
    for line, row in _rows(path, lines, header):
        if any(row[len(header.names) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells, where the header has {len(header.names)}. "
                "Put quotes around a cell that holds the delimiter."
            )
        named = {column: row[place] if place < len(row) else "" for column, place in header.columns.items()}
        bare = {column: cell.strip("()[] ").lower() for column, cell in named.items()}
        if not rows and all(cell in _SECONDS or cells.is_missing(cell) for cell in bare.values()):
            units |= {column: cell for column, cell in bare.items() if cell in _SECONDS}
        elif row != list(header.names) and row[0].lower() not in ("total", "sum"):
            rows.append((line, named, dict(zip(header.names, row, strict=False))))
    mark = cells.decimal_mark((cell for _, named, _ in rows for cell in named.values()), header.delimiter)
    return [TableRow(path, line, named, units, mark, by_name) for line, named, by_name in rows]


def _rows(path: Path, lines: Sequence[str], header: TableHeader) -> list[tuple[int, list[str]]]:
    first = header.line_index + 1
    body = ["" if cells.is_comment(line) else line for line in lines[first:]]
    if header.delimiter == cells.WHITESPACE:
        return [(number, line.split()) for number, line in enumerate(body, first + 1) if line.strip()]
    reader = csv.reader((f"{line}\n" for line in body), delimiter=header.delimiter, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            # An unclosed quote would merge the rows below it into one cell, and lose their labels.
            if any(header.delimiter in cell.partition("\n")[2] for cell in row):
                raise csv.Error("a quote is not closed")
            rows.append((first + reader.line_num, [" ".join(cells.tidy(cell).split()) for cell in row]))
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else first + 1
        raise InputError(f"{path}, line {line}: {error}. Correct it.") from error
    return [(line, row) for line, row in rows if any(row)]
