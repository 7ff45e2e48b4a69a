"""The worker that writes the journal, so that a slow or failing disk blocks no caller."""

import errno
import fcntl
import logging
import os
import sqlite3
import threading
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from edge.alerts.journal import Journal, JournalBacklog, is_damage, read_backlog, rebuild_journal
from edge.support.host import HOST, Host
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

MAX_WAITING_CHANGES = 10_000
RETRY_S = 2.0
HUNG_AFTER_S = 30.0
_CONSEQUENCE = "Alerts still go out, but would not survive a restart."

JournalChange = Callable[[Journal], None]
"""It must be safe to apply twice, because a failed batch is retried."""


class FolderInUseError(InputError):
    """Another monitor holds the state folder."""


class _WaitingChange(NamedTuple):
    number: int
    change: JournalChange
    vital: bool


class JournalWriter:
    """Holds the state folder against other monitors. While writing fails, changes wait in memory.

    It raises FolderInUseError, and unless `patient` an InputError for a journal of a newer format. Every
    other problem becomes `fault`.
    """

    def __init__(self, folder: Path, *, silent: bool, patient: bool = False, host: Host = HOST) -> None:
        self.run = uuid.uuid4().hex
        self._fault: str | None = None
        self._writing_since_s: float | None = None
        self._folder, self._silent, self._host = folder, silent, host
        self._folder_lock: int | None = None
        self._journal: Journal | None = None
        self._needs_check = True
        self._backlog: JournalBacklog | None = None
        self._has_read_backlog = False
        self._waiting: deque[_WaitingChange] = deque()
        self._submitted = self._stored = 0
        self._retry_at_s = float("-inf")
        self._lock = threading.Lock()
        try:
            self._open(may_rebuild=False)  # A rebuild can take a minute, so it is left to the worker.
        except (sqlite3.Error, OSError, InputError) as error:
            if isinstance(error, FolderInUseError if patient else InputError):
                self._release_folder()
                raise
            if not is_damage(error):
                self._fail(error)
        self._worker = host.start_worker("journal", self._step)

    @property
    def fault(self) -> str | None:
        """The cause and the cure while nothing is being stored."""
        since_s = self._writing_since_s
        if since_s is not None and self._host.monotonic_s() - since_s > HUNG_AFTER_S:
            return f"The journal in {self._folder} is stuck. Check the disk. {_CONSEQUENCE}"
        return self._fault

    @property
    def is_writing(self) -> bool:
        """Whether changes are on their way to a disk that is not known to be failing."""
        return bool(self._waiting) and not self.fault

    def take_backlog(self) -> JournalBacklog | None:
        """What earlier runs left, once. It comes late if the journal could not be read at the start."""
        with self._lock:
            backlog, self._backlog = self._backlog, None
            return backlog

    def submit(self, change: JournalChange, *, vital: bool = False) -> None:
        """If too many changes wait, the oldest that is not `vital` is dropped."""
        with self._lock:
            self._submitted += 1
            self._waiting.append(_WaitingChange(self._submitted, change, vital))
            if len(self._waiting) > MAX_WAITING_CHANGES:
                del self._waiting[next((i for i, each in enumerate(self._waiting) if not each.vital), 0)]
        self._worker.wake()

    def flush(self, timeout_s: float) -> bool:
        """Wait until all that was submitted is on disk. Does not wait for a disk known to be failing."""
        target = self._submitted
        self._host.wait_until(lambda: self._stored >= target or self.fault, timeout_s)
        return self._stored >= target

    def close(self, timeout_s: float) -> None:
        """Try once more to write what is waiting, and release the folder."""
        closing_s, self._retry_at_s = self._host.monotonic_s(), float("-inf")
        self._worker.wake()
        self._host.wait_until(lambda: not self._waiting or self._retry_at_s > closing_s, timeout_s)
        if self._worker.stop(timeout_s / 4):
            self._close_journal()
        self._release_folder()

    def _step(self) -> float | None:
        """Write all waiting changes in one transaction."""
        if (wait_s := self._retry_at_s - self._host.monotonic_s()) > 0:
            return wait_s
        with self._lock:
            batch = list(self._waiting)
        if self._journal and not batch:
            return None
        self._writing_since_s = self._host.monotonic_s()
        try:
            journal = self._journal or self._open(may_rebuild=True)
            journal.begin_run(self.run, silent=self._silent)
            for waiting in batch:
                waiting.change(journal)
            journal.commit()
        except Exception as error:  # Whatever the cause, the carer must learn that nothing is being stored.
            self._fail(error)
            return RETRY_S
        finally:
            self._writing_since_s = None
        with self._lock:
            self._stored, self._fault = batch[-1].number if batch else self._stored, None
            while self._waiting and self._waiting[0].number <= self._stored:
                self._waiting.popleft()
        return None

    def _open(self, *, may_rebuild: bool) -> Journal:
        self._folder.mkdir(parents=True, exist_ok=True)
        self._hold_folder()
        if not self._has_read_backlog:
            # Before opening it for writing, so that alerts still go out from a full or read-only disk.
            with suppress(sqlite3.Error, OSError):
                self._keep_backlog(read_backlog(self._folder))
        try:
            self._journal = Journal(self._folder, check=self._needs_check)
        except sqlite3.Error as error:
            if not (may_rebuild and is_damage(error)):
                raise
            name = rebuild_journal(self._folder)
            log.warning(
                "The journal was damaged (%s). It is kept as %s, and what could be read is in a new one.",
                error,
                name,
            )
            self._journal = Journal(self._folder)
        self._needs_check = False
        if not self._has_read_backlog:
            self._keep_backlog(self._journal.backlog())
        return self._journal

    def _keep_backlog(self, backlog: JournalBacklog) -> None:
        with self._lock:
            self._backlog, self._has_read_backlog = backlog, True

    def _hold_folder(self) -> None:
        """Lock the folder itself, which needs no writing. The system releases it even after a crash."""
        self._release_folder_if_replaced()
        if self._folder_lock is None:
            self._folder_lock = os.open(self._folder, os.O_RDONLY)
        try:
            fcntl.flock(self._folder_lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FolderInUseError(
                f"Another monitor is using {self._folder}, and the two would send each other's alarms. "
                "Stop it, or give this one a folder of its own with --state."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.

    def _release_folder_if_replaced(self) -> None:
        """A disk that is mounted late hides the folder that was locked."""
        held = self._folder_lock
        if held is not None and not os.path.samestat(os.fstat(held), self._folder.stat()):
            self._release_folder()

    def _release_folder(self) -> None:
        descriptor, self._folder_lock = self._folder_lock, None
        if descriptor is not None:
            os.close(descriptor)

    def _close_journal(self) -> None:
        journal, self._journal = self._journal, None
        if journal:
            journal.close()

    def _fail(self, error: Exception) -> None:
        self._close_journal()
        self._needs_check |= is_damage(error)
        self._fault = f"{_describe(error, self._folder)} {_CONSEQUENCE}"
        self._retry_at_s = self._host.monotonic_s() + RETRY_S


def _describe(error: Exception, folder: Path) -> str:
    if isinstance(error, InputError):
        return str(error)
    if is_damage(error):
        return f"The journal in {folder} is damaged ({error}). If this lasts, the disk may be failing."
    full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
    if full or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return f"The journal in {folder} cannot be written, because the disk is full. Free some space."
    return (
        f"The journal in {folder} cannot be written ({error}). "
        "Check the folder's permissions, and that the disk is neither read-only nor full."
    )
