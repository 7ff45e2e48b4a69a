"""Reads EDF, EDF+ and BDF a few records at a time."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.recordings.bids import with_sidecar_units
from edge.recordings.recording import (
    FIRST_VALUES,
    MAX_CHANNELS,
    MAX_DURATION_S,
    MAX_RATE_HZ,
    UNKNOWN_UNITS,
    Annotation,
    Channel,
    ReadOptions,
    Recording,
    local_time,
)
from edge.recordings.text.table import FileProbe
from edge.support.files import reading
from edge.support.text import decode
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples

OUR_EQUIPMENT = "eeg-edge_v"
"""This and `OUR_VERSION` make the equipment code of the files that eeg-edge writes. In those files, the
lowest digital value stands for a missing sample."""
OUR_VERSION = 1
GAP_TEXT = "BAD_ACQ_SKIP"
"""Annotates missing samples for other readers. MNE skips intervals with this text."""
MAX_RECORD_BYTES = 64 << 20
SIGNAL_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_TIMING = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?)?)?")

_MAX_READ_BYTES = 8 << 20


@dataclass(frozen=True)
class SignalHeader:
    label: str
    unit: str
    physical: tuple[float, float]
    digital: tuple[float, float]
    samples: int
    """The number of samples in each data record."""
    first_sample: int
    """The index of this signal's first sample within a data record."""

    @property
    def is_annotations(self) -> bool:
        return self.label.lower() in ("edf annotations", "bdf annotations")

    @property
    def is_calibrated(self) -> bool:
        spans = (self.physical[1] - self.physical[0], self.digital[1] - self.digital[0])
        return all(1e-30 < abs(span) < 1e30 for span in spans)


@dataclass(frozen=True)
class EdfHeader:
    sample_bytes: int
    patient_code: str | None
    recording_id: str
    start_time: datetime | None
    discontinuous: bool
    claimed_records: int
    """The header's record count. It is negative if the recorder did not close the file."""
    record_s: float
    signals: tuple[SignalHeader, ...]

    @property
    def size_bytes(self) -> int:
        return 256 * (len(self.signals) + 1)

    @property
    def record_bytes(self) -> int:
        return self.sample_bytes * sum(signal.samples for signal in self.signals)


def looks_like_edf(start: bytes) -> bool:
    return start.startswith(b"\xffBIOSEMI") or (start[:8] == b"0       " and b"\n" not in start[:256])


def read_header(path: Path) -> EdfHeader:
    try:
        with path.open("rb") as file:
            fixed = file.read(256)
            if len(fixed) < 256:
                raise ValueError("it ends within the header")
            count = _count(fixed[252:256], "number of signals", 1, MAX_CHANNELS)
            header = EdfHeader(
                sample_bytes=3 if fixed[0] == 0xFF else 2,
                patient_code=_patient_code(_text(fixed[8:88])),
                recording_id=_text(fixed[88:168]),
                start_time=_start_time(_text(fixed[168:176]), _text(fixed[176:184]), _text(fixed[88:168])),
                discontinuous=fixed[193:197] == b"DF+D",
                claimed_records=_count(fixed[236:244].strip() or b"-1", "number of records", -1, 99_999_999),
                record_s=_number(fixed[244:252]),
                signals=_signals(file.read(256 * count), count),
            )
        _check_records(header)
    except ValueError as error:
        raise InputError(
            f"{path} is not a readable EDF or BDF file: {error}. Copy or export it again."
        ) from error
    return header


def _check_records(header: EdfHeader) -> None:
    if not 0 < header.record_bytes <= MAX_RECORD_BYTES:
        raise ValueError(f"it claims records of {header.record_bytes} bytes (limit: 1 to {MAX_RECORD_BYTES})")
    most = max((signal.samples for signal in header.signals if not signal.is_annotations), default=0)
    if not (0 <= header.record_s < math.inf and most <= MAX_RATE_HZ * header.record_s):
        raise ValueError(f"it claims {most} samples in {header.record_s:g} s (limit: {MAX_RATE_HZ:g} Hz)")


def _signals(raw: bytes, count: int) -> tuple[SignalHeader, ...]:
    if len(raw) < 256 * count:
        raise ValueError("it ends within the header")
    columns, start = [], 0
    for width in SIGNAL_FIELD_WIDTHS:
        columns.append([raw[at : at + width] for at in range(start, start + count * width, width)])
        start += count * width
    signals, first_sample = [], 0
    for label, _, unit, low, high, digital_low, digital_high, _, samples, _ in zip(*columns, strict=True):
        signal = SignalHeader(
            label=_text(label),
            unit=_text(unit),
            physical=(_number(low), _number(high)),
            digital=(_number(digital_low), _number(digital_high)),
            samples=_count(samples, f"number of samples of {_text(label)!r}", 0, MAX_RECORD_BYTES),
            first_sample=first_sample,
        )
        signals.append(signal)
        first_sample += signal.samples
    return tuple(signals)


def _text(raw: bytes) -> str:
    return decode(raw.replace(b"\0", b" ")).text.strip()


def _number(raw: bytes) -> float:
    try:
        return float(_text(raw).replace(",", "."))
    except ValueError:
        return math.nan


def _count(raw: bytes, name: str, lowest: int, highest: int) -> int:
    number = _number(raw)
    if not (number.is_integer() and lowest <= number <= highest):
        raise ValueError(f"its {name} is {_text(raw)!r} (limit: {lowest} to {highest})")
    return int(number)


def _patient_code(patient_id: str) -> str | None:
    """The code in an EDF+ patient field, which holds code, sex, birth date and name. Plain EDF has none."""
    match = re.match(r"(\S+) [FMX] \S+ \S", patient_id)
    return match[1] if match and match[1].strip("Xx") else None


def _start_time(date: str, time: str, recording_id: str) -> datetime | None:
    if recording_id.startswith("Startdate X"):
        return None
    with suppress(ValueError):
        day, month, year, hour, minute, second = map(int, re.findall(r"\d+", f"{date} {time}"))
        full_year = re.match(r"Startdate \d\d-\w{3}-(\d{4})", recording_id)
        year = int(full_year[1]) if full_year else year + (1900 if year >= 85 else 2000)
        return local_time(datetime(year, month, day, hour, minute, second))  # noqa: DTZ001
    return None


def record_onset_s(raw: bytes) -> float | None:
    """The time stamp that opens a record's first annotation signal."""
    timing = _TIMING.match(raw)
    return float(timing[1]) if timing else None


def parse_annotations(raw: bytes, *, start_s: float) -> tuple[list[Annotation], int]:
    """The annotations in one signal of one record, and how many of its lists were damaged."""
    annotations, damaged = [], 0
    for entry in filter(None, raw.rstrip(b"\0").split(b"\0")):
        stamp, *texts = entry.split(b"\x14")
        timing = _TIMING.fullmatch(stamp)
        if timing is None:
            damaged += 1
            continue
        onset_s, duration_s = round(float(timing[1]) - start_s, 9), float(timing[2] or 0)
        annotations += [Annotation(onset_s, duration_s, _text(text)) for text in texts if text]
    return annotations, damaged


@dataclass(frozen=True)
class _EdfSegment:
    """Records with no gap between them."""

    first_record: int
    records: int
    onset_s: float


def open_edf(file: FileProbe, options: ReadOptions) -> Recording | None:
    # The suffix counts too, so that a damaged header is reported as a damaged EDF file.
    is_edf = looks_like_edf(file.start) or file.suffix in (".edf", ".bdf")
    return EdfRecording(file.path, options) if is_edf else None


class EdfRecording(Recording):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._header = header = read_header(path)
        self._signals = [signal for signal in header.signals if signal.samples and not signal.is_annotations]
        self._annotation_signals = [
            signal for signal in header.signals if signal.samples and signal.is_annotations
        ]
        self.format = "BDF" if header.sample_bytes == 3 else "EDF"
        if self._annotation_signals:
            self.format += "+D" if header.discontinuous else "+"
        self.patient_code = header.patient_code
        self.written_by_us = self._is_ours()
        self._records = self._count_records()
        self._start_s = record_onset_s(next(self._annotation_bytes(self._annotation_signals[:1]), b"")) or 0.0
        if header.start_time and abs(self._start_s) < MAX_DURATION_S and header.start_time.year < 9999:
            self.start_time = header.start_time + timedelta(seconds=max(self._start_s, 0))
        channels = [self._channel(signal) for signal in self._signals]
        channels, self.companions = with_sidecar_units(path, channels, options, self._warnings)
        self._set_channels(channels)
        self._segments = self._find_segments()
        last = self._segments[-1]
        self._padding = self._count_padding()
        self.duration_s = round(last.onset_s + last.records * header.record_s, 9) if self._signals else 0.0
        if self._padding:
            self.duration_s = round(self.duration_s - self._padding / self.channels[0].rate_hz, 9)

    @cached_property
    def annotations(self) -> tuple[Annotation, ...]:
        # Read on demand: it takes a pass over the whole file, and scoring does not need annotations.
        annotations, damaged = [], 0
        with reading(self.path):
            for raw in self._annotation_bytes(self._annotation_signals):
                found, bad = parse_annotations(raw, start_s=self._start_s)
                annotations += [note for note in found if not (self.written_by_us and note.text == GAP_TEXT)]
                damaged += bad
        if damaged:
            self._warnings.append(f"Damaged annotations were left out: {damaged}.")
        return tuple(sorted(annotations, key=lambda note: note.onset_s))

    def first_values(self) -> list[list[float]]:
        fewest = min((signal.samples for signal in self._signals), default=FIRST_VALUES)
        with reading(self.path):
            digital = self._digital(0, min(self._records, -(-FIRST_VALUES // fewest)))
        return [self._physical(digital, [i])[0, :FIRST_VALUES].tolist() for i in range(len(self._signals))]

    def _read(self, indices: Sequence[int], size: int) -> Iterator[Samples]:
        per_record, rate_hz = self._signals[indices[0]].samples, self.channels[indices[0]].rate_hz
        step = max(1, min(size // per_record, _MAX_READ_BYTES // self._header.record_bytes))
        position = 0
        for segment in self._segments:
            lost = max(0, round(segment.onset_s * rate_hz) - position)
            position += lost + segment.records * per_record
            stop = segment.first_record + segment.records
            for first in range(segment.first_record, stop, step):
                uv = self._physical(self._digital(first, min(step, stop - first)), indices)
                if self._padding and first + step >= stop == self._records:
                    uv = uv[:, : -self._padding]
                yield Samples(uv, lost_before=lost)
                lost = 0

    def _digital(self, first_record: int, records: int) -> NDArray[np.signedinteger[Any]]:
        """Shape (records, samples of all signals)."""
        header = self._header
        size = records * header.record_bytes
        # A BDF sample is read as four bytes, and the first, which is the previous sample's, is shifted out.
        lead = header.sample_bytes - 2
        with self.path.open("rb") as file:
            file.seek(header.size_bytes + first_record * header.record_bytes - lead)
            raw = file.read(size + lead)
        if len(raw) < size + lead:
            raise self._error("grew shorter while it was being read. Try again when nothing writes to it.")
        shape = (records, header.record_bytes // header.sample_bytes)
        if header.sample_bytes == 2:
            return np.frombuffer(raw, "<i2").reshape(shape)
        overlapping: NDArray[np.int32] = np.ndarray(shape, "<i4", raw, strides=(header.record_bytes, 3))
        return overlapping >> 8

    def _physical(self, digital: NDArray[Any], indices: Sequence[int]) -> NDArray[np.float64]:
        values = np.empty((len(indices), len(digital), self._signals[indices[0]].samples))
        for row, index in zip(values, indices, strict=True):
            signal, scale = self._signals[index], self.channels[index].scale
            counts = digital[:, signal.first_sample : signal.first_sample + signal.samples]
            if not signal.is_calibrated:
                row[:] = counts
                continue
            (low, high), (digital_low, digital_high) = signal.physical, signal.digital
            gain = (high - low) / (digital_high - digital_low)
            np.multiply(counts, gain * scale, out=row)
            row += (low - digital_low * gain) * scale
            if self.written_by_us:
                row[counts == digital_low] = np.nan
        return values.reshape(len(indices), -1)

    def _channel(self, signal: SignalHeader) -> Channel:
        rate_hz = round(signal.samples / self._header.record_s, 9)
        if not signal.is_calibrated:
            if signal.label.strip("-."):
                self._warnings.append(f"{signal.label!r} has no valid range, so its values are raw counts.")
            return Channel(signal.label, rate_hz, "counts")
        unit = "" if signal.unit.lower() in UNKNOWN_UNITS else signal.unit
        return Channel(signal.label, rate_hz, unit, (min(signal.physical), max(signal.physical)))

    def _is_ours(self) -> bool:
        _, ours, version = self._header.recording_id.partition(f" {OUR_EQUIPMENT}")
        if ours and version.split()[:1] != [str(OUR_VERSION)]:
            raise self._error("was written by a newer eeg-edge. Upgrade to read it.")
        return bool(ours)

    def _count_records(self) -> int:
        header = self._header
        present = (self.path.stat().st_size - header.size_bytes) // header.record_bytes
        claimed = header.claimed_records
        if present == 0:
            raise self._error("has a header but not one whole record. Copy or record it again.")
        if claimed <= 0:
            self._warnings.append(
                f"The recorder did not close the file. Its {present} whole records are read."
            )
            return present
        if present < claimed:
            self._warnings.append(
                f"The file is cut short: {present * header.record_s:g} s of {claimed * header.record_s:g} s "
                "are there, and are read."
            )
        elif present > claimed:
            self._warnings.append(
                f"The header counts {claimed} records, but {present} are there, and are read."
            )
        return present

    def _count_padding(self) -> int:
        """The number of missing samples that our writer added to fill the last record."""
        if not self.written_by_us or len({signal.samples for signal in self._signals}) != 1:
            return 0
        last = self._physical(self._digital(self._records - 1, 1), range(len(self._signals)))
        present = np.flatnonzero(~np.isnan(last).all(axis=0))
        return int(last.shape[1] - 1 - present[-1]) if present.size else 0

    def _annotation_bytes(self, signals: Sequence[SignalHeader]) -> Iterator[bytes]:
        header = self._header
        with self.path.open("rb", buffering=0) as file:
            for record in range(self._records if signals else 0):
                for signal in signals:
                    at = record * header.record_bytes + signal.first_sample * header.sample_bytes
                    file.seek(header.size_bytes + at)
                    yield file.read(signal.samples * header.sample_bytes)

    def _find_segments(self) -> list[_EdfSegment]:
        if not (self._header.discontinuous and self._signals):
            return [_EdfSegment(0, self._records, 0.0)]
        if not self._annotation_signals:
            self._warnings.append("The file says that it has gaps, but not where. It is read as unbroken.")
        record_s = self._header.record_s
        tolerance_s = max(0.5 * record_s / max(signal.samples for signal in self._signals), 1e-3)
        starts = [(0, 0.0)]
        for record, raw in enumerate(self._annotation_bytes(self._annotation_signals[:1])):
            onset_s = record_onset_s(raw)
            if onset_s is None:
                raise self._error(f"has gaps, but no time for record {record + 1}. Export it again.")
            late_s = onset_s - self._start_s - starts[-1][1] - (record - starts[-1][0]) * record_s
            if late_s < -record_s / 2:
                raise self._error(f"goes back in time at record {record + 1}. Export it again.")
            if late_s > tolerance_s:
                starts.append((record, onset_s - self._start_s))
        if len(starts) > 1:
            gaps_s = starts[-1][1] - starts[-1][0] * record_s
            self._warnings.append(f"Gaps in the recording: {len(starts) - 1}, of {gaps_s:g} s in all.")
        stops = [first for first, _ in starts[1:]] + [self._records]
        return [
            _EdfSegment(first, stop - first, at_s) for (first, at_s), stop in zip(starts, stops, strict=True)
        ]
