"""The OpenBCI Cyton's 33-byte packets, with or without a Daisy.

A packet has no checksum, and its marker bytes also occur inside data. So one is accepted only if

- the next packet follows it at once, with the next counter; or
- it has the expected counter and the previous packet's stop byte, and the next one does not begin inside it.

Otherwise the search moves on by one byte. How the stream is cut into reads never changes the result.
"""

import struct
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.stream import LinkDown, Samples, StreamInfo, StreamItem

PACKET_BYTES = 33
PACKET_RATE_HZ = 250
FULL_SCALE_COUNTS = 8_388_607
UV_PER_COUNT = 4_500_000 / 24 / FULL_SCALE_COUNTS
"""At gain 24, which the handshake sets."""
G_PER_COUNT = 0.000125
ELECTRODES = tuple("Fp1 Fp2 C3 C4 P7 P8 O1 O2 F7 F8 F3 F4 T7 T8 P3 P4".split())

_RAILS_UV = (-FULL_SCALE_COUNTS * UV_PER_COUNT, (FULL_SCALE_COUNTS + 1) * UV_PER_COUNT)
_START = 0xA0
_STOPS = bytes(range(0xC0, 0xD0))
_AUXILIARY = "26x6sx"  # where a packet has its six auxiliary bytes, as `struct` puts it
_NO_READING = bytes(6)
_MAX_RUN = 512
_COUNTERS = bytes(range(256)) * 3
_BANNER = b"OpenBCI V3"


def cyton_info(*, daisy: bool) -> StreamInfo:
    channels = 16 if daisy else 8
    return StreamInfo(
        "cyton-daisy" if daisy else "cyton",
        PACKET_RATE_HZ / (2 if daisy else 1),
        ELECTRODES[:channels],
        (_RAILS_UV,) * channels,
    )


class CytonDecoder:
    """Gives electrode minus reference. The board sends the opposite, as the leads go to its N pins."""

    def __init__(self, *, daisy: bool = False) -> None:
        self.info = cyton_info(daisy=daisy)
        self._packets_per_sample = 2 if daisy else 1
        self.wrap_samples = 256 // self._packets_per_sample
        self._unread = b""
        self._skipped = b""
        self._last_packet = b""
        self._next_packet = 0  # the counter, unwrapped
        self._next_sample: int | None = None
        self._daisy_half = b""
        self._accelerometer = _Accelerometer()

    def feed(self, data: bytes) -> list[StreamItem]:
        data = self._unread + data
        items: list[StreamItem] = []
        position = 0
        while len(data) - position >= PACKET_BYTES:
            run = _run_length(data, position)
            end = position + run * PACKET_BYTES
            if run and not self._is_valid_without_successor(data, position, end):
                end -= PACKET_BYTES
                if run == 1 and len(data) - position < 2 * PACKET_BYTES:
                    break
            if end > position:
                items += self._accept(data[position:end])
            else:
                start = data.find(_START, position + 1)
                end = len(data) if start < 0 else start
                items += self._skip(data[position:end])
            position = end
        self._unread = data[position:]
        return items

    def _is_valid_without_successor(self, data: bytes, start: int, end: int) -> bool:
        """Whether the last packet of a run meets the second rule above, and so needs no packet after it."""
        packet = data[end - PACKET_BYTES : end]
        before = data[end - 2 * PACKET_BYTES : end - PACKET_BYTES] if end - start > PACKET_BYTES else None
        before = before or self._last_packet
        return (
            bool(before)
            and packet[1] == (before[1] + 1) % 256
            and packet[-1] == before[-1]
            and packet.find(bytes((_START, (packet[1] + 1) % 256)), 1) < 0
        )

    def _skip(self, junk: bytes) -> list[StreamItem]:
        seen = self._skipped + junk
        self._skipped = seen[1 - len(_BANNER) :]
        return [LinkDown("The Cyton restarted. Check its battery.")] if _BANNER in seen else []

    def _accept(self, packets: bytes) -> list[StreamItem]:
        if self._last_packet and packets.startswith(self._last_packet):
            packets = packets[PACKET_BYTES:]  # A repeated packet would look like a loss of 255.
            if not packets:
                return []
        missing = (packets[1] - self._next_packet) % 256
        first = self._next_packet + missing
        self._next_packet = first + len(packets) // PACKET_BYTES
        self._last_packet = packets[-PACKET_BYTES:]
        if self._packets_per_sample == 2:
            first, packets = self._pair(first, packets, after_loss=bool(missing))
        if not packets:
            return []
        uv = self._microvolts(packets)
        sample = first // self._packets_per_sample
        lost = 0 if self._next_sample is None else sample - self._next_sample
        self._next_sample = sample + uv.shape[1]
        acceleration_g = self._accelerometer.read(packets)
        if acceleration_g is not None:
            acceleration_g = acceleration_g[:, self._packets_per_sample - 1 :: self._packets_per_sample]
        return [Samples(uv, lost, acceleration_g)]

    def _pair(self, first: int, packets: bytes, *, after_loss: bool) -> tuple[int, bytes]:
        """Trim to whole samples: an even packet from the Daisy, then an odd one from the board."""
        if self._daisy_half and not after_loss:
            first, packets = first - 1, self._daisy_half + packets
        # The first pair after the start command holds no valid Daisy data.
        skip = 2 if first == 0 else first % 2
        packets = packets[skip * PACKET_BYTES :]
        whole = len(packets) - len(packets) % (2 * PACKET_BYTES)
        self._daisy_half = packets[whole:]
        return first + skip, packets[:whole]

    def _microvolts(self, packets: bytes) -> NDArray[np.float64]:
        # Each 24-bit value is viewed as the top of a 32-bit one, so a shift extends its sign.
        shape = (8, len(packets) // PACKET_BYTES)
        words: NDArray[np.int32] = np.ndarray(shape, ">i4", packets, 2, (3, PACKET_BYTES))
        uv = (words.astype(np.int32, order="C") >> 8).astype(np.float64) * -UV_PER_COUNT
        return uv if self._packets_per_sample == 1 else np.concatenate((uv[:, 1::2], uv[:, ::2]))


class DaisyAligner:
    """Delays channels 1 to 8 by half a sample, since a Daisy's channels are sampled that much earlier.

    Otherwise whatever the reference picks up no longer cancels in a pair that spans both boards. The delay is
    a first-order Thiran all-pass, so no amplitude changes. It is applied to the steps between samples, so
    that a constant stays exact, and a gap or an electrode's jump does not ring.
    """

    _TAPS = -2 / 3 * (-1 / 3) ** np.arange(8)
    _JUMP_UV = 3000.0

    def __init__(self) -> None:
        self._recent_uv: NDArray[np.float64] | None = None

    def align(self, samples: Samples) -> Samples:
        taps, count = len(self._TAPS), samples.uv.shape[1]
        if self._recent_uv is None or samples.lost_before:
            self._recent_uv = np.repeat(samples.uv[:8, :1], taps, axis=1)
        board_uv = np.concatenate((self._recent_uv, samples.uv[:8]), axis=1)
        self._recent_uv = board_uv[:, count:]
        steps_uv = np.diff(board_uv)
        steps_uv[np.abs(steps_uv) > self._JUMP_UV] = 0
        uv = samples.uv.copy()
        for lag, tap in enumerate(self._TAPS, 1):
            uv[:8] += tap * steps_uv[:, taps - lag : taps - lag + count]
        return replace(samples, uv=uv.clip(*_RAILS_UV))


def _run_length(data: bytes, start: int) -> int:
    """How many well-framed packets with consecutive counters begin at `start`."""
    if data[start] != _START or data[start + PACKET_BYTES - 1] not in _STOPS:
        return 0
    count = min((len(data) - start) // PACKET_BYTES, _MAX_RUN)
    end = start + count * PACKET_BYTES
    counters = data[start + 1 : end : PACKET_BYTES]
    expected = _COUNTERS[counters[0] : counters[0] + count]
    if counters != expected:
        count = next(index for index in range(count) if counters[index] != expected[index])
        end = start + count * PACKET_BYTES
    bad_starts = data[start:end:PACKET_BYTES].lstrip(bytes((_START,)))
    bad_stops = data[start + PACKET_BYTES - 1 : end : PACKET_BYTES].lstrip(_STOPS)
    return count - max(len(bad_starts), len(bad_stops))


class _Accelerometer:
    """Decodes the auxiliary bytes: three axes in one packet or, beside time stamps, one byte in each."""

    def __init__(self) -> None:
        self._held = b""
        self._axis_bytes = bytearray(6)

    def read(self, packets: bytes) -> NDArray[np.float64] | None:
        # Work on bytes: for blocks this small, NumPy's overhead would be a tenth of the monitor's CPU time.
        readings: Sequence[bytes] = struct.unpack(_AUXILIARY * (len(packets) // PACKET_BYTES), packets)
        if (stops := packets[PACKET_BYTES - 1 :: PACKET_BYTES]).strip(b"\xc0"):
            readings = list(map(self._reassemble, readings, stops))
        held = self._held or next((reading for reading in readings if reading != _NO_READING), b"")
        if not held:
            return None
        readings = [held := held if reading == _NO_READING else reading for reading in readings]
        self._held = held
        counts: NDArray[np.int16] = np.ndarray((3, len(readings)), ">i2", b"".join(readings), order="F")
        return counts.astype(np.float64) * G_PER_COUNT

    def _reassemble(self, auxiliary: bytes, stop: int) -> bytes:
        if stop in (0xC3, 0xC4) and (place := b"XxYyZz".find(auxiliary[0])) >= 0:
            self._axis_bytes[place] = auxiliary[1]
            if place == 5:
                return bytes(self._axis_bytes)
        return auxiliary if stop == 0xC0 else _NO_READING
