"""What a session needs from a link, and from time."""

import threading
import time
from typing import Protocol


class Stopped(BaseException):
    """The source was closed. Like KeyboardInterrupt, this passes handlers that are meant for faults."""


class Clock:
    """The host's monotonic clock, with a sleep that another thread can cut short."""

    def __init__(self) -> None:
        self.stopped = threading.Event()

    def now_s(self) -> float:
        return time.monotonic()

    def sleep(self, duration_s: float) -> None:
        if self.stopped.wait(duration_s):
            raise Stopped


class ByteLink(Protocol):
    """A stream of bytes. Its methods raise DeviceError once it has failed."""

    name: str

    def send(self, data: bytes) -> None: ...

    def receive(self, wait_s: float) -> bytes:
        """All that comes within `wait_s`. It returns sooner only when much has come."""

    def close(self) -> None:
        """Never raises."""
