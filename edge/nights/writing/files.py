"""Append-only files that stay readable if the process is killed at any moment."""

import errno
import fcntl
import os
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from edge.recordings.night.bdf import RECORD_COUNT_AT, BdfLayout
from edge.recordings.night.log import LOG
from edge.recordings.night.manifest import read_manifest
from firmware_bridge.errors import InputError


class GrowingFile:
    """An append-only file. It is unbuffered, so that `kill -9` loses nothing, and locked while it is open."""

    def __init__(self, path: Path, start: bytes = b"") -> None:
        self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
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
        super().__init__(path, layout.header(start) + records)

    @property
    def next_record(self) -> int:
        return self.first_record + (self._size - self.layout.header_bytes) // self.layout.record_bytes

    def append(self, content: bytes) -> None:
        super().append(content)
        os.pwrite(
            self._descriptor, _record_count_field(self.next_record - self.first_record), RECORD_COUNT_AT
        )


def sync_folder(folder: Path) -> None:
    """Flush the folder itself. Until then, a power cut can lose a new file's directory entry."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some file systems cannot sync a folder
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def is_being_recorded(folder: Path) -> bool:
    """Whether a recorder holds the lock on the night's log. The system releases it even after a crash."""
    try:
        with (folder / LOG).open("rb") as log:
            fcntl.flock(log, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def repair_last_file(folder: Path) -> None:
    """After a crash, make the last file's record count match its size, which strict BDF readers require."""
    with suppress(OSError, InputError):
        manifest = read_manifest(folder)
        if not manifest.files or is_being_recorded(folder):
            return
        layout, path = manifest.layout(manifest.files[-1]), folder / manifest.files[-1].name
        records, spare = divmod(path.stat().st_size - layout.header_bytes, layout.record_bytes)
        with path.open("r+b") as file:
            if records > 0 and (
                spare or os.pread(file.fileno(), 8, RECORD_COUNT_AT) != _record_count_field(records)
            ):
                file.truncate(layout.header_bytes + records * layout.record_bytes)
                os.pwrite(file.fileno(), _record_count_field(records), RECORD_COUNT_AT)


def _record_count_field(records: int) -> bytes:
    return f"{records:<8}".encode()
