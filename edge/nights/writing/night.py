"""Writes one night's folder. Everything here runs on the recorder's `DiskWorker` thread."""

import errno
import logging
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge.detection.results import Step
from edge.nights.writing.cap import make_room
from edge.nights.writing.files import GrowingBdf, GrowingFile, repair_last_file, sync_folder
from edge.nights.writing.records import RecordAssembler, RecordBatch
from edge.recordings.edf.header import GAP_TEXT
from edge.recordings.night import bdf
from edge.recordings.night.log import LOG, ClockReading, LoggedEvent
from edge.recordings.night.manifest import (
    HourFile,
    Manifest,
    find_nights,
    is_night,
    serial_number,
    write_manifest,
)
from edge.recordings.night.recording import detector_mark, runs
from edge.support.files import write_atomically
from edge.support.host import Host
from firmware_bridge.stream import Samples

log = logging.getLogger(__name__)

_SYNC_EVERY_S = 2.0
_RETRY_AFTER_S = 10.0
_MOST_WAITING_LINES = 10_000
_MOST_GAP_NOTES = 3
"""A record with more gaps than this gets one annotation that spans them all."""
_ROOM_AHEAD_RECORDS = 60


class NightWriter:
    """A disk error never raises. The writer reports it, leaves a gap in the recording, and retries later.

    `on_disk_state` is called with the problem after a failure, and with None after a successful write.
    `on_loss` is called with each night with alerts that the size cap deletes.
    """

    def __init__(
        self,
        root: Path,
        manifest: Manifest,
        *,
        cap_bytes: int,
        host: Host,
        on_disk_state: Callable[[str | None], None],
        on_loss: Callable[[Path], None],
    ) -> None:
        self._root = root
        self._adopt(manifest)
        self._cap_bytes = cap_bytes
        self._host = host
        self._on_disk_state, self._on_loss = on_disk_state, on_loss
        self._folder: Path | None = None
        self._log: GrowingFile | None = None
        self._hour: GrowingBdf | None = None
        self._lines: deque[bytes] = deque(maxlen=_MOST_WAITING_LINES)
        self._waiting_marks: deque[tuple[float, str]] = deque(maxlen=_MOST_WAITING_LINES)
        self._log_is_stale = False
        self._room_bytes = 0
        self._synced_at = self._retry_at = 0.0

    def add_samples(self, position: int, samples: Samples, step: Step) -> None:
        for records in self._assembler.add(position, samples, step):
            self._store(records)

    def add_line(self, entry: LoggedEvent | ClockReading) -> None:
        if isinstance(entry, ClockReading):
            self._reading = entry
        else:
            self._waiting_marks.append((entry.event.t - self._manifest.start_t, detector_mark(entry.event)))
        self._lines.append(entry.line())
        with self._handling_disk_errors():
            self._write_lines()

    def begin_signal(self, manifest: Manifest, entries: Sequence[LoggedEvent | ClockReading]) -> None:
        """End the wait for a board. `entries` replace the log, because times now count from this moment."""
        self._adopt(manifest)
        if self._log:
            self._log.close()
        self._log, self._log_is_stale = None, True
        self._lines.clear()
        self._waiting_marks.clear()
        self._lines.extend(entry.line() for entry in entries)
        with self._handling_disk_errors():
            self._write_lines()

    def sync(self) -> None:
        with self._handling_disk_errors():
            for file in filter(None, (self._hour, self._log)):
                file.sync()
        # Taken after the sync: otherwise a disk that needs seconds to sync would do nothing but sync.
        self._synced_at = self._host.elapsed_s()

    def close(self) -> None:
        self._retry_at = 0.0
        for records in self._assembler.flush():
            self._store(records)
        while self._waiting_marks and self._hour:
            self._store(next(self._assembler.flush(at_least=1)))
        self._close_hour()
        if self._log:
            self._log.close()

    def _adopt(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._assembler = RecordAssembler(manifest.info, manifest.start_t)
        self._record_samples = bdf.samples_per_record(manifest.info.rate_hz)
        self._record_s = self._record_samples / manifest.info.rate_hz
        self._reading = ClockReading(manifest.start_t, 0.0, manifest.started, None)

    @contextmanager
    def _handling_disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._close_hour()
            if self._log and error.errno not in (errno.ENOSPC, errno.EDQUOT):
                self._log.close()  # if the disk is mounted again, this descriptor will be stale
                self._log = None
            self._retry_at = self._host.elapsed_s() + _RETRY_AFTER_S
            self._on_disk_state(describe_disk_error(error))

    def _write_lines(self) -> Path:
        if self._folder is None:
            self._folder = self._make_folder()
        if self._log_is_stale:
            write_atomically(self._folder / LOG, b"".join(self._lines))
            self._lines.clear()
            self._log_is_stale = False
        if self._log is None:
            write_manifest(self._folder, self._manifest)
            self._log = GrowingFile(self._folder / LOG)
            sync_folder(self._folder)
        self._log.append(b"".join(self._lines))
        self._lines.clear()
        return self._folder

    def _make_folder(self) -> Path:
        prepare_root(self._root)
        for previous in find_nights(self._root)[-1:]:
            repair_last_file(previous)
        number = max(map(serial_number, self._root.iterdir()), default=0) + 1
        folder = self._root / f"{number:04}_{self._manifest.started:%Y-%m-%d_%H%M}"
        folder.mkdir()
        sync_folder(self._root)
        log.info("Recording to %s", folder)
        return folder

    def _store(self, records: RecordBatch) -> None:
        if self._host.elapsed_s() < self._retry_at:
            return
        with self._handling_disk_errors():
            per_hour, done = round(3600 / self._record_s), 0
            while done < records.count:
                stop = done + per_hour - (records.first + done) % per_hour
                part = records.part(done, stop)
                if part.first % per_hour == 0:
                    self._close_hour()
                self._append(part)
                done = stop
            self._on_disk_state(None)
        if self._host.elapsed_s() - self._synced_at >= _SYNC_EVERY_S:
            self.sync()

    def _append(self, records: RecordBatch) -> None:
        hour, has_acceleration = self._hour, not np.isnan(records.acceleration_g).all()
        if (
            hour
            and hour.next_record == records.first
            and hour.layout.holds(records.uv, has_accelerometer=has_acceleration)
        ):
            hour.append(self._encode(records, hour.layout, hour.first_record))
            return
        self._close_hour()
        folder, manifest = self._write_lines(), self._manifest
        has_acceleration = has_acceleration or any(file.has_accelerometer for file in manifest.files)
        ranges_uv = bdf.fitting_ranges(manifest.info, records.uv)
        file = HourFile(
            f"hour-{len(manifest.files):03}.bdf",
            records.first * self._record_samples,
            ranges_uv,
            has_acceleration,
        )
        layout, path = manifest.layout(file), folder / file.name
        content = self._encode(records, layout, records.first)
        self._hour = GrowingBdf(path, layout, records.first, self._time_of(records.first), content)
        manifest = replace(manifest, files=(*manifest.files, file))
        write_manifest(folder, manifest)
        self._manifest = manifest
        sync_folder(folder)

    def _encode(self, records: RecordBatch, layout: bdf.BdfLayout, first_in_file: int) -> bytes:
        self._reserve_space(records.count * layout.record_bytes, layout)
        missing = np.isnan(records.uv).all(axis=0).reshape(records.count, -1)
        notes = [self._annotations_of(records.first + i, first_in_file, row) for i, row in enumerate(missing)]
        return layout.encode(records.uv, records.acceleration_g, records.scores, records.lost, notes)

    def _reserve_space(self, size_bytes: int, layout: bdf.BdfLayout) -> None:
        """Count a write against the size cap. The folder is measured only about once per minute of signal."""
        if size_bytes > self._room_bytes:
            wanted = size_bytes + _ROOM_AHEAD_RECORDS * layout.record_bytes
            room = make_room(
                self._root,
                cap_bytes=self._cap_bytes,
                wanted_bytes=wanted,
                keep=self._folder,
                on_loss=self._on_loss,
            )
            if room < wanted:
                raise _ExplainedError(
                    errno.EDQUOT,
                    "Tonight and the reviewed nights fill the size cap. Raise --record-cap-gb, or move some",
                )
            self._room_bytes = wanted - layout.header_bytes
        self._room_bytes -= size_bytes

    def _annotations_of(self, record: int, first_in_file: int, missing: NDArray[np.bool_]) -> bytes:
        rate_hz, onset_s = self._manifest.info.rate_hz, (record - first_in_file) * self._record_s
        text = bdf.time_stamp((record - first_in_file) * round(self._record_s, 6))
        gaps = runs(missing) if missing.any() else []
        for start, stop in gaps if len(gaps) <= _MOST_GAP_NOTES else [(gaps[0][0], gaps[-1][1])]:
            text += bdf.annotation(onset_s + start / rate_hz, (stop - start) / rate_hz, GAP_TEXT)
        while self._waiting_marks:
            t, mark = self._waiting_marks[0]
            note = bdf.annotation(max(t - first_in_file * self._record_s, 0), 0, mark)
            if len(text) + len(note) > bdf.ANNOTATION_BYTES:
                break
            text += note
            self._waiting_marks.popleft()
        return text

    def _time_of(self, record: int) -> datetime:
        t = self._manifest.start_t + record * self._record_s
        return self._reading.time + timedelta(seconds=t - self._reading.t)

    def _close_hour(self) -> None:
        hour, self._hour = self._hour, None
        if hour:
            hour.close()


class _ExplainedError(OSError):
    """It is handled like a failing disk, but its message has its own cure."""


def prepare_root(root: Path) -> None:
    """Make the folder that holds the nights. Raises OSError if nights cannot be recorded there."""
    if is_night(root):
        raise _ExplainedError(errno.EEXIST, "It is a recorded night. Give --record the folder that holds it")
    root.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=root).close()


def describe_disk_error(error: OSError) -> str:
    if isinstance(error, _ExplainedError):
        return f"{error.strerror}."
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST):
        return f"{error.strerror}. Give --record a folder that you may write to."
    return f"{error.strerror or error}. Check the disk and its free space."
