"""Opening a board: the way in to this package."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from firmware_bridge.errors import InputError
from firmware_bridge.protocols.frames import FrameDecoder
from firmware_bridge.protocols.text import TextDecoder
from firmware_bridge.sessions.cyton import CytonSession
from firmware_bridge.sessions.home_made import HomeMadeSession
from firmware_bridge.sessions.session import Session
from firmware_bridge.source import BoardSource
from firmware_bridge.stream import Source
from firmware_bridge.transports.link import ByteLink, Clock
from firmware_bridge.transports.serial_port import SerialLink, stable_name

DEVICES = ("cyton", "cyton-daisy", "ganglion", "muse", "text", "frames")
DEFAULT_BAUD = 115200

_SERIAL_ONLY = ("cyton", "cyton-daisy")
_BLE_ONLY = ("ganglion", "muse")


def open_board(
    *,
    port: str | None = None,
    ble: str | None = None,
    device: str | None = None,
    electrodes: Sequence[str] | None = None,
    rate_hz: float | None = None,
    uv_per_count: float | None = None,
    baud: int | None = None,
    wait: bool = False,
) -> Source:
    """Start a board on a serial `port`, or on `ble` by name or address. Close the source when done.

    `device` is one of `DEVICES`. Without it, a port has a Cyton and a BLE board is known by its services.
    `electrodes` names every channel in order, with `-` for an unused one. Text lines need those, `rate_hz`
    and `uv_per_count`.

    Raises InputError or DeviceError if the first handshake fails, unless `wait` is set; wrong arguments
    always raise. From then on a failure is a `LinkDown`, and the source reconnects until it is closed.
    """
    if (not port) == (not ble):
        raise InputError("Name one board: a serial port with --port, or a BLE name or address with --ble.")
    if ble and device in _SERIAL_ONLY:
        raise InputError("A Cyton is reached through its dongle. Use --port instead of --ble.")
    if port and device in _BLE_ONLY:
        raise InputError(f"A {device.title()} is reached over Bluetooth. Use --ble instead of --port.")
    if baud is not None and (ble or baud <= 0):
        raise InputError(
            f"--baud is a serial port's speed, such as {DEFAULT_BAUD}. Correct it or leave it out."
        )
    setup = Setup(device, name_channels(electrodes), rate_hz, uv_per_count)
    connect = (
        _SerialConnector(str(port), baud or DEFAULT_BAUD, setup) if port else _BleConnector(str(ble), setup)
    )
    return BoardSource(connect, wait=wait)


def name_channels(electrodes: Sequence[str] | None) -> tuple[str, ...] | None:
    if electrodes is None:
        return None
    names = (name.strip() for name in (electrodes.split(",") if isinstance(electrodes, str) else electrodes))
    labels = tuple(f"ch{number}" if name in ("", "-") else name for number, name in enumerate(names, 1))
    folded = [label.casefold() for label in labels]
    if repeated := [label for label in labels if folded.count(label.casefold()) > 1]:
        raise InputError(
            f"--electrodes names {repeated[0]} twice. Give each channel its own, or - if unused."
        )
    return labels


@dataclass(frozen=True)
class Setup:
    """What the user says about the board, whichever link it is on."""

    device: str | None
    electrodes: tuple[str, ...] | None = None
    rate_hz: float | None = None
    uv_per_count: float | None = None

    def __post_init__(self) -> None:
        if self.device not in (None, *DEVICES):
            raise InputError(f"There is no device {self.device!r}. Choose from {', '.join(DEVICES)}.")
        if self.device != "text":
            if self.rate_hz is not None or self.uv_per_count is not None:
                raise InputError(
                    "--rate and --uv-per-count describe lines of text; other boards give their own. "
                    "Add --device text, or leave them out."
                )
        elif not self.electrodes or self.rate_hz is None or self.uv_per_count is None:
            raise InputError(
                "Lines of text do not describe themselves. "
                "Give --electrodes, --rate and --uv-per-count (1 if the numbers are µV)."
            )
        elif not 1 <= self.rate_hz <= 100_000:
            raise InputError(f"--rate is {self.rate_hz:g}. Give the board's samples a second, 1 to 100,000.")
        elif not 0 < abs(self.uv_per_count) < math.inf:
            raise InputError(
                f"--uv-per-count is {self.uv_per_count:g}. Give the µV that one count stands for."
            )

    def start(self, link: ByteLink, device: str) -> Session:
        """Shake hands with a board that sends a stream of bytes."""
        if device == "frames":
            return HomeMadeSession(link, FrameDecoder(), electrodes=self.electrodes)
        if self.electrodes and self.rate_hz and self.uv_per_count:
            decoder = TextDecoder(
                labels=self.electrodes, rate_hz=self.rate_hz, uv_per_count=self.uv_per_count
            )
            return HomeMadeSession(link, decoder, electrodes=None)
        return CytonSession(link, electrodes=self.electrodes, expect_daisy=device == "cyton-daisy")


class _SerialConnector:
    def __init__(self, port: str, baud: int, setup: Setup) -> None:
        self._port, self._baud, self._setup = port, baud, setup
        self._alias: str | None = None

    def __call__(self, clock: Clock) -> Session:
        moved = self._alias and Path(self._alias).exists() and stable_name(self._port) != self._alias
        link = SerialLink(self._alias if self._alias and moved else self._port, clock, baud=self._baud)
        with ExitStack() as on_failure:
            on_failure.callback(link.close)
            session = self._setup.start(link, self._setup.device or "cyton")
            on_failure.pop_all()
        self._alias = stable_name(link.name)
        return session


class _BleConnector:
    def __init__(self, wanted: str, setup: Setup) -> None:
        self._wanted, self._setup = wanted, setup

    def __call__(self, clock: Clock) -> Session:
        from firmware_bridge.sessions.ble_boards import GanglionSession, MuseSession, identify
        from firmware_bridge.transports.ble import BleLink, UartLink

        link = BleLink(self._wanted, clock)
        session: Session
        with ExitStack() as on_failure:
            on_failure.callback(link.close)
            device = identify(link.name, link.characteristics, device=self._setup.device)
            if device == "ganglion":
                session = GanglionSession(link, electrodes=self._setup.electrodes)
            elif device == "muse":
                session = MuseSession(link, clock, electrodes=self._setup.electrodes)
            else:
                session = self._setup.start(UartLink(link), device)
            on_failure.pop_all()
        # A name such as Muse could otherwise reconnect to another person's headband.
        self._wanted = link.address
        return session
