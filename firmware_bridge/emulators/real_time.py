"""Runs an emulated board on its own thread, behind a real pseudo-terminal or a fake BlueZ."""

import fcntl
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

from firmware_bridge.boards import EMULATORS, make_firmware
from firmware_bridge.emulators.faults import InjectedFault
from firmware_bridge.emulators.player import SignalPlayer
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples


class EmulatedBoard:
    """A running emulator, as `emulate` yields it."""

    def __init__(self, player: SignalPlayer) -> None:
        self.options: dict[str, Any] = player.firmware.host_options()
        """The keyword arguments with which `open_board` reaches this board."""
        self.environment: dict[str, str] = {}
        """Variables that the host's process needs in order to see it."""
        self.firmware = player.firmware
        self._player = player
        self._done = threading.Event()
        self._failure: Exception | None = None

    @property
    def streaming(self) -> bool:
        return self.firmware.streaming

    @property
    def position_s(self) -> float:
        return self._player.position_s

    @property
    def commands(self) -> bytes:
        """The latest bytes that the board has received."""
        return self._player.commands

    def wait(self, timeout_s: float | None = None) -> bool:
        """Wait until the host has read it all; False on a timeout. Re-raises any error from `blocks`."""
        done = self._done.wait(timeout_s)
        self._raise_failure()
        return done

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    @contextmanager
    def _served_by(self, serve: Callable[[threading.Event, threading.Event], None]) -> Iterator[None]:
        stop = threading.Event()

        def run() -> None:
            try:
                serve(stop, self._done)
            except Exception as error:
                self._failure = error
                self._done.set()

        thread = threading.Thread(target=run, name="emulator", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
        self._raise_failure()


@contextmanager
def emulate(
    device: str,
    blocks: Iterable[Samples],
    *,
    speed: float = 1.0,
    faults: Iterable[InjectedFault] = (),
    seed: int = 0,
    rate_hz: float | None = None,
    labels: Sequence[str] | None = None,
    port: Path | str | None = None,
) -> Iterator[EmulatedBoard]:
    """Play `blocks`, which have the rate and channels of `layout(device)`, once a host starts the stream.

    `speed` is a multiple of real time, and may be `math.inf`; a slower host holds the board back and loses
    nothing. After the signal's end the board stays silent. `port` is where to put a serial board.
    """
    firmware = make_firmware(device, rate_hz=rate_hz, labels=labels, seed=seed)
    player = SignalPlayer(firmware, blocks, speed=speed, faults=faults, seed=seed)
    board = EmulatedBoard(player)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="eeg-edge-")))
        peripheral = EMULATORS[device].peripheral
        if peripheral is None:
            from firmware_bridge.emulators.pseudo_terminal import PseudoTerminal

            board.options["port"] = str(port or folder / device)
            terminal = PseudoTerminal(player, Path(board.options["port"]))
            stack.callback(terminal.unplug)
            stack.enter_context(_marked(board.options["port"]))
            stack.enter_context(board._served_by(terminal.serve))
        elif port is not None:
            raise InputError(f"A {device} is a BLE board, and has no port. Leave the port out.")
        else:
            from firmware_bridge.emulators.bluez import FakeBlueZ, private_bus

            address = stack.enter_context(private_bus(folder))
            stack.enter_context(_marked(_socket_of(address)))
            bluez = FakeBlueZ(player, peripheral, address)
            board.options["ble"] = bluez.name
            board.environment["DBUS_SYSTEM_BUS_ADDRESS"] = address
            stack.enter_context(board._served_by(bluez.serve))
            while not bluez.ready.wait(0.05):
                board._raise_failure()
        yield board


def is_emulated(*, port: str | None = None, ble: str | None = None) -> bool:
    """Whether a running emulator is what `open_board` would reach with these arguments.

    A pseudo-terminal alone does not show that, since socat bridges real boards through one. So an emulator
    locks a marker file beside its port or its bus. A killed emulator's marker is no longer locked.
    """
    place = port or (ble and _socket_of(os.environ.get("DBUS_SYSTEM_BUS_ADDRESS", "")))
    if not place:
        return False
    try:
        with _marker_of(place).open("rb") as marker:
            fcntl.flock(marker, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@contextmanager
def _marked(place: str) -> Iterator[None]:
    with _marker_of(place).open("ab") as marker:
        fcntl.flock(marker, fcntl.LOCK_EX)
        try:
            yield
        finally:
            _marker_of(place).unlink(missing_ok=True)


def _marker_of(place: str) -> Path:
    return Path(f"{place}.emulated")


def _socket_of(bus_address: str) -> str:
    return unquote(bus_address.removeprefix("unix:path="))
