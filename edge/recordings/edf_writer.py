"""The one writer of EDF+ and BDF+. `RecordLayout` encodes records, and `write_edf` writes a whole file.

A night's files grow by a record a second, and an export is copied a block at a time. EDF libraries write only
whole files from memory, so they can do neither. The tests read what this writes with edfio and MNE.

The lowest digital value stands for a missing sample, so a sample at the lower limit is stored one higher.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.recordings.edf import GAP_TEXT, OUR_EQUIPMENT, OUR_VERSION, SIGNAL_FIELD_WIDTHS
from edge.recordings.recording import Annotation
from edge.support.files import replacing
from edge.support.spans import runs
from edge.support.text import printable
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo

RECORD_COUNT_AT = 236
"""The byte offset of the header's record count."""
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_LARGEST_UV = 9_999_999  # with its sign, the most that a header field of 8 characters holds
_MIN_HEADROOM_UV = 100.0
_BLOCK_VALUES = 1 << 20

Ranges = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Signal:
    label: str
    unit: str
    limits: tuple[float, float]
    samples: int
    """In each record."""


@dataclass(frozen=True)
class RecordLayout:
    """A record holds the samples of each signal, and then `annotation_bytes` of annotations."""

    signals: tuple[Signal, ...]
    record_s: float
    annotation_bytes: int
    """A multiple of `sample_bytes`."""
    sample_bytes: int = 3
    """3 for BDF+, and 2 for EDF+."""

    @property
    def header_bytes(self) -> int:
        return 256 * (len(self.signals) + 2)

    @property
    def record_bytes(self) -> int:
        return self.sample_bytes * sum(signal.samples for signal in self.signals) + self.annotation_bytes

    def header(self, start: datetime | None, records: int) -> bytes:
        kind, version = ("BDF", b"\xffBIOSEMI") if self.sample_bytes == 3 else ("EDF", b"0       ")
        notes = Signal(f"{kind} Annotations", "", (-1, 1), self.annotation_bytes // self.sample_bytes)
        # A computer without a battery clock may start in 1970, which the header cannot express.
        day = start if start and 1985 <= start.year <= 2084 else None
        date = f"{day.day:02}-{_MONTHS[day.month - 1]}-{day.year}" if day else "X"
        fields = [
            ("X X X X", 80),
            (f"Startdate {date} X X {OUR_EQUIPMENT}{OUR_VERSION}", 80),
            (f"{day:%d.%m.%y}" if day else "01.01.85", 8),
            (f"{start:%H.%M.%S}" if start else "00.00.00", 8),
            (str(self.header_bytes), 8),
            (f"{kind}+C", 44),
            (str(records), 8),
            (_decimal(self.record_s), 8),
            (str(len(self.signals) + 1), 4),
        ]
        digital = (self._lowest, -self._lowest - 1)
        rows = [
            (s.label, "", s.unit, *map(_decimal, (*s.limits, *digital)), "", str(s.samples), "")
            for s in (*self.signals, notes)
        ]
        for column, width in enumerate(SIGNAL_FIELD_WIDTHS):
            fields += [(row[column], width) for row in rows]
        return version + b"".join(_field(text, width) for text, width in fields)

    def encode(self, values: NDArray[np.floating[Any]], ranges: Ranges, records: int) -> NDArray[np.uint8]:
        """Shape (records, bytes), from neighbouring signals of one rate. NaN is a missing sample."""
        low, high = np.array(ranges).T[:, :, np.newaxis]
        most = -2 * self._lowest - 1
        steps = np.clip(np.rint((values - low) * (most / (high - low))), 1, most)
        digital = (np.nan_to_num(steps) + self._lowest).astype("<i4").reshape(len(ranges), records, -1)
        octets = np.ascontiguousarray(digital.transpose(1, 0, 2)).view(np.uint8).reshape(records, -1, 4)
        return octets[:, :, : self.sample_bytes].reshape(records, -1)

    def records(self, encoded: Sequence[NDArray[np.uint8]], notes: Sequence[bytes]) -> bytes:
        """Whole records: the encoded signals side by side, and one of `notes` in each."""
        text = b"".join(note.ljust(self.annotation_bytes, b"\0") for note in notes)
        return np.hstack([*encoded, np.frombuffer(text, np.uint8).reshape(len(notes), -1)]).tobytes()

    @property
    def _lowest(self) -> int:
        return -(1 << (8 * self.sample_bytes - 1))


def annotation(onset_s: float, duration_s: float = 0.0, text: str = "") -> bytes:
    """One annotation. Without text it is the time stamp with which each record's annotations begin."""
    length = f"\x15{_seconds(duration_s)[1:]}" if duration_s > 0 else ""
    return f"{_seconds(onset_s)}{length}\x14{printable(text)}\x14\0".encode()


def write_edf(
    path: Path,
    info: StreamInfo,
    uv: NDArray[np.floating[Any]],
    annotations: Iterable[Annotation] = (),
    start_time: datetime | None = None,
    *,
    private: bool = False,
) -> None:
    """Write (channels, samples) atomically, as 24-bit BDF+ if the name ends in `.bdf`, else as EDF+.

    Each channel's range fits its own values, so an offset costs no resolution. NaN is read back as NaN.
    The file is marked as ours, and its annotations are never taken as training labels.
    """
    if uv.ndim != 2 or uv.shape[0] != len(info.labels) or not uv.size:
        raise InputError(f"Cannot write {path}: {len(info.labels)} channels do not fit the shape {uv.shape}.")
    rate = Fraction(info.rate_hz).limit_denominator(100)
    samples, record_s = rate.as_integer_ratio()
    count = -(-uv.shape[1] // samples)
    missing = np.pad(~np.isfinite(uv).any(axis=0), (0, count * samples - uv.shape[1]), constant_values=True)
    gaps = (Annotation(float(a / rate), float((b - a) / rate), GAP_TEXT) for a, b in runs(missing))

    start = start_time.astimezone() if start_time else None
    offset_s = start.microsecond / 1e6 if start else 0.0  # The header holds only whole seconds.
    notes = [annotation(offset_s + record * record_s) for record in range(count)]
    for note in sorted((*annotations, *gaps)):
        record = min(max(int(note.onset_s / record_s), 0), count - 1)
        notes[record] += annotation(offset_s + note.onset_s, note.duration_s, note.text)

    rails = info.rails_uv or (None,) * len(uv)
    ranges = tuple(_physical_range(row[np.isfinite(row)], each) for row, each in zip(uv, rails, strict=True))
    signals = tuple(
        Signal(label, "uV", each, samples) for label, each in zip(info.labels, ranges, strict=True)
    )
    width = 3 if path.suffix.lower() == ".bdf" else 2
    layout = RecordLayout(signals, record_s, width * math.ceil(max(map(len, notes)) / width), width)
    step = max(1, _BLOCK_VALUES // (samples * len(uv)))
    with replacing(path, private=private) as scratch, scratch.open("wb") as file:
        file.write(layout.header(start, count))
        for first in range(0, count, step):
            own, given = notes[first : first + step], uv[:, first * samples : (first + step) * samples]
            block = np.full((len(uv), len(own) * samples), np.nan)
            np.copyto(block[:, : given.shape[1]], given, where=np.isfinite(given))
            file.write(layout.records([layout.encode(block, ranges, len(own))], own))


def _physical_range(uv: NDArray[np.floating[Any]], rails_uv: tuple[float, float] | None) -> tuple[int, int]:
    """A range with headroom, up to the rails. Readers treat a value at the range's limit as clipped."""
    low, high = (float(uv.min()), float(uv.max())) if uv.size else (0.0, 0.0)
    headroom = max((high - low) / 4, _MIN_HEADROOM_UV)
    floor, ceiling = rails_uv or (-math.inf, math.inf)
    bottom = round(np.clip(max(low - headroom, min(floor, low)), -_LARGEST_UV, _LARGEST_UV - 1))
    top = round(np.clip(min(high + headroom, max(ceiling, high)), bottom + 1, _LARGEST_UV))
    return bottom, top


def _field(text: str, width: int) -> bytes:
    return printable(text).encode("ascii", "replace")[:width].ljust(width)


def _decimal(value: float) -> str:
    """The value, rounded to fit a header field of 8 characters."""
    texts = (f"{value:.{places}f}" for places in range(6, -1, -1))
    return next(text.rstrip("0").rstrip(".") if "." in text else text for text in texts if len(text) <= 8)


def _seconds(value: float) -> str:
    return f"{value:+.6f}".rstrip("0").rstrip(".")
