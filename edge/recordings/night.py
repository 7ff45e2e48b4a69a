"""Reads a night's folder as one recording: its samples and gaps, its times of day, and its blind time."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge.events import Event, EventKind, Topic, conditions_in
from edge.recordings.edf_writer import RECORD_COUNT_AT
from edge.recordings.night_files import (
    LOG,
    SCORES,
    SCORES_PER_RECORD,
    BdfLayout,
    ClockReading,
    Floats,
    SignalFile,
    decode_scores,
    read_log,
    read_manifest,
    samples_per_record,
)
from edge.recordings.recording import Annotation, Channel, ReadOptions, Recording
from edge.support.files import reading
from edge.support.spans import Interval, runs, without
from firmware_bridge.stream import Samples, StreamInfo

JUMP_S = 2.0
"""The wall clock has jumped if it moves by this much against the monotonic clock."""
_FIRST_TURN_S = 2.0
_FASTEST_BOARD = 1.1
"""Signal that came faster than this, against the clock, was replayed or emulated."""

_MOST_RECORDS_A_READ = 300
TORN_RECORDS = 10
"""After a power cut, a file's header can count up to this many records that never reached the disk."""
_LONGEST_MARK = 100
_RESTORE = "Restore it from a copy."
_MARK = re.compile(rb"\x14((?:detector|button): [^\x14]+)\x14")

SLOTS_A_SECOND = 10
_LONGEST_HOP_SLOTS = 10
"""A model may score as seldom as once a second. Only a run without scores longer than its hop is blind."""
_ALARM_LAG_SLOTS = 30
"""`signal_lost` begins and ends on whole seconds, so it always covers a few scores."""


def evening_of(time: datetime) -> date:
    """The date on which the night that contains `time` began. Nights run from noon to noon."""
    return (time - timedelta(hours=12)).date()


class NightTimes:
    """A Raspberry Pi has no battery clock, so its time is wrong at boot and jumps once it has a network.

    Every time is therefore measured on the monotonic clock from one reference reading of the wall clock:
    the last synchronized one, or the last one if none was synchronized.
    """

    def __init__(self, readings: Sequence[ClockReading], started: datetime) -> None:
        self.readings = list(readings) or [ClockReading(0.0, 0.0, started, None)]
        self._best = next((each for each in self.readings[::-1] if each.synchronized), self.readings[-1])
        t = np.array([each.t for each in self.readings])
        self._elapsed_s = np.array([each.elapsed_s for each in self.readings])
        # After a slow start, the loop's first turn reads a backlog of signal from before the clock's zero.
        first_turn = (self._elapsed_s >= 0) & (self._elapsed_s < _FIRST_TURN_S)
        backlog_s = float((t - self._elapsed_s)[first_turn].max(initial=0.0))
        last_s = self._elapsed_s[-1]
        live = t.max() <= _FASTEST_BOARD * last_s + min(backlog_s, last_s) + JUMP_S
        if live:
            t = np.where(self._elapsed_s <= 0, self._elapsed_s + backlog_s, t)
        self._t = np.maximum.accumulate(t)
        # Replayed signal would crowd into a few seconds of the day, so it is timed by its own samples.
        self._signal_elapsed_s = self._elapsed_s if live else self._t
        self.run_start_s = min(float(self._t[0]), 0.0)
        """The signal time at which the monitor began to wait for the first sample."""

    def after(self, elapsed_s: float) -> datetime:
        """The monitor's local time, `elapsed_s` monotonic seconds after the night began."""
        nearest = self.readings[int(np.abs(self._elapsed_s - elapsed_s).argmin())]
        # Summer time can change the UTC offset during a night, so use the nearest reading's offset, unless
        # that reading had the wrong time.
        trusted = abs(nearest.origin_s - self._best.origin_s) < JUMP_S
        zone = (nearest if trusted else self._best).time.tzinfo
        return datetime.fromtimestamp(self._best.origin_s + elapsed_s, zone)

    def at(self, t: float) -> datetime:
        """The local time at signal time `t`. This allows for a board's sample clock, which can be 2% off."""
        return self.after(float(self.elapsed_at(t)))

    def elapsed_at(self, t: ArrayLike) -> NDArray[np.float64]:
        """Signal time as seconds on the monotonic clock."""
        return _interpolated(t, self._t, self._signal_elapsed_s)

    def signal_time(self, elapsed_s: ArrayLike) -> NDArray[np.float64]:
        """The inverse of `elapsed_at`."""
        return _interpolated(elapsed_s, self._signal_elapsed_s, self._t)

    @property
    def jumps(self) -> list[tuple[float, float]]:
        """Each jump of the wall clock: the elapsed seconds at which it came, and its size in seconds."""
        steps = ((b.elapsed_s, b.origin_s - a.origin_s) for a, b in pairwise(self.readings))
        return [(elapsed_s, step_s) for elapsed_s, step_s in steps if abs(step_s) >= JUMP_S]


def _interpolated(x: ArrayLike, xs: NDArray[np.float64], ys: NDArray[np.float64]) -> NDArray[np.float64]:
    """Beyond the first and the last reading, both clocks are taken to run alike."""
    values = np.asarray(x, np.float64)
    within = np.clip(values, xs[0], xs[-1])
    return np.asarray(np.interp(within, xs, ys) + values - within)


def detector_mark(event: Event) -> str:
    """The annotation for an event in a clip or night. Its prefix shows that it is no label."""
    who = "button" if event.event == EventKind.MARKED_SEIZURE else "detector"
    state = "unresolved" if event.extra.get("unresolved") else event.state.value
    text = " ".join(filter(None, (f"{who}:", *event.condition, state)))
    return text.encode("ascii", "replace").decode()[:_LONGEST_MARK]


def _kind_of_mark(text: str) -> tuple[str, bool]:
    """The event's name, and whether it is a start. Releases differ in a mark's other words."""
    return text.split(" ")[1], text.endswith(" start")


def counted_records(path: Path) -> int:
    """The number of records that a file's header claims, or 0 if that cannot be read."""
    with path.open("rb") as file:
        text = os.pread(file.fileno(), 8, RECORD_COUNT_AT).strip()
    return int(text) if text.isdigit() else 0


@dataclass(frozen=True)
class OpenedFile:
    path: Path
    entry: SignalFile
    layout: BdfLayout
    records: int

    @property
    def first_sample(self) -> int:
        return self.entry.first_sample

    @property
    def stop_sample(self) -> int:
        return self.first_sample + self.records * self.layout.samples

    def read(self, first_record: int, records: int) -> tuple[Floats, NDArray[np.bool_]]:
        return self.layout.decode(self.read_raw(first_record, records))

    def read_raw(self, first_record: int, records: int) -> bytes:
        with reading(self.path), self.path.open("rb") as file:
            file.seek(self.layout.header_bytes + first_record * self.layout.record_bytes)
            return file.read(records * self.layout.record_bytes)

    def read_field(self, field: slice, records: range) -> bytes:
        """One field of each record. This is much faster than reading the signal."""
        places = (self.layout.header_bytes + i * self.layout.record_bytes + field.start for i in records)
        with reading(self.path), self.path.open("rb") as file:
            return b"".join(os.pread(file.fileno(), field.stop - field.start, at) for at in places)


class NightRecording(Recording):
    """Times count from the night's first sample. A night still being recorded is read as it stands."""

    format = "night"
    written_by_us = True

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, ReadOptions())
        self.manifest = read_manifest(folder)
        info = self.manifest.info
        rails = info.rails_uv or (None,) * len(info.labels)
        self.channels = tuple(
            Channel(label, info.rate_hz, "uV", rails[i]) for i, label in enumerate(info.labels)
        )
        self._eeg = dict(enumerate(info.labels))
        self.signal_problems: list[str] = []
        self.lost_spans: list[Interval] = []
        """The times whose files are missing or cut short."""
        self._counted_end_s = 0.0
        """Where the signal of a file that is cut short ended, by its header."""
        # The files are measured first, so that the log has every event that is marked in them.
        with reading(folder):
            self.files = list(self._open_files())
        self._hours = [file for file in self.files if not file.entry.scores_only]
        self.log = read_log(folder, start_t=self.manifest.start_t)
        self.events = self.log.events
        self.times = NightTimes(self.log.readings, self.manifest.started)
        self._warnings += self.signal_problems
        if self.deleted_spans:
            self._warnings.append("The size cap has deleted EEG that lay away from the episodes.")
        self.start_time = self.times.after(0.0)
        self.duration_s = self._count_samples() / info.rate_hz
        self._annotations = [
            Annotation(logged.event.t, 0.0, detector_mark(logged.event))
            for logged in self.events
            if logged.event.topic is Topic.WEARER
        ]

    @property
    def info(self) -> StreamInfo:
        return self.manifest.info

    @property
    def run_start_s(self) -> float:
        """When the monitor began to wait for the first sample: 0 or less."""
        return self.times.run_start_s

    @property
    def run_end_s(self) -> float:
        """When the run ended. That is after the last sample if the signal was lost and never returned."""
        logged_s = (self.times.readings[-1].t, *(each.event.t for each in self.events[-1:]))
        return max(self.duration_s, self._counted_end_s, *logged_s)

    @cached_property
    def deleted_spans(self) -> list[Interval]:
        """The times whose EEG the size cap has deleted. They still have their scores."""
        scored = ((each.first_sample, each.stop_sample) for each in self.files if each.entry.scores_only)
        deleted = without(scored, ((each.first_sample, each.stop_sample) for each in self._hours))
        return [(first / self.info.rate_hz, stop / self.info.rate_hz) for first, stop in deleted]

    @cached_property
    def log_problem(self) -> str | None:
        """Set if the log may have lost events. This reads a little of every record."""
        return self.log_problem_in(self._hours)

    def log_problem_in(self, files: Sequence[OpenedFile]) -> str | None:
        """As `log_problem`, but it reads only these files.

        Each event is also marked in the signal's files, which shows whole lines that the log has lost.
        """
        raws = (file.read_field(file.layout.mark_bytes, range(file.records)) for file in files)
        unlogged = Counter(
            _kind_of_mark(text.decode("latin-1")) for raw in raws for text in _MARK.findall(raw)
        )
        unlogged -= Counter(_kind_of_mark(detector_mark(each.event)) for each in self.events)
        if self.log.damaged_lines:
            fault = f"is damaged at line {self.log.damaged_lines[0]}"
        elif not self.log.readings:
            fault = "is missing or empty"
        elif unlogged:
            fault = "has lost lines"
        else:
            return None
        alerts = unlogged[EventKind.SEIZURE, True] + unlogged[EventKind.BOARD_SEIZURE, True]
        known = f" Seizure alerts that are marked in the EEG's files, and not counted here: {alerts}."
        return f"{self.path / LOG} {fault}, so episodes may be missing.{known if alerts else ''} {_RESTORE}"

    def excerpt(self, start_s: float, stop_s: float) -> Floats:
        """The samples between two times, and NaN where there are none."""
        start, stop = round(start_s * self.info.rate_hz), round(stop_s * self.info.rate_hz)
        uv = np.full((len(self.channels), stop - start), np.nan)
        for hour in self._hours:
            low, high = max(start, hour.first_sample), min(stop, hour.stop_sample)
            if low < high:
                record, skip = divmod(low - hour.first_sample, hour.layout.samples)
                values, lost = hour.read(record, -(-(skip + high - low) // hour.layout.samples))
                uv[:, low - start : high - start] = np.where(lost, np.nan, values)[
                    :, skip : skip + high - low
                ]
        return uv

    def has_sample_at(self, t: Floats) -> NDArray[np.bool_]:
        """Whether the sample at each of these ascending times arrived and was recorded."""
        samples = np.floor(t * self.info.rate_hz).astype(np.int64)
        found = np.zeros(samples.size, bool)
        for hour in self._hours:
            low, high = np.searchsorted(samples, (hour.first_sample, hour.stop_sample))
            if low < high:
                records, offsets = np.divmod(samples[low:high] - hour.first_sample, hour.layout.samples)
                raw = hour.read_field(hour.layout.arrival_bytes, range(records[0], records[-1] + 1))
                found[low:high] = ~hour.layout.decode_lost(raw)[records - records[0], offsets]
        return found

    @cached_property
    def scores(self) -> tuple[Floats, dict[str, Floats]]:
        """The times, ten a second, and the monitor's scores by name, with NaN where there was none."""
        return self.read_scores()

    def read_scores(self, start_s: float = 0.0, stop_s: float = math.inf) -> tuple[Floats, dict[str, Floats]]:
        """Like `scores`, but only of the records that span these times, and not cached."""
        per_record = samples_per_record(self.info.rate_hz)
        record_s = per_record / self.info.rate_hz
        records = max((hour.stop_sample for hour in self.files), default=0) // per_record
        start, stop = max(int(start_s / record_s), 0), math.ceil(min(stop_s / record_s, records))
        scores = np.full((len(SCORES), max(stop - start, 0) * SCORES_PER_RECORD), np.nan)
        for hour in self.files:
            first = hour.first_sample // per_record
            if wanted := range(max(start - first, 0), min(stop - first, hour.records)):
                values = decode_scores(hour.read_field(hour.layout.score_bytes, wanted))
                at = (first + wanted.start - start) * SCORES_PER_RECORD
                scores[:, at : at + values.shape[1]] = values
        t = (start * SCORES_PER_RECORD + np.arange(1, scores.shape[1] + 1)) * (record_s / SCORES_PER_RECORD)
        return t.astype(np.float64), dict(zip(SCORES, scores, strict=True))

    def _read(self, indices: Sequence[int], size: int) -> Iterator[Samples]:
        position = 0
        for hour in self._hours:
            step = min(max(size // hour.layout.samples, 1), _MOST_RECORDS_A_READ)
            for record in range(0, hour.records, step):
                raw = hour.read_raw(record, min(step, hour.records - record))
                (uv, lost), acceleration_g = hour.layout.decode(raw), hour.layout.decode_acceleration(raw)
                first = hour.first_sample + record * hour.layout.samples
                for start, stop in runs(~lost):
                    moves_g = _without_gaps(acceleration_g[:, start:stop])
                    yield Samples(uv[list(indices), start:stop], first + start - position, moves_g)
                    position = first + stop

    def _open_files(self) -> Iterator[OpenedFile]:
        rate_hz = self.info.rate_hz
        for entry in self.manifest.files:
            path, layout = self.path / entry.name, self.manifest.layout(entry)
            counted, size = (counted_records(path), path.stat().st_size) if path.is_file() else (0, 0)
            # Trust the file's size. The header's count may be one short, or too high after a power cut.
            file = OpenedFile(
                path, entry, layout, max((size - layout.header_bytes) // layout.record_bytes, 0)
            )
            if file.records:
                yield file
            if not file.records or counted - file.records > TORN_RECORDS:
                fault = "is cut short" if file.records else "is missing or empty"
                self.signal_problems.append(f"{path} {fault}, so that time counts as blind. {_RESTORE}")
                end_s = entry.first_sample / rate_hz + (counted * layout.record_s or 3600)
                self.lost_spans.append((file.stop_sample / rate_hz, end_s))
                if counted:
                    self._counted_end_s = end_s

    def _count_samples(self) -> int:
        for file in reversed(self.files):
            for record in reversed(range(file.records)):
                raw = file.read_field(file.layout.arrival_bytes, range(record, record + 1))
                if kept := runs(~file.layout.decode_lost(raw)[0]):
                    return file.first_sample + record * file.layout.samples + kept[-1][1]
        return 0


def _without_gaps(acceleration_g: Floats) -> Floats | None:
    """A reading that fell on a lost sample was not stored, so the next stands in. None if there is none."""
    known = np.flatnonzero(~np.isnan(acceleration_g[0]))
    if not known.size:
        return None
    following = np.searchsorted(known, np.arange(acceleration_g.shape[1]))
    return acceleration_g[:, known.take(following, mode="clip")]


def blind_spans(night: NightRecording) -> list[Interval]:
    """From the run's start to its end: time without a seizure score, or with one that was not trusted."""
    t, scores = night.read_scores()
    scored = np.zeros(slot_of(night.run_end_s), bool)
    slots = np.rint(t[np.isfinite(scores["seizure"])] * SLOTS_A_SECOND).astype(np.int64) - 1
    scored[slots[slots < scored.size]] = True
    hop_slots = np.diff(np.flatnonzero(scored)).min(initial=_LONGEST_HOP_SLOTS)
    watched = np.ones(scored.size, bool)
    for first, stop in runs(~scored):
        watched[first:stop] = stop - first <= hop_slots and stop - first < scored.size
    # Signal that may not be EEG is still scored, but under `signal_lost` those scores do not count.
    for first, stop in _signal_losses(night):
        if np.count_nonzero(watched[first:stop]) > _ALARM_LAG_SLOTS:
            watched[first:stop] = False
    waited = -slot_of(night.run_start_s)
    watched = np.concatenate([np.zeros(waited, bool), watched])
    return [((a - waited) / SLOTS_A_SECOND, (b - waited) / SLOTS_A_SECOND) for a, b in runs(~watched)]


def missing_spans(night: NightRecording, start_s: float, end_s: float) -> list[Interval]:
    """The spans without samples between `start_s` and `end_s`, to a tenth of a second."""
    first, stop = slot_of(start_s), slot_of(end_s)
    middles_s = (np.arange(first, stop) + 0.5) / SLOTS_A_SECOND
    missing = ~night.has_sample_at(middles_s)
    return [((first + a) / SLOTS_A_SECOND, (first + b) / SLOTS_A_SECOND) for a, b in runs(missing)]


def slot_of(t: float) -> int:
    return round(t * SLOTS_A_SECOND)


def _signal_losses(night: NightRecording) -> Iterator[tuple[int, int]]:
    """The first slot and the stop of each `signal_lost`."""
    events = (each.event for each in night.events if each.event.event == EventKind.SIGNAL_LOST)
    for lost in conditions_in(events):
        end_s = lost.end.t if lost.end else night.run_end_s
        yield max(slot_of(lost.starts[0].onset), 0), max(slot_of(end_s), 0)
