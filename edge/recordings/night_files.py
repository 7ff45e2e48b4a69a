"""The files in a recorded night's folder.

- `night.json` describes the signal, its files and the models.
- `events.jsonl` has the monitor's events, readings of its clocks and the causes of blind time, in the order
  in which they came. Each line ends in a checksum.
- `hour-NNN.bdf` grows by one record a second, and is valid after each.
- `scores-NNN.bdf` and `episode-NNN-N.bdf` are what the size cap keeps of an hour.

The format is here, and not in `edge.nights`, because `open_recording` and `find_corpus` read it.
"""

import fcntl
import json
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from edge.events import Event
from edge.recordings.edf import GAP_TEXT
from edge.recordings.edf_writer import Ranges, RecordLayout, Signal, annotation
from edge.support.files import read_at_most, reading
from edge.support.settings import Range
from edge.support.spans import runs
from edge.support.stored import DAMAGE, MAX_BYTES, from_json, parse_json, read_stored, write_stored
from edge.support.text import decode
from firmware_bridge.stream import StreamInfo

SCORES = ("seizure", "slow_activity")
SCORES_PER_RECORD = 10
ANNOTATION_BYTES = 240
_TIME_STAMP_BYTES = 18

_MOST_GAP_NOTES = 3
"""A record with more gaps than this gets one annotation that spans them all."""
_MISSING, _HIGHEST = -(1 << 23), (1 << 23) - 1
_STEPS = _HIGHEST - _MISSING
_ACCELERATION_SAMPLES_PER_RECORD = 64
_ACCELERATION_RANGE_G = (-16.0, 16.0)
_SCORE_RANGE = (-1.0, 1.0)
_LEAST_RANGE_UV, _MOST_RANGE_UV = 4096.0, 8_388_608.0

Floats = NDArray[np.float64]

VERSION = 2
"""Version 1 had no files of scores alone, and no recordings for which the monitor never ran."""
MANIFEST = "night.json"
LOG = "events.jsonl"
NO_STREAM = StreamInfo("", 1.0, ())
"""The stream of a recording that never had a sample."""
HOUR_PATTERN = "hour-*.bdf"
_CHECKSUM = re.compile(r', "crc32": "([0-9a-f]{8})"}$')
_LONGEST_NIGHT_S = 10_000_000
_Seconds: Any = Annotated[float, Range(at_least=-1e10, at_most=1e10)]


def samples_per_record(rate_hz: float) -> int:
    """One second of samples. At a rate such as 62.5 Hz it is two seconds, to make a whole number."""
    exact = Fraction(rate_hz).limit_denominator(2)
    return exact.numerator if exact == rate_hz else max(1, round(rate_hz))


def fitting_ranges(info: StreamInfo, uv: Floats) -> Ranges:
    """Each channel's range: the board's rails if the values fit them, or else a range with headroom."""
    ranges = []
    for index, values in enumerate(uv):
        if info.rails_uv and _fits(values, info.rails_uv[index]):
            ranges.append(info.rails_uv[index])
            continue
        peak = float(np.nanmax(np.abs(values), initial=0.0))
        limit = min(2.0 ** math.ceil(math.log2(max(4 * peak, _LEAST_RANGE_UV))), _MOST_RANGE_UV)
        ranges.append((-limit, limit))
    return tuple(ranges)


def _fits(values: Floats, limits: tuple[float, float]) -> bool:
    low, high = limits
    if limits == (-_MOST_RANGE_UV, _MOST_RANGE_UV):
        return True
    slack = (high - low) / _STEPS
    writable = -_MOST_RANGE_UV <= low <= high - 1 and high <= _MOST_RANGE_UV
    return writable and not ((values < low - slack) | (values > high + slack)).any()


@dataclass(frozen=True)
class BdfLayout:
    """A record holds the EEG, the accelerometer, the scores, a bit for each lost sample, and annotations."""

    info: StreamInfo
    ranges_uv: Ranges
    has_accelerometer: bool = False
    eeg_only: bool = False
    """True for an export, whose records hold only the EEG and annotations."""
    annotation_bytes: int = ANNOTATION_BYTES

    @cached_property
    def samples(self) -> int:
        return samples_per_record(self.info.rate_hz)

    @property
    def record_s(self) -> float:
        return round(self.samples / self.info.rate_hz, 6)

    @cached_property
    def file(self) -> RecordLayout:
        channels = zip(self.info.labels, self.ranges_uv, strict=True)
        signals = [Signal(label, "uV", limits, self.samples) for label, limits in channels]
        if self.has_accelerometer:
            limits, samples = _ACCELERATION_RANGE_G, self._acceleration_samples
            signals += (Signal(f"Accel {axis}", "g", limits, samples) for axis in "XYZ")
        if not self.eeg_only:
            signals += (Signal(f"p({name})", "prob", _SCORE_RANGE, SCORES_PER_RECORD) for name in SCORES)
            signals.append(Signal("Lost samples", "bits", (_MISSING, _HIGHEST), self._lost_bytes // 3))
        return RecordLayout(tuple(signals), self.record_s, self.annotation_bytes)

    @property
    def _acceleration_samples(self) -> int:
        return min(self.samples, _ACCELERATION_SAMPLES_PER_RECORD)

    @property
    def _acceleration_places(self) -> NDArray[np.int64]:
        """The samples of a record at which the acceleration is stored."""
        return np.arange(self._acceleration_samples) * self.samples // self._acceleration_samples

    @property
    def _lost_bytes(self) -> int:
        return 3 * math.ceil(self.samples / 24)

    @property
    def header_bytes(self) -> int:
        return self.file.header_bytes

    @cached_property
    def record_bytes(self) -> int:
        return self.file.record_bytes

    @property
    def score_bytes(self) -> slice:
        stop = self.record_bytes - self.annotation_bytes - self._lost_bytes
        return slice(stop - 3 * len(SCORES) * SCORES_PER_RECORD, stop)

    @property
    def arrival_bytes(self) -> slice:
        """The bits of the lost samples, and the first byte of the time stamp."""
        return slice(self.score_bytes.stop, self.record_bytes - self.annotation_bytes + 1)

    @property
    def mark_bytes(self) -> slice:
        return slice(self.record_bytes - self.annotation_bytes, self.record_bytes)

    def holds(self, uv: Floats, *, has_accelerometer: bool) -> bool:
        fits = all(_fits(values, limits) for values, limits in zip(uv, self.ranges_uv, strict=True))
        return fits and self.has_accelerometer >= has_accelerometer

    def notes(self, first_record: int, missing: NDArray[np.bool_]) -> list[bytes]:
        """Each record's time stamp, and an annotation for each gap that begins in that record."""
        sample_s, start_s = self.record_s / self.samples, first_record * self.record_s
        gaps = defaultdict(list)
        for gap in runs(missing):
            gaps[gap[0] // self.samples].append(gap)
        notes = []
        for record in range(missing.size // self.samples):
            own = gaps[record]
            marks = (
                annotation(start_s + first * sample_s, (stop - first) * sample_s, GAP_TEXT)
                for first, stop in (own if len(own) <= _MOST_GAP_NOTES else [(own[0][0], own[-1][1])])
            )
            notes.append(annotation(start_s + record * self.record_s) + b"".join(marks))
        return notes

    def encode(self, uv: Floats, notes: Sequence[bytes], *others: NDArray[np.uint8]) -> bytes:
        """Whole records, one for each of `notes`. Unless `eeg_only`, pass the result of `encode_others`."""
        return self.file.records([self.file.encode(uv, self.ranges_uv, len(notes)), *others], notes)

    def encode_others(
        self, acceleration_g: Floats, scores: Floats, lost: NDArray[np.bool_]
    ) -> NDArray[np.uint8]:
        """The bytes of each record that lie between the EEG and the annotations."""
        records, parts = lost.size // self.samples, []
        if self.has_accelerometer:
            picked = np.add.outer(self.samples * np.arange(records), self._acceleration_places).ravel()
            parts.append(self.file.encode(acceleration_g[:, picked], (_ACCELERATION_RANGE_G,) * 3, records))
        parts.append(self.file.encode(scores, (_SCORE_RANGE,) * len(SCORES), records))
        bits = np.packbits(lost.reshape(records, -1), axis=1, bitorder="little")
        return np.hstack([*parts, np.pad(bits, ((0, 0), (0, self._lost_bytes - bits.shape[1])))])

    def split(self, raw: bytes) -> NDArray[np.uint8]:
        """Shape (records, bytes)."""
        return np.frombuffer(raw, np.uint8).reshape(-1, self.record_bytes)

    def decode(self, raw: bytes) -> tuple[Floats, NDArray[np.bool_]]:
        """The EEG of whole records, and which of its samples were lost."""
        records = self.split(raw)
        uv = _decode(records[:, : 3 * self.samples * len(self.ranges_uv)], self.ranges_uv)
        return uv, self.decode_lost(records[:, self.arrival_bytes].tobytes()).ravel()

    def decode_acceleration(self, raw: bytes) -> Floats:
        """Shape (3, samples), from whole records: each reading held until the next, or NaN."""
        records = self.split(raw)
        if not self.has_accelerometer:
            return np.full((3, len(records) * self.samples), np.nan)
        stored = records[:, 3 * self.samples * len(self.ranges_uv) : self.score_bytes.start]
        held = np.diff(self._acceleration_places, append=self.samples)
        return _decode(stored, (_ACCELERATION_RANGE_G,) * 3).repeat(np.tile(held, len(records)), axis=1)

    def decode_lost(self, raw: bytes) -> NDArray[np.bool_]:
        """Shape (records, samples), from the `arrival_bytes` of each record."""
        fields = np.frombuffer(raw, np.uint8).reshape(-1, self._lost_bytes + 1)
        lost = np.unpackbits(fields[:, :-1], axis=1, count=self.samples, bitorder="little").astype(bool)
        # After a power cut a file can end in zeros. A record without its time stamp was never written.
        lost[fields[:, -1] != ord("+")] = True
        return lost


def decode_scores(raw: bytes) -> Floats:
    """Shape (scores, times), from the `score_bytes` of one record or more."""
    records = np.frombuffer(raw, np.uint8).reshape(-1, 3 * len(SCORES) * SCORES_PER_RECORD)
    return _decode(records, (_SCORE_RANGE,) * len(SCORES))


def _decode(records: NDArray[np.uint8], ranges: Ranges) -> Floats:
    octets = records.reshape(len(records), len(ranges), -1, 3).transpose(1, 0, 2, 3).astype(np.int32)
    steps = (octets[..., 0] | octets[..., 1] << 8 | (octets[..., 2] ^ 0x80) << 16).reshape(len(ranges), -1)
    low, high = np.array(ranges).T[:, :, np.newaxis]
    values = np.where(steps == _STEPS, high, low + steps * ((high - low) / _STEPS))
    # The lowest digital value means missing, so a sample at the lower rail is stored one higher.
    return np.where(steps > 1, values, np.where(steps, low, np.nan))


@dataclass(frozen=True)
class SignalFile:
    name: str
    first_sample: int
    ranges_uv: Ranges
    has_accelerometer: bool
    scores_only: bool = False


@dataclass(frozen=True)
class RecordedModel:
    """A model that scored the night, described well enough to find it again and to repeat its decisions."""

    task: str
    architecture: str
    name: str
    sha256: Mapping[str, str]
    """By file name: the hashes that the card lists, and the hash of `card.json` itself."""
    sensitivity: str
    thresholds: Mapping[str, Any]
    """The thresholds that were in force, under the keys that a card uses."""


@dataclass(frozen=True)
class Manifest:
    info: StreamInfo
    started: datetime
    """The wall clock's time at the start, which may have been wrong. `NightTimes` corrects it."""
    start_t: float
    """The monitor's `t` at the first sample. It is above 0 in the later nights of one run."""
    silent: bool
    state_folder: str | None
    """The folder of the alert journal, from which the review reads acknowledgements."""
    files: tuple[SignalFile, ...] = ()
    models: tuple[RecordedModel, ...] = ()
    """Empty in nights from before models were recorded."""
    monitor_ran: bool = True
    """False for a folder that only holds the seizures that a person saw on a night without a recording."""

    def __post_init__(self) -> None:
        channels = len(self.info.labels)
        if not 0 < self.info.rate_hz < 1e6 or any(len(file.ranges_uv) != channels for file in self.files):
            raise ValueError("its rate or its number of channels is invalid")
        if not all(0 <= file.first_sample < _LONGEST_NIGHT_S * self.info.rate_hz for file in self.files):
            raise ValueError("a file's first sample lies outside the night")
        if any(Path(file.name).name != file.name for file in self.files):
            raise ValueError("it names a file outside its folder")
        if not all(isinstance(on, int | float) for on in self.thresholds.values()):
            raise ValueError("a model's threshold is not a number")

    @property
    def thresholds(self) -> dict[str, float]:
        """By task, the score at which each model's detection turned on."""
        return {model.task: model.thresholds["on"] for model in self.models}

    def layout(self, file: SignalFile) -> BdfLayout:
        if file.scores_only:
            return BdfLayout(replace(self.info, labels=()), (), annotation_bytes=_TIME_STAMP_BYTES)
        return BdfLayout(self.info, file.ranges_uv, file.has_accelerometer)


def is_night(path: Path) -> bool:
    return (path / MANIFEST).is_file()


def serial_number(path: Path) -> int:
    """The number that a night's or a clip's name begins with, or 0. Unlike the clock, it is never wrong."""
    number = re.match(r"\d+(?=_)", path.name)
    return int(number[0]) if number else 0


def find_nights(folder: Path) -> list[Path]:
    """The nights in a `--record` folder, oldest first. A night's own folder gives that night."""
    if is_night(folder):
        return [folder]
    nights = (path.parent for path in folder.glob(f"*/{MANIFEST}"))
    return sorted(nights, key=lambda path: (serial_number(path), path.name))


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_stored(folder / MANIFEST, manifest, version=VERSION, private=True)


def read_manifest(folder: Path) -> Manifest:
    return read_stored(folder / MANIFEST, Manifest, version=VERSION, required=("files",))


@dataclass(frozen=True)
class LoggedEvent:
    event: Event
    elapsed_s: float
    """Seconds since the night began, on the monotonic clock."""

    def line(self) -> bytes:
        return _line({**self.event.to_json(), "elapsed_s": round(self.elapsed_s, 3)})


@dataclass(frozen=True)
class ClockReading:
    """One instant on three clocks: signal time (`t`), the monotonic clock and the wall clock."""

    t: float
    elapsed_s: float
    time: datetime
    synchronized: bool | None
    closing: bool = False
    """True in the last line of a night that ended normally."""

    @property
    def origin_s(self) -> float:
        """The Unix time at which the night began, according to this reading."""
        return self.time.timestamp() - self.elapsed_s

    def line(self) -> bytes:
        return _line(
            {
                "clock": self.time.isoformat(timespec="milliseconds"),
                "synchronized": self.synchronized,
                "t": round(self.t, 3),
                "elapsed_s": round(self.elapsed_s, 3),
                "closing": self.closing,
            }
        )


@dataclass(frozen=True)
class BlindCause:
    """Why the monitor is blind, from `t` until the next such line. None if it no longer is."""

    t: float
    elapsed_s: float
    cause: str | None

    def line(self) -> bytes:
        return _line({"blind": self.cause, "t": round(self.t, 3), "elapsed_s": round(self.elapsed_s, 3)})


LogEntry = LoggedEvent | ClockReading | BlindCause


@dataclass
class Log:
    events: list[LoggedEvent] = field(default_factory=list)
    readings: list[ClockReading] = field(default_factory=list)
    causes: list[BlindCause] = field(default_factory=list)
    damaged_lines: list[int] = field(default_factory=list)
    """The numbers of the lines that were left out. A last line that a power cut tore is not among them."""


def read_log(folder: Path, *, start_t: float | None = None) -> Log:
    """Read the log. With `start_t`, `t` and `onset` count from there. An absent log is read as empty."""
    path, log = folder / LOG, Log()
    with reading(path):
        lines = decode(read_at_most(path, MAX_BYTES) if path.exists() else b"").text.split("\n")
    has_checksums = any(_CHECKSUM.search(line.strip()) for line in lines)  # Older logs have none.
    for number, line in enumerate(map(str.strip, lines), 1):
        try:
            if line:
                _add_entry(log, parse_json(_verified(line) if has_checksums else line), start_t)
        except DAMAGE:
            if number < len(lines):
                log.damaged_lines.append(number)
    return log


def _add_entry(log: Log, value: dict[str, Any], start_t: float | None) -> None:
    elapsed_s, t = (from_json(_Seconds, each) for each in (value.pop("elapsed_s"), value["t"]))
    t -= start_t or 0.0
    if max(abs(elapsed_s), 0.0 if start_t is None else abs(t)) > _LONGEST_NIGHT_S:
        raise ValueError("its time lies outside the night")
    if "event" in value:
        event = Event.from_json(value)
        from_json(_Seconds, event.extra.get("duration_s", 0))
        onset = from_json(_Seconds, event.onset) - (start_t or 0.0)
        log.events.append(
            LoggedEvent(replace(event, t=t, onset=onset, id=from_json(str, event.id)), elapsed_s)
        )
    elif "blind" in value:
        log.causes.append(BlindCause(t, elapsed_s, value["blind"] and str(value["blind"])))
    else:
        time = datetime.fromisoformat(value["clock"])
        if time.tzinfo is None:
            raise ValueError("its time has no UTC offset")
        log.readings.append(ClockReading(t, elapsed_s, time, value["synchronized"], value["closing"]))


def _line(value: Mapping[str, object]) -> bytes:
    """A JSON object whose last key is the CRC-32 of the line as it would be without that key."""
    text = json.dumps(value)
    return f'{text[:-1]}, "crc32": "{zlib.crc32(text.encode()):08x}"}}\n'.encode()


def _verified(line: str) -> str:
    found = _CHECKSUM.search(line)
    text = _CHECKSUM.sub("}", line)
    if not found or int(found[1], 16) != zlib.crc32(text.encode()):
        raise ValueError("its checksum is wrong")
    return text


def is_being_recorded(folder: Path) -> bool:
    """Whether a recorder holds the lock on the night's log. The system releases it even after a crash."""
    try:
        with (folder / LOG).open("rb") as log:
            fcntl.flock(log, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
