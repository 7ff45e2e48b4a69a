"""Reads a night's hourly files as one recording, with the same samples and gaps that the monitor saw."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge.events import Event, EventKind, Topic
from edge.recordings.night.bdf import (
    SCORES,
    SCORES_PER_RECORD,
    BdfLayout,
    Floats,
    decode_scores,
    samples_per_record,
)
from edge.recordings.night.log import read_log
from edge.recordings.night.manifest import read_manifest
from edge.recordings.night.times import NightTimes
from edge.recordings.options import ReadOptions
from edge.recordings.recording import FIRST_VALUES, Annotation, Channel, Recording, reading
from firmware_bridge.stream import Samples, StreamInfo

_MOST_RECORDS_A_READ = 300


def detector_mark(event: Event) -> str:
    """The annotation for an event in a clip or night. It names its source, so as not to pass for a label."""
    who = "button" if event.event == EventKind.MARKED_SEIZURE else "detector"
    state = "unresolved" if event.extra.get("unresolved") else event.state.value
    return " ".join(filter(None, (f"{who}:", *event.condition, state)))


def runs(flags: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The start and stop of each run of True values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


@dataclass(frozen=True)
class _OpenedHour:
    path: Path
    layout: BdfLayout
    first_sample: int
    records: int

    @property
    def stop_sample(self) -> int:
        return self.first_sample + self.records * self.layout.samples

    def read(self, first_record: int, records: int) -> tuple[Floats, NDArray[np.bool_]]:
        with reading(self.path), self.path.open("rb") as file:
            file.seek(self.layout.header_bytes + first_record * self.layout.record_bytes)
            return self.layout.decode(file.read(records * self.layout.record_bytes))

    def read_field(self, field: slice, records: range) -> bytes:
        """The same few bytes of each record, which is far less to read than the signal."""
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
        with reading(folder):
            self._hours = list(self._find_hours())
            self.events, readings = read_log(folder, start_t=self.manifest.start_t)
        self.times = NightTimes(readings, self.manifest.started)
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
        """Later than the last sample, if the signal was lost for good before the monitor was stopped."""
        return max(self.duration_s, self.times.readings[-1].t)

    def first_values(self) -> list[list[float]]:
        first = next(self._read(list(self._eeg), FIRST_VALUES), None)
        return [[] if first is None else first.uv[row, :FIRST_VALUES].tolist() for row in self._eeg]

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
        """As `scores`, of the records that span these times. The recording keeps no copy."""
        per_record = samples_per_record(self.info.rate_hz)
        record_s = per_record / self.info.rate_hz
        records = max((hour.stop_sample for hour in self._hours), default=0) // per_record
        start, stop = max(int(start_s / record_s), 0), math.ceil(min(stop_s / record_s, records))
        scores = np.full((len(SCORES), max(stop - start, 0) * SCORES_PER_RECORD), np.nan)
        for hour in self._hours:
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
                uv, lost = hour.read(record, min(step, hour.records - record))
                first = hour.first_sample + record * hour.layout.samples
                for start, stop in runs(~lost):
                    yield Samples(uv[list(indices), start:stop], lost_before=first + start - position)
                    position = first + stop

    def _find_hours(self) -> Iterator[_OpenedHour]:
        for file in self.manifest.files:
            path, layout = self.path / file.name, self.manifest.layout(file)
            size = path.stat().st_size if path.exists() else 0
            # Trust the file's size. The header's count may be one short, or too high after a power cut.
            records = (size - layout.header_bytes) // layout.record_bytes
            if records > 0:
                yield _OpenedHour(path, layout, file.first_sample, records)
            else:
                self._warnings.append(f"{file.name} is missing or empty, and is read as a gap.")

    def _count_samples(self) -> int:
        for hour in reversed(self._hours):
            for record in reversed(range(hour.records)):
                if kept := runs(~hour.read(record, 1)[1]):
                    return hour.first_sample + record * hour.layout.samples + kept[-1][1]
        return 0


def open_night(folder: Path) -> NightRecording:
    return NightRecording(folder)
