"""BrainVision's data file in its four layouts: binary or text, and multiplexed or vectorized."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.recordings.brainvision.header import AsciiFormat, BinaryFormat, Header
from edge.recordings.text import cells
from edge.recordings.text.lines import encoding_of, pieces
from firmware_bridge.errors import InputError

_MAX_READ_BYTES = 8 << 20
_CHARACTERS_A_READ = 1 << 16


class DataFile(ABC):
    samples: int
    """The number of whole samples in the file."""

    @abstractmethod
    def read(self, indices: Sequence[int], size: int) -> Iterator[NDArray[Any]]:
        """The numbers as stored, in pieces of shape (channels, samples). `size` is a hint."""


def open_data(path: Path, header: Header) -> DataFile:
    if isinstance(header.number_format, BinaryFormat):
        return _Binary(path, header, header.number_format)
    return (_TextLines if header.vectorized else _TextColumns)(path, header, header.number_format)


class _Binary(DataFile):
    def __init__(self, path: Path, header: Header, form: BinaryFormat) -> None:
        self._path, self._form, self._vectorized = path, form, header.vectorized
        self._channels = header.stored_channels
        size_bytes = path.stat().st_size - form.offset_bytes - form.trailer_bytes
        if header.vectorized:
            size_bytes -= self._channels * form.channel_offset_bytes
        self.samples, extra = divmod(max(0, size_bytes), self._channels * form.dtype.itemsize)
        if header.vectorized:
            # Each channel's place follows from the length, so a wrong one would mix the channels up.
            if header.claimed_samples > self.samples or (extra and not header.claimed_samples):
                raise InputError(f"{path} is cut short, so its last channels are lost. Copy it again.")
            self.samples = header.claimed_samples or self.samples

    def read(self, indices: Sequence[int], size: int) -> Iterator[NDArray[Any]]:
        width, gap = self._form.dtype.itemsize, self._form.channel_offset_bytes
        size = max(1, min(size, _MAX_READ_BYTES // (width * self._channels)))
        for first in range(0, self.samples, size):
            count = min(size, self.samples - first)
            if self._vectorized:
                starts = (index * (gap + self.samples * width) + gap for index in indices)
                yield np.array([self._numbers(start + first * width, count) for start in starts])
            else:
                rows = self._numbers(first * self._channels * width, count * self._channels)
                yield rows.reshape(count, -1).T[list(indices)]

    def _numbers(self, at_bytes: int, count: int) -> NDArray[Any]:
        values = np.fromfile(self._path, self._form.dtype, count, offset=self._form.offset_bytes + at_bytes)
        if len(values) < count:
            raise _grew_shorter(self._path)
        return values


class _Text(DataFile):
    def __init__(self, path: Path, header: Header, form: AsciiFormat) -> None:
        self._path, self._form, self._channels = path, form, header.stored_channels
        self._separators = ";" if form.decimal_symbol == "," else ";,"
        self.samples = self._survey()

    @abstractmethod
    def _survey(self) -> int:
        """Check every number, and count the samples."""

    def _cells(self, text: str) -> list[str]:
        for separator in self._separators:
            text = text.replace(separator, " ")
        return text.replace(",", ".").replace('"', " ").split()

    def _numbers(self, row: Sequence[str], line: int) -> NDArray[np.float64]:
        try:
            return np.array(row, dtype=np.float64)
        except ValueError:
            pass
        try:
            return np.array([cells.number(cells.tidy(cell)) for cell in row])
        except ValueError as error:
            raise InputError(f"{self._path}, line {line}: {error}, or the header's SkipLines.") from error


class _TextColumns(_Text):
    """A line for each sample."""

    def read(self, indices: Sequence[int], size: int) -> Iterator[NDArray[Any]]:
        left = self.samples  # the file may have grown since
        for rows in self._rows():
            yield rows[:left].T[list(indices)]
            left -= len(rows)
            if left <= 0:
                return
        raise _grew_shorter(self._path)

    def _survey(self) -> int:
        return sum(map(len, self._rows()))

    def _rows(self) -> Iterator[NDArray[np.float64]]:
        short = None
        for place, lines in pieces(self._path):
            rows = []
            for line, text in enumerate(lines, place.line):
                row = self._cells(text)[self._form.skip_columns :]
                if line <= self._form.skip_lines or not row:
                    continue
                if short:  # only the last line may be cut short
                    raise short
                if len(row) == self._channels:
                    rows.append(self._numbers(row, line))
                    continue
                short = InputError(
                    f"{self._path}, line {line}: {len(row)} numbers for {self._channels} channels. "
                    "Correct it, or the header's DecimalSymbol or SkipColumns."
                )
                if len(row) > self._channels:
                    raise short
            if rows:
                yield np.array(rows)


class _TextLines(_Text):
    """A line for each channel. A line can take hundreds of megabytes, so it is read in parts."""

    def read(self, indices: Sequence[int], size: int) -> Iterator[NDArray[Any]]:
        parts = [self._line(*self._starts[index]) for index in indices]
        held = [np.empty(0)] * len(indices)
        left = self.samples
        while left:
            for row, more in enumerate(parts):
                while not len(held[row]):
                    if (part := next(more, None)) is None:
                        raise _grew_shorter(self._path)
                    held[row] = part[0]
            count = min(left, *map(len, held))
            yield np.array([values[:count] for values in held])
            held, left = [values[count:] for values in held], left - count

    def _survey(self) -> int:
        self._encoding = encoding_of(self._path)
        with self._path.open(encoding=self._encoding, errors="replace") as file:
            skipped = 0
            while skipped < self._form.skip_lines and (text := file.readline(_CHARACTERS_A_READ)):
                skipped += text.endswith("\n")
            position, line = file.tell(), skipped + 1
        self._starts: list[tuple[int, int]] = []
        lengths = set()
        while len(self._starts) < self._channels:
            start, length = position, 0
            for values, end in self._line(start, line):
                length, position = length + len(values), end
            if position == start:
                break
            if length:
                self._starts.append((start, line))
                lengths.add(length)
            line += 1
        if len(self._starts) < self._channels or len(lengths) > 1:
            raise InputError(
                f"{self._path} does not have {self._channels} lines of equal length. Copy or export it again."
            )
        return lengths.pop()

    def _line(self, position: int, line: int) -> Iterator[tuple[NDArray[np.float64], int]]:
        """The line's numbers in parts, each with the position after it."""
        rest, unskipped, named = "", self._form.skip_columns, self._form.skip_columns > 0
        while True:
            # Opened anew each time, because there may be more channels than file handles.
            with self._path.open(encoding=self._encoding, errors="replace") as file:
                file.seek(position)
                text = file.readline(_CHARACTERS_A_READ)
                position = file.tell()
            ended = len(text) < _CHARACTERS_A_READ or text.endswith("\n")
            row = self._cells(rest + text)
            cut = not ended and row and self._cells(text[-1])
            rest = row.pop() if cut else ""
            if len(rest) > _CHARACTERS_A_READ:
                raise InputError(f"{self._path}, line {line}: no numbers. Check the header's DataFormat.")
            row, unskipped = row[unskipped:], max(0, unskipped - len(row))
            if named and row:  # a channel's name may have spaces in it
                row, named = list(dropwhile(_is_word, row)), False
            yield self._numbers(row, line), position
            if ended:
                return


def _is_word(cell: str) -> bool:
    return cell[0].isalpha() and not cells.is_missing(cell)


def _grew_shorter(path: Path) -> InputError:
    return InputError(f"{path} grew shorter while it was being read. Try again when nothing writes to it.")
