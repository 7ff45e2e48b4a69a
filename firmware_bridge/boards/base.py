"""What each board provides: a `Board` that describes it, a `Session` for each connection, and `Firmware`.

`Firmware` emulates the board. It does no I/O and reads no clock.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo, StreamItem
from firmware_bridge.transports.link import ByteLink, GattLink

Packet = tuple[str, bytes]
"""The UUID of the BLE characteristic that carries the data ("" on a stream of bytes), and the data."""

INT24_MAX = 8_388_607
NOTIFY, READ, WRITE = ("notify",), ("read",), ("write", "write-without-response")


class Firmware(ABC):
    """The board's side of its protocol: commands and samples go in, and packets come out."""

    info: StreamInfo
    has_accelerometer = False
    streaming = False
    streams_on_connect = False
    """Whether it reboots and streams, with no command, whenever a host connects, as an Arduino does."""

    @abstractmethod
    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        """The packets that the board would send if `uv` were the voltages at its electrodes."""

    def flush(self) -> list[Packet]:
        """The packets for any samples that `encode` has held back, once the signal has ended."""
        return []

    def receive(self, data: bytes) -> list[Packet]:
        """Act on bytes from the host, and return the replies."""
        return []

    def answer_when_off(self, data: bytes) -> list[Packet]:
        """The replies while the board is off or out of range. Only a dongle gives any."""
        return []

    def read_characteristic(self, uuid: str) -> bytes:
        return b""

    def boot(self) -> list[Packet]:
        """Power up, and return the start-up banner, if there is one."""
        self.streaming = self.streams_on_connect
        return []

    def host_options(self) -> dict[str, Any]:
        """The arguments that `open_board` needs for this board, besides its port or BLE name."""
        return {"device": self.info.device}


@dataclass(frozen=True)
class BlePeripheral:
    """How an emulated board appears over BLE."""

    name: str
    service: str
    characteristics: Mapping[str, tuple[str, ...]]
    """The operations that each one allows, by UUID: `NOTIFY`, `READ`, `WRITE`, or a sum of them."""
    advertises_service: bool = True


@dataclass(frozen=True)
class Emulator:
    make_firmware: Callable[..., Firmware]
    """Takes the keyword `seed`, and with `takes_layout` also `rate_hz` and `labels`."""
    peripheral: BlePeripheral | None = None
    """None for a board on a serial port."""
    takes_layout: bool = False
    """Whether the caller may choose the rate and the channels."""


def electrode_offsets_uv(channels: int, largest_uv: float, seed: int) -> NDArray[np.float64]:
    """A DC offset for each channel, as real electrodes have. The shape is (channels, 1)."""
    rng = np.random.default_rng(seed)
    signs = np.where(rng.random((channels, 1)) < 0.5, -1.0, 1.0)
    return np.asarray(largest_uv * rng.uniform(0.1, 1, (channels, 1)) * signs, np.float64)


def to_int16(counts: NDArray[np.float64]) -> NDArray[np.int16]:
    return np.clip(np.rint(counts), -32768, 32767).astype(np.int16)


def to_int24(counts: NDArray[np.float64]) -> NDArray[np.int32]:
    return np.clip(np.rint(counts), -INT24_MAX - 1, INT24_MAX).astype(np.int32)


@dataclass(frozen=True)
class BoardOptions:
    """What the user says about the board's channels. Only a board with `needs_format` gets the last two."""

    electrodes: tuple[str, ...] | None = None
    rate_hz: float | None = None
    uv_per_count: float | None = None


class Session(Protocol):
    """One connection. Creating it does the handshake; if that raises, the caller closes the link."""

    wrap_samples: int
    """The period of the board's sample counter. The counter cannot show a loss of a multiple of this."""

    def poll(self, wait_s: float) -> list[StreamItem]:
        """The items that arrive within `wait_s`. A session's first item is a `StreamInfo`.

        Raises DeviceError when the link has failed.
        """

    def explain_silence(self) -> str:
        """The likely reason that no samples are arriving, and its cure."""

    def close(self) -> None:
        """Stop the board and release the link. Never raises."""


@dataclass(frozen=True, kw_only=True)
class BleSupport:
    """How to recognize and start a board over Bluetooth Low Energy."""

    start: Callable[[GattLink, BoardOptions], Session]
    service: str
    """The UUID that identifies it in a scan."""
    name_prefixes: tuple[str, ...] = ()
    """Advertised names that identify it too, in lower case."""
    characteristics: tuple[str, ...]
    """The UUIDs that identify it once connected. It must offer them all."""
    unsupported_models: Mapping[str, str] = field(default_factory=dict)
    """For a characteristic that marks a related model which cannot be read: what that is, and the cure."""


@dataclass(frozen=True, kw_only=True)
class Board:
    """One kind of board. It needs `start_serial`, `ble`, or both."""

    title: str
    """Its name in messages."""
    start_serial: Callable[[ByteLink, BoardOptions], Session] | None = None
    ble: BleSupport | None = None
    needs_format: bool = False
    """Whether the user must give the electrodes, rate and scale, because the stream does not state them."""
    rate_advice: str | None = None
    """The cure for a wrong sampling rate, on a board whose rate the user declares."""
    has_impedance_test: bool = False
    """Whether `firmware_bridge.impedance` can measure its electrodes, over its serial link."""
    emulators: Mapping[str, Emulator]
    """By the name that `edge-simulate --device` takes."""


def place_electrodes(info: StreamInfo, electrodes: tuple[str, ...] | None) -> StreamInfo:
    """Replace the board's default channel labels with the user's, if there are any."""
    if electrodes is None:
        return info
    if len(electrodes) != len(info.labels):
        raise InputError(
            f"The board ({info.device}) has {len(info.labels)} channels, but --electrodes names "
            f"{len(electrodes)}. Name each channel in order, with - for one that is not in use."
        )
    return replace(info, labels=electrodes)


def explain_ble_silence(link: GattLink) -> str:
    return f"{link.name} is connected but sends no usable samples. Check its battery, and bring it closer."
