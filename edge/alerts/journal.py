"""The journal: an SQLite record of events, acknowledgements and undelivered messages, and its writer.

Order comes from row numbers and delays from the monotonic clock, because a Pi has no battery-backed clock
and its time of day can jump by days.
"""

import errno
import fcntl
import json
import logging
import os
import sqlite3
import stat
import threading
import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from edge.events import Event, EventKind
from edge.support.host import HOST, Host, Instant
from edge.support.stored import parse_json
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

FILE_NAME = "journal.sqlite"
KEPT_EVENTS = 100_000
RECENT_EVENTS = 2_000
MAX_WAITING_CHANGES = 10_000
RETRY_S = 2.0
HUNG_AFTER_S = 30.0
_CONSEQUENCE = "Alerts still go out, but would not survive a restart."
_REBUILT_NAME = "journal-rebuilt.sqlite"
_LARGEST_ROWID = 2**63 - 1
_FILE_MODE = 0o640  # It holds health data, so other users may not read it.

_VERSION_1 = """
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
"""
_VERSION_2 = """
ALTER TABLE events ADD COLUMN ended INTEGER NOT NULL DEFAULT 0;
ALTER TABLE events ADD COLUMN stopped_at TEXT;
"""
_VERSION_3 = """
CREATE TABLE IF NOT EXISTS states (
    name TEXT PRIMARY KEY,
    json TEXT NOT NULL
);
"""
_MIGRATIONS = (_VERSION_1, _VERSION_2, _VERSION_3)
"""The table `owed` has a row for each event that a receiver has not yet taken."""
FORMAT_VERSION = len(_MIGRATIONS)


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


@dataclass(frozen=True)
class LatchedAlarm:
    event: Event
    ended: bool
    """Whether its condition was seen to end."""
    stopped_at: Instant | None
    """When the monitor was stopped on purpose. None after a crash or a power cut."""


@dataclass
class JournalBacklog:
    """What earlier runs left: unacknowledged alarms, and undelivered events with their receivers' keys."""

    latched: list[LatchedAlarm] = field(default_factory=list)
    undelivered: list[tuple[str, Event]] = field(default_factory=list)
    recent: list[Event] = field(default_factory=list)
    """The latest events of all kinds, oldest first."""
    states: dict[str, Any] = field(default_factory=dict)
    """What was last given to `Journal.keep_state`, by name."""
    crashed: bool = False
    """The last run was live, and left no summary."""


class Journal:
    """One connection for writing. Changes are on disk once `commit` returns.

    With `check`, the whole file is read first, so that damage is found now and not by an alarm.
    """

    def __init__(self, folder: Path, *, check: bool = False) -> None:
        path = folder / FILE_NAME
        if not path.exists() and (folder / _REBUILT_NAME).exists():  # A rebuild stopped between its renames.
            (folder / _REBUILT_NAME).rename(path)
        path.touch(mode=_FILE_MODE)
        with suppress(OSError):  # For one that was copied or restored. Not every file system has modes.
            path.chmod(path.stat().st_mode & ~stat.S_IRWXO)
        self._database = sqlite3.connect(path, check_same_thread=False)
        try:
            version = _check_version(self._database, path)
            self._database.execute("PRAGMA journal_mode = WAL")  # Readers must not block the monitor.
            self._database.execute("PRAGMA synchronous = FULL")
            self._database.execute("PRAGMA foreign_keys = ON")
            if check and self._database.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("it fails SQLite's integrity check")
            _migrate(self._database, version)
        except BaseException:
            self._database.close()
            raise

    def begin_run(self, token: str, *, silent: bool) -> None:
        self._database.execute("INSERT OR IGNORE INTO runs (token, silent) VALUES (?, ?)", (token, silent))

    def add(
        self, event: Event, *, run: str, elapsed_s: float, latched: bool, receivers: Iterable[str]
    ) -> None:
        self._database.execute(
            "INSERT OR IGNORE INTO events (id, run, elapsed_s, json, latched) VALUES (?, ?, ?, ?, ?)",
            (event.id, run, elapsed_s, json.dumps(event.to_json(), default=str), latched),
        )
        self._database.executemany(
            "INSERT OR IGNORE INTO owed VALUES (?, ?)", [(event.id, output) for output in receivers]
        )
        self._database.execute(
            "DELETE FROM events WHERE sequence <= (SELECT max(sequence) FROM events) - ?", (KEPT_EVENTS,)
        )

    def mark_delivered(self, id_: str, output: str) -> None:
        self._database.execute("DELETE FROM owed WHERE id = ? AND output = ?", (id_, output))

    def acknowledge(self, waited_s: Mapping[str, float], *, by: str) -> None:
        """An alarm that was answered again after a reminder keeps its first answer."""
        self._database.executemany(
            "UPDATE events SET latched = 0, acknowledged_after_s = coalesce(acknowledged_after_s, ?), "
            "acknowledged_by = coalesce(acknowledged_by, ?) WHERE id = ?",
            [(seconds, by, id_) for id_, seconds in waited_s.items()],
        )

    def set_latches(self, ended: Mapping[str, bool], *, cleared: Iterable[str]) -> None:
        """A latched alarm sounds again in the next run. `ended` says, by id, whether its end was seen."""
        self._database.executemany("UPDATE events SET latched = 0 WHERE id = ?", [(id_,) for id_ in cleared])
        self._database.executemany(
            "UPDATE events SET latched = 1, ended = ? WHERE id = ?",
            [(seen, id_) for id_, seen in ended.items()],
        )

    def mark_stopped(self, ids: Iterable[str], at: Instant | None) -> None:
        """The monitor was stopped on purpose while these were latched. None means that it runs again."""
        text = at and json.dumps(asdict(at))
        self._database.executemany(
            "UPDATE events SET stopped_at = ? WHERE id = ?", [(text, id_) for id_ in ids]
        )

    def keep_state(self, name: str, value: object) -> None:
        """Store a JSON value for the next run, in place of the last of that name."""
        self._database.execute("INSERT OR REPLACE INTO states VALUES (?, ?)", (name, json.dumps(value)))

    def backlog(self) -> JournalBacklog:
        return _backlog(self._database)

    def commit(self) -> None:
        self._database.commit()

    def close(self) -> None:
        """Discards what was not committed."""
        self._database.close()


JournalChange = Callable[[Journal], None]
"""It must be safe to apply twice, because a failed batch is retried."""


class FolderInUseError(InputError):
    """Another monitor holds the state folder."""


class _WaitingChange(NamedTuple):
    number: int
    change: JournalChange
    vital: bool


class JournalWriter:
    """Writes on a worker, so that a slow disk blocks no caller. While writing fails, changes wait in memory.

    It locks the state folder, and raises FolderInUseError if another monitor has. A journal of a newer format
    raises InputError, or with `wait` becomes `fault`, as every other problem does.
    """

    def __init__(self, folder: Path, *, silent: bool, wait: bool = False, host: Host = HOST) -> None:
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
            if isinstance(error, FolderInUseError if wait else InputError):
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
        return Event.from_json(parse_json(text))
    except (ValueError, KeyError, TypeError) as error:
        raise sqlite3.DatabaseError("an event in it is malformed") from error


def is_damage(error: Exception) -> bool:
    """Whether the file's content is at fault. An OperationalError means a full disk, a lock or the like."""
    return type(error) in (sqlite3.DatabaseError, sqlite3.IntegrityError, sqlite3.DataError)


def read_backlog(folder: Path) -> JournalBacklog:
    """Read without writing a byte, and past any damage. The caller must hold the folder."""
    path = folder / FILE_NAME
    with closing(_connect_without_writing(path)) as database:
        return _backlog(database) if _check_version(database, path) else JournalBacklog()


def rebuild_journal(folder: Path) -> str:
    """Replace a damaged journal with what can be read of it. Returns the name under which it is kept."""
    path, rebuilt = folder / FILE_NAME, folder / _REBUILT_NAME
    rebuilt.unlink(missing_ok=True)
    rebuilt.touch(mode=_FILE_MODE)
    with closing(sqlite3.connect(rebuilt)) as new:
        new.execute("PRAGMA journal_mode = MEMORY")
        _migrate(new, 0)
        with _ignoring_damage(), closing(_connect_without_writing(path)) as old:
            for table in ("runs", "events", "owed", "states"):
                for row in _readable_rows(old, table):
                    with _ignoring_damage():
                        if table == "events":
                            _event(row["json"])
                        columns, marks = ", ".join(row), ", ".join("?" * len(row))
                        new.execute(f"INSERT INTO {table} ({columns}) VALUES ({marks})", [*row.values()])
        new.execute("INSERT OR IGNORE INTO runs (token, silent) SELECT run, 0 FROM events ORDER BY sequence")
        new.execute("DELETE FROM owed WHERE id NOT IN (SELECT id FROM events)")
        new.commit()
    name = f"journal-damaged-{uuid.uuid4().hex[:8]}.sqlite"
    for suffix in ("", "-wal", "-shm"):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(folder / f"{name}{suffix}")
    rebuilt.rename(path)
    return name


def _migrate(database: sqlite3.Connection, version: int) -> None:
    if version < FORMAT_VERSION:
        steps = "".join(_MIGRATIONS[version:])
        database.executescript(f"BEGIN IMMEDIATE; {steps} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")


def _connect_without_writing(path: Path) -> sqlite3.Connection:
    # A write-ahead log is normally indexed in a file beside it. With exclusive locking SQLite does that in
    # memory, and the `unix-none` layer grants that lock on a read-only file.
    access = "vfs=unix-none" if Path(f"{path}-wal").exists() else "immutable=1"
    database = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro&{access}", uri=True)
    database.text_factory = lambda content: content.decode(errors="replace")
    with _ignoring_damage():
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        database.execute("PRAGMA writable_schema = ON")  # Without it, a file that is cut short is refused.
    return database


def _backlog(database: sqlite3.Connection) -> JournalBacklog:
    outputs = defaultdict(list)
    for row in _readable_rows(database, "owed"):
        outputs[row["id"]].append(row["output"])
    database.create_function("is_undelivered", 1, outputs.__contains__)
    rows = _readable_rows(database, "events", "latched OR is_undelivered(id)")
    backlog = JournalBacklog()
    for row in sorted(rows, key=lambda row: row["sequence"]):
        with _ignoring_damage():
            event = _event(row["json"])
            backlog.undelivered.extend((output, event) for output in outputs.get(event.id, ()))
            if row["latched"]:
                stopped = _instant(row.get("stopped_at"))
                backlog.latched.append(LatchedAlarm(event, bool(row.get("ended")), stopped))
    recent: list[tuple[str, Event]] = []
    with _ignoring_damage():
        for run, text in database.execute(
            f"SELECT run, json FROM events ORDER BY rowid DESC LIMIT {RECENT_EVENTS}"
        ):
            with _ignoring_damage():
                recent.append((run, _event(text)))
    backlog.recent = [event for _, event in reversed(recent)]
    last_run = [event for run, event in recent if run == recent[0][0]]
    backlog.crashed = bool(recent) and not any(
        each.event == EventKind.SUMMARY or each.playback for each in last_run
    )
    for row in _readable_rows(database, "states"):
        with suppress(ValueError, TypeError):
            backlog.states[row["name"]] = json.loads(row["json"])
    return backlog


def _instant(text: str | None) -> Instant | None:
    try:
        return Instant(**json.loads(text)) if text else None
    except (ValueError, TypeError):
        return None


def _readable_rows(database: sqlite3.Connection, table: str, where: str = "1") -> Iterator[dict[str, Any]]:
    """The rows, read with no index. At a damaged block, it goes on backwards from the table's end."""
    # One row a query: a cursor reads ahead, and would lose the last good row with the damaged one.
    query = f"SELECT rowid, * FROM {table} NOT INDEXED WHERE rowid > ? AND rowid < ? AND ({where})"
    above, below = 0, _LARGEST_ROWID
    for order in ("ASC", "DESC"):
        with _ignoring_damage():
            while True:
                cursor = database.execute(f"{query} ORDER BY rowid {order} LIMIT 1", (above, below))
                row = cursor.fetchone()
                if row is None or not above < row[0] < below:
                    return
                above, below = (row[0], below) if order == "ASC" else (above, row[0])
                yield {
                    column[0]: value for column, value in zip(cursor.description[1:], row[1:], strict=True)
                }


@contextmanager
def _ignoring_damage() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        # A damaged schema shows as an error in the query, such as "no such table".
        if not (is_damage(error) or getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_ERROR):
            raise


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
