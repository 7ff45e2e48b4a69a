"""The machine's clocks and threads, behind one object that a simulation can replace.

Background work is written as a `WorkStep`, which does what is due and returns. It never sleeps or waits for
another thread, so a simulation can call every step from one thread, on a clock of its own.
"""

import ctypes
import logging
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Protocol

log = logging.getLogger(__name__)

_TIME_ERROR = 5
"""What `adjtimex` returns while the clock is not synchronized."""
_POLL_S = 0.005
_RETRY_AFTER_DEFECT_S = 1.0

WorkStep = Callable[[], float | None]
"""Returns the seconds until it is due again, or None if it has nothing to do until it is woken."""


class Worker(Protocol):
    """Calls one `WorkStep` whenever it is due."""

    def wake(self) -> None:
        """Make the step due now. Any thread may call this."""

    def stop(self, timeout_s: float) -> bool:
        """Begin no more steps. Returns False if one is still running after `timeout_s`."""


@dataclass(frozen=True)
class Instant:
    """A reading of the clocks that a later process can compare with its own."""

    boot_id: str | None
    elapsed_s: float
    unix_s: float
    synchronized: bool | None

    def seconds_since(self, earlier: "Instant") -> float | None:
        """None if the machine has restarted in between, and its time of day cannot be trusted."""
        if self.boot_id and self.boot_id == earlier.boot_id:
            return self.elapsed_s - earlier.elapsed_s
        if False in (self.synchronized, earlier.synchronized) or self.unix_s < earlier.unix_s:
            return None
        return self.unix_s - earlier.unix_s


class Host:
    def monotonic_s(self) -> float:
        """For delays and time limits. It stands still while the machine is suspended."""
        return time.monotonic()

    def elapsed_s(self) -> float:
        """Seconds since boot. It runs on while a laptop sleeps, which must count as blind time."""
        return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else time.monotonic()

    def now(self) -> datetime:
        """The local time of day, which may jump."""
        return datetime.now().astimezone()

    def synchronized(self) -> bool | None:
        """Whether a time service such as NTP keeps the wall clock right. None if the system cannot tell."""
        if sys.platform != "linux":
            return None
        # A `struct timex` of zeros reads the clock's state without changing it.
        state = _libc().adjtimex(ctypes.create_string_buffer(512))
        return None if state < 0 else bool(state != _TIME_ERROR)

    def boot_id(self) -> str | None:
        """Changes whenever `elapsed_s` starts again from zero. None if the system has no such id."""
        try:
            return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        except OSError:
            return None

    def instant(self) -> Instant:
        return Instant(self.boot_id(), self.elapsed_s(), self.now().timestamp(), self.synchronized())

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def start_worker(self, name: str, step: WorkStep) -> Worker:
        """Call `step` now and whenever it is due, on a thread of its own."""
        return _WorkerThread(name, step)

    def wait_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Let the workers run until the condition holds. Returns False if the time ran out first."""
        deadline_s = time.monotonic() + timeout_s
        while not condition():
            if time.monotonic() >= deadline_s:
                return False
            time.sleep(_POLL_S)
        return True


HOST = Host()


class _WorkerThread:
    def __init__(self, name: str, step: WorkStep) -> None:
        self._step = step
        self._woken = threading.Event()
        self._stopped = False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self, timeout_s: float) -> bool:
        self._stopped = True
        self._woken.set()
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _work(self) -> None:
        defect_logged = False
        while not self._stopped:
            try:
                wait_s = self._step()
            except Exception:  # A step reports its own faults. Whatever it misses must not end the thread.
                if not defect_logged:
                    log.exception("%s failed. This is a defect: please report it.", self._thread.name)
                defect_logged, wait_s = True, _RETRY_AFTER_DEFECT_S
            self._woken.wait(wait_s)
            self._woken.clear()


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
