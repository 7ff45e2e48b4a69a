"""The host's real handshake, decoder and reconnection against an emulated board, on a simulated clock."""

from collections.abc import Iterable, Iterator
from contextlib import closing

from firmware_bridge.board import Setup
from firmware_bridge.emulators.catalogue import ON_SERIAL, host_options, make_firmware
from firmware_bridge.emulators.faults import Fault, FaultKind
from firmware_bridge.emulators.player import Player
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.sessions.session import Session
from firmware_bridge.source import follow
from firmware_bridge.stream import Samples, StreamItem
from firmware_bridge.timing import Timekeeper
from firmware_bridge.transports.link import Clock


class _SignalFailed(BaseException):
    """Carries an error of the caller's signal past the host, which would take it for a fault of the link."""


class _Bench(Clock):
    """Both the clock and the serial link. Time passes only when the host waits."""

    name = "emulator"

    def __init__(self, player: Player) -> None:
        super().__init__()
        self._player = player
        self._now_s = 0.0
        self._unread = b""
        self._open = False
        player.advance(0.0)

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        self._now_s += duration_s
        while True:
            try:
                packets = self._player.advance(self._now_s)
            except Exception as error:
                raise _SignalFailed(error) from error
            if self._player.suffers(FaultKind.UNPLUG):
                self._open = False
            if self._open:
                self._unread += b"".join(data for _, data in packets)
            if not self._player.behind:
                return

    def open(self) -> None:
        if self._player.suffers(FaultKind.UNPLUG):
            raise InputError("There is no serial port emulator. Plug in the board or its dongle.")
        self._open, self._unread = True, b""
        self._player.connect(self._now_s)

    def send(self, data: bytes) -> None:
        self._check()
        self._unread += b"".join(reply for _, reply in self._player.hear(data))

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
    faults: Iterable[Fault] = (),
    seed: int = 0,
    period_s: float = 0.25,
) -> Iterator[tuple[float, list[StreamItem]]]:
    """The host's time and what it read then, every `period_s`, as if a serial board ran at real time.

    It does no I/O and never sleeps, and gives the same for the same arguments. It ends with the signal.
    """
    if device not in ON_SERIAL:
        raise InputError(f"Only serial boards can be rehearsed. Choose from {', '.join(ON_SERIAL)}.")
    player = Player(make_firmware(device, seed=seed), blocks, faults=faults, seed=seed)
    bench, setup, keeper = _Bench(player), Setup(**host_options(player.firmware)), Timekeeper()

    def connect() -> Session:
        bench.open()
        return setup.start(bench, device)

    try:
        with closing(follow(connect, bench, keeper, period_s=period_s)) as polls:
            for items in polls:
                if player.finished:
                    yield bench.now_s(), items + keeper.release()
                    return
                yield bench.now_s(), items
    except _SignalFailed as failure:
        raise failure.args[0] from None
