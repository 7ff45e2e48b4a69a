"""The OpenBCI Ganglion, with firmware 2 or 3, over BLE."""

from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.boards.base import BleSupport, Board, BoardOptions, explain_ble_silence, place_electrodes
from firmware_bridge.boards.emulation import (
    NOTIFY,
    READ,
    WRITE,
    BlePeripheral,
    Emulator,
    Firmware,
    Packet,
    electrode_offsets_uv,
    to_int24,
)
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.protocols import ganglion
from firmware_bridge.stream import StreamItem
from firmware_bridge.transports.link import GattLink

_FIELD_BITS = 19


class GanglionSession:
    """Leaves the accelerometer off: it costs resolution, and corrupts channel 4 in versions 3.0.0–3.0.1."""

    def __init__(self, link: GattLink, options: BoardOptions) -> None:
        self._link = link
        self._pending: list[StreamItem] = [place_electrodes(ganglion.INFO, options.electrodes)]
        version = link.read(ganglion.VERSION) if ganglion.VERSION in link.characteristics else b"2"
        major = version.lstrip(b"vV ")[:1]
        if major.isdigit() and major > b"3":
            raise InputError(
                f"{link.name} has firmware {major.decode()}, and only 2 and 3 are known. Upgrade eeg-edge."
            )
        self._decoder = ganglion.Ganglion3Decoder() if major == b"3" else ganglion.Ganglion2Decoder()
        self.wrap_samples = self._decoder.wrap_samples
        link.subscribe(ganglion.DATA)
        link.write(ganglion.COMMANDS, b"b")

    def poll(self, wait_s: float) -> list[StreamItem]:
        packets = (packet for _, packet in self._link.notifications(wait_s))
        items, self._pending = self._pending + self._decoder.feed(packets), []
        return items

    def explain_silence(self) -> str:
        return explain_ble_silence(self._link)

    def close(self) -> None:
        with suppress(DeviceError):
            self._link.write(ganglion.COMMANDS, b"s")
        self._link.close()


def _encode_packet(number: int, values: NDArray[np.int64]) -> Packet:
    """Pack two samples, of shape (2, 4). Each field's sign goes in its lowest bit."""
    fields = (values & ((1 << _FIELD_BITS) - 2)) | (values < 0)
    payload = 0
    for field in fields.ravel().tolist():
        payload = payload << _FIELD_BITS | field
    return ganglion.DATA, bytes((number,)) + payload.to_bytes(_FIELD_BITS)


class GanglionFirmware(Firmware):
    """Sends 19-bit values, as the real board does with its accelerometer off."""

    info = ganglion.INFO

    def __init__(self, *, version: int, seed: int) -> None:
        self.version = version
        self.offsets_uv = electrode_offsets_uv(4, 300, seed)
        self._start()

    def _start(self) -> None:
        self._number = 0
        self._pending: NDArray[np.int64] = np.zeros((0, 4), np.int64)
        self._last: NDArray[np.int64] = np.zeros((1, 4), np.int64)

    def receive(self, data: bytes) -> list[Packet]:
        if data == b"b":
            self._start()
            self.streaming = True
            # Firmware 3 can begin the stream with a malformed packet.
            return [(ganglion.DATA, b"\xc7" + b"\x5a" * 19)] if self.version == 3 else []
        if data in (b"s", b"v"):
            self.streaming = False
        return []

    def read_characteristic(self, uuid: str) -> bytes:
        return f"{self.version}.0.2".encode()  # Only the version can be read.

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        counts: NDArray[np.int64] = np.concatenate(
            (self._pending, to_int24((uv + self.offsets_uv) / ganglion.UV_PER_COUNT).T)
        )
        packets = []
        while len(counts) >= (size := 1 if self.version == 2 and self._number == 0 else 2):
            piece, counts = counts[:size], counts[size:]
            if self.version == 3:
                packets.append(_encode_packet(100 + self._number, piece >> 5))
            elif size == 1:
                values = b"".join(count.to_bytes(3, signed=True) for count in piece[0].tolist())
                packets.append((ganglion.DATA, b"\0" + values + bytes(7)))
            else:
                differences = -np.diff(piece, axis=0, prepend=self._last)
                packets.append(_encode_packet(100 + self._number, differences))
            self._last = piece[-1:]
            self._number = (self._number + 1) % (100 if self.version == 3 else 101)
        self._pending = counts
        return packets


_PERIPHERAL = BlePeripheral(
    "Ganglion-e001",
    ganglion.SERVICE,
    {ganglion.DATA: NOTIFY, ganglion.COMMANDS: WRITE, ganglion.VERSION: READ},
    advertises_service=False,
)
BOARD = Board(
    title="Ganglion",
    ble=BleSupport(
        start=GanglionSession,
        service=ganglion.SERVICE,
        name_prefixes=("ganglion", "simblee"),
        characteristics=(ganglion.DATA, ganglion.COMMANDS),
    ),
    emulators={
        "ganglion": Emulator(partial(GanglionFirmware, version=3), _PERIPHERAL),
        "ganglion-2": Emulator(partial(GanglionFirmware, version=2), _PERIPHERAL),
    },
)
