"""Writes to a stream on a thread of its own: a full pipe or Ctrl-S must not stop the monitor."""

import io
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import TextIO

_MAX_LINES = 5000
_ERASE_LINE = "\r\x1b[K"


class Writer:
    """Lines in order, with an optional status line below them. When too many wait, the oldest are dropped."""

    def __init__(self, stream: TextIO) -> None:
        self.error: OSError | None = None
        self.dropped_lines = 0
        self._stream = stream
        self.before_lines: Callable[[], object] = lambda: None
        self._changed = threading.Condition()
        self._lines: deque[str] = deque(maxlen=_MAX_LINES)
        self._status = self._shown_status = ""
        self._busy_since_s: float | None = None
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="writer", daemon=True)
        self._thread.start()

    @property
    def blocked_s(self) -> float:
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
        """Write what is left and end. False means that the reader has still not taken it."""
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
        # Blocking inside the stream's own buffer would hold its lock, and Python aborts on that at exit.
        rest = text.encode(self._stream.encoding, "replace")
        while rest:
            try:
                rest = rest[os.write(descriptor, rest) :]
            except BlockingIOError:
                select.select([], [descriptor], [])
