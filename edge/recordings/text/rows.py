"""Reads chosen columns of a table as numbers, with NumPy's parser or, for untidy pieces, a tolerant one."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from edge.recordings.text import cells
from edge.recordings.text.cells import DecimalMark
from edge.recordings.text.lines import START, FilePosition, pieces
from edge.recordings.text.table import Table
from edge.recordings.text.timing import RowTiming, measure_timing, seconds_per_epoch_unit
from firmware_bridge.errors import InputError

_SHORTEST_GAP_ROWS = 3
_TOTAL = re.compile(r'^"?(total|sum|mean|average)\b', re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Rows:
    values: NDArray[np.float64]
    """Shape (rows, channels), as stored."""
    times_s: NDArray[np.float64] | None = None
    counter: NDArray[np.float64] | None = None
    markers: NDArray[np.float64] | None = None
    """Shape (rows, columns), encoded by the layout's `TextCodes`."""


class TextCodes:
    """Gives each distinct text in a column a number, so that it fits in a float array. 0 means empty."""

    def __init__(self) -> None:
        self.texts = [""]
        self._codes: dict[str, int] = {}
        self._by_cell: dict[str, int] = {}

    def __call__(self, cell: str) -> float:
        if cell not in self._by_cell:
            text = cells.tidy(cell)
            if text[-1:] == "0" and text.rstrip("0")[-1:] in (".", ",") and cells.is_number(text):
                text = text.rstrip("0")[:-1]
            if not cells.is_missing(text) and text not in self._codes:
                self._codes[text] = len(self.texts)
                self.texts.append(text)
            self._by_cell[cell] = self._codes.get(text, 0)
        return self._by_cell[cell]


@dataclass(frozen=True)
class RowReader:
    table: Table
    columns: Sequence[int]
    converters: Mapping[int, Callable[[str], float]] = field(default_factory=dict)
    """Parsers for the columns that do not hold plain numbers."""
    ragged: bool = False
    """Whether the program that writes such files adds cells to some rows."""
    keyed: bool = False
    """Whether each row has a time or a count, so that a row of empty cells cannot be a sample."""

    def read(
        self, warnings: set[str], start: FilePosition = START
    ) -> Iterator[tuple[FilePosition, NDArray[np.float64]]]:
        """Pieces of shape (rows, columns). Adds to `warnings` what it had to repair."""
        repairs = _Repairs(warnings)
        for place, lines in pieces(self.table.path, start):
            above = max(0, len(self.table.preamble) + 1 - place.line)
            lines = lines[above:]
            values = None if repairs.pending else self._parse_clean(lines)
            if values is None:
                values = self._parse(lines, place.line + above, repairs)
            if len(values):
                repairs.begun = True
                values[np.isinf(values)] = np.nan
                yield place, values
        if repairs.short_row is not None:
            warnings.add("The last row is cut short, and is left out.")

    def _parse_clean(self, lines: list[str]) -> NDArray[np.float64] | None:
        table, text = self.table, "\n".join(lines)
        spaced = table.delimiter == cells.WHITESPACE
        if not text.strip() or len(table.delimiter) > 1 or "%" in text or "#" in text:
            return None
        found = len(text.split()) - len(lines) if spaced else text.count(table.delimiter)
        if not self.ragged and found != (len(table.names) - 1) * len(lines):
            return None
        if self.converters and _TOTAL.search(text):  # a converter would not reject a row of totals
            return None
        if table.decimal_mark is DecimalMark.COMMA:
            if "." in text or table.delimiter == ",":
                return None
            lines = text.replace(",", ".").split("\n")
        converters: dict[int | str, Callable[[str], float]] = dict(self.converters.items())
        with suppress(ValueError):
            values = np.loadtxt(
                lines,
                delimiter=None if spaced else table.delimiter,
                usecols=self.columns,
                converters=converters or None,
                encoding=None,  # NumPy 1 would hand the converters bytes
                comments=None,
                quotechar='"',
                ndmin=2,
            )
            if len(values) == len(lines):  # there are fewer if a quote is not closed
                return values
        return None

    def _parse(self, lines: list[str], first_line: int, repairs: "_Repairs") -> NDArray[np.float64]:
        table, rows = self.table, []
        width, needed = len(table.names), max(self.columns) + 1
        for line_number, line in self._joined(lines, first_line):
            if not line.strip(" \r") or cells.is_comment(line):
                continue
            row = cells.split(line, table.delimiter)
            if not any(row):
                repairs.empty_rows += repairs.begun and not self.keyed
                continue
            if tuple(row) == table.names:
                continue
            if _TOTAL.match(line):
                repairs.warnings.add(f"The row {row[0]!r} is left out.")
                continue
            rows += repairs.release(len(self.columns))
            repairs.begun = True
            if any(row[width:]) and not self.ragged:
                raise InputError(
                    f"{table.path}, line {line_number}: {len(row)} cells, where the table has {width}. "
                    "Correct it. With decimal commas, separate the cells by semicolons."
                )
            if len(row) < needed:
                # Its last cell may have been cut too.
                repairs.short_row = self._numbers([*row[:-1], *[""] * needed], line_number)
            else:
                rows.append(self._numbers(row, line_number))
        return np.array(rows, dtype=np.float64).reshape(-1, len(self.columns))

    def _joined(self, lines: list[str], first_line: int) -> Iterator[tuple[int, str]]:
        """Numbered lines, where a line break between quotes is a space."""
        numbered = enumerate(lines, first_line)
        opens_quote = re.compile(f'(^|{re.escape(self.table.delimiter)}) *"[^"]*$')
        for line_number, line in numbered:
            while line.count('"') % 2 and opens_quote.search(line):
                _, more = next(numbered, (0, None))
                if more is None or self.table.delimiter in more.partition('"')[0].replace(" ", ""):
                    raise InputError(
                        f"{self.table.path}, line {line_number}: a quote is not closed. Correct it."
                    )
                line += f" {more}"
            yield line_number, line

    def _numbers(self, row: list[str], line_number: int) -> list[float]:
        mark, converters = self.table.decimal_mark, self.converters
        try:
            return [
                converters[c](row[c]) if c in converters else cells.number(row[c], mark) for c in self.columns
            ]
        except ValueError as error:
            raise InputError(f"{self.table.path}, line {line_number}: {error}.") from error


@dataclass
class _Repairs:
    """Holds back empty and short rows. They are gaps if more samples follow, and are dropped otherwise."""

    warnings: set[str]
    begun: bool = False
    empty_rows: int = 0
    short_row: list[float] | None = None

    @property
    def pending(self) -> bool:
        return self.empty_rows > 0 or self.short_row is not None

    def release(self, width: int) -> list[list[float]]:
        rows = []
        if self.short_row is not None:
            self.warnings.add("Some rows are cut short. What they lack is read as a gap.")
            rows.append(self.short_row)
        if self.empty_rows >= _SHORTEST_GAP_ROWS:
            self.warnings.add("Runs of rows with only empty cells are read as gaps.")
            rows += [[math.nan] * width] * self.empty_rows
        elif self.empty_rows:
            self.warnings.add("One or two rows with only empty cells are taken as blank rows, not as gaps.")
        self.empty_rows, self.short_row = 0, None
        return rows


@dataclass(frozen=True)
class Columns:
    """Which columns of a table hold the channels, the time, the sample counter and the markers."""

    table: Table
    channels: Sequence[int]
    time: int | None = None
    time_unit_s: float = 1.0
    counter: int | None = None
    markers: Sequence[int] = ()
    ragged: bool = False
    has_remark_rows: bool = False
    """Whether a row without channel values is a comment, and not a missing sample."""
    codes: TextCodes = field(default_factory=TextCodes)

    def rows(self, warnings: set[str]) -> Iterator[Rows]:
        keys = [column for column in (self.time, self.counter) if column is not None]
        converters = dict.fromkeys(self.markers, self.codes.__call__)
        if self.time is not None and self.table.holds_text(self.time):
            converters[self.time] = lambda cell: cells.clock_s(cells.tidy(cell))
        order = [*self.channels, *keys, *self.markers]
        reader = RowReader(self.table, order, converters, ragged=self.ragged, keyed=bool(keys))
        for _, values in reader.read(warnings):
            if self.has_remark_rows:
                values = values[~np.isnan(values[:, : len(self.channels)]).all(axis=1)]
            if self.time is not None and seconds_per_epoch_unit(self.table.typical(self.time)):
                times = values[:, order.index(self.time)]
                times[times == 0] = np.nan  # 0 means that the row has no timestamp
            if len(values):
                yield Rows(
                    values[:, : len(self.channels)],
                    None if self.time is None else values[:, order.index(self.time)] * self.time_unit_s,
                    None if self.counter is None else values[:, order.index(self.counter)],
                    values[:, -len(self.markers) :] if self.markers else None,
                )

    def timing(self) -> RowTiming | None:
        for rows in self.rows(set()) if self.time is not None else ():
            return None if rows.times_s is None else measure_timing(rows.times_s)
        return None
