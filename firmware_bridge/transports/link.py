"""The interfaces through which a session reaches its board: a stream of bytes, or BLE characteristics."""

import threading
import time
from collections.abc import Collection
from typing import Protocol

UART_SERVICE = "6e400001-b5a3-f393-e0a9-e50e24dcca9e"
UART_TO_BOARD = "6e400002-b5a3-f393-e0a9-e50e24dcca9e"
UART_FROM_BOARD = "6e400003-b5a3-f393-e0a9-e50e24dcca9e"


class Stopped(BaseException):
    """The source was closed. It is not an `Exception`, so handlers of link failures do not catch it."""


class InterruptibleClock:
    """The host's monotonic clock, whose `sleep` raises `Stopped` once another thread sets `stopped`."""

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
        """The bytes that arrive within `wait_s`. It returns early only if a large batch has built up."""

    def close(self) -> None:
        """Never raises."""


class GattLink(Protocol):
    """A BLE connection. Its methods raise DeviceError once it has failed."""

    name: str
    clock: InterruptibleClock

    @property
    def characteristics(self) -> Collection[str]:
        """The UUIDs that the board offers."""

    def subscribe(self, uuid: str) -> None: ...

    def read(self, uuid: str) -> bytes: ...

    def write(self, uuid: str, data: bytes) -> None: ...

    def notifications(self, wait_s: float) -> list[tuple[str, bytes]]:
        """The UUID and value of each notification that arrives within `wait_s`."""

    def close(self) -> None:
        """Never raises."""


class UartLink:
    """The Nordic UART service as a `ByteLink`."""

    def __init__(self, link: GattLink) -> None:
        self.name = link.name
        self._link = link
        link.subscribe(UART_FROM_BOARD)

    def send(self, data: bytes) -> None:
        self._link.write(UART_TO_BOARD, data)

    def receive(self, wait_s: float) -> bytes:
        return b"".join(data for _, data in self._link.notifications(wait_s))

    def close(self) -> None:
        self._link.close()
