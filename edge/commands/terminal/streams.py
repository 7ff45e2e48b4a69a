"""Standard output and the log, behind writers for the length of a run."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from edge.commands.terminal.writer import Writer

_GRACE_S = 3.0


def is_interactive(*, as_json: bool) -> bool:
    return not as_json and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


@contextmanager
def unblocked_streams(*, as_json: bool, keep_waiting: Callable[[], bool]) -> Iterator[Writer]:
    """Yield stdout. Meanwhile a log message neither waits for stderr nor garbles the status line.

    At the end a slow reader gets a moment, and longer while `keep_waiting` says so.
    """
    stdout = Writer(sys.stdout)
    stderr = stdout if is_interactive(as_json=as_json) and sys.stderr.isatty() else Writer(sys.stderr)
    root = logging.getLogger()
    handlers, root.handlers = root.handlers, [_Handler(stderr)]
    try:
        yield stdout
    finally:
        root.handlers = handlers
        if stderr is not stdout:
            stderr.close(_GRACE_S)
        while not stdout.close(_GRACE_S) and keep_waiting():
            pass


class _Handler(logging.Handler):
    def __init__(self, writer: Writer) -> None:
        super().__init__()
        self._writer = writer

    def emit(self, record: logging.LogRecord) -> None:
        self._writer.line(self.format(record))
