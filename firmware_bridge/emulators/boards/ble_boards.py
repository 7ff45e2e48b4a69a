"""The firmware of the Ganglion and the Muse. No I/O, and no clock."""

import struct

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.emulators.boards.serial_boards import Firmware, Packet, electrode_offsets_uv, to_int24
from firmware_bridge.protocols import ganglion, muse

_GANGLION_BITS = 19


def _ganglion_packet(number: int, values: NDArray[np.int64]) -> Packet:
    """Two samples, shape (2, 4), each field with its sign in the lowest bit."""
    fields = (values & ((1 << _GANGLION_BITS) - 2)) | (values < 0)
    payload = 0
    for field in fields.ravel().tolist():
        payload = payload << _GANGLION_BITS | field
    return ganglion.DATA, bytes((number,)) + payload.to_bytes(_GANGLION_BITS)


class Ganglion(Firmware):
    """Sends 19-bit packets, as with the accelerometer off."""

    info = ganglion.INFO

    def __init__(self, *, version: int, seed: int) -> None:
        self.version = version
        self.offsets_uv = electrode_offsets_uv(4, 300, seed)
        self._start()

    def _start(self) -> None:
        self._number = 0
        self._unsent: NDArray[np.int64] = np.zeros((0, 4), np.int64)
        self._last: NDArray[np.int64] = np.zeros((1, 4), np.int64)

    def hear(self, data: bytes) -> list[Packet]:
        if data == b"b":
            self._start()
            self.streaming = True
            # Firmware 3 can open with a malformed packet.
            return [(ganglion.DATA, b"\xc7" + b"\x5a" * 19)] if self.version == 3 else []
        if data in (b"s", b"v"):
            self.streaming = False
        return []

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        counts: NDArray[np.int64] = np.concatenate(
            (self._unsent, to_int24((uv + self.offsets_uv) / ganglion.UV_PER_COUNT).T)
        )
        packets = []
        while len(counts) >= (size := 1 if self.version == 2 and self._number == 0 else 2):
            piece, counts = counts[:size], counts[size:]
            if self.version == 3:
                packets.append(_ganglion_packet(100 + self._number, piece >> 5))
            elif size == 1:
                values = b"".join(count.to_bytes(3, signed=True) for count in piece[0].tolist())
                packets.append((ganglion.DATA, b"\0" + values + bytes(7)))
            else:
                differences = -np.diff(piece, axis=0, prepend=self._last)
                packets.append(_ganglion_packet(100 + self._number, differences))
            self._last = piece[-1:]
            self._number = (self._number + 1) % (100 if self.version == 3 else 101)
        self._unsent = counts
        return packets


class Muse(Firmware):
    info = muse.INFO
    _SENDING_ORDER = (3, 2, 0, 1)

    def __init__(self, *, seed: int) -> None:
        self.offsets_uv = electrode_offsets_uv(4, 40, seed)
        self.battery_percent = 80.0
        self._index = 0
        self._unsent = np.zeros((4, 0))

    def hear(self, data: bytes) -> list[Packet]:
        if data == muse.command("d"):
            self.streaming, self._unsent = True, np.zeros((4, 0))
        elif data == muse.command("h"):
            self.streaming = False
        return [(muse.CONTROL, b'\x08{"rc":0}'.ljust(muse.PACKET_BYTES, b"\0"))]

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        uv = np.concatenate((self._unsent, uv + self.offsets_uv), axis=1)
        whole = uv.shape[1] - uv.shape[1] % muse.BLOCK_SAMPLES
        self._unsent = uv[:, whole:]
        counts = np.clip(np.rint(uv[:, :whole] / muse.UV_PER_COUNT) + 2048, 0, 4095).astype(np.int64)
        words = np.ascontiguousarray(counts[:, ::2] << 12 | counts[:, 1::2], ">u4")
        blocks = whole // muse.BLOCK_SAMPLES
        payloads = words.view(np.uint8).reshape(4, blocks, 6, 4)[..., 1:]
        packets = []
        for block in range(blocks):
            index = self._index.to_bytes(2)
            if acceleration_g is not None:
                reading = acceleration_g[:, min(block * muse.BLOCK_SAMPLES, acceleration_g.shape[1] - 1)]
                axes = np.clip(np.rint(reading / muse.G_PER_COUNT), -32768, 32767).astype(">i2")
                packets.append((muse.ACCELEROMETER, index + axes.tobytes() * 3))
            if self._index % 100 == 0:
                packets.append(
                    (muse.TELEMETRY, index + struct.pack(">H16x", round(512 * self.battery_percent)))
                )
            packets += [
                (muse.EEG[each], index + payloads[each, block].tobytes()) for each in self._SENDING_ORDER
            ]
            self._index = (self._index + 1) % 65536
        return packets
