"""Checks of the outputs, for edge-doctor."""

import threading
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime

from edge.alerts.outputs.base import Output, describe_error
from edge.alerts.settings import AlertSettings
from edge.events import Event, EventKind, Priority, State


@dataclass(frozen=True)
class OutputCheck:
    name: str
    ok: bool
    detail: str


def check_outputs(settings: AlertSettings) -> list[OutputCheck]:
    """Check that each output's library is installed and accepts its address. Nothing is sent."""
    return _try_each(settings, lambda _: "Set up. Only --test-alert shows that it works.", timeout_s=60.0)


def make_test_alert(now: datetime, *, t: float = 0.0, **extra: str) -> Event:
    detail = "This is a test of eeg-edge's alerts. Nothing is wrong."
    return Event(
        EventKind.TEST_ALERT, State.START, Priority.HIGH, t, t, detail, {"test": True, **extra}
    ).stamped(now)


def send_test_alert(settings: AlertSettings, *, timeout_s: float = 30.0) -> list[OutputCheck]:
    """Send one high-priority `test_alert` through every output. It is neither latched nor journalled."""
    payload = make_test_alert(datetime.now(UTC)).to_json()
    return _try_each(settings, lambda output: output.test(payload), timeout_s=timeout_s)


def _try_each(
    settings: AlertSettings, trial: Callable[[Output], str], *, timeout_s: float
) -> list[OutputCheck]:
    checks = {}
    threads = []

    def run(output: Output) -> None:
        try:
            with closing(output):
                checks[output.name] = OutputCheck(output.name, True, trial(output))
        except Exception as error:
            checks[output.name] = OutputCheck(output.name, False, describe_error(error))

    for name, make in settings.output_factories().items():
        checks[name] = OutputCheck(name, False, f"No answer in {timeout_s:.0f} s. Check the network.")
        try:
            threads.append(threading.Thread(target=run, args=(make(name),), daemon=True))
        except Exception as error:
            checks[name] = OutputCheck(name, False, describe_error(error))
    deadline_s = time.monotonic() + timeout_s
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(0.0, deadline_s - time.monotonic()))
    return list(checks.values())
