"""What edge-run prints: JSON lines for a program, or events and a status line for a person.

Stdout and the log are written on threads of their own, so that a full pipe or Ctrl-S cannot stop the monitor.
"""

import io
import json
import logging
import math
import os
import select
import shutil
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from rich.style import Style

from edge.alerts import AlarmState, Alerts
from edge.events import Event, EventKind, Priority, State, title_of
from edge.live.listener import Listener, Report, Status
from edge.support.text import elapsed, printable

_CLOSE_TIMEOUT_S = 3.0
_MAX_LINES = 5000
_ERASE_LINE = "\r\x1b[K"
_BLOCKED_S = 5.0
_JOURNAL_WAIT_S = 0.5
_REDRAW_S = 0.15
_BELL_EVERY_S = 3.0
_STYLES = {Priority.HIGH: Style.parse("bold white on red"), Priority.MEDIUM: Style.parse("bold yellow")}
_BAR_CELLS = 10


class LineWriter:
    """Writes lines in order, and a status line below them. If too many are queued, it drops the oldest."""

    def __init__(self, stream: TextIO) -> None:
        self.error: OSError | None = None
        self.dropped_lines = 0
        self._stream = stream
        self.before_lines: Callable[[], object] = lambda: None
        """Called on the writing thread before each batch of lines."""
        self._changed = threading.Condition()
        self._lines: deque[str] = deque(maxlen=_MAX_LINES)
        self._status = self._shown_status = ""
        self._busy_since_s: float | None = None
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="writer", daemon=True)
        self._thread.start()

    @property
    def blocked_s(self) -> float:
        """How long the current write has been waiting for the reader."""
        since_s = self._busy_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def line(self, text: str) -> None:
        with self._changed:
            self.dropped_lines += len(self._lines) == _MAX_LINES
            self._lines.append(text)
            self._changed.notify()

    def status(self, text: str) -> None:
        with self._changed:
            self._status = text
            self._changed.notify()

    def close(self, timeout_s: float) -> bool:
        """Write the queued lines and stop. Returns False if the reader has not taken them in time."""
        with self._changed:
            self._closing, self._status = True, ""
            self._changed.notify()
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _work(self) -> None:
        closing = False
        while not closing:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._lines or self._closing or self._status != self._shown_status
                )
                lines = [self._lines.popleft() for _ in range(len(self._lines))]
                erase = _ERASE_LINE if self._shown_status else ""
                closing, self._shown_status = self._closing, self._status
            if lines:
                self.before_lines()
            self._busy_since_s = time.monotonic()
            try:
                self._write(erase + "".join(f"{line}\n" for line in lines) + self._shown_status)
                self.error = None if lines else self.error
            except OSError as error:
                self.error = error
            self._busy_since_s = None

    def _write(self, text: str) -> None:
        try:
            descriptor = self._stream.fileno()
        except io.UnsupportedOperation:
            self._stream.write(text)
            self._stream.flush()
            return
        # Bypass the stream's buffer: a write blocked there holds its lock, and Python then aborts at exit.
        rest = text.encode(self._stream.encoding, "replace")
        while rest:
            try:
                rest = rest[os.write(descriptor, rest) :]
            except BlockingIOError:
                select.select([], [descriptor], [])


def is_interactive(*, as_json: bool) -> bool:
    return not as_json and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


@contextmanager
def unblocked_streams(*, as_json: bool, keep_waiting: Callable[[], bool]) -> Iterator[LineWriter]:
    """Yield a writer for stdout, and route the log so that it neither blocks nor garbles the status line.

    On exit, wait a few seconds for a slow reader, and go on waiting while `keep_waiting` returns True.
    """
    stdout = LineWriter(sys.stdout)
    stderr = stdout if is_interactive(as_json=as_json) and sys.stderr.isatty() else LineWriter(sys.stderr)
    root = logging.getLogger()
    handlers, root.handlers = root.handlers, [_LogHandler(stderr)]
    try:
        yield stdout
    finally:
        root.handlers = handlers
        if stderr is not stdout:
            stderr.close(_CLOSE_TIMEOUT_S)
        while not stdout.close(_CLOSE_TIMEOUT_S) and keep_waiting():
            pass


class _LogHandler(logging.Handler):
    def __init__(self, writer: LineWriter) -> None:
        super().__init__()
        self._writer = writer

    def emit(self, record: logging.LogRecord) -> None:
        self._writer.line(self.format(record))


class Console(Listener):
    def __init__(self, stdout: LineWriter, alerts: Alerts, report: Report, *, as_json: bool) -> None:
        self._stdout, self._alerts, self._report, self._as_json = stdout, alerts, report, as_json
        self._interactive = is_interactive(as_json=as_json)
        self._colour = self._interactive and not os.environ.get("NO_COLOR")
        # Flush the journal first, so that an event that was printed survives a crash.
        stdout.before_lines = lambda: alerts.flush(_JOURNAL_WAIT_S)
        self._drawn_at_s = self._rung_at_s = -math.inf
        self._summary: str | None = None

    @property
    def reader_has_gone(self) -> bool:
        return isinstance(self._stdout.error, BrokenPipeError)

    def on_event(self, event: Event) -> None:
        line = json.dumps(event.to_json()) if self._as_json else _event_line(event, colour=self._colour)
        if event.event == EventKind.SUMMARY:
            self._summary = line
        else:
            self._stdout.line(line)

    def on_status(self, status: Status) -> None:
        self._report_stdout_health()
        now_s = time.monotonic()
        if self._interactive and now_s - self._drawn_at_s >= _REDRAW_S:
            if _enter_was_pressed():
                self._alerts.acknowledge(by="terminal")
            alarms = self._alerts.alarm_state()
            columns = shutil.get_terminal_size().columns
            line = _status_line(status, alarms, columns=columns, colour=self._colour)
            if alarms.sounding and now_s - self._rung_at_s >= _BELL_EVERY_S:
                line, self._rung_at_s = line + "\a", now_s
            self._stdout.status(line)
            self._drawn_at_s = now_s

    def print_summary(self) -> None:
        """Call this after everything else has stopped, so that the summary is the last line."""
        if self._summary:
            self._stdout.line(self._summary)

    def _report_stdout_health(self) -> None:
        if error := self._stdout.error:
            detail = f"Standard output cannot be written: {error.strerror}. Monitoring goes on."
            self._report(EventKind.OUTPUT_FAILED, detail, subject="stdout")
        elif self._stdout.blocked_s > _BLOCKED_S:
            detail = "Nothing is reading standard output. Monitoring goes on."
            self._report(EventKind.OUTPUT_FAILED, detail, subject="stdout")
        else:
            detail = f"Standard output works again. It missed {self._stdout.dropped_lines} events."
            self._report(EventKind.OUTPUT_FAILED, detail, active=False, subject="stdout")


def _enter_was_pressed() -> bool:
    # Read only in the foreground: a background job that reads its terminal is suspended.
    with suppress(OSError):
        if os.tcgetpgrp(0) == os.getpgrp() and select.select([0], [], [], 0)[0]:
            return b"\n" in os.read(0, 1024)
    return False


def _event_line(event: Event, *, colour: bool) -> str:
    title = title_of(event.event)
    if event.unresolved:
        title += " unresolved"
    elif event.state is State.END:
        title += "" if event.event == EventKind.SUMMARY else " ended"
    elif event.priority is Priority.HIGH:
        title = f"ALARM {title.upper()}"
    elif event.priority is Priority.MEDIUM:
        title = f"Warning, {title.lower()}"
    if colour and event.state is State.START and event.priority in _STYLES:
        title = _STYLES[event.priority].render(title)
    time = f"{event.time.astimezone():%H:%M:%S}  " if event.time else ""
    return f"{time}[{elapsed(int(event.t))}]  {title}: {printable(event.detail)}"


def _status_line(status: Status, alarms: AlarmState, *, columns: int, colour: bool) -> str:
    """The most urgent parts come first, since a narrow terminal cuts off the end."""
    parts = [elapsed(int(status.t))]
    if alarms.sounding:
        parts.append("ALARM (Enter acknowledges)")
    elif alarms.standby:
        parts.append("STANDBY")
    elif alarms.paused_for_s:
        parts.append(f"paused {elapsed(int(alarms.paused_for_s))}")
    elif alarms.silent:
        parts.append("silent")
    if status.scoring and "seizure" in status.scores:
        score = status.scores["seizure"]
        parts.append(f"seizure {score:.2f} [{'#' * round(score * _BAR_CELLS):.<{_BAR_CELLS}}]")
    else:
        parts.append("NOT SCORING")
    if status.pairs:
        parts.append(f"{status.good_pairs}/{status.pairs} pairs")
    if status.measured_rate_hz:
        parts.append(f"{status.measured_rate_hz:.1f} Hz")
    if status.lost_samples:
        parts.append(f"{status.lost_samples} lost")
    line = "  ".join(parts)[: columns - 1]
    priority = Priority.HIGH if alarms.sounding else Priority.LOW if status.scoring else Priority.MEDIUM
    return _STYLES[priority].render(line) if colour and priority in _STYLES else line
