"""Faults of each channel, judged on each second of raw values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.signal.activity import EEG_HZ, FAST_HZ, ActivityMeter, band_waves, level_uv
from edge.signal.filters import MAINS_HZ, exact_rate
from edge.signal.montage import Montage
from edge.signal.no_eeg import LoopFinder, NoEegFinder, Seconds
from edge.signal.repair import Repaired
from firmware_bridge.stream import StreamInfo


class Fault(IntEnum):
    GOOD = 0
    ERRATIC = 1
    MAINS = 2
    FLAT = 3
    RAILED = 4
    MISSING = 5
    LOOPED = 6
    ALIKE = 7
    FLOATING = 8
    QUIET = 9
    HUM_ONLY = 10
    """Hum, over a signal that is quiet or is unrelated to the other channels."""


DOUBTS = (Fault.QUIET, Fault.HUM_ONLY)
"""Faults that may be suppression instead. Their channels are still scored and measured. They come last."""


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
    quiet_uv: float = 2.3
    """An RMS at 2 to 14 Hz that no ordinary EEG stays below."""


class Quality(NamedTuple):
    """Each array has a column a second."""

    faults: NDArray[np.int8]
    """A row for each of the montage's channels, then one for each pair."""
    level_uv: NDArray[np.float64]
    """The median channel's standard deviation, leaving out those that hum swamps."""
    good: NDArray[np.bool_]
    """The pairs with no fault, doubts aside."""
    ordinary: NDArray[np.bool_]
    """The good pairs that are neither doubted nor suspected of a fault that takes longer to find."""
    activity: NDArray[np.float64]
    """A row for each field of `Activity`."""


_RAIL_SHARE_OF_RANGE = 0.99
_PATCHY_SHARE = 0.15  # With more lost, a second is no evidence of how loud a channel is.
_MAINS_WAVES = 2 * len(MAINS_HZ)
MAINS_SPAN_S = 0.2  # Short, so that the hum is still caught when the board's clock is 2.5% off.


class QualityJudge:
    """Judges each whole second.

    A pair has a fault of its own only when two good electrodes read the same: they are bridged.
    """

    def __init__(self, info: StreamInfo, montage: Montage, limits: QualityLimits) -> None:
        rate = exact_rate(info.rate_hz)
        self._rate = rate.as_integer_ratio()
        self._montage, self._limits = montage, limits
        self._members = montage.weights != 0
        self._centre_uv = self._rail_uv = None
        if info.rails_uv is not None:
            self._centre_uv, self._rail_uv = rail_limits_uv(info.rails_uv, montage.channels)
        samples, self._mains_samples = math.floor(rate), round(MAINS_SPAN_S * info.rate_hz)
        eeg_waves, fast_waves = (band_waves(band, samples, info.rate_hz) for band in (EEG_HZ, FAST_HZ))
        hum_waves = mains_waves(samples, self._mains_samples, info.rate_hz)
        self._waves = np.hstack([eeg_waves, fast_waves, hum_waves])
        self._loops = LoopFinder(len(montage.channels), eeg_waves)
        self._no_eeg = NoEegFinder(montage, limits.quiet_uv)
        self._activity = ActivityMeter(montage, samples, info.rate_hz)
        self._pending: list[Repaired] = []
        self._received = 0
        self._epochs = 0
        self._next_end = math.ceil(rate)

    def push(self, block: Repaired) -> Quality | None:
        """The quality of the seconds that this block completes, if any."""
        self._pending.append(block)
        self._received += block.filled_uv.shape[1]
        if self._received < self._next_end:
            return None
        uv, missing = self._take_pending()
        samples, seconds = self._rate
        done = self._received * seconds // samples
        starts = [-(-second * samples // seconds) for second in range(self._epochs, done + 2)]
        self._epochs, self._next_end = done, starts[-1]
        edges = [start - starts[0] for start in starts[:-1]]
        if (end := edges[-1]) < uv.shape[1]:
            rest = uv[:, end:].copy()
            self._pending = [Repaired(rest, rest, None if missing is None else missing[:, end:])]
        return self._judge(uv[:, :end], None if missing is None else missing[:, :end], edges)

    def _judge(self, uv: NDArray[np.float64], missing: NDArray[np.bool_] | None, edges: list[int]) -> Quality:
        samples = len(self._waves)
        if self._rate == (samples, 1):
            seconds = self._measure(uv.reshape(len(uv), -1, samples))
        else:
            seconds = self._measure(uv[:, np.add.outer(edges[:-1], np.arange(samples))])
        faults, deviation_uv = self._channel_faults(seconds)
        patchy = None
        if missing is not None:
            lost = np.add.reduceat(missing, edges[:-1], axis=1, dtype=np.int32)
            faults[lost > samples / 2] = Fault.MISSING
            patchy = lost > _PATCHY_SHARE * samples
            uv = np.where(missing, np.nan, uv)
        faults[self._loops.push(uv, edges[1:], seconds.eeg_uv, faults == 0)] = Fault.LOOPED.value
        suspect = self._add_no_eeg(seconds, faults, patchy)
        broken = self._members @ ((faults != 0) & (faults < DOUBTS[0].value))
        bridged = self._bridged(seconds, broken)
        good = ~(broken | bridged)
        # A convulsion's muscle can clip a channel for most of a second.
        clipped = (faults == Fault.RAILED.value) & (seconds.fast_uv > self._limits.quiet_uv)
        measurable = good | ~(self._members @ ((faults != 0) & ~clipped) | bridged)
        pair_levels_uv = seconds.pair_eeg_uv, seconds.pair_fast_uv
        return Quality(
            faults=np.concatenate([faults, bridged * np.int8(Fault.FLAT.value)]),
            level_uv=_typical_uv(deviation_uv, faults),
            good=good,
            ordinary=good if suspect is None else good & ~(self._members @ suspect),
            activity=self._activity.measure(seconds.uv, pair_levels_uv, seconds.hum_uv, measurable),
        )

    def _take_pending(self) -> tuple[NDArray[np.float64], NDArray[np.bool_] | None]:
        blocks, self._pending = self._pending, []
        if len(blocks) == 1:
            return blocks[0].filled_uv, blocks[0].missing
        uv = np.concatenate([block.filled_uv for block in blocks], axis=1)
        if all(block.missing is None for block in blocks):
            return uv, None
        masks = [np.zeros(b.filled_uv.shape, bool) if b.missing is None else b.missing for b in blocks]
        return uv, np.concatenate(masks, axis=1)

    def _measure(self, epochs: NDArray[np.float64]) -> Seconds:
        products = epochs @ self._waves
        bands = products[..., :-_MAINS_WAVES].reshape(*epochs.shape[:2], 2, -1)  # EEG, then fast
        mains = products[..., -_MAINS_WAVES:] ** 2
        hum_uv = np.sqrt(np.maximum(mains[..., 0] + mains[..., 1], mains[..., 2] + mains[..., 3]))
        levels_uv = pair_levels_uv = level_uv(bands).transpose(2, 0, 1)
        if not self._montage.is_as_recorded:
            pairs = self._montage.derive(bands.reshape(len(bands), -1)).reshape(-1, *bands.shape[1:])
            pair_levels_uv = level_uv(pairs).transpose(2, 0, 1)
        (eeg_uv, fast_uv), (pair_eeg_uv, pair_fast_uv) = levels_uv, pair_levels_uv
        eeg, fast = bands[:, :, 0], bands[:, :, 1]
        mostly_hum = hum_uv > _moments(epochs[:, :, -self._mains_samples :])[1]
        return Seconds(epochs, eeg, fast, eeg_uv, fast_uv, pair_eeg_uv, pair_fast_uv, hum_uv, mostly_hum)

    def _channel_faults(self, seconds: Seconds) -> tuple[NDArray[np.int8], NDArray[np.float64]]:
        epochs = seconds.uv
        mean_uv, deviation_uv = _moments(epochs)
        faults = np.zeros(mean_uv.shape, np.int8)
        faults[deviation_uv > self._limits.erratic_uv] = Fault.ERRATIC.value
        if seconds.hum_uv.max() > min(self._limits.lone_mains_uv, self._limits.mains_uv):
            faults[self._swamped(seconds)] = Fault.MAINS
        faults[deviation_uv < self._limits.flat_uv] = Fault.FLAT.value
        centre_uv, rail_uv = self._centre_uv, self._rail_uv
        if centre_uv is not None and rail_uv is not None:
            # Half a second at the rails implies this much power, so only such epochs need counting.
            suspects = np.nonzero((mean_uv - centre_uv) ** 2 + deviation_uv**2 >= rail_uv**2 / 2)
            if len(suspects[0]):
                at_rail = np.abs(epochs[suspects] - centre_uv[suspects[0]]) >= rail_uv[suspects[0]]
                railed = at_rail.sum(axis=1) > epochs.shape[2] / 2
                faults[suspects[0][railed], suspects[1][railed]] = Fault.RAILED
        return faults, deviation_uv

    def _swamped(self, seconds: Seconds) -> NDArray[np.bool_]:
        hum_uv = seconds.hum_uv
        lone = hum_uv > np.maximum(self._limits.lone_mains_uv, 4 * np.sort(hum_uv, axis=0)[len(hum_uv) // 4])
        swamped: NDArray[np.bool_] = (lone | (hum_uv > self._limits.mains_uv)) & seconds.mostly_hum
        return swamped

    def _add_no_eeg(
        self, seconds: Seconds, faults: NDArray[np.int8], patchy: NDArray[np.bool_] | None
    ) -> NDArray[np.bool_] | None:
        """Add to the channels' faults. Returns the channels that are suspected or doubted, if any are."""
        suspect, finder, sound = None, self._no_eeg, faults == 0
        # Each replaces an earlier doubt. The doubts are counted meanwhile, so they hold if `floating` lapses.
        for find, fault in (
            (finder.unrelated, Fault.HUM_ONLY),
            (finder.alike, Fault.ALIKE),
            (finder.quiet, None),
            (finder.floating, Fault.FLOATING),
        ):
            # A gap is the same on every channel, so it hides no likeness.
            if found := find(seconds, sound if patchy is None or fault is Fault.ALIKE else sound & ~patchy):
                suspected, settled = found
                named = fault or np.where(seconds.hums, Fault.HUM_ONLY, Fault.QUIET)
                np.copyto(faults, named, "unsafe", where=settled & sound)
                suspect = suspected | settled | (False if suspect is None else suspect)
                sound = (faults == 0) | (faults >= DOUBTS[0].value)
        return suspect

    def _bridged(self, seconds: Seconds, broken: NDArray[np.bool_]) -> NDArray[np.bool_]:
        if self._montage.is_as_recorded:
            return np.zeros(broken.shape, bool)
        # Only a pair that is flat in the EEG's band can be flat in all, so few need deriving.
        flat: NDArray[np.bool_] = (seconds.pair_eeg_uv < self._limits.flat_uv) & ~broken
        if flat.any():
            pairs = self._montage.derive(seconds.uv.reshape(len(seconds.uv), -1))
            flat &= _moments(pairs.reshape(-1, *seconds.uv.shape[1:]))[1] < self._limits.flat_uv
        return flat


def rail_limits_uv(
    rails_uv: Sequence[tuple[float, float]], channels: Sequence[int]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """As columns: the middle of each channel's range, and how far from it a sample counts as railed."""
    low_uv, high_uv = np.array(rails_uv)[list(channels)].T[..., None]
    return (low_uv + high_uv) / 2, _RAIL_SHARE_OF_RANGE * np.abs(high_uv - low_uv) / 2


def mains_waves(samples: int, span: int, rate_hz: float) -> NDArray[np.float64]:
    """Shape (samples, 4): a cosine and a sine at each mains frequency, over the last `span` samples."""
    phase = 2 * np.pi * np.arange(span) / rate_hz
    waves = np.array([wave(hz * phase) for hz in MAINS_HZ for wave in (np.cos, np.sin)]).T * 2 / span
    return np.pad(waves - waves.mean(axis=0), ((samples - span, 0), (0, 0)))


def _typical_uv(deviation_uv: NDArray[np.float64], faults: NDArray[np.int8]) -> NDArray[np.float64]:
    """0 where hum swamps every channel. The size of hum says nothing about the gain."""
    swamped = faults == Fault.MAINS.value
    if not swamped.any():
        return np.asarray(np.sort(deviation_uv, axis=0)[len(faults) // 2])
    ordered = np.sort(np.where(swamped, 0, deviation_uv), axis=0)
    middle = np.minimum((len(ordered) + swamped.sum(axis=0)) // 2, len(ordered) - 1)
    return np.asarray(ordered[middle, np.arange(len(middle))])


def _moments(epochs: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Mean and standard deviation without a copy. At a 190 mV offset they are still good to 0.01 µV."""
    mean = np.einsum("cen->ce", epochs) / epochs.shape[2]
    power = np.einsum("cen,cen->ce", epochs, epochs) / epochs.shape[2]
    return mean, np.sqrt(np.maximum(power - mean**2, 0))
