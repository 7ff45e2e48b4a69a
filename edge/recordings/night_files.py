"""The files in a recorded night's folder.

- `night.json` describes the signal, the hourly files and the models.
- `events.jsonl` has the monitor's events and readings of its clocks, in the order in which they came.
- `hour-NNN.bdf` grows by one record a second and is valid after each.
"""

import fcntl
import json
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.events import Event
from edge.recordings.edf import GAP_TEXT
from edge.recordings.edf_writer import Ranges, RecordLayout, Signal, annotation
from edge.support.spans import runs
from edge.support.stored import DAMAGE, parse_json, read_stored, write_stored
from firmware_bridge.stream import StreamInfo

SCORES = ("seizure", "slow_activity")
SCORES_PER_RECORD = 10
ANNOTATION_BYTES = 240

_MOST_GAP_NOTES = 3
"""A record with more gaps than this gets one annotation that spans them all."""
_MISSING, _HIGHEST = -(1 << 23), (1 << 23) - 1
_STEPS = _HIGHEST - _MISSING
_ACCELERATION_SAMPLES_PER_RECORD = 64
_ACCELERATION_RANGE_G = (-16.0, 16.0)
_SCORE_RANGE = (-1.0, 1.0)
_LEAST_RANGE_UV, _MOST_RANGE_UV = 4096.0, 8_388_608.0

Floats = NDArray[np.float64]

VERSION = 1
"""Readers ignore keys that they do not know, so adding a key that may be absent needs no new version."""
MANIFEST = "night.json"
LOG = "events.jsonl"
_LEADS_CAUSE_BEFORE_0_3 = "too few good channels"
"""Older logs have no `fault` in `signal_lost`. Only these words show that its cause lay with the leads."""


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
        return RecordLayout(tuple(signals), self.record_s, ANNOTATION_BYTES)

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
        stop = self.record_bytes - ANNOTATION_BYTES - self._lost_bytes
        return slice(stop - 3 * len(SCORES) * SCORES_PER_RECORD, stop)

    @property
    def arrival_bytes(self) -> slice:
        """The bits of the lost samples, and the first byte of the time stamp."""
        return slice(self.score_bytes.stop, self.record_bytes - ANNOTATION_BYTES + 1)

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

    def decode(self, raw: bytes) -> tuple[Floats, NDArray[np.bool_]]:
        """The EEG of whole records, and which of its samples were lost."""
        records = np.frombuffer(raw, np.uint8).reshape(-1, self.record_bytes)
        uv = _decode(records[:, : 3 * self.samples * len(self.ranges_uv)], self.ranges_uv)
        return uv, self.decode_lost(records[:, self.arrival_bytes].tobytes()).ravel()

    def decode_acceleration(self, raw: bytes) -> Floats:
        """Shape (3, samples), from whole records: each reading held until the next, or NaN."""
        records = np.frombuffer(raw, np.uint8).reshape(-1, self.record_bytes)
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
class HourFile:
    name: str
    first_sample: int
    ranges_uv: Ranges
    has_accelerometer: bool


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
    files: tuple[HourFile, ...] = ()
    models: tuple[RecordedModel, ...] = ()
    """Empty in nights from before models were recorded."""

    def __post_init__(self) -> None:
        channels = len(self.info.labels)
        if not 0 < self.info.rate_hz < 1e6 or any(len(file.ranges_uv) != channels for file in self.files):
            raise ValueError("its rate or its number of channels is invalid")
        if any(Path(file.name).name != file.name for file in self.files):
            raise ValueError("it names a file outside its folder")
        if not all(isinstance(on, int | float) for on in self.thresholds.values()):
            raise ValueError("a model's threshold is not a number")

    @property
    def thresholds(self) -> dict[str, float]:
        """By task, the score at which each model's detection turned on."""
        return {model.task: model.thresholds["on"] for model in self.models}

    def layout(self, file: HourFile) -> BdfLayout:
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
    write_stored(folder / MANIFEST, manifest, version=VERSION)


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


def read_log(folder: Path, *, start_t: float) -> tuple[list[LoggedEvent], list[ClockReading]]:
    """Read the log, counting `t` and `onset` from `start_t`. Lines damaged by a power cut are skipped."""
    events, readings = [], []
    path = folder / LOG
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(*DAMAGE):
            value = parse_json(line)
            elapsed_s, t = float(value.pop("elapsed_s")), value["t"] - start_t
            if "event" in value:
                if str(value.get("cause")).startswith(_LEADS_CAUSE_BEFORE_0_3):
                    value.setdefault("fault", "unknown")
                event = Event.from_json(value)
                events.append(LoggedEvent(replace(event, t=t, onset=event.onset - start_t), elapsed_s))
            else:
                time = datetime.fromisoformat(value["clock"])
                readings.append(ClockReading(t, elapsed_s, time, value["synchronized"], value["closing"]))
    return events, readings


def _line(value: object) -> bytes:
    return json.dumps(value).encode() + b"\n"


def is_being_recorded(folder: Path) -> bool:
    """Whether a recorder holds the lock on the night's log. The system releases it even after a crash."""
    try:
        with (folder / LOG).open("rb") as log:
            fcntl.flock(log, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
