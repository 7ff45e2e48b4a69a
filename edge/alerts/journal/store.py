"""The journal's format, and all the SQL.

Order comes from row numbers and delays from the monotonic clock, since a Pi has no battery clock and its
time of day can jump by days.
"""

import json
import os
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from edge.events import Event
from firmware_bridge.errors import InputError

FILE_NAME = "journal.sqlite"
FORMAT_VERSION = 1
KEPT_EVENTS = 100_000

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
    """Since the run began, by a clock that does not jump."""
    event: Event
    acknowledged_after_s: float | None
    """By the same clock; by the time of day only where a restart came between."""
    acknowledged_by: str | None


class Journal:
    """One connection for writing. Changes last once `commit` returns."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / FILE_NAME
        path.touch(mode=0o640)  # health data: not for every user of the machine
        self._database = sqlite3.connect(path, check_same_thread=False)
        try:
            version = _check_version(self._database, path)
            self._database.execute("PRAGMA journal_mode = WAL")  # a reader never holds up the monitor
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

    def settle(self, id_: str, output: str) -> None:
        self._database.execute("DELETE FROM owed WHERE id = ? AND output = ?", (id_, output))

    def acknowledge(self, waited_s: Mapping[str, float], *, by: str) -> None:
        self._database.executemany(
            "UPDATE events SET latched = 0, acknowledged_after_s = ?, acknowledged_by = ? WHERE id = ?",
            [(seconds, by, id_) for id_, seconds in waited_s.items()],
        )

    def release(self, ids: Iterable[str]) -> None:
        """Let go of latches without recording an acknowledgement that nobody gave."""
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
    """Every event kept, in the order in which they happened. Safe while the monitor runs."""
    path = state_folder / FILE_NAME
    if not path.exists():
        return []
    # To read a closed journal SQLite would make files beside it, which another user's folder forbids.
    at_rest = not os.access(state_folder, os.W_OK) and not Path(f"{path}-wal").exists()
    address = f"{path.resolve().as_uri()}?mode=ro{'&immutable=1' if at_rest else ''}"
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
