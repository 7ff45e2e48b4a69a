"""A serial port. To save CPU it is read only a few times a second, or faster if its buffer would fill."""

import errno
import os
import time
from contextlib import suppress
from pathlib import Path

import serial

from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.transports.link import InterruptibleClock

_STABLE_NAMES = Path("/dev/serial/by-id")
# One read of a terminal returns at most 4 kB, so the sleep between reads adapts to collect half of that.
_TARGET_READ_BYTES = 2048
_SHORTEST_SLEEP_S = 0.001
_BATCH_BYTES = 65536
_SEND_DRAIN_S = 0.05


def stable_name(port: str) -> str | None:
    """The port's path in /dev/serial/by-id, which stays the same if it is replugged as another ttyUSB."""
    with suppress(OSError):
        for alias in _STABLE_NAMES.iterdir():
            if alias.resolve() == Path(port).resolve():
                return str(alias)
    return None


class SerialLink:
    def __init__(self, port: str, clock: InterruptibleClock, *, baud: int) -> None:
        self.name = port
        self._clock = clock
        self._sleep_s = _SHORTEST_SLEEP_S
        self._sent_at_s = -_SEND_DRAIN_S
        try:
            self._port = serial.Serial(port, baud, timeout=0, write_timeout=1, exclusive=True)
        except Exception as error:  # pyserial lets OSError, ValueError and termios.error through
            raise InputError(_explain(port, error)) from error
        # Ask an FTDI chip to pass bytes on without buffering them. Not every port supports this.
        with suppress(ValueError, OSError, AttributeError, NotImplementedError):
            self._port.set_low_latency_mode(True)

    def send(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except OSError as error:
            raise self._gone() from error
        self._sent_at_s = time.monotonic()
        self._sleep_s = _SHORTEST_SLEEP_S  # The command may start a fast stream.

    def receive(self, wait_s: float) -> bytes:
        data = b""
        deadline_s = time.monotonic() + wait_s
        left_s = wait_s
        while left_s > 0 and len(data) < _BATCH_BYTES:
            sleep_s = min(self._sleep_s, left_s)
            self._clock.sleep(sleep_s)
            try:
                chunk = self._port.read(_BATCH_BYTES)
                while len(chunk) > _TARGET_READ_BYTES and len(chunk) < _BATCH_BYTES:
                    if not (more := self._port.read(_BATCH_BYTES)):
                        break
                    chunk += more
            except OSError as error:
                if data:
                    break  # Return what was read; the next call raises.
                raise self._gone() from error
            data += chunk
            ideal_s = sleep_s * _TARGET_READ_BYTES / len(chunk) if chunk else wait_s
            self._sleep_s = max(_SHORTEST_SLEEP_S, min(ideal_s, 2 * self._sleep_s, wait_s))
            left_s = deadline_s - time.monotonic()
        return data

    def close(self) -> None:
        # Closing at once could discard a stop command that is still on its way.
        time.sleep(max(0.0, self._sent_at_s + _SEND_DRAIN_S - time.monotonic()))
        with suppress(OSError):
            self._port.close()

    def _gone(self) -> DeviceError:
        return DeviceError(f"The serial port {self.name} has gone. Check its cable or dongle.")


def _explain(port: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
        return (
            f"There is no serial port {port}. Plug in the board or its dongle; edge-doctor lists the ports."
        )
    if code in (errno.EACCES, errno.EPERM):
        return (
            f"No permission to open {port}. "
            "Join the dialout group with 'sudo usermod -aG dialout $USER', then log in again."
        )
    if code in (errno.EBUSY, errno.EAGAIN):
        return f"The serial port {port} is busy. Close the program that has it, such as another edge-run."
    if isinstance(error, ValueError | OverflowError):
        return f"The serial port {port} cannot be set up: {error}. Check --port and --baud."
    reason = os.strerror(code) if code else "it is not a serial port"
    return f"Cannot use {port}: {reason}. edge-doctor lists the ports."
