"""The listener that prints: JSON lines for a program, or alerts and a status line for a person."""

import math
import os
import select
import shutil
import time
from contextlib import suppress

from edge.alerts import Alerts
from edge.commands.terminal.streams import is_interactive
from edge.commands.terminal.text import event_line, json_line, status_line
from edge.commands.terminal.writer import Writer
from edge.events import Event
from edge.live.listener import Listener, Report, Status

_BLOCKED_S = 5.0
_JOURNAL_WAIT_S = 0.5
_REDRAW_S = 0.15
_BELL_EVERY_S = 3.0


class Console(Listener):
    def __init__(self, stdout: Writer, alerts: Alerts, report: Report, *, as_json: bool) -> None:
        self._stdout, self._alerts, self._report, self._as_json = stdout, alerts, report, as_json
        self._interactive = is_interactive(as_json=as_json)
        self._colour = self._interactive and not os.environ.get("NO_COLOR")
        # What has been seen on stdout is in the journal, whatever happens next.
        stdout.before_lines = lambda: alerts.flush(_JOURNAL_WAIT_S)
        self._drawn_at_s = self._rung_at_s = -math.inf
        self._summary: str | None = None

    @property
    def reader_has_gone(self) -> bool:
        return isinstance(self._stdout.error, BrokenPipeError)

    def on_event(self, event: Event) -> None:
        line = json_line(event) if self._as_json else event_line(event, colour=self._colour)
        if event.event == "summary":
            self._summary = line
        else:
            self._stdout.line(line)

    def on_status(self, status: Status) -> None:
        self._watch_stdout()
        now_s = time.monotonic()
        if self._interactive and now_s - self._drawn_at_s >= _REDRAW_S:
            if _enter_was_pressed():
                self._alerts.acknowledge(by="terminal")
            alarms = self._alerts.alarm_state()
            columns = shutil.get_terminal_size().columns
            line = status_line(status, alarms, columns=columns, colour=self._colour)
            if alarms.sounding and now_s - self._rung_at_s >= _BELL_EVERY_S:
                line, self._rung_at_s = line + "\a", now_s
            self._stdout.status(line)
            self._drawn_at_s = now_s

    def print_summary(self) -> None:
        """Call this once all else has stopped."""
        if self._summary:
            self._stdout.line(self._summary)

    def _watch_stdout(self) -> None:
        if error := self._stdout.error:
            detail = f"Standard output cannot be written: {error.strerror}. Monitoring goes on."
            self._report("output_failed", detail, subject="stdout")
        elif self._stdout.blocked_s > _BLOCKED_S:
            detail = "Nothing is reading standard output. Monitoring goes on."
            self._report("output_failed", detail, subject="stdout")
        else:
            detail = f"Standard output works again. It missed {self._stdout.dropped_lines} events."
            self._report("output_failed", detail, active=False, subject="stdout")


def _enter_was_pressed() -> bool:
    # A background job that reads its terminal is suspended, which here would mean blind.
    with suppress(OSError):
        if os.tcgetpgrp(0) == os.getpgrp() and select.select([0], [], [], 0)[0]:
            return b"\n" in os.read(0, 1024)
    return False
