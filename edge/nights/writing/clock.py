"""The two clocks of a night: one that tells the time of day and may jump, and one that only counts."""

import ctypes
import sys
import time
from datetime import datetime
from functools import cache

_TIME_ERROR = 5


class RecorderClock:
    def elapsed_s(self) -> float:
        # Unlike the monotonic clock, this one counts the time for which a laptop was asleep, and so blind.
        return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else time.monotonic()

    def now(self) -> datetime:
        return datetime.now().astimezone()

    def synchronized(self) -> bool | None:
        """Whether the kernel says that a time service keeps the clock right. None if it will not say."""
        if sys.platform != "linux":
            return None
        # A `struct timex` of zeros asks without setting anything.
        state = _libc().adjtimex(ctypes.create_string_buffer(512))
        return None if state < 0 else bool(state != _TIME_ERROR)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
