"""The header and the annotation lists of EDF, EDF+ and BDF."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from edge.recordings.options import MAX_CHANNELS, MAX_RATE_HZ
from edge.recordings.recording import Annotation, local_time
from firmware_bridge.errors import InputError

OUR_EQUIPMENT = "eeg-edge_v"
"""This and `OUR_VERSION` make the equipment code of the files that eeg-edge writes. In those files, the
lowest digital value stands for a missing sample."""
OUR_VERSION = 1
GAP_TEXT = "BAD_ACQ_SKIP"
"""Annotates missing samples for other readers. MNE skips intervals with this text."""
MAX_RECORD_BYTES = 64 << 20
_SIGNAL_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_TIMING = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?)?)?")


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
    for width in _SIGNAL_FIELD_WIDTHS:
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
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return text.replace("\0", " ").strip()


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
