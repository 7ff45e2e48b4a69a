"""Reads chosen columns of a table as numbers, and finds the rate and the gaps from its times or its counter.

NumPy parses the tidy pieces of a file, and a slower, tolerant parser takes the rest.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from edge.recordings.text import cells
from edge.recordings.text.cells import START, DecimalMark, FilePosition, pieces
from edge.recordings.text.table import Table
from firmware_bridge.errors import InputError

_COMMON_RATES_HZ = (100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 1000, 1024, 2000, 2048)
_COUNTER_WRAP = 256
_WINDOW_S = 2.0

_SHORTEST_GAP_ROWS = 3
_TOTAL = re.compile(r'^"?(total|sum|mean|average)\b', re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class RowTiming:
    """The sampling rate and the jitter, measured on the first rows of a time column."""

    rate_hz: float
    jitter_s: float


def seconds_per_epoch_unit(typical: float) -> float | None:
    """The unit, in seconds, that makes a number a Unix time from 2001 to 2096. None if there is none."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 <= typical * unit < 4e9), None)


def measure_timing(times_s: NDArray[np.float64]) -> RowTiming | None:
    """Measure the rate and the jitter. None if the times do not advance."""
    steps = np.diff(np.where(np.abs(times_s) < 1e19, times_s, np.nan))
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return None
    usual = float(np.median(steps))
    if usual > 1e-9 and steps.min() > 0.6 * usual:
        regular = steps[steps < 1.6 * usual]
        rate_hz = 1 / float(regular.mean())
        # Round the rate to a whole number if that keeps every row within half a sample of its time.
        whole = abs(round(rate_hz) / rate_hz - 1) * regular.size < 0.5
        rate_hz = float(round(rate_hz)) if whole else float(f"{rate_hz:.7g}")
    else:
        # Arrival times come in bursts, and rounded times repeat, so measure the rate over long spans.
        moves = np.flatnonzero(steps > 0)
        if moves.size < 2:
            return None
        elapsed, lag = np.cumsum(steps)[moves], max(1, min(256, moves.size // 4))
        period_s = float(np.median((elapsed[lag:] - elapsed[:-lag]) / (moves[lag:] - moves[:-lag])))
        if period_s <= 1e-9:
            return None
        nearest = min(_COMMON_RATES_HZ, key=lambda rate: abs(rate * period_s - 1))
        rate_hz = float(nearest) if abs(nearest * period_s - 1) < 0.012 else float(f"{1 / period_s:.4g}")
    return RowTiming(rate_hz, float(np.percentile(np.abs(steps - 1 / rate_hz), 95, method="lower")))


class CounterGaps:
    """Counts the samples that a Cyton's counter skips. With a Daisy, the counter steps by two."""

    def __init__(self) -> None:
        self._last = np.nan
        self._step: int | None = None

    @property
    def wrap_samples(self) -> int:
        """The counter wraps, so it cannot detect a loss of this many samples. 1 if there is no counter."""
        return _COUNTER_WRAP // self._step if self._step else 1

    def lost_before(self, counter: NDArray[np.float64]) -> NDArray[np.int64]:
        counter = np.where((counter >= 0) & (counter < _COUNTER_WRAP), counter, np.nan)
        steps = np.diff(counter, prepend=self._last) % _COUNTER_WRAP
        self._last = counter[-1]
        if self._step is None:
            self._step = next((step for step in (1, 2) if np.mean(steps == step) > 0.6), 0)
        if not self._step:
            return np.zeros(len(counter), dtype=np.int64)
        return np.maximum(np.nan_to_num(steps) // self._step - 1, 0).astype(np.int64)


class TimestampGaps:
    """Finds gaps: places where the timestamps jump ahead of the sample count and stay ahead.

    A late burst that catches up is not a gap, so each jump is judged on the two seconds either side of it.
    """

    def __init__(self, rate_hz: float, *, jitter_s: float) -> None:
        self.gaps: dict[int, int] = {}
        """Samples lost before each row."""
        self.goes_back = False
        self._rate_hz = rate_hz
        self._tolerance = max(0.6, 2 * jitter_s * rate_hz)
        self._window = max(1, round(_WINDOW_S * rate_hz))
        self._delays = np.empty(0)  # how late each row is after the one before, in samples
        self._first_row = 0
        self._judged = 1
        self._last_s = np.nan

    def feed(self, times_s: NDArray[np.float64], counted: NDArray[np.int64]) -> None:
        """`counted` has, for each row, the lost samples that the board's counter has already shown."""
        times_s = np.where(np.abs(times_s) < 1e12, times_s, np.nan)
        delays = np.nan_to_num(np.diff(times_s, prepend=self._last_s) * self._rate_hz - 1 - counted)
        self._last_s = times_s[-1]
        back = np.flatnonzero(delays + counted < -self._rate_hz - 1)
        self.goes_back |= back.size > 0
        # A forward jump just after a backward one may be the end of one bad timestamp, and not a gap.
        delays[back] = delays[np.minimum(back + 1, len(delays) - 1)] = 0
        self._delays = np.concatenate([self._delays, delays])
        self._judge(len(self._delays) - self._window)

    def finish(self) -> None:
        self._judge(len(self._delays))

    def _judge(self, stop: int) -> None:
        if stop <= self._judged:
            return
        delays, window = self._delays, self._window
        for row in np.flatnonzero(delays[self._judged : stop] > self._tolerance) + self._judged:
            before, after = delays[max(0, row - window) : row], delays[row : row + window]
            behind = np.cumsum(before)
            lost = behind[-1] + np.cumsum(after).min() - behind.min()
            unsure = self._tolerance > 1 and min(len(before), len(after)) < window
            if lost > max(self._tolerance, self._rate_hz + 1 if unsure else 0):
                self.gaps[self._first_row + int(row)] = round(lost)
                delays[row] -= lost
        dropped = max(0, stop - window)
        self._delays, self._judged = delays[dropped:], stop - dropped
        self._first_row += dropped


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
        for line_number, line in cells.rows_of(table.path, lines, first_line, table.delimiter):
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
