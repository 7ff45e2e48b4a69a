"""Writes the journal from a thread of its own, so that a slow or full disk holds nobody up."""

import logging
import sqlite3
import threading
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from edge.alerts.journal.store import FILE_NAME, Journal
from edge.events import Event

log = logging.getLogger(__name__)

Change = Callable[[Journal], None]
"""Must be safe to apply twice."""

MOST_WAITING = 10_000
RETRY_S = 2.0


@dataclass(frozen=True)
class Leftovers:
    """What earlier runs left unfinished."""

    latched: list[Event] = field(default_factory=list)
    owed: list[tuple[str, Event]] = field(default_factory=list)


class JournalWriter:
    """While the disk refuses them, changes wait in memory and `fault` says why."""

    def __init__(self, folder: Path, *, silent: bool) -> None:
        self.run = uuid.uuid4().hex
        self.fault: str | None = None
        self._folder = folder
        self._silent = silent
        self._journal: Journal | None = None
        self._waiting: deque[tuple[int, Change]] = deque(maxlen=MOST_WAITING)
        self._submitted = self._stored = 0
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self.leftovers = self._recover()
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    def submit(self, change: Change) -> None:
        with self._changed:
            self._submitted += 1
            self._waiting.append((self._submitted, change))
            self._changed.notify_all()

    def flush(self, timeout_s: float) -> bool:
        """Wait until all that was submitted is on disk. Does not wait for a disk known to be failing."""
        with self._changed:
            target = self._submitted
            self._changed.wait_for(lambda: self._stored >= target or self.fault, timeout_s)
            return self._stored >= target

    def close(self, timeout_s: float) -> None:
        with self._changed:
            self._closing.set()
            self._changed.notify_all()
        self._thread.join(timeout_s)

    def _recover(self, *, set_aside: bool = True) -> Leftovers:
        try:
            self._journal = Journal(self._folder)
            return Leftovers(self._journal.latched(), self._journal.owed())
        except (sqlite3.Error, OSError) as error:
            self._fail(error)
            # Its subclasses mean a full disk, a lock or the like; the class itself means damage.
            if set_aside and type(error) is sqlite3.DatabaseError and self._set_aside(error):
                self.fault = None
                return self._recover(set_aside=False)
            return Leftovers()

    def _set_aside(self, cause: Exception) -> bool:
        name = f"journal-damaged-{self.run[:8]}.sqlite"
        try:
            for suffix in ("", "-wal", "-shm"):
                if (path := self._folder / f"{FILE_NAME}{suffix}").exists():
                    path.rename(self._folder / f"{name}{suffix}")
        except OSError:
            return False
        log.warning("The journal was damaged (%s). It is kept as %s, and a new one begun.", cause, name)
        return True

    def _work(self) -> None:
        closing = False
        while not closing:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing.is_set())
                closing = self._closing.is_set()
                batch = list(self._waiting)
            if batch and not self._write(batch):
                self._closing.wait(RETRY_S)
        if self._journal:
            self._journal.close()

    def _write(self, batch: list[tuple[int, Change]]) -> bool:
        try:
            self._journal = self._journal or Journal(self._folder)
            self._journal.begin_run(self.run, silent=self._silent)
            for _, change in batch:
                change(self._journal)
            self._journal.commit()
        except Exception as error:  # whatever it is, it must become a fault and not end this thread
            self._fail(error)
            return False
        with self._changed:
            self._stored, self.fault = batch[-1][0], None
            while self._waiting and self._waiting[0][0] <= self._stored:
                self._waiting.popleft()
            self._changed.notify_all()
        return True

    def _fail(self, error: Exception) -> None:
        if self._journal:
            self._journal.close()
            self._journal = None
        with self._changed:
            self.fault = (
                f"The journal in {self._folder} cannot be written ({error}). Alerts still go out, but would "
                "not survive a restart. Free some space there, or check the folder's permissions."
            )
            self._changed.notify_all()
