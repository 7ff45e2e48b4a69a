"""The journal: an SQLite record of events, acknowledgements and the deliveries that are still owed.

Order comes from row numbers and delays from the monotonic clock, because a Pi has no battery-backed clock
and its time of day can jump by days.
"""

import json
import logging
import os
import sqlite3
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from edge.events import Event
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

FILE_NAME = "journal.sqlite"
FORMAT_VERSION = 1
KEPT_EVENTS = 100_000
MAX_WAITING_CHANGES = 10_000
RETRY_S = 2.0

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS runs (
    number INTEGER PRIMARY KEY,
    token TEXT NOT NULL UNIQUE,
    silent INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS events (
    sequence INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    run TEXT NOT NULL,
    elapsed_s REAL NOT NULL,
    json TEXT NOT NULL,
    latched INTEGER NOT NULL,
    acknowledged_after_s REAL,
    acknowledged_by TEXT
);
CREATE TABLE IF NOT EXISTS owed (
    id TEXT NOT NULL REFERENCES events (id) ON DELETE CASCADE,
    output TEXT NOT NULL,
    PRIMARY KEY (id, output)
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


@dataclass(frozen=True)
class JournalEntry:
    sequence: int
    run: int
    silent: bool
    elapsed_s: float
    """Since the run began, by the monotonic clock."""
    event: Event
    acknowledged_after_s: float | None
    """By the monotonic clock, or by the time of day if the monitor restarted in between."""
    acknowledged_by: str | None


class Journal:
    """One connection for writing. Changes are on disk once `commit` returns."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / FILE_NAME
        path.touch(mode=0o640)  # It holds health data, so other users may not read it.
        self._database = sqlite3.connect(path, check_same_thread=False)
        try:
            version = _check_version(self._database, path)
            self._database.execute("PRAGMA journal_mode = WAL")  # Readers must not block the monitor.
            self._database.execute("PRAGMA synchronous = FULL")
            self._database.execute("PRAGMA foreign_keys = ON")
            if version == 0:
                self._database.executescript(_SCHEMA)
        except BaseException:
            self._database.close()
            raise

    def begin_run(self, token: str, *, silent: bool) -> None:
        self._database.execute("INSERT OR IGNORE INTO runs (token, silent) VALUES (?, ?)", (token, silent))

    def add(self, event: Event, *, run: str, elapsed_s: float, latched: bool, owed_to: Iterable[str]) -> None:
        self._database.execute(
            "INSERT OR IGNORE INTO events (id, run, elapsed_s, json, latched) VALUES (?, ?, ?, ?, ?)",
            (event.id, run, elapsed_s, json.dumps(event.to_json(), default=str), latched),
        )
        self._database.executemany(
            "INSERT OR IGNORE INTO owed VALUES (?, ?)", [(event.id, output) for output in owed_to]
        )
        self._database.execute(
            "DELETE FROM events WHERE sequence <= (SELECT max(sequence) FROM events) - ?", (KEPT_EVENTS,)
        )

    def clear_owed(self, id_: str, output: str) -> None:
        self._database.execute("DELETE FROM owed WHERE id = ? AND output = ?", (id_, output))

    def acknowledge(self, waited_s: Mapping[str, float], *, by: str) -> None:
        self._database.executemany(
            "UPDATE events SET latched = 0, acknowledged_after_s = ?, acknowledged_by = ? WHERE id = ?",
            [(seconds, by, id_) for id_, seconds in waited_s.items()],
        )

    def unlatch(self, ids: Iterable[str]) -> None:
        """Clear these latches without recording an acknowledgement."""
        self._database.executemany("UPDATE events SET latched = 0 WHERE id = ?", [(id_,) for id_ in ids])

    def latched(self) -> list[Event]:
        rows = self._database.execute("SELECT json FROM events WHERE latched ORDER BY sequence")
        return [_event(text) for (text,) in rows]

    def owed(self) -> list[tuple[str, Event]]:
        rows = self._database.execute(
            "SELECT output, json FROM owed JOIN events USING (id) ORDER BY sequence"
        )
        return [(output, _event(text)) for output, text in rows]

    def commit(self) -> None:
        self._database.commit()

    def close(self) -> None:
        """Discards what was not committed."""
        self._database.close()


def read_journal(state_folder: Path) -> list[JournalEntry]:
    """The stored events, oldest first. It is safe to call while the monitor runs."""
    path = state_folder / FILE_NAME
    if not path.exists():
        return []
    # SQLite creates files beside a journal to read it. In a read-only folder, open a closed one as immutable.
    immutable = not os.access(state_folder, os.W_OK) and not Path(f"{path}-wal").exists()
    address = f"{path.resolve().as_uri()}?mode=ro{'&immutable=1' if immutable else ''}"
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            if _check_version(database, path) == 0:
                return []
            rows = database.execute(
                "SELECT sequence, number, silent, elapsed_s, json, acknowledged_after_s, acknowledged_by "
                "FROM events JOIN runs ON run = token ORDER BY sequence"
            )
            return [
                JournalEntry(sequence, run, bool(silent), elapsed_s, _event(text), after_s, by)
                for sequence, run, silent, elapsed_s, text, after_s, by in rows
            ]
    except sqlite3.Error as error:
        raise InputError(
            f"{path} cannot be read ({error}). Check its permissions; if it is damaged, move it away."
        ) from error


def _check_version(database: sqlite3.Connection, path: Path) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this eeg-edge knows only {FORMAT_VERSION}. "
            "Upgrade eeg-edge, or give another --state."
        )
    return version


def _event(text: str) -> Event:
    try:
        return Event.from_json(json.loads(text))
    except (ValueError, KeyError, TypeError) as error:
        raise sqlite3.DatabaseError("an event in it is malformed") from error


JournalChange = Callable[[Journal], None]
"""It must be safe to apply twice, because a failed batch is retried."""


@dataclass(frozen=True)
class JournalBacklog:
    """What earlier runs left: unacknowledged alarms, and undelivered events with their receivers' keys."""

    latched: list[Event] = field(default_factory=list)
    owed: list[tuple[str, Event]] = field(default_factory=list)


class JournalWriter:
    """Writes on its own thread, so that a slow or full disk blocks no caller.

    While writing fails, changes wait in memory and `fault` gives the reason.
    """

    def __init__(self, folder: Path, *, silent: bool) -> None:
        self.run = uuid.uuid4().hex
        self.fault: str | None = None
        self._folder = folder
        self._silent = silent
        self._journal: Journal | None = None
        self._waiting: deque[tuple[int, JournalChange]] = deque(maxlen=MAX_WAITING_CHANGES)
        self._submitted = self._stored = 0
        self._changed = threading.Condition()
        self._closing = threading.Event()
        self.backlog = self._recover()
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    def submit(self, change: JournalChange) -> None:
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

    def _recover(self, *, set_aside: bool = True) -> JournalBacklog:
        try:
            self._journal = Journal(self._folder)
            return JournalBacklog(self._journal.latched(), self._journal.owed())
        except (sqlite3.Error, OSError) as error:
            self._fail(error)
            # A plain DatabaseError means corruption. Its subclasses mean a full disk, a lock or the like.
            if set_aside and type(error) is sqlite3.DatabaseError and self._set_aside(error):
                self.fault = None
                return self._recover(set_aside=False)
            return JournalBacklog()

    def _set_aside(self, cause: Exception) -> bool:
        name = f"journal-damaged-{self.run[:8]}.sqlite"
        try:
            for suffix in ("", "-wal", "-shm"):
                if (path := self._folder / f"{FILE_NAME}{suffix}").exists():
                    path.rename(self._folder / f"{name}{suffix}")
        except OSError:
            return False
        log.warning("The journal was damaged (%s). It is kept as %s, and a new one was started.", cause, name)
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

    def _write(self, batch: list[tuple[int, JournalChange]]) -> bool:
        try:
            self._journal = self._journal or Journal(self._folder)
            self._journal.begin_run(self.run, silent=self._silent)
            for _, change in batch:
                change(self._journal)
            self._journal.commit()
        except Exception as error:  # Any error must become a fault, and must not end this thread.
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
