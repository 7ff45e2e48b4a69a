"""Faults of each channel, judged on each second of raw values."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from edge.signal.filters import MAINS_HZ, exact_rate
from edge.signal.montage import Montage
from edge.signal.repair import Repaired
from firmware_bridge.stream import StreamInfo


class Fault(IntEnum):
    GOOD = 0
    ERRATIC = 1
    MAINS = 2
    FLAT = 3
    RAILED = 4
    MISSING = 5


@dataclass(frozen=True)
class QualityLimits:
    flat_uv: float = 0.1
    """A standard deviation below this is lower than any EEG, even in PGES."""
    erratic_uv: float = 5000.0
    """A standard deviation above this is a floating lead."""
    mains_uv: float = 1000.0
    """The amplitude of hum that swamps any channel."""
    lone_mains_uv: float = 150.0
    """The amplitude of hum that marks a poor contact, when the better channels have a quarter of it."""


_RAIL_SHARE_OF_RANGE = 0.99
_MAINS_SPAN_S = 0.2  # Short, so that the hum is still caught when the board's clock is 2.5% off.


class QualityJudge:
    """Gives a fault for each of the montage's channels, then one for each pair, each whole second.

    A pair has a fault of its own only when two good electrodes read the same: they are bridged.
    """

    def __init__(self, info: StreamInfo, montage: Montage, limits: QualityLimits) -> None:
        self._rate = exact_rate(info.rate_hz)
        self._montage, self._limits = montage, limits
        self._members = montage.weights != 0
        self._rails_uv = None if info.rails_uv is None else np.array(info.rails_uv)[list(montage.channels)]
        phase = 2 * np.pi * np.arange(round(_MAINS_SPAN_S * info.rate_hz)) / info.rate_hz
        waves = np.array([wave(hz * phase) for hz in MAINS_HZ for wave in (np.cos, np.sin)])
        self._mains_waves = (waves * 2 / len(phase)).T
        self._pending: list[Repaired] = []
        self._received = 0
        self._epochs = 0
        self._next_end = math.ceil(self._rate)

    def push(self, block: Repaired) -> tuple[NDArray[np.int8], NDArray[np.float64]] | None:
        """Faults (channels + pairs, seconds) and the median channel's deviation, for completed seconds."""
        self._pending.append(block)
        self._received += block.held_uv.shape[1]
        if self._received < self._next_end:
            return None
        uv, missing = self._take_pending()
        done = math.floor(self._received / self._rate)
        samples, seconds = self._rate.as_integer_ratio()
        edges = -(-np.arange(self._epochs, done + 2) * samples // seconds)
        self._epochs, self._next_end = done, int(edges[-1])
        edges = edges[:-1] - edges[0]
        if edges[-1] < uv.shape[1]:
            rest = uv[:, edges[-1] :].copy()
            self._pending = [Repaired(rest, rest, None if missing is None else missing[:, edges[-1] :])]
        if seconds == 1:
            epochs = uv[:, : edges[-1]].reshape(len(uv), -1, samples)
        else:
            epochs = uv[:, edges[:-1, None] + np.arange(samples // seconds)]
        faults, deviation_uv = self._channel_faults(epochs)
        if missing is not None:
            lost = np.add.reduceat(missing[:, : edges[-1]], edges[:-1], axis=1, dtype=np.int32)
            faults[lost > epochs.shape[2] / 2] = Fault.MISSING
        level_uv = np.sort(deviation_uv, axis=0)[len(uv) // 2]
        return np.concatenate([faults, self._pair_faults(epochs, faults)]), level_uv

    def good_pairs(self, faults: NDArray[np.int8]) -> NDArray[np.bool_]:
        channels = len(self._montage.channels)
        good: NDArray[np.bool_] = ~(self._members @ (faults[:channels] != 0)) & (faults[channels:] == 0)
        return good

    def _take_pending(self) -> tuple[NDArray[np.float64], NDArray[np.bool_] | None]:
        blocks, self._pending = self._pending, []
        if len(blocks) == 1:
            return blocks[0].held_uv, blocks[0].missing
        uv = np.concatenate([block.held_uv for block in blocks], axis=1)
        if all(block.missing is None for block in blocks):
            return uv, None
        masks = [np.zeros(b.held_uv.shape, bool) if b.missing is None else b.missing for b in blocks]
        return uv, np.concatenate(masks, axis=1)

    def _channel_faults(self, epochs: NDArray[np.float64]) -> tuple[NDArray[np.int8], NDArray[np.float64]]:
        mean_uv, deviation_uv = _moments(epochs)
        faults = np.zeros(mean_uv.shape, np.int8)
        faults[deviation_uv > self._limits.erratic_uv] = Fault.ERRATIC
        faults[self._swamped(epochs)] = Fault.MAINS
        faults[deviation_uv < self._limits.flat_uv] = Fault.FLAT
        if self._rails_uv is not None:
            centre_uv = self._rails_uv.mean(axis=1, keepdims=True)
            rail_uv = _RAIL_SHARE_OF_RANGE * np.abs(self._rails_uv[:, 1:] - centre_uv)
            # Half a second at the rails implies this much power, so only such epochs need counting.
            suspects = np.nonzero((mean_uv - centre_uv) ** 2 + deviation_uv**2 >= rail_uv**2 / 2)
            at_rail = np.abs(epochs[suspects] - centre_uv[suspects[0]]) >= rail_uv[suspects[0]]
            railed = at_rail.sum(axis=1) > epochs.shape[2] / 2
            faults[suspects[0][railed], suspects[1][railed]] = Fault.RAILED
        return faults, deviation_uv

    def _swamped(self, epochs: NDArray[np.float64]) -> NDArray[np.bool_]:
        span = epochs[:, :, -len(self._mains_waves) :]
        mean_uv, deviation_uv = _moments(span)
        parts = ((span - mean_uv[:, :, None]) @ self._mains_waves) ** 2
        hum_uv = np.sqrt(np.maximum(parts[..., 0] + parts[..., 1], parts[..., 2] + parts[..., 3]))
        lone = hum_uv > np.maximum(self._limits.lone_mains_uv, 4 * np.sort(hum_uv, axis=0)[len(span) // 4])
        # Muscle in a convulsion can be as strong at 50 Hz, so the hum must also be most of the power.
        swamped: NDArray[np.bool_] = (lone | (hum_uv > self._limits.mains_uv)) & (hum_uv > deviation_uv)
        return swamped

    def _pair_faults(self, epochs: NDArray[np.float64], faults: NDArray[np.int8]) -> NDArray[np.int8]:
        pair_faults = np.zeros((len(self._members), epochs.shape[1]), np.int8)
        if not self._montage.is_as_recorded:
            pairs = self._montage.derive(epochs.reshape(len(epochs), -1)).reshape(-1, *epochs.shape[1:])
            flat = _moments(pairs)[1] < self._limits.flat_uv
            pair_faults[flat & ~(self._members @ (faults != 0))] = Fault.FLAT
        return pair_faults


def _moments(epochs: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Mean and standard deviation without a copy. At a 190 mV offset they are still good to 0.01 µV."""
    mean = np.einsum("cen->ce", epochs) / epochs.shape[2]
    power = np.einsum("cen,cen->ce", epochs, epochs) / epochs.shape[2]
    return mean, np.sqrt(np.maximum(power - mean**2, 0))
