"""The Muse 2 and Muse S, over BLE."""

import struct
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.boards.base import (
    NOTIFY,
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
    to_int16,
)
from firmware_bridge.errors import DeviceError
from firmware_bridge.protocols import muse
from firmware_bridge.stream import StreamItem
from firmware_bridge.transports.link import GattLink

KEEP_ALIVE_S = 5.0


class MuseSession:
    def __init__(self, link: GattLink, options: BoardOptions) -> None:
        self._link, self._clock = link, link.clock
        self._pending: list[StreamItem] = [place_electrodes(muse.INFO, options.electrodes)]
        self._decoder = muse.MuseDecoder()
        self.wrap_samples = self._decoder.wrap_samples
        for uuid in (muse.CONTROL, *muse.EEG, muse.ACCELEROMETER, muse.TELEMETRY):
            if uuid in link.characteristics:
                link.subscribe(uuid)
        for text in ("h", "p21", "s", "d"):  # halt, choose the preset, ask for the status, start
            self._send(text)

    def poll(self, wait_s: float) -> list[StreamItem]:
        if self._clock.now_s() - self._sent_at_s >= KEEP_ALIVE_S:
            self._send("k")
        items, self._pending = self._pending + self._decoder.feed(self._link.notifications(wait_s)), []
        return items

    def explain_silence(self) -> str:
        return explain_ble_silence(self._link)

    def close(self) -> None:
        with suppress(DeviceError):
            self._send("h")
        self._link.close()

    def _send(self, text: str) -> None:
        self._link.write(muse.CONTROL, muse.command(text))
        self._sent_at_s = self._clock.now_s()


class MuseFirmware(Firmware):
    info = muse.INFO
    has_accelerometer = True
    _SENDING_ORDER = (3, 2, 0, 1)

    def __init__(self, *, seed: int) -> None:
        self.offsets_uv = electrode_offsets_uv(4, 40, seed)
        self.battery_percent = 80.0
        self._index = self._reading_index = 0
        self._start()

    def _start(self) -> None:
        self._pending = np.zeros((7, 0))  # the EEG, then the acceleration, which is NaN if there is none
        self._samples = 0
        self._readings = b""

    def receive(self, data: bytes) -> list[Packet]:
        if data == muse.command("d"):
            self.streaming = True
            self._start()
        elif data == muse.command("h"):
            self.streaming = False
        return [(muse.CONTROL, b'\x08{"rc":0}'.ljust(muse.PACKET_BYTES, b"\0"))]

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        moves_g = np.full((3, uv.shape[1]), np.nan) if acceleration_g is None else acceleration_g
        rows = np.concatenate((self._pending, np.vstack((uv + self.offsets_uv, moves_g))), axis=1)
        whole = rows.shape[1] - rows.shape[1] % muse.BLOCK_SAMPLES
        self._pending = rows[:, whole:]
        counts = np.clip(np.rint(rows[:4, :whole] / muse.UV_PER_COUNT) + 2048, 0, 4095).astype(np.int64)
        words = np.ascontiguousarray(counts[:, ::2] << 12 | counts[:, 1::2], ">u4")
        blocks = whole // muse.BLOCK_SAMPLES
        payloads = words.view(np.uint8).reshape(4, blocks, 6, 4)[..., 1:]
        packets = []
        for block in range(blocks):
            index = self._index.to_bytes(2)
            packets += self._read_accelerometer(
                rows[4:, block * muse.BLOCK_SAMPLES :][:, : muse.BLOCK_SAMPLES]
            )
            if self._index % 100 == 0:
                packets.append(
                    (muse.TELEMETRY, index + struct.pack(">H16x", round(512 * self.battery_percent)))
                )
            packets += [
                (muse.EEG[each], index + payloads[each, block].tobytes()) for each in self._SENDING_ORDER
            ]
            self._index = (self._index + 1) % 65536
        return packets

    def _read_accelerometer(self, block_g: NDArray[np.float64]) -> list[Packet]:
        """It has its own rate and its own index, and sends a packet once it has three readings."""
        numbers = self._samples + np.arange(-1, muse.BLOCK_SAMPLES)
        self._samples += muse.BLOCK_SAMPLES
        fresh = np.diff(numbers * muse.ACCELEROMETER_HZ // self.info.rate_hz) > 0
        readings_g = block_g.T[fresh & ~np.isnan(block_g[0])]
        self._readings += to_int16(readings_g / muse.G_PER_COUNT).astype(">i2").tobytes()
        size = muse.PACKET_BYTES - 2
        if len(self._readings) < size:
            return []
        packet, self._readings = (
            self._reading_index.to_bytes(2) + self._readings[:size],
            self._readings[size:],
        )
        self._reading_index = (self._reading_index + 1) % 65536
        return [(muse.ACCELEROMETER, packet)]


_PERIPHERAL = BlePeripheral(
    "Muse-E001",
    muse.SERVICE,
    {muse.CONTROL: NOTIFY + WRITE, **dict.fromkeys((*muse.EEG, muse.ACCELEROMETER, muse.TELEMETRY), NOTIFY)},
)
BOARD = Board(
    title="Muse",
    ble=BleSupport(
        start=MuseSession,
        service=muse.SERVICE,
        name_prefixes=("muse",),
        characteristics=(muse.CONTROL, *muse.EEG),
        unsupported_models={
            muse.ATHENA: "a Muse S Athena, whose protocol eeg-edge does not read. "
            "Use a Muse 2 or an earlier Muse S."
        },
    ),
    emulators={"muse": Emulator(MuseFirmware, _PERIPHERAL)},
)
