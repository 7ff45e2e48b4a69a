"""BrainVision's header and marker files. Both are text, in sections of `key=value` lines."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from edge.recordings.options import MAX_CHANNELS, MAX_RATE_HZ, UNKNOWN_UNITS
from edge.recordings.recording import Annotation, local_time
from edge.recordings.text import cells
from edge.recordings.text.lines import all_lines
from firmware_bridge.errors import InputError

_DTYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4", "IEEE_FLOAT_64": "f8"}
_MOST_BYTES = 1 << 50
_NEW_SEGMENT = "new segment"
_PLAIN_TYPES = ("", "comment", "stimulus", "response")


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
    sections = _sections(path)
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


def read_markers(path: Path, rate_hz: float) -> Markers:
    annotations, start_time, joins, damaged = [], None, 0, 0
    for entry in _entries(path, "markerinfos"):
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


def _lines(path: Path) -> list[tuple[str, str, str]]:
    """The section, key and value of each entry. configparser would refuse the free text under [Comment]."""
    entries, section = [], ""
    for line in map(str.strip, all_lines(path)):
        if heading := re.fullmatch(r"\[(.*)\]", line):
            section = cells.key(heading[1])
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.replace("\xa0", " ").partition("=")
            entries.append((section, cells.key(key), re.sub(r'^"([^"]*)"$', r"\1", value.strip())))
    return entries


def _sections(path: Path) -> dict[str, dict[str, str]]:
    sections: dict[str, dict[str, str]] = {}
    for section, key, value in _lines(path):
        sections.setdefault(section, {}).setdefault(key, value)
    return sections


def _entries(path: Path, wanted: str) -> list[str]:
    return [value for section, _, value in _lines(path) if section == wanted]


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
