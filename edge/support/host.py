"""The machine's clocks, threads, programs and device libraries, in one object that a simulation replaces.

Background work is written as a `WorkStep`, which does what is due and returns. It never sleeps or waits for
another thread, so a simulation can call every step from one thread, on a clock of its own.
"""

import ctypes
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Protocol

from firmware_bridge.extras import import_extra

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


class RunningProgram(Protocol):
    status: int | None
    """Its exit status. None while it runs."""
    errors: bytes
    """What it wrote to stderr, once it has ended, if that was to be kept."""

    def kill(self) -> None:
        """End it and its children, unless it has ended."""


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

    def find_program(self, name: str) -> str | None:
        return shutil.which(name)

    def start_program(
        self, arguments: Sequence[str], stdin: bytes, *, keep_errors: bool = False
    ) -> RunningProgram:
        """Returns at once, or raises OSError. No shell is involved, and the program's stdout is discarded."""
        return _Subprocess(arguments, stdin, keep_errors=keep_errors)

    def device_library(self, module: str, *, extra: str) -> ModuleType:
        """An optional library that has threads or hardware of its own, such as gpiozero."""
        return import_extra(module, extra=extra)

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


class _Subprocess:
    def __init__(self, arguments: Sequence[str], stdin: bytes, *, keep_errors: bool) -> None:
        self.status: int | None = None
        self.errors = b""
        self._process = subprocess.Popen(
            arguments,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE if keep_errors else None,
            start_new_session=True,  # So that it can be killed with its children.
        )
        # A thread feeds it, since a full pipe blocks.
        threading.Thread(target=self._communicate, args=(stdin,), name="program", daemon=True).start()

    def kill(self) -> None:
        if self._process.returncode is None:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def _communicate(self, stdin: bytes) -> None:
        self.errors = self._process.communicate(stdin)[1] or b""
        self.status = self._process.returncode


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
