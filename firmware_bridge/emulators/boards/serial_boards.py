"""The firmware of boards that send a stream of bytes. No I/O, and no clock."""

import re
import struct
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.protocols import cyton, frames
from firmware_bridge.stream import StreamInfo

Packet = tuple[str, bytes]
"""A BLE characteristic's UUID, or "" on a stream of bytes, and what is sent there."""

_INT24_MAX = 8_388_607


class Firmware(ABC):
    info: StreamInfo
    streaming = False
    starts_unasked = False
    """Whether it reboots and streams whenever a host connects, as an Arduino does."""

    @abstractmethod
    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        """The packets for these samples, as if they were at the electrodes."""

    def hear(self, data: bytes) -> list[Packet]:
        return []

    def answer_when_off(self, data: bytes) -> list[Packet]:
        return []

    def boot(self) -> list[Packet]:
        self.streaming = self.starts_unasked
        return []


def electrode_offsets_uv(channels: int, largest_uv: float, seed: int) -> NDArray[np.float64]:
    rng = np.random.default_rng(seed)
    signs = np.where(rng.random((channels, 1)) < 0.5, -1.0, 1.0)
    return np.asarray(largest_uv * rng.uniform(0.1, 1, (channels, 1)) * signs, np.float64)


def to_int24(counts: NDArray[np.float64]) -> NDArray[np.int32]:
    return np.clip(np.rint(counts), -_INT24_MAX - 1, _INT24_MAX).astype(np.int32)


class Cyton(Firmware):
    """A Cyton behind its dongle. It knows the commands for streaming, gain and impedance."""

    _GAINS = (1, 2, 4, 6, 8, 12, 24)
    _CHANNELS = b"12345678QWERTYUI"
    _COMMAND = re.compile(rb"x.{7}X|z...Z|(?P<unfinished>x.{0,7}\Z|z.{0,3}\Z)|.", re.DOTALL)

    def __init__(self, *, daisy: bool, seed: int) -> None:
        self.info = cyton.cyton_info(daisy=daisy)
        self._daisy = daisy
        self._channels = len(self.info.labels)
        self.offsets_uv = electrode_offsets_uv(self._channels, 60_000, seed)
        self.impedances_ohm = np.random.default_rng(seed).uniform(4_000, 15_000, self._channels)
        self._unread = b""
        self._counter = 0
        self.boot()

    def boot(self) -> list[Packet]:
        self.streaming = False
        self._set_defaults()
        lines = ["OpenBCI V3 8-16 channel", "On Board ADS1299 Device ID: 0x3E"]
        lines += ["On Daisy ADS1299 Device ID: 0x3E"] * self._daisy
        return [("", "\n".join([*lines, "LIS3DH Device ID: 0x33", "Firmware: v3.1.2", "$$$"]).encode())]

    def answer_when_off(self, data: bytes) -> list[Packet]:
        return [("", b"Failure: Communications timeout - Device failed to poll Host$$$")]

    def hear(self, data: bytes) -> list[Packet]:
        data, self._unread = self._unread + data, b""
        replies = []
        for match in self._COMMAND.finditer(data):
            if match["unfinished"]:
                self._unread = match[0]
            elif match[0] == b"v":
                replies += self.boot()
            elif match[0] == b"b":
                self.streaming, self._counter = True, 0
                if self._daisy:  # the first pair of packets is invalid
                    replies += self.encode(np.full((16, 1), 1e6), None)
            elif (reply := self._obey(match[0])) and not self.streaming:
                replies.append(("", reply + b"$$$"))
        return replies

    def _obey(self, command: bytes) -> bytes:
        if command == b"s":
            self.streaming = False
        elif command == b"d":
            self._set_defaults()
            return b"updating channel settings to default"
        elif command == b"C":
            return b"16" if self._daisy else b"no daisy to attach!8"
        elif len(command) > 1 and 0 <= (channel := self._CHANNELS.find(command[1])) < self._channels:
            if command.startswith(b"z"):
                self._lead_off[channel] = b"1" in command[2:4]
                return b"Success: Lead off set for %d" % (channel + 1)
            if command[3] in b"0123456":
                self._gains[channel] = self._GAINS[int(command[3:4])]
                return b"Success: Channel set for %d" % (channel + 1)
        return b""

    def _set_defaults(self) -> None:
        self._gains = np.full((self._channels, 1), 24.0)
        self._lead_off = np.zeros(self._channels, bool)

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        per_sample = self._channels // 8
        numbers = self._counter + np.arange(uv.shape[1] * per_sample)
        self._counter += len(numbers)
        uv = uv + self.offsets_uv
        if self._lead_off.any():
            # 6 nA at an eighth of the rate, through the electrode and 2.2 kΩ. A Daisy averages two values.
            phases = 2 * np.pi / 8 * numbers.reshape(-1, per_sample)
            uv += np.outer(self._lead_off * 6e-3 * (self.impedances_ohm + 2200), np.sin(phases).mean(axis=1))
        counts = to_int24(uv * self._gains / (-24 * cyton.UV_PER_COUNT))
        rows = np.roll(counts, 8, axis=0).T.reshape(-1, 8) if self._daisy else counts.T
        packets = np.zeros((len(numbers), cyton.PACKET_BYTES), np.uint8)
        packets[:, 0], packets[:, 1], packets[:, -1] = 0xA0, numbers % 256, 0xC0
        packets[:, 2:26] = (
            np.ascontiguousarray(rows, ">i4").view(np.uint8).reshape(-1, 8, 4)[..., 1:].reshape(-1, 24)
        )
        if acceleration_g is not None:
            fresh = np.flatnonzero(numbers % 10 == 0)  # 25 Hz
            axes = np.clip(np.rint(acceleration_g.T[fresh // per_sample] / cyton.G_PER_COUNT), -32768, 32767)
            packets[fresh, 26:32] = np.ascontiguousarray(axes, ">i2").view(np.uint8)
        return [("", packets.tobytes())]


class _HomeMade(Firmware):
    """An ADS1299 at gain 24 on a microcontroller."""

    starts_unasked = True
    uv_per_count = cyton.UV_PER_COUNT

    def __init__(self, info: StreamInfo, *, seed: int) -> None:
        self.info = info
        self.offsets_uv = electrode_offsets_uv(len(info.labels), 20_000, seed)
        self._counter = 0

    def boot(self) -> list[Packet]:
        self.streaming, self._counter = True, 0
        return [("", b"ADS1299 found\r\n")]

    def _counts(self, uv: NDArray[np.float64]) -> NDArray[np.int32]:
        return to_int24((uv + self.offsets_uv) / self.uv_per_count).T


class TextBoard(_HomeMade):
    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        table = np.column_stack((self._counter + np.arange(uv.shape[1]), self._counts(uv)))
        self._counter += len(table)
        line = b"%d, " * table.shape[1] + b"\r\n"
        return [("", line * len(table) % tuple(table.ravel().tolist()))]


class FrameBoard(_HomeMade):
    _description_due = 0

    def boot(self) -> list[Packet]:
        self._description_due = 0
        return super().boot()

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        channels = len(self.info.labels)
        values = (
            np.ascontiguousarray(self._counts(uv), "<i4").view(np.uint8).reshape(-1, channels, 4)[..., :3]
        )
        step = min(10, (frames.MAX_PAYLOAD_BYTES - frames.SAMPLES.size) // (3 * channels))
        sent = []
        for start in range(0, len(values), step):
            if self._counter >= self._description_due:
                self._description_due = self._counter + round(self.info.rate_hz)
                sent.append(self._description())
            if acceleration_g is not None:
                milli_g = np.clip(np.rint(1000 * acceleration_g[:, start]), -32768, 32767).astype(int)
                sent.append(frames.encode_frame(frames.FrameType.ACCELERATION, struct.pack("<3h", *milli_g)))
            piece = values[start : start + step]
            head = frames.SAMPLES.pack(channels, 3, self._counter % 2**32)
            sent.append(frames.encode_frame(frames.FrameType.SAMPLES, head + piece.tobytes()))
            self._counter += len(piece)
        return [("", b"".join(sent))]

    def _description(self) -> bytes:
        fields = (len(self.info.labels), 3, self.info.rate_hz, self.uv_per_count, -_INT24_MAX - 1, _INT24_MAX)
        labels = ",".join(self.info.labels).encode("ascii", "replace")
        return frames.encode_frame(frames.FrameType.DESCRIPTION, frames.DESCRIPTION.pack(*fields) + labels)
