"""The recorder's two clocks: the wall clock, which may jump, and a monotonic one, which cannot."""

import ctypes
import sys
import time
from datetime import datetime
from functools import cache

_TIME_ERROR = 5
"""What `adjtimex` returns while the clock is not synchronized."""


class RecorderClock:
    def elapsed_s(self) -> float:
        # Unlike time.monotonic, CLOCK_BOOTTIME runs on while a laptop sleeps, which must count as blind time.
        return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else time.monotonic()

    def now(self) -> datetime:
        return datetime.now().astimezone()

    def synchronized(self) -> bool | None:
        """Whether a time service such as NTP keeps the wall clock right. None if the system cannot tell."""
        if sys.platform != "linux":
            return None
        # A `struct timex` of zeros reads the clock's state without changing it.
        state = _libc().adjtimex(ctypes.create_string_buffer(512))
        return None if state < 0 else bool(state != _TIME_ERROR)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
