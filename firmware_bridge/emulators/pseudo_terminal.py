"""An emulated board on a pseudo-terminal."""

import fcntl
import os
import select
import struct
import termios
import threading
import time
import tty
from contextlib import suppress
from pathlib import Path

from firmware_bridge.emulators.faults import FaultKind
from firmware_bridge.emulators.player import SignalPlayer
from firmware_bridge.errors import InputError

_TICK_S = 0.02
_UNPLUG_GRACE_S = 1.0


class PseudoTerminal:
    """`port` is a symbolic link, so that the device can vanish and return under the same name."""

    def __init__(self, player: SignalPlayer, port: Path) -> None:
        self._player, self._port = player, port
        self._master: int | None = None
        self._device = ""
        self._host_present = False
        self._outbox = bytearray()
        if port.is_symlink() and not port.exists():
            port.unlink()  # left by an emulator that was killed
        try:
            self._plug()
        except OSError as error:
            self.unplug()
            raise InputError(
                f"Cannot make the port {port}: {error.strerror}. Choose another path."
            ) from error

    def serve(self, stop: threading.Event, done: threading.Event) -> None:
        while not stop.is_set():
            if not self._outbox:
                self._outbox += b"".join(data for _, data in self._player.advance(time.monotonic()))
            if self._player.has_fault(FaultKind.UNPLUG) and not self._player.finished:
                deadline_s = time.monotonic() + _UNPLUG_GRACE_S
                while not self._drained() and time.monotonic() < deadline_s:
                    pass
                self.unplug()
                stop.wait(_TICK_S)
                continue
            if self._master is None:
                self._plug()
            self._exchange(stop)
            if self._player.finished and not done.is_set() and not self._outbox and self._drained():
                done.set()
        if self._master is not None:
            self._exchange(stop)  # the host's last command may still be unread

    def unplug(self) -> None:
        if self._master is not None:
            with suppress(OSError):
                if self._port.readlink() == Path(self._device):
                    self._port.unlink()
            os.close(self._master)
        self._master = None
        self._host_left()

    def _plug(self) -> None:
        self._master, slave = os.openpty()
        tty.setraw(slave)
        self._device = os.ttyname(slave)
        os.close(slave)  # With our end closed, POLLHUP shows whether a host has the port open.
        os.set_blocking(self._master, False)
        self._port.symlink_to(self._device)

    def _exchange(self, stop: threading.Event) -> None:
        assert self._master is not None
        poller = select.poll()
        poller.register(self._master, select.POLLIN | (select.POLLOUT if self._outbox else 0))
        wait_ms = 0 if self._player.behind and not self._outbox else 1000 * _TICK_S
        events = sum(event for _, event in poller.poll(wait_ms))
        if not events & select.POLLHUP and not self._host_present:
            self._host_present = True
            self._player.connect(time.monotonic())
        with suppress(OSError):  # the host may close the port at any moment
            if events & select.POLLIN:
                self._outbox += b"".join(data for _, data in self._player.receive(os.read(self._master, 256)))
            if events & select.POLLOUT and not events & select.POLLHUP:
                del self._outbox[: os.write(self._master, self._outbox)]
        if events & select.POLLHUP:
            self._host_left()
            stop.wait(_TICK_S)

    def _host_left(self) -> None:
        self._host_present = False
        self._outbox.clear()
        self._player.disconnect()

    def _drained(self) -> bool:
        """Whether the host has read everything. Closing the terminal would discard what it has not."""
        if not self._host_present:
            return True
        time.sleep(_TICK_S)  # the kernel hands bytes to the other end a moment after the write
        try:
            slave = os.open(self._device, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
        except OSError:
            return True  # The host holds the port exclusively, so its queue cannot be inspected.
        try:
            return not struct.unpack("i", fcntl.ioctl(slave, termios.FIONREAD, bytes(4)))[0]
        finally:
            os.close(slave)
