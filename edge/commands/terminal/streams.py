"""Write stdout and the log on threads of their own, so that a full pipe or Ctrl-S cannot stop the monitor."""

import io
import logging
import os
import select
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

_CLOSE_TIMEOUT_S = 3.0
_MAX_LINES = 5000
_ERASE_LINE = "\r\x1b[K"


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
