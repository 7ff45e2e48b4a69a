"""Finds channels that are neither flat nor swamped, and yet carry no EEG.

Floating leads and leads that read alike have marks that suppression lacks, and are found in seconds.
Signal that is merely too quiet may be suppression, so it is doubted only after a long time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from edge.signal.bands import has_line
from edge.signal.labels import hemisphere
from edge.signal.latch import Latch
from edge.signal.montage import Montage

QUIET_FOR_S = 40
_HEAD_START_S = 15  # Signal that is quiet from the first is doubted within a bedtime check.
_FOUND_S = 5
_HELD_S = 12
_HUM_UV = 7.0

_LOUD_RATIO = 3  # A level of this many times `quiet_uv` is more than EEG reaches at a gain 24 times too low.
_BURST_STEP = -20  # Two seconds of such activity, as in burst suppression, clear a doubt.
_LONE_QUIET_RATIO = 0.5  # An electrode beside the reference is quiet too, so a lone channel must be quieter.
_FAINT_RATIO = 0.2  # At 19 to 31 Hz, real EEG is under this share of `quiet_uv` for 1 second in 1000.
_DEEP_RATIO = 0.35  # Under this share of `quiet_uv`, little is left but the amplifier's noise.
_DEEP_HELD_S = 60

_NOISE_UV = 1.5
_WHITE_RATIO = 1.45  # Real suppression is about five times as strong at 2 to 14 Hz as at 19 to 31 Hz.

_ALIKE_UV = 0.15
_ALIKE_SHARE = 0.2  # Of the channel's own level. At too low a gain, the differences are small as well.
_FEWEST_ALIKE = 3  # Two among more are a bridge of paste.

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Seconds:
    """Whole seconds of raw signal. Each array has the shape (channels or pairs, seconds, ...)."""

    uv: NDArray[np.float64]
    products: NDArray[np.float64]
    fast_products: NDArray[np.float64]
    """With the `band_waves` of `EEG_HZ`, and of `FAST_HZ`."""
    eeg_uv: NDArray[np.float64]
    fast_uv: NDArray[np.float64]
    pair_eeg_uv: NDArray[np.float64]
    pair_fast_uv: NDArray[np.float64]
    hum_uv: NDArray[np.float64]

    @cached_property
    def hums(self) -> Flags:
        return self.hum_uv > _HUM_UV


class NoEegFinder:
    """Call each method once for each run of seconds. `sound` marks what counts as evidence.

    Each returns the channels that it suspects in that very second, and those that it has settled on,
    or None if there are neither.
    """

    def __init__(self, montage: Montage, quiet_uv: float) -> None:
        channels = len(montage.channels)
        self._quiet_uv, self._loud_uv = quiet_uv, _LOUD_RATIO * quiet_uv
        self._fewest_alike = 2 if channels < _FEWEST_ALIKE else _FEWEST_ALIKE
        self._members = montage.weights != 0
        sides = np.array([hemisphere(pair) or "" for pair in montage.pairs])
        # A pair is judged with the others on its side of the head. One that has no side is judged with all.
        self._peers = ((sides[:, None] == sides) | (sides[:, None] == "")).astype(np.float64)
        self._floating = Latch(channels, set_at=_FOUND_S, most=_HELD_S)
        self._alike = Latch(channels, set_at=_FOUND_S, most=_HELD_S)
        self._quiet = Latch(channels, set_at=QUIET_FOR_S, most=QUIET_FOR_S, first=_HEAD_START_S)
        self._deep = Latch(channels, set_at=_DEEP_HELD_S, most=_DEEP_HELD_S)

    def floating(self, seconds: Seconds, sound: Flags) -> tuple[Flags, Flags] | None:
        """Hum over nothing but faint white noise."""
        suspect = (seconds.eeg_uv < _NOISE_UV) & seconds.hums & sound
        if suspect.any():
            suspect &= (seconds.eeg_uv < _WHITE_RATIO * seconds.fast_uv) & (seconds.fast_uv < _NOISE_UV)
            # A harmonic of the hum can alias into the fast band, and make a suppression look white.
            suspect &= ~has_line(seconds.fast_products)
        elif self._floating.idle:
            return None
        steps = np.where(suspect, 1, np.where(seconds.eeg_uv > self._loud_uv, -3, -1))
        return suspect, self._floating.push(steps * sound)

    def alike(self, seconds: Seconds, sound: Flags) -> tuple[Flags, Flags] | None:
        """Several channels that differ by no more than the amplifier's noise."""
        # Channels can be alike only if their levels are, which is far cheaper to test.
        ordered = np.sort(seconds.eeg_uv, axis=0)
        spread_uv = ordered[self._fewest_alike - 1 :] - ordered[: 1 - self._fewest_alike]
        close = spread_uv < _ALIKE_UV
        if self._alike.idle and not close.any():
            return None
        columns = np.flatnonzero(close.any(axis=0))
        products, eeg_uv = (
            seconds.products[:, columns].swapaxes(0, 1),
            seconds.eeg_uv[:, columns].T[..., None],
        )
        distance = eeg_uv**2 + eeg_uv.swapaxes(1, 2) ** 2 - 2 * products @ products.swapaxes(1, 2)
        near = distance < np.minimum(_ALIKE_UV, _ALIKE_SHARE * eeg_uv) ** 2
        suspect = np.zeros(sound.shape, bool)
        suspect[:, columns] = (near.sum(axis=2) >= self._fewest_alike).T
        suspect &= sound
        if not suspect.any() and self._alike.idle:
            return None
        # While half the channels read alike, a little noise on another does not show that it is on a head.
        unmoved = (2 * suspect.sum(axis=0) >= len(suspect)) & (seconds.eeg_uv < self._loud_uv)
        return suspect, self._alike.push(np.where(suspect, 1, np.where(unmoved, 0, -1)) * sound)

    def quiet(self, seconds: Seconds, sound: Flags) -> tuple[Flags, Flags] | None:
        """Most pairs on the channel's side of the head are quiet, or it is very quiet itself, and hums."""
        # Loud EEG at too low a gain is as strong as low-voltage EEG, but lacks its fast activity.
        faint = seconds.pair_fast_uv < _FAINT_RATIO * self._quiet_uv
        low = seconds.pair_eeg_uv < np.where(faint, self._loud_uv, self._quiet_uv)
        lone = (seconds.eeg_uv < _LONE_QUIET_RATIO * self._quiet_uv) & seconds.hums
        idle = self._quiet.idle and self._deep.idle
        if idle and not (low.any() or lone.any()):
            return None
        good = ~(self._members @ ~sound)
        counted = (lone | self._in_most_pairs(low, good)) & sound
        if idle and not counted.any():
            return None
        loud = self._in_most_pairs(seconds.pair_eeg_uv > self._loud_uv, good) & (
            seconds.eeg_uv > self._quiet_uv
        )
        # A seizure at too low a gain passes for low-voltage EEG. So after 5 s of next to nothing, all that
        # is not loud counts for a minute.
        deep = self._in_most_pairs(seconds.pair_eeg_uv < _DEEP_RATIO * self._quiet_uv, good)
        steps = np.where(deep, _DEEP_HELD_S // _FOUND_S, np.where(loud, -_DEEP_HELD_S // 2, -1))
        counted |= self._deep.push(steps * sound) & ~loud & sound
        # Ordinary EEG has faint seconds too, so they count towards a doubt, but are not suspect alone.
        suspect = counted & (lone | self._in_most_pairs(seconds.pair_eeg_uv < self._quiet_uv, good))
        return suspect, self._quiet.push(np.where(counted, 1, np.where(loud, _BURST_STEP, -1)) * sound)

    def _in_most_pairs(self, met: Flags, good: Flags) -> Flags:
        """The channels that have a pair for which most of the good peers meet a test."""
        return np.asarray(self._members.T @ (self._peers @ (np.where(met, 1.0, -1.0) * good) > 0))
