"""BrainVision: a header (`.vhdr`), the samples (`.eeg` or `.dat`) and markers (`.vmrk`).

The header and the markers are sections of `key=value` lines. The samples are binary or text, and multiplexed
or vectorized.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import dropwhile
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.recordings.bids import with_sidecar_units
from edge.recordings.recording import (
    MAX_CHANNELS,
    MAX_RATE_HZ,
    UNKNOWN_UNITS,
    Annotation,
    Channel,
    ReadOptions,
    Recording,
    beside,
    local_time,
)
from edge.recordings.text import cells
from edge.recordings.text.cells import all_lines, encoding_of, pieces
from edge.recordings.text.table import FileProbe
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples

_DTYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4", "IEEE_FLOAT_64": "f8"}
_MOST_BYTES = 1 << 50
_NEW_SEGMENT = "new segment"
_PLAIN_TYPES = ("", "comment", "stimulus", "response")

_MAX_READ_BYTES = 8 << 20
_CHARACTERS_A_READ = 1 << 16

HEADER_SUFFIXES = (".vhdr", ".ahdr")
DATA_SUFFIXES = (".eeg", ".dat", ".seg", ".avg")
MARKER_SUFFIXES = (".vmrk", ".amrk")


@dataclass(frozen=True)
class ChannelHeader:
    name: str
    reference: str
    resolution: float
    """The size of one count, in `unit`."""
    unit: str
    """Empty if the header gives none."""


@dataclass(frozen=True)
class BinaryFormat:
    dtype: np.dtype[np.generic]
    offset_bytes: int
    trailer_bytes: int
    channel_offset_bytes: int
    """What comes before each channel of a vectorized file."""


@dataclass(frozen=True)
class AsciiFormat:
    decimal_symbol: str
    skip_lines: int
    skip_columns: int


@dataclass(frozen=True)
class Header:
    data_file: str
    marker_file: str
    rate_hz: float
    channels: tuple[ChannelHeader, ...]
    stored_channels: int
    """The number of channels in the data file. A V-Amp stores one more than it lists."""
    vectorized: bool
    """Whether each channel is stored whole, one after the other. Otherwise the samples are interleaved."""
    claimed_samples: int
    """0 if the header does not say."""
    number_format: BinaryFormat | AsciiFormat


@dataclass(frozen=True)
class Markers:
    annotations: tuple[Annotation, ...] = ()
    start_time: datetime | None = None
    joins: int = 0
    """The places where the recording was paused, or where segments were put together."""
    damaged: int = 0


def read_header(path: Path) -> Header:
    sections = {name: dict(reversed(entries)) for name, entries in _entries(path).items()}  # The first wins.
    common = sections.get("commoninfos", {})
    try:
        if not common:
            raise ValueError("it has no section [Common Infos]")
        _choice(common, "DataType", "TIMEDOMAIN")
        count = _count(common, "NumberOfChannels", 1, MAX_CHANNELS)
        entries = sections.get("channelinfos", {})
        formats = ("BINARY", "ASCII") if "binaryinfos" in sections else ("ASCII", "BINARY")
        return Header(
            data_file=_file_name(common.get("datafile", ""), path),
            marker_file=_file_name(common.get("markerfile", ""), path),
            rate_hz=_rate_hz(common),
            channels=tuple(_channel(n, entries.get(f"ch{n}", "")) for n in range(1, count + 1)),
            stored_channels=count + (path.suffix.lower() == ".ahdr"),
            vectorized=_choice(common, "DataOrientation", "MULTIPLEXED", "VECTORIZED") == "VECTORIZED",
            claimed_samples=_count(common, "DataPoints", 0, _MOST_BYTES),
            number_format=_binary_format(sections.get("binaryinfos", {}))
            if _choice(common, "DataFormat", *formats) == "BINARY"
            else _ascii_format(sections.get("asciiinfos", {})),
        )
    except ValueError as error:
        raise InputError(f"{path} is not a usable BrainVision header: {error}. Export it again.") from error


def read_markers(path: Path, rate_hz: float) -> Markers | None:
    """None if the file has no section of markers. Even a recording without markers has one."""
    if (entries := _entries(path).get("markerinfos")) is None:
        return None
    annotations, start_time, joins, damaged = [], None, 0, 0
    for _, entry in entries:
        kind, description, position, size, _, date = _fields(entry, 6)
        if not (re.fullmatch(r"\d{1,15}", position) and re.fullmatch(r"\d{0,15}", size)):
            damaged += 1
            continue
        first, samples = max(0, int(position) - 1), int(size or 0)  # positions count from 1
        if kind.lower() == _NEW_SEGMENT and not first:
            start_time = start_time or _clock(date)
            continue
        joins += kind.lower() == _NEW_SEGMENT
        plain = description and kind.lower() in _PLAIN_TYPES
        text = description if plain else "/".join(filter(None, (kind, description)))
        # A marker of one sample is a point in time. As an interval it would pass for a whole seizure.
        annotations.append(Annotation(first / rate_hz, samples / rate_hz if samples > 1 else 0.0, text))
    return Markers(tuple(sorted(annotations)), start_time, joins, damaged)


def _entries(path: Path) -> dict[str, list[tuple[str, str]]]:
    """Each section's keys and values. configparser would refuse the free text under [Comment]."""
    sections: dict[str, list[tuple[str, str]]] = {}
    entries: list[tuple[str, str]] = []
    for line in map(str.strip, all_lines(path)):
        if heading := re.fullmatch(r"\[(.*)\]", line):
            entries = sections.setdefault(cells.key(heading[1]), [])
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.replace("\xa0", " ").partition("=")
            entries.append((cells.key(key), re.sub(r'^"([^"]*)"$', r"\1", value.strip())))
    return sections


def _fields(entry: str, count: int) -> list[str]:
    fields = [field.strip().replace(r"\1", ",") for field in entry.split(",")]
    return [*fields, *[""] * count][:count]


def _choice(section: dict[str, str], key: str, *choices: str) -> str:
    """The first choice is the default."""
    value = section.get(key.lower(), "").upper() or choices[0]
    if value not in choices:
        raise ValueError(f"its {key} is {value[:40]!r}, and not {' or '.join(choices)}")
    return value


def _number(text: str) -> float:
    with suppress(ValueError):
        return cells.number(text)
    return math.nan


def _count(section: dict[str, str], key: str, lowest: int, highest: int) -> int:
    text = section.get(key.lower(), "")
    number = _number(text or "0")
    if not (number.is_integer() and lowest <= number <= highest):
        raise ValueError(f"its {key} is {text[:40]!r} (limit: {lowest} to {highest})")
    return int(number)


def _rate_hz(common: dict[str, str]) -> float:
    text = common.get("samplinginterval", "")
    interval_us = _number(text)
    if not 1e6 / MAX_RATE_HZ <= interval_us <= 1e9:
        raise ValueError(f"its SamplingInterval is {text[:40]!r} microseconds (limit: {MAX_RATE_HZ:g} Hz)")
    rate_hz = 1e6 / interval_us
    # 300 Hz has no exact interval, and is written as 3333.33.
    return float(round(rate_hz)) if abs(round(rate_hz) / rate_hz - 1) < 1e-5 else rate_hz


def _channel(number: int, entry: str) -> ChannelHeader:
    # Some programs write the resolution with a decimal comma, although commas separate the fields.
    entry = re.sub(r"^([^,]*,[^,]*,\s*-?\d+),(?=\d+([eE][+-]?\d+)?\s*(,|$))", r"\1.", entry)
    name, reference, resolution, unit = _fields(entry, 4)
    size = _number(resolution or "1")
    if not 1e-30 < abs(size) < 1e30:
        raise ValueError(f"the resolution of Ch{number} is {resolution[:40]!r}")
    return ChannelHeader(
        name or f"ch{number}", reference, size, "" if unit.lower() in UNKNOWN_UNITS else unit
    )


def _binary_format(section: dict[str, str]) -> BinaryFormat:
    if _count(section, "SegmentHeaderSize", 0, _MOST_BYTES):
        raise ValueError("its data are segments with headers of their own")
    byte_order = ">" if _choice(section, "UseBigEndianOrder", "NO", "YES") == "YES" else "<"
    return BinaryFormat(
        np.dtype(byte_order + _DTYPES[_choice(section, "BinaryFormat", *_DTYPES)]),
        *(_count(section, key, 0, _MOST_BYTES) for key in ("DataOffset", "TrailerSize", "ChannelOffset")),
    )


def _ascii_format(section: dict[str, str]) -> AsciiFormat:
    return AsciiFormat(
        _choice(section, "DecimalSymbol", ".", ","),
        _count(section, "SkipLines", 0, 1_000_000),
        _count(section, "SkipColumns", 0, MAX_CHANNELS),
    )


def _file_name(value: str, header: Path) -> str:
    """The name alone, because the files lie in one folder. `$b` stands for the header's own name."""
    return PureWindowsPath(value).name.replace("$b", header.stem)


def _clock(date: str) -> datetime | None:
    with suppress(ValueError):
        return local_time(datetime.strptime(date[:20].ljust(20, "0"), "%Y%m%d%H%M%S%f"))  # noqa: DTZ007
    return None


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
            # Each channel's offset follows from the length, so a wrong length would mix the channels up.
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
        return text.removeprefix("\ufeff").replace(",", ".").replace('"', " ").split()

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


def open_brainvision(file: FileProbe, options: ReadOptions) -> Recording | None:
    # The suffix counts too, so that a damaged header is reported as a damaged BrainVision file.
    is_header = (
        re.match(rb"\W*Brain ?Vision[ \w-]* Header File", file.start) or file.suffix in HEADER_SUFFIXES
    )
    return BrainVisionRecording(file.path, options) if is_header else None


class BrainVisionRecording(Recording):
    format = "BrainVision"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._header = header = read_header(path)
        data_path = self._find(header.data_file, DATA_SUFFIXES)
        if data_path is None:
            name = header.data_file or f"{path.stem}.eeg"
            raise self._error(f"is only a header: its samples are in {name}. Copy that into the same folder.")
        FileProbe(data_path).refuse_pointer()
        self._data = open_data(data_path, header)
        if not self._data.samples:
            raise self._error(f"has not one whole sample in {data_path.name}. Copy or record it again.")
        self.duration_s = self._data.samples / header.rate_hz
        if header.claimed_samples not in (0, self._data.samples):
            self._warnings.append(
                f"The header counts {header.claimed_samples} samples, "
                f"but {self._data.samples} are there, and are read."
            )
        channels = [self._channel(channel) for channel in header.channels]
        channels, sidecars = with_sidecar_units(path, channels, options, self._warnings)
        self.companions = (data_path, *sidecars)
        self._set_channels([replace(c, unit=c.unit or "µV") for c in channels])  # the format's default
        markers = self._markers()
        self._annotations, self.start_time = list(markers.annotations), markers.start_time
        self._note_joins(markers.joins)
        if markers.damaged:
            self._warnings.append(f"Damaged markers were left out: {markers.damaged}.")

    def _read(self, indices: Sequence[int], size: int) -> Iterator[Samples]:
        return (Samples(self._physical(stored, indices)) for stored in self._data.read(indices, size))

    def _physical(self, stored: NDArray[Any], indices: Sequence[int]) -> NDArray[np.float64]:
        gains = [[self._header.channels[index].resolution * self.channels[index].scale] for index in indices]
        with np.errstate(over="ignore", invalid="ignore"):
            values: NDArray[np.float64] = stored.astype(np.float64) * gains
        values[np.isinf(values)] = np.nan
        return values

    def _channel(self, channel: ChannelHeader) -> Channel:
        form, rails = self._header.number_format, None
        if isinstance(form, BinaryFormat) and form.dtype.kind != "f":
            counts = np.iinfo(form.dtype.str)
            low, high = sorted((counts.min * channel.resolution, counts.max * channel.resolution))
            rails = (low, high)
        return Channel(channel.name, self._header.rate_hz, channel.unit, rails, channel.reference)

    def _markers(self) -> Markers:
        name = self._header.marker_file
        path = self._find(name, MARKER_SUFFIXES)
        markers = read_markers(path, self._header.rate_hz) if path else None
        if markers is None and (path or name):
            fault = f"{path.name} is empty or damaged" if path else f"{name} is missing"
            self._warnings.append(f"The marker file {fault}, so there are no annotations.")
        return markers or Markers()

    def _find(self, name: str, suffixes: Sequence[str]) -> Path | None:
        """The file that the header names or, since renaming leaves that stale, one with the header's stem."""
        named = beside(self.path, name)
        own = beside(self.path, *(self.path.stem + suffix for suffix in (*suffixes, Path(name).suffix)))
        if named and own and named != own:
            self._warnings.append(f"The header names {named.name}, so {own.name} is not read.")
        elif own and name and not named:
            self._warnings.append(f"The header names {name}, which is missing, so {own.name} is read.")
        return named or own
