"""A disk that fails to plan. The files are real; the calls that write them are slowed or refused."""

import errno
import os
import sqlite3
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

from edge.alerts.journal import FILE_NAME
from tests.simulation.plan import Part, Plan
from tests.simulation.scheduler import Scheduler

_ERRORS = {
    "disk_full": (errno.ENOSPC, sqlite3.SQLITE_FULL, "database or disk is full"),
    "disk_read_only": (errno.EROFS, sqlite3.SQLITE_READONLY, "attempt to write a readonly database"),
}


class Disk:
    """It holds both the state folder and the nights, as a Pi's SD card does."""

    def __init__(self, host: Scheduler, plan: Plan, root: Path) -> None:
        self._host, self._faults, self._root = host, plan.of(Part.DISK), str(root)
        self._open_files: dict[int, tuple[os.stat_result, int]] = {}
        """What each descriptor was opened on, and the file's size at its last sync."""
        self.has_power = True

    def install(self, stack: ExitStack) -> None:
        for name in ("open", "close", "pwrite", "mkdir"):
            stack.enter_context(patch.object(os, name, partial(getattr(self, f"_{name}"), getattr(os, name))))
        stack.enter_context(patch.object(os, "fsync", self._fsync))
        stack.enter_context(patch.object(sqlite3, "connect", partial(self._connect, sqlite3.connect)))

    def write(self, *, waits: bool = True, in_sqlite: bool = False) -> None:
        """Take the time of one write, or raise its error."""
        self._host.raise_if_dead()
        for fault in self._faults:
            if not fault.start_s <= self._host.seconds < fault.end_s:
                continue
            if fault.kind in _ERRORS:
                number, code, text = _ERRORS[fault.kind]
                error = sqlite3.OperationalError(text) if in_sqlite else OSError(number, os.strerror(number))
                error.sqlite_errorcode = code
                raise error
            if waits:
                self._host.sleep_until(self._host.seconds + fault.value if fault.value else fault.end_s)

    def _open(self, real: Callable, path, flags: int, *args, **options) -> int:
        if not os.fspath(path).startswith(self._root):
            return real(path, flags, *args, **options)
        if flags & (os.O_WRONLY | os.O_RDWR):
            self.write(waits=False)
        descriptor = real(path, flags, *args, **options)
        status = os.fstat(descriptor)
        self._open_files[descriptor] = status, status.st_size
        self._host.process.at_exit.append(partial(self._release, descriptor, status))
        return descriptor

    def _close(self, real: Callable, descriptor: int) -> None:
        if descriptor in self._open_files and self._host.process.dead:
            return  # `_release` does it.
        self._open_files.pop(descriptor, None)
        real(descriptor)

    def _release(self, descriptor: int, opened: os.stat_result) -> None:
        """Close what a dead process left open. A power cut also loses what was not yet synced."""
        status, synced_bytes = self._open_files.get(descriptor, (None, 0))
        if status is opened:
            del self._open_files[descriptor]
            with suppress(OSError):  # A file object closes its descriptor without `os.close`.
                if os.path.samestat(now := os.fstat(descriptor), opened) and now.st_nlink:
                    if not self.has_power:
                        with suppress(OSError):  # It may be a folder.
                            os.ftruncate(descriptor, synced_bytes)
                    os.close(descriptor)

    def _pwrite(self, real: Callable, descriptor: int, content: bytes, offset: int) -> int:
        self.write(waits=False)
        return real(descriptor, content, offset)

    def _mkdir(self, real: Callable, path, *args, **options) -> None:
        if os.fspath(path).startswith(self._root) and not Path(path).exists():
            self.write(waits=False)
        real(path, *args, **options)

    def _fsync(self, descriptor: int) -> None:
        self.write()
        if known := self._open_files.get(descriptor):
            self._open_files[descriptor] = known[0], os.fstat(descriptor).st_size

    def _connect(self, real: Callable, path, **options) -> sqlite3.Connection:
        if options.get("uri"):  # Only readers open it so.
            return real(path, **options)
        self.write(waits=False, in_sqlite=True)
        connection = real(path, **options, factory=_Connection)
        connection.disk = self
        self._host.process.at_exit.append(connection.close)
        return connection


class _Connection(sqlite3.Connection):
    disk: Disk

    def execute(self, sql: str, *parameters) -> sqlite3.Cursor:
        return super().execute(sql.replace("synchronous = FULL", "synchronous = OFF"), *parameters)

    def commit(self) -> None:
        self.disk.write(in_sqlite=True)
        super().commit()


def damage_journal_index(state: Path) -> None:
    """Overwrite one block of the journal's index. The events themselves stay readable."""
    path = state / FILE_NAME
    with (
        suppress(sqlite3.Error, TypeError),  # There may be no journal yet, or it is still damaged.
        closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True)) as database,
    ):
        (page,) = database.execute("SELECT rootpage FROM sqlite_master WHERE type = 'index'").fetchone()
        (size,) = database.execute("PRAGMA page_size").fetchone()
        database.close()
        with path.open("r+b") as file:
            file.seek((page - 1) * size)
            file.write(b"\xff" * size)
