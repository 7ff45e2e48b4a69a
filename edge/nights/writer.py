"""Writes one night's folder.

Everything here runs on the recorder's `DiskWorker` thread. The files stay readable if the process is killed
at any moment.
"""

import errno
import fcntl
import logging
import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge.detection.monitor import Step
from edge.nights.size_cap import make_room
from edge.recordings.edf_writer import RECORD_COUNT_AT, annotation
from edge.recordings.night import TORN_RECORDS, counted_records, detector_mark
from edge.recordings.night_files import (
    ANNOTATION_BYTES,
    LOG,
    SCORES,
    SCORES_PER_RECORD,
    BdfLayout,
    ClockReading,
    Floats,
    LogEntry,
    LoggedEvent,
    Manifest,
    SignalFile,
    find_nights,
    fitting_ranges,
    is_being_recorded,
    is_night,
    read_manifest,
    samples_per_record,
    serial_number,
    write_manifest,
)
from edge.support.files import PRIVATE_FILE, PRIVATE_FOLDER, sync_folder, write_atomically
from edge.support.host import Host
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)


_LONGEST_FILLED_GAP_RECORDS = 60
"""A shorter gap is stored as lost samples. A longer one is skipped, and a new file begins after it."""

_SYNC_EVERY_S = 2.0
_RETRY_AFTER_S = 10.0
_MOST_WAITING_LINES = 10_000
_ROOM_AHEAD_RECORDS = 60


@dataclass(frozen=True, eq=False)
class RecordBatch:
    first: int
    """The number of the first record, counted from the start of the night."""
    count: int
    uv: Floats
    acceleration_g: Floats
    scores: Floats
    lost: NDArray[np.bool_]

    def part(self, start: int, stop: int) -> "RecordBatch":
        stop = min(stop, self.count)
        each = self.lost.size // self.count
        samples = slice(start * each, stop * each)
        scores = self.scores[:, start * SCORES_PER_RECORD : stop * SCORES_PER_RECORD]
        uv, acceleration_g = self.uv[:, samples], self.acceleration_g[:, samples]
        return RecordBatch(self.first + start, stop - start, uv, acceleration_g, scores, self.lost[samples])


class RecordAssembler:
    def __init__(self, info: StreamInfo, start_t: float) -> None:
        self._channels = len(info.labels)
        self._record_samples = samples_per_record(info.rate_hz)
        self._slots_per_s = SCORES_PER_RECORD * info.rate_hz / self._record_samples
        self._start_t = start_t
        self._first = 0
        # The EEG, three axes of acceleration, and a row that is NaN where the sample was lost.
        self._rows = np.empty((self._channels + 4, 0))
        self._scores = np.empty((len(SCORES), 0))

    def add(self, position: int, samples: Samples, step: Step) -> Iterator[RecordBatch]:
        """Take a block whose first sample is number `position` of the night."""
        if (
            position - self._first * self._record_samples - self._rows.shape[1]
            > _LONGEST_FILLED_GAP_RECORDS * self._record_samples
        ):
            yield from self.flush()
            self._first, self._scores = position // self._record_samples, self._scores[:, :0]
        start, count = position - self._first * self._record_samples, samples.uv.shape[1]
        self._rows = _widened(self._rows, start + count)
        block = self._rows[:, start : start + count]
        block[: self._channels] = np.where(np.isfinite(samples.uv), samples.uv, np.nan)
        if samples.acceleration_g is not None:
            block[self._channels : -1] = samples.acceleration_g
        block[-1] = 0
        self._place_scores(step)
        # The resampler's delay makes a score arrive after its last sample, so hold back half a record.
        yield from self._take((self._rows.shape[1] - self._record_samples // 2) // self._record_samples)

    def flush(self, *, at_least: int = 0) -> Iterator[RecordBatch]:
        """Yield whatever is still buffered, padding the last record with lost samples."""
        yield from self._take(max(-(-self._rows.shape[1] // self._record_samples), at_least))

    def _place_scores(self, step: Step) -> None:
        slots = np.rint((step.t - self._start_t) * self._slots_per_s).astype(np.int64) - 1
        slots -= self._first * SCORES_PER_RECORD
        kept = slots >= 0
        self._scores = _widened(self._scores, int(slots.max(initial=-1)) + 1)
        for row, name in zip(self._scores, SCORES, strict=True):
            if name in step.scores:
                row[slots[kept]] = step.scores[name][kept]

    def _take(self, count: int) -> Iterator[RecordBatch]:
        if count > 0:
            samples, slots = count * self._record_samples, count * SCORES_PER_RECORD
            rows, self._rows = np.split(_widened(self._rows, samples), [samples], axis=1)
            scores, self._scores = np.split(_widened(self._scores, slots), [slots], axis=1)
            self._first += count
            yield RecordBatch(self._first - count, count, rows[:-4], rows[-4:-1], scores, np.isnan(rows[-1]))


def _widened(values: Floats, width: int) -> Floats:
    return np.concatenate([values, np.full((len(values), max(width - values.shape[1], 0)), np.nan)], axis=1)


class GrowingFile:
    """An append-only file. It is unbuffered, so that `kill -9` loses nothing, and locked while it is open."""

    def __init__(self, path: Path, start: bytes = b"") -> None:
        self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, PRIVATE_FILE)
        self._size = os.fstat(self._descriptor).st_size
        try:
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(self._descriptor, fcntl.LOCK_EX)
            self.append(start)
        except OSError:
            os.close(self._descriptor)
            if not self._size:
                path.unlink()
            raise

    def append(self, content: bytes) -> None:
        """Append all of `content`. If that fails, as on a full disk, restore the file's earlier size."""
        written = 0
        try:
            while written < len(content):
                written += os.pwrite(self._descriptor, content[written:], self._size + written)
        except OSError:
            with suppress(OSError):
                os.ftruncate(self._descriptor, self._size)
            raise
        self._size += written

    def sync(self) -> None:
        os.fsync(self._descriptor)
        if not os.fstat(self._descriptor).st_nlink:
            raise OSError(errno.ENOENT, "The file was deleted while it was being written")

    def close(self) -> None:
        with suppress(OSError):
            self.sync()
        with suppress(OSError):
            os.close(self._descriptor)


class GrowingBdf(GrowingFile):
    """A BDF+ file whose header's record count is updated after every append."""

    def __init__(
        self, path: Path, layout: BdfLayout, first_record: int, start: datetime, records: bytes
    ) -> None:
        self.layout = layout
        self.first_record = first_record
        path.unlink(missing_ok=True)  # an earlier attempt may have failed before the manifest listed it
        super().__init__(path, layout.file.header(start, 0) + records)

    @property
    def next_record(self) -> int:
        return self.first_record + (self._size - self.layout.header_bytes) // self.layout.record_bytes

    def append(self, content: bytes) -> None:
        super().append(content)
        os.pwrite(
            self._descriptor, _record_count_field(self.next_record - self.first_record), RECORD_COUNT_AT
        )


def repair_last_file(folder: Path) -> None:
    """After a crash, make the last file's record count match its size, which strict BDF readers require."""
    with suppress(OSError, InputError):
        manifest = read_manifest(folder)
        if not manifest.files or is_being_recorded(folder):
            return
        layout, path = manifest.layout(manifest.files[-1]), folder / manifest.files[-1].name
        records, spare = divmod(path.stat().st_size - layout.header_bytes, layout.record_bytes)
        surplus = counted_records(path) - records
        # A file that has lost more than a crash can cost keeps its count, which shows the damage.
        if records > 0 and (spare or surplus) and surplus <= TORN_RECORDS:
            with path.open("r+b") as file:
                file.truncate(layout.header_bytes + records * layout.record_bytes)
                os.pwrite(file.fileno(), _record_count_field(records), RECORD_COUNT_AT)


def _record_count_field(records: int) -> bytes:
    return f"{records:<8}".encode()


class NightWriter:
    """A disk error never raises. The writer reports it, leaves a gap in the recording, and retries later.

    `on_disk_state` is called with the problem after a failure, and with None after a successful write.
    `on_loss` is called with each reviewed night from which the size cap deletes EEG.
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

    def add_line(self, entry: LogEntry) -> None:
        if isinstance(entry, ClockReading):
            self._reading = entry
        elif isinstance(entry, LoggedEvent):
            self._waiting_marks.append((entry.event.t - self._manifest.start_t, detector_mark(entry.event)))
        self._lines.append(entry.line())
        with self._handling_disk_errors():
            self._write_lines()

    def begin_signal(self, manifest: Manifest, entries: Sequence[LogEntry]) -> None:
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
        self._record_samples = samples_per_record(manifest.info.rate_hz)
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
            write_atomically(self._folder / LOG, b"".join(self._lines), private=True)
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
        folder.mkdir(PRIVATE_FOLDER)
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
        ranges_uv = fitting_ranges(manifest.info, records.uv)
        file = SignalFile(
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

    def _encode(self, records: RecordBatch, layout: BdfLayout, first_in_file: int) -> bytes:
        self._reserve_space(records.count * layout.record_bytes, layout)
        missing = np.asarray(np.isnan(records.uv).all(axis=0))
        notes = layout.notes(records.first - first_in_file, missing)
        notes = [self._with_marks(text, first_in_file) for text in notes]
        others = layout.encode_others(records.acceleration_g, records.scores, records.lost)
        return layout.encode(records.uv, notes, others)

    def _reserve_space(self, size_bytes: int, layout: BdfLayout) -> None:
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
                    "What must be kept fills the size cap. Raise --record-cap-gb, or move nights",
                )
            self._room_bytes = wanted - layout.header_bytes
        self._room_bytes -= size_bytes

    def _with_marks(self, text: bytes, first_in_file: int) -> bytes:
        """A record's annotations, with as many of the waiting marks of events as fit."""
        while self._waiting_marks:
            t, mark = self._waiting_marks[0]
            note = annotation(max(t - first_in_file * self._record_s, 0), 0, mark)
            if len(text) + len(note) > ANNOTATION_BYTES:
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
    """An error that is handled as a disk fault, but whose message already gives the cure."""


def prepare_root(root: Path) -> None:
    """Make the folder that holds the nights. Raises OSError if nights cannot be recorded there."""
    if is_night(root):
        raise _ExplainedError(errno.EEXIST, "It is a recorded night. Give --record the folder that holds it")
    root.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=root).close()


def describe_disk_error(error: OSError) -> str:
    if isinstance(error, _ExplainedError):
        return f"{error.strerror}."
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST):
        return f"{error.strerror}. Give --record a folder that you may write to."
    return f"{error.strerror or error}. Check the disk and its free space."
