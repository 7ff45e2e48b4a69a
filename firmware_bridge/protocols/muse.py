"""The Muse 2 and Muse S: each channel has its own notifications, which are joined by their index."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.protocols.base import BatteryWatch, BlockBuilder
from firmware_bridge.stream import LinkDown, StreamInfo, StreamItem


def _characteristic(number: int) -> str:
    return f"273e{number:04x}-4c4d-454d-96be-f03bac821358"


SERVICE = "0000fe8d-0000-1000-8000-00805f9b34fb"
CONTROL = _characteristic(0x01)
EEG = tuple(_characteristic(number) for number in (0x03, 0x04, 0x05, 0x06))
ACCELEROMETER = _characteristic(0x0A)
TELEMETRY = _characteristic(0x0B)
ATHENA = _characteristic(0x13)
"""Only the Muse S Athena, which speaks another protocol, has this one."""

PACKET_BYTES = 20
BLOCK_SAMPLES = 12
UV_PER_COUNT = 0.48828125
G_PER_COUNT = 1 / 16384
ACCELEROMETER_HZ = 52
INFO = StreamInfo(
    "muse", 256.0, ("TP9", "AF7", "AF8", "TP10"), ((-2048 * UV_PER_COUNT, 2047 * UV_PER_COUNT),) * 4
)

_INDICES = 65536
_REORDER_BLOCKS = 4  # How long to wait for a late channel.
_LONGEST_LOSS_BLOCKS = 1280  # A minute. A longer outage would have caused a reconnection.
_SAMPLES_A_READING = INFO.rate_hz / ACCELEROMETER_HZ
_USUAL_BACKLOG = 6  # Two packets of readings.
_CATCH_UP_RATIO = 0.9
_MOST_READINGS = ACCELEROMETER_HZ  # Those that wait for longer belong to EEG that never came.


def command(text: str) -> bytes:
    return bytes((len(text) + 1,)) + text.encode() + b"\n"


def _ahead(index: int, of: int) -> int:
    """How far `index` is ahead of `of`, allowing for wrap-around. Negative if it is behind."""
    return (index - of + _INDICES // 2) % _INDICES - _INDICES // 2


class MuseDecoder:
    """A channel that misses a block is NaN there. A block that every channel misses is a loss.

    The accelerometer shares no clock or index with the EEG. So its readings are spaced at their own rate
    among the samples that follow them, which puts them up to 0.1 s late and never delays the EEG.
    """

    info = INFO
    wrap_samples = _INDICES * BLOCK_SAMPLES

    def __init__(self) -> None:
        self._blocks = BlockBuilder()
        self._next: int | None = None
        self._waiting: dict[int, dict[int, bytes]] = {}
        self._unconfirmed: tuple[int, int, bytes] | None = None
        self._readings_g: deque[NDArray[np.float64]] = deque(maxlen=_MOST_READINGS)
        self._reading_due = 0.0  # in samples from the start of the next block
        self._battery = BatteryWatch("The Muse")

    def feed(self, notifications: Iterable[tuple[str, bytes]]) -> list[StreamItem]:
        """Takes pairs of a characteristic's UUID and its value."""
        for characteristic, packet in notifications:
            if len(packet) != PACKET_BYTES:
                continue
            if characteristic in EEG:
                self._receive(int.from_bytes(packet[:2]), EEG.index(characteristic), packet[2:])
            elif characteristic == ACCELEROMETER:
                self._readings_g.extend(np.frombuffer(packet[2:], ">i2").reshape(-1, 3) * G_PER_COUNT)
            elif characteristic == TELEMETRY:
                for notice in self._battery.feed(int.from_bytes(packet[2:4]) / 512):
                    self._blocks.add_item(notice)
        return self._blocks.take()

    def _receive(self, index: int, channel: int, payload: bytes) -> None:
        if self._next is None or abs(_ahead(index, self._next)) > 2 * _REORDER_BLOCKS:
            # Accept a large jump in the index only once a second packet confirms it: one may be damaged.
            earlier, self._unconfirmed = self._unconfirmed, (index, channel, payload)
            if earlier is None or abs(_ahead(index, earlier[0])) > 1:
                return
            self._jump(earlier[0] if _ahead(index, earlier[0]) >= 0 else index)
            self._join(*earlier)
        self._unconfirmed = None
        self._join(index, channel, payload)

    def _join(self, index: int, channel: int, payload: bytes) -> None:
        assert self._next is not None
        if _ahead(index, self._next) < 0:
            return
        self._waiting.setdefault(index, {})[channel] = payload
        while len(self._waiting.get(self._next, ())) == 4 or _ahead(index, self._next) >= _REORDER_BLOCKS:
            self._emit_next()

    def _jump(self, index: int) -> None:
        if self._next is not None:
            while self._waiting:
                self._emit_next()
            self._drop_stale_readings()
            missing = _ahead(index, self._next)
            if 0 <= missing <= _LONGEST_LOSS_BLOCKS:
                self._blocks.lose(missing * BLOCK_SAMPLES)
            else:
                self._blocks.add_item(LinkDown("The Muse restarted its stream."))
        self._next = index

    def _emit_next(self) -> None:
        assert self._next is not None
        channels = self._waiting.pop(self._next, None)
        self._next = (self._next + 1) % _INDICES
        if channels is None:
            self._drop_stale_readings()
            self._blocks.lose(BLOCK_SAMPLES)
            return
        triples = np.frombuffer(b"".join(channels.values()), np.uint8).reshape(-1, 6, 3).astype(np.int32)
        words = triples @ np.array([65536, 256, 1])
        counts = np.stack((words >> 12, words & 0xFFF), axis=-1).reshape(-1, BLOCK_SAMPLES)
        uv = np.full((4, BLOCK_SAMPLES), np.nan)
        uv[list(channels)] = (counts - 2048) * UV_PER_COUNT
        self._add_with_readings(uv)

    def _add_with_readings(self, uv: NDArray[np.float64]) -> None:
        added = 0
        while self._readings_g and (start := math.floor(self._reading_due)) < BLOCK_SAMPLES:
            if start > added:
                self._blocks.add(uv[:, added:start])
            added, self._blocks.acceleration_g = start, self._readings_g.popleft()
            # The two clocks differ a little, and a backlog must not grow.
            behind = len(self._readings_g) > _USUAL_BACKLOG
            self._reading_due += _SAMPLES_A_READING * (_CATCH_UP_RATIO if behind else 1)
        self._blocks.add(uv[:, added:])
        self._reading_due = max(0.0, self._reading_due - BLOCK_SAMPLES)

    def _drop_stale_readings(self) -> None:
        """After a loss of EEG, the oldest readings have no samples to go with."""
        while len(self._readings_g) > _USUAL_BACKLOG:
            self._readings_g.popleft()
