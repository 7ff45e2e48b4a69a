"""systemd's watchdog. Only the live loop notifies it, so systemd restarts a monitor whose loop is stuck."""

import contextlib
import os
import socket

from edge.live.listener import Listener, Status
from edge.support.host import HOST


class _Watchdog(Listener):
    def __init__(self, address: str, interval_s: float) -> None:
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._interval_s = interval_s
        self._next_s = 0.0
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    def on_status(self, status: Status) -> None:
        # Notify even with no signal: a restart would not bring the board back, and would stop the alarm.
        if HOST.monotonic_s() >= self._next_s:
            self._next_s = HOST.monotonic_s() + self._interval_s
            text = f"Scoring {status.good_pairs} of {status.pairs} pairs" if status.scoring else "NOT scoring"
            self._notify(f"READY=1\nWATCHDOG=1\nSTATUS={text}")

    def close(self) -> None:
        self._socket.close()

    def _notify(self, message: str) -> None:
        with contextlib.suppress(OSError):  # If this fails, the watchdog's timeout reports it.
            self._socket.sendto(message.encode(), self._address)


def systemd_watchdog() -> Listener:
    """A listener that sends sd_notify messages under systemd, and does nothing elsewhere."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return Listener()
    deadline_us = os.environ.get("WATCHDOG_USEC", "")
    return _Watchdog(address, min(5.0, int(deadline_us) / 4e6) if deadline_us.isdecimal() else 5.0)
