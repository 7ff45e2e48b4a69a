"""Finds the table in a text file: samples by their numbers, or labels by their columns' names."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from edge.recordings.recording import MAX_CHANNELS
from edge.recordings.text import cells
from edge.recordings.text.cells import DecimalMark, all_lines, first_lines
from edge.support.files import open_regular
from firmware_bridge.channels import parse_label, uv_per_unit
from firmware_bridge.errors import InputError

_HEAD_LINES = 400
_HEAD_CHARACTERS = 100_000
_DELIMITERS = ("\t", ";", "|", cells.WHITESPACE, ",")
# The older OpenBCI GUI, in a language with decimal commas.
_COMMA_AND_SPACE = re.compile(r"\d+(, -?\d+,\d+){4}")

Spellings = Mapping[str, Sequence[str]]
"""For each column, its accepted names (normalized by `cells.key`), in order of preference."""

_HEADER_WITHIN_LINES = 50
_SECONDS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0) | {"ms": 1e-3, "min": 60.0, "h": 3600.0}
_WITH_UNIT = re.compile(rf"(.*?\d)\s*({'|'.join(_SECONDS)})", re.IGNORECASE)
_ELAPSED = re.compile(r"(?:(\d{1,3}):)?(\d{1,2}):([0-5]\d(?:[.,]\d+)?)")

_START_BYTES = 512
_MOST_CONTROL_BYTES_IN_TEXT = 8


@dataclass(frozen=True)
class Table:
    path: Path
    delimiter: str
    decimal_mark: DecimalMark
    preamble: tuple[str, ...]
    """The lines above the first row of numbers."""
    names: tuple[str, ...]
    """One for each column, all empty if the table has no header."""
    units: tuple[str, ...]
    """From a row of units below the names."""
    head: tuple[tuple[str, ...], ...]
    """The first rows, padded to the table's width."""

    @property
    def keys(self) -> list[str]:
        return [cells.key(name) for name in self.names]

    def holds_text(self, column: int) -> bool:
        filled = [row[column] for row in self.head if not cells.is_missing(row[column])]
        return sum(map(cells.is_number, filled)) < len(filled) / 2

    def typical(self, column: int) -> float:
        """The median of the column's first numbers, or NaN."""
        values = sorted(cells.number(row[column]) for row in self.head[:25] if cells.is_number(row[column]))
        return values[len(values) // 2] if values else math.nan


def find_table(path: Path, lines: list[str]) -> Table | None:
    """Find the table in `lines`, which are the file's first lines. None if they hold no row of numbers."""
    typical_length = max(1, sum(map(len, lines)) // max(1, len(lines)))
    lines = lines[: min(_HEAD_LINES, max(20, _HEAD_CHARACTERS // typical_length))]
    body = [line for line in lines if re.search(r"\d|(?i:nan)", line) and not cells.is_comment(line)]
    if not body:
        return None
    delimiter = _delimiter(body[-12:], _is_value)
    if delimiter == "," and any(map(_is_one_electrode, lines)) and " " not in body[-1].strip():
        delimiter = ";"  # There is one column, and its commas are decimal marks.
    rows = [cells.split(line, delimiter) for line in lines]
    late = [cells.split(line, delimiter) for line in body[len(body) // 2 :][-30:]]
    width = max(Counter(map(len, late)).items(), key=lambda item: (item[1], item[0]))[0]
    if width > MAX_CHANNELS:
        raise InputError(
            f"{path} has {width} columns (limit: {MAX_CHANNELS}). "
            "A table needs a row for each sample and a column for each channel."
        )
    numeric = [c for c in range(width) if any(c < len(row) and _is_value(row[c]) for row in late)]
    first = _first_row(lines, rows, numeric)
    if first is None:
        return None
    names, units = _header(lines[:first], delimiter, numeric)
    if not names and _counts_columns(rows[first]):
        names, first = [name and f"ch{int(name) + 1}" for name in rows[first]], first + 1
    if names and len(rows[first]) == len(names) + 1 and rows[first][0] == "1" and '"' in lines[first][:1]:
        names = ["", *names]  # R writes quoted row numbers in a column that has no header
    if names and not any(any(row[len(names) :]) for row in late):
        width = max(width, len(names))  # a separator at the end of each row adds no column
    elif names:
        width = len(names)  # rows with more cells than the header will be refused
    below = zip(lines[first:], rows[first:], strict=True)
    head = tuple(_padded(row, width) for line, row in below if any(row) and not cells.is_comment(line))
    mark = cells.decimal_mark((cell for row in head for cell in row), delimiter)
    return Table(
        path, delimiter, mark, tuple(lines[:first]), _padded(names, width), _padded(units, width), head
    )


def _delimiter(lines: Sequence[str], is_expected: Callable[[str], bool]) -> str:
    """The delimiter that splits the lines into the most cells of the expected kind: numbers, or names."""
    if any(_COMMA_AND_SPACE.match(line) for line in lines):
        return ", "
    present = [mark for mark in _DELIMITERS if any(mark in line.strip(" ") for line in lines)]
    if len(present) > 1 and cells.WHITESPACE in present and not _only_spaces_between(lines[-1]):
        present.remove(cells.WHITESPACE)  # those spaces are within dates or texts

    def expected_cells(mark: str) -> int:
        return sum(is_expected(cell) for line in lines for cell in cells.split(line, mark))

    return max(present, key=expected_cells, default=";")


def _only_spaces_between(line: str) -> bool:
    return "\t" not in line and all(map(_is_value, line.split()))


def _first_row(lines: list[str], rows: list[list[str]], numeric: list[int]) -> int | None:
    """The row below the last row of names, or else the first that is mostly numbers."""
    below_names = None
    for index, (line, row) in enumerate(zip(lines, rows, strict=True)):
        if cells.is_comment(line) or _is_units(row):
            continue
        filled = [row[column] for column in numeric if column < len(row) and row[column]]
        values = sum(map(_is_value, filled))
        if len(filled) - values > len(numeric) / 2 or (not values and _names_electrodes(row)):
            below_names = index + 1
        elif below_names is None and values > len(numeric) / 2:
            while index and _is_sparse_row(rows[index - 1], len(row)):
                index -= 1
            return index
        elif below_names is not None and values > len(filled) / 2:
            between = range(below_names, index)
            return max((i + 1 for i in between if _is_units(rows[i])), default=below_names)
    return None


def _header(above: list[str], delimiter: str, numeric: list[int]) -> tuple[list[str], list[str]]:
    units: list[str] = []
    for line in reversed(above):
        row = cells.split(line.lstrip("#% "), delimiter)
        if not any(row):
            continue
        if not units and _is_units(row):
            units = [cell.strip("()[] ") for cell in row]
        elif _names_electrodes(row) and not cells.is_comment(line):
            return row, units
        elif sum(column < len(row) and row[column] != "" for column in numeric) > len(numeric) / 2:
            is_remark = cells.is_comment(line) and re.search("[:=]", line)
            if not is_remark:
                return row, units
    return [], units


def _is_value(cell: str) -> bool:
    return cell != "" and (cells.is_number(cell) or cells.is_missing(cell))


def _is_sparse_row(row: list[str], width: int) -> bool:
    return (
        len(row) == width and any(row) and not _is_units(row) and all(_is_value(cell) for cell in row if cell)
    )


def _is_one_electrode(line: str) -> bool:
    return "," not in line and not line[:1].isdigit() and parse_label(line) is not None


def _names_electrodes(row: list[str]) -> bool:
    return sum(cell[:1].isalpha() and parse_label(cell) is not None for cell in row) >= 2


def _is_units(row: list[str]) -> bool:
    filled = [cell.strip("()[] ") for cell in row if cell]
    return any(cell != "n/a" for cell in filled) and all(
        uv_per_unit(cell) or cell.lower() in ("-", "s", "sec", "ms", "g", "%", "bpm", "n/a")
        for cell in filled
    )


def _counts_columns(row: list[str]) -> bool:
    """pandas names the columns of a bare array 0, 1, 2 and so on."""
    names = row[1:] if row[0] == "" else row
    return len(names) > 2 and names == [str(place) for place in range(len(names))]


def _padded(row: list[str], width: int) -> tuple[str, ...]:
    return (*row[:width], *[""] * (width - len(row)))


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
    best, every = None, {key for known in spellings.values() for key in known}
    for index, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        if not re.search("[A-Za-z]{3}", line):
            continue
        delimiter = _delimiter([line], lambda cell: cells.key(cell) in every)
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
    below = header.line_index + 1
    for line, text in cells.rows_of(path, lines[below:], below + 1, header.delimiter):
        row = [" ".join(cell.split()) for cell in cells.split(text, header.delimiter)]
        if not any(row):
            continue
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


class FileProbe:
    """The lines and the table are parsed only if a format asks for them, and then only once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.suffix = path.suffix.lower()
        with open_regular(path) as file:
            self.start = file.read(_START_BYTES)

    def refuse_pointer(self) -> None:
        if self.start.startswith((b"version https://git-lfs", b"/annex/objects")):
            raise InputError(
                f"{self.path} only points to its data. Fetch them with git lfs pull or git annex get."
            )

    @property
    def is_text(self) -> bool:
        # Zero bytes do not count as control bytes, because UTF-16 text is full of them.
        return sum(0 < byte < 8 or 13 < byte < 26 for byte in self.start) <= _MOST_CONTROL_BYTES_IN_TEXT

    @cached_property
    def lines(self) -> list[str]:
        """The first lines, or none if the file is binary."""
        return first_lines(self.path) if self.is_text else []

    @cached_property
    def table(self) -> Table | None:
        """The table of numbers that begins in those lines, if there is one."""
        return find_table(self.path, self.lines)
