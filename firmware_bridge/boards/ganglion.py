"""The OpenBCI Ganglion, with firmware 2 or 3, over BLE."""

from collections import deque
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.boards.base import (
    NOTIFY,
    READ,
    WRITE,
    BlePeripheral,
    BleSupport,
    Board,
    BoardOptions,
    Emulator,
    Firmware,
    Packet,
    electrode_offsets_uv,
    explain_ble_silence,
    place_electrodes,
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
    """Sends 19-bit values, as the real board does with its accelerometer off.

    Both versions count their samples from 0 to 200, and send a packet for every two. Version 2 sends the
    odd one out, sample 0, by itself. Version 3.0.2 pairs them from 0, and never sends sample 200.
    """

    info = ganglion.INFO

    def __init__(self, *, version: int, seed: int) -> None:
        self.version = version
        self.offsets_uv = electrode_offsets_uv(4, 300, seed)
        self._start()

    def _start(self) -> None:
        self._taken = 0
        self._latest: deque[NDArray[np.int32]] = deque(maxlen=3)

    def receive(self, data: bytes) -> list[Packet]:
        if data == b"b":
            self._start()
            self.streaming = True
        elif data in (b"s", b"v"):
            self.streaming = False
        return []

    def read_characteristic(self, uuid: str) -> bytes:
        return f"{self.version}.0.2".encode()  # Only the version can be read.

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        packets = []
        for counts in to_int24((uv + self.offsets_uv) / ganglion.UV_PER_COUNT).T:
            self._latest.append(counts)
            counter = self._taken % 201
            self._taken += 1
            if self.version == 3 and counter % 2:
                pair = np.array(self._latest, np.int64)[-2:] >> 5
                if self._taken == 2:
                    pair[0] = 0  # The maker reports that the first packet can lack its first half.
                packets.append(_encode_packet(100 + counter // 2, pair))
            elif self.version == 2 and counter == 0:
                values = b"".join(count.to_bytes(3, signed=True) for count in counts.tolist())
                packets.append((ganglion.DATA, b"\0" + values + bytes(7)))
            elif self.version == 2 and counter % 2 == 0:
                three: NDArray[np.int64] = np.array(self._latest, np.int64)
                packets.append(_encode_packet(100 + counter // 2, three[:-1] - three[1:]))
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
