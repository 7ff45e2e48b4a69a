"""Runs the host's real handshake, decoder and reconnection against an emulated board, in simulated time."""

from collections.abc import Iterable, Iterator
from contextlib import closing

from firmware_bridge.boards import BOARDS, ON_SERIAL, make_firmware
from firmware_bridge.boards.base import BoardOptions, Session
from firmware_bridge.emulators.faults import FaultKind, InjectedFault
from firmware_bridge.emulators.player import SignalPlayer
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.source import poll_forever
from firmware_bridge.stream import Samples, StreamItem
from firmware_bridge.timing import GapEstimator
from firmware_bridge.transports.link import InterruptibleClock


class _SignalFailed(BaseException):
    """Wraps an error from the caller's `blocks`, so that the reconnection loop does not catch it."""


class SimulatedLink(InterruptibleClock):
    """A serial link that is also the clock: simulated time advances only when the host waits."""

    name = "emulator"

    def __init__(self, player: SignalPlayer, start_s: float = 0.0) -> None:
        super().__init__()
        self._player = player
        self._unread = b""
        self._open = False
        self.advance_to(start_s)

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        self.advance_to(self._now_s + duration_s)

    def advance_to(self, now_s: float) -> None:
        self._now_s = now_s
        while True:
            try:
                packets = self._player.advance(self._now_s)
            except Exception as error:
                raise _SignalFailed(error) from error
            if self._player.has_fault(FaultKind.UNPLUG):
                self._open = False
            if self._open:
                self._unread += b"".join(data for _, data in packets)
            if not self._player.behind:
                return

    def connect(self) -> Session:
        """Open the port, and do the board's real handshake."""
        if self._player.has_fault(FaultKind.UNPLUG):
            raise InputError("There is no serial port emulator. Plug in the board or its dongle.")
        self._open, self._unread = True, b""
        self._player.connect(self._now_s)
        options = self._player.firmware.host_options()
        start = BOARDS[options.pop("device")].start_serial
        assert start is not None
        return start(self, BoardOptions(**options))

    def send(self, data: bytes) -> None:
        self._check()
        self._unread += b"".join(reply for _, reply in self._player.receive(data))

    def receive(self, wait_s: float) -> bytes:
        self._check()
        self.sleep(wait_s)
        data, self._unread = self._unread, b""
        return data

    def close(self) -> None:
        self._open = False
        self._player.disconnect()

    def _check(self) -> None:
        if not self._open:
            raise DeviceError("The serial port emulator has gone. Check its cable or dongle.")


def rehearse(
    device: str,
    blocks: Iterable[Samples],
    *,
    faults: Iterable[InjectedFault] = (),
    seed: int = 0,
    period_s: float = 0.25,
) -> Iterator[tuple[float, list[StreamItem]]]:
    """Yield the host's time and the items read, every `period_s`, as if a serial board ran at real time.

    It does no I/O, never sleeps, and is deterministic. It ends when the signal does.
    """
    if device not in ON_SERIAL:
        raise InputError(f"Only serial boards can run in simulated time. Choose from {', '.join(ON_SERIAL)}.")
    player = SignalPlayer(make_firmware(device, seed=seed), blocks, faults=faults, seed=seed)
    link, gaps = SimulatedLink(player), GapEstimator()
    try:
        with closing(poll_forever(link.connect, link, gaps, period_s=period_s)) as polls:
            for items in polls:
                if player.finished:
                    yield link.now_s(), items + gaps.release()
                    return
                yield link.now_s(), items
    except _SignalFailed as failure:
        raise failure.args[0] from None
