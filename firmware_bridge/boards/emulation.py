"""What each board provides so that it can be emulated. Emulated firmware does no I/O and reads no clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.stream import StreamInfo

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
