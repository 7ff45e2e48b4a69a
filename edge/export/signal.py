"""Copies a recording's EEG into one BDF+ file, a minute at a time, with nothing else from the recording."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from edge.recordings.edf.header import GAP_TEXT
from edge.recordings.night import bdf
from edge.recordings.night.recording import NightRecording, runs

_BLOCK_VALUES = 120_000
_MOST_GAP_NOTES = 4
"""As many as fit into a record. One with more gets a single annotation that spans them all."""


@dataclass(frozen=True)
class WrittenSignal:
    rate_hz: float
    duration_s: float
    """Both are as the header gives them. The last record is filled with missing samples."""


def write_signal(
    path: Path, recording: NightRecording, names: Sequence[str], start: datetime
) -> WrittenSignal:
    """A missing sample is the lowest digital value, under a `BAD_ACQ_SKIP` annotation, as in the night."""
    layout = bdf.BdfLayout(recording.info, _widest_ranges(recording), has_accelerometer=False)
    rate_hz, samples = recording.info.rate_hz, layout.samples
    records = math.ceil(round(recording.duration_s * rate_hz) / samples)
    step = max(1, _BLOCK_VALUES // (samples * len(names)))
    with path.open("wb") as file:
        file.write(layout.eeg_header(start, names, records))
        for first in range(0, records, step):
            stop = min(first + step, records)
            uv = recording.excerpt(first * samples / rate_hz, stop * samples / rate_hz)
            file.write(layout.encode_eeg(uv, _notes(uv, first, layout)))
    return WrittenSignal(samples / layout.record_s, records * layout.record_s)


def _widest_ranges(recording: NightRecording) -> bdf.Ranges:
    """A board's hours all have its rails. Without rails, the recorder widens a range when it must."""
    ranges = np.array([file.ranges_uv for file in recording.manifest.files])
    return tuple(zip(ranges[..., 0].min(axis=0).tolist(), ranges[..., 1].max(axis=0).tolist(), strict=True))


def _notes(uv: bdf.Floats, first_record: int, layout: bdf.BdfLayout) -> list[bytes]:
    """For each record, its time stamp and the gaps that begin in it."""
    sample_s, start_s = layout.record_s / layout.samples, first_record * layout.record_s
    gaps = defaultdict(list)
    for gap in runs(np.isnan(uv.sum(axis=0))):
        gaps[gap[0] // layout.samples].append(gap)
    notes = []
    for record in range(uv.shape[1] // layout.samples):
        own = gaps[record]
        marks = (
            bdf.annotation(start_s + first * sample_s, (stop - first) * sample_s, GAP_TEXT)
            for first, stop in (own if len(own) <= _MOST_GAP_NOTES else [(own[0][0], own[-1][1])])
        )
        notes.append(bdf.time_stamp(start_s + record * layout.record_s) + b"".join(marks))
    return notes
