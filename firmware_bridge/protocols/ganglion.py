"""The OpenBCI Ganglion's 20-byte notifications, for firmware 2 (differences) and 3 (absolute values)."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from firmware_bridge.protocols.base import BlockBuilder, placeholder_labels
from firmware_bridge.stream import StreamInfo, StreamItem

SERVICE = "0000fe84-0000-1000-8000-00805f9b34fb"
DATA = "2d30c082-f39f-4ce6-923f-3484ea480596"
COMMANDS = "2d30c083-f39f-4ce6-923f-3484ea480596"
VERSION = "00002a28-0000-1000-8000-00805f9b34fb"
PACKET_BYTES = 20
UV_PER_COUNT = 1_200_000 / (8_388_607 * 1.5 * 51)
# Firmware 3 drops the low bits, so a railed input reads up to 128 counts short of full scale.
_RAIL_UV = (8_388_608 - 128) * UV_PER_COUNT
INFO = StreamInfo("ganglion", 200.0, placeholder_labels(4), ((-_RAIL_UV, _RAIL_UV),) * 4)

_CYCLE_SAMPLES = 201
_PREDICTOR_ORDER = 24  # Two for each sinusoid: the hum and its aliased harmonics, with some left for the EEG.
_NOISE_UV = 0.05  # About one step of a 19-bit value.


def unpack_fields(packet: bytes, bits: int) -> NDArray[np.int64]:
    """The packet's two samples, shape (4, 2). A field's sign is its lowest bit."""
    number = int.from_bytes(packet[1 : 1 + bits])
    fields = [(number >> shift) & ((1 << bits) - 1) for shift in range(7 * bits, -1, -bits)]
    return np.array([field - ((field & 1) << bits) for field in fields], np.int64).reshape(2, 4).T


class Ganglion2Decoder:
    """A cycle is one full sample and 200 differences, so after a lost packet the rest of it is lost too."""

    info = INFO
    wrap_samples = _CYCLE_SAMPLES

    def __init__(self) -> None:
        self._blocks = BlockBuilder()
        self._next_place = 0
        self._level: NDArray[np.int64] | None = None

    def feed(self, packets: Iterable[bytes]) -> list[StreamItem]:
        for packet in packets:
            if len(packet) == PACKET_BYTES and packet[0] <= 200:
                self._decode(packet)
        return self._blocks.take()

    def _decode(self, packet: bytes) -> None:
        number = packet[0] - 100 if packet[0] > 100 else packet[0]
        place, size = (2 * number - 1, 2) if number else (0, 1)
        missing = (place - self._next_place) % self.wrap_samples
        if missing == self.wrap_samples - size:
            return  # the same packet again
        self._next_place = (place + size) % self.wrap_samples
        self._blocks.lose(missing)
        if number == 0:
            counts = np.array([[int.from_bytes(packet[at : at + 3], signed=True)] for at in (1, 4, 7, 10)])
        elif missing or self._level is None:
            self._level = None
            self._blocks.lose(size)
            return
        else:
            counts = self._level - unpack_fields(packet, 19 if packet[0] > 100 else 18).cumsum(axis=1)
        self._level = counts[:, -1:]
        self._blocks.add(counts * UV_PER_COUNT)


class Ganglion3Decoder:
    """Each packet holds absolute values. The first is dropped, because the firmware can send it malformed.

    A cycle is 201 samples, and its 100 packets leave out the last. Closing up that gap, or holding a value
    across it, turns mains hum into a click that no notch filter removes. So the sample is predicted from the
    cycle's others. It counts as lost only when packets are lost beside it, or too many to predict from.
    """

    info = INFO
    wrap_samples = _CYCLE_SAMPLES

    def __init__(self) -> None:
        self._blocks = BlockBuilder()
        self._last = b""
        self._cycle_uv = np.full((4, _CYCLE_SAMPLES - 1), np.nan)

    def feed(self, packets: Iterable[bytes]) -> list[StreamItem]:
        for packet in packets:
            if len(packet) != PACKET_BYTES or packet[0] >= 200 or packet == self._last:
                continue
            if self._last:
                self._decode(packet)
            self._last = packet
        return self._blocks.take()

    def _decode(self, packet: bytes) -> None:
        place, expected = 2 * (packet[0] % 100), 2 * (self._last[0] % 100) + 2
        missing = place - expected
        if missing < 0:  # A new cycle has begun.
            missing += _CYCLE_SAMPLES
            if missing == 1 and (unsent_uv := _predict_next(self._cycle_uv)) is not None:
                self._blocks.add(unsent_uv)
                missing = 0
            self._cycle_uv.fill(np.nan)
        self._blocks.lose(missing)
        bits, step = (19, 32) if packet[0] >= 100 else (18, 64)
        uv = unpack_fields(packet, bits).astype(np.float64) * (step * UV_PER_COUNT)
        self._cycle_uv[:, place : place + 2] = uv
        self._blocks.add(uv)


def _predict_next(uv: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Each channel's next sample by linear prediction, shape (channels, 1). None if too many are NaN.

    The predictor is fitted to `uv` by least squares, so the hum may have any frequency and waveform.
    """
    if np.isnan(uv[0, -_PREDICTOR_ORDER:]).any():
        return None
    level_uv = np.nanmean(uv, axis=1, keepdims=True)
    centred = uv - level_uv
    windows = sliding_window_view(centred, _PREDICTOR_ORDER + 1, axis=1)
    windows = windows[:, ~np.isnan(windows[0]).any(axis=1)]
    latest = centred[:, None, -_PREDICTOR_ORDER:]
    if windows.shape[1] < 2 * _PREDICTOR_ORDER:
        return None
    products = windows.transpose(0, 2, 1) @ windows
    ridge = windows.shape[1] * _NOISE_UV**2 * np.eye(_PREDICTOR_ORDER)
    weights = np.linalg.solve(products[:, :-1, :-1] + ridge, products[:, :-1, -1:])
    # A jump in the latest samples can throw the prediction far out, so keep it near the values seen.
    reach_uv = 1.1 * np.nanmax(np.abs(centred), axis=1, keepdims=True)
    predicted: NDArray[np.float64] = level_uv + np.clip((latest @ weights)[:, 0], -reach_uv, reach_uv)
    return predicted.clip(-_RAIL_UV, _RAIL_UV)
