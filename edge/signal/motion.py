"""Rhythmic shaking in each second of an accelerometer's readings."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

SHAKING_HZ = (3, 8)
"""Clonic jerks. Steps come at about 2 Hz, and turning over is slower still."""
SHAKING_G = 0.1
"""The least RMS in that band, over the three axes."""
SHAKING_SHARE = 0.6
"""The least share of the power at 1 to 12 Hz that lies in that band."""
_HIGHEST_HZ = 12
_HANN_BINS = 1.5  # A Hann window spreads a line's power over this many bins.


class ShakeFinder:
    """Takes readings that are held at the EEG's rate, and counts seconds as the signal path does."""

    def __init__(self, rate: Fraction) -> None:
        self._rate, samples = rate, math.floor(rate)
        self._window = np.hanning(samples + 2)[1:-1]
        self._window /= self._window.sum()
        phase = 2j * np.pi / float(rate) * np.outer(np.arange(samples), np.arange(1, _HIGHEST_HZ + 1))
        self._waves = self._window[:, None] * np.exp(phase) * math.sqrt(2 / _HANN_BINS)
        self._second_g = np.full((3, samples + 1), np.nan)
        self._has_readings = False  # in the present second
        self._received = 0
        self.seconds: set[int] = set()
        """The seconds with shaking, counted from 1, until they are taken."""

    def push(self, length: int, acceleration_g: NDArray[np.float64] | None) -> None:
        """Take the readings of the next `length` samples, of shape (3, length), if there are any."""
        first, self._received = self._received, self._received + length
        if acceleration_g is None and not self._has_readings:
            return
        samples, seconds = self._rate.as_integer_ratio()
        at = first
        while at < self._received:
            second = at * seconds // samples
            start, end = -(-second * samples // seconds), -(-(second + 1) * samples // seconds)
            stop = min(end, self._received)
            if acceleration_g is not None:
                self._second_g[:, at - start : stop - start] = acceleration_g[:, at - first : stop - first]
                self._has_readings = True
            if stop == end and self._has_readings:
                if self._shakes(self._second_g[:, : len(self._window)]):
                    self.seconds.add(second + 1)
                self._second_g.fill(np.nan)
                self._has_readings = False
            at = stop

    def take(self, second: int) -> bool:
        """Whether that second had shaking."""
        found = second in self.seconds
        self.seconds.discard(second)
        return found

    def _shakes(self, g: NDArray[np.float64]) -> bool:
        if not (present := np.isfinite(g).all(axis=0)).all():
            if 2 * present.sum() < g.shape[1]:
                return False
            g = np.where(present, g, g[:, present].mean(axis=1, keepdims=True))
        if np.ptp(g, axis=1).max() < SHAKING_G:  # as in nearly every second of a night
            return False
        power = (np.abs((g - (g @ self._window)[:, None]) @ self._waves) ** 2).sum(axis=0)
        in_band = power[SHAKING_HZ[0] - 1 : SHAKING_HZ[1]].sum()
        return bool(in_band >= max(SHAKING_G**2, SHAKING_SHARE * power.sum()))
