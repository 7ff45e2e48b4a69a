"""How strong the EEG and the muscle are in each second of raw signal, whatever its offset, drift and hum.

The filtered signal ends at 30 Hz, so the muscle is measured on the raw one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.signal.montage import Montage
from firmware_bridge.channels import hemisphere

EEG_HZ = (3, 5, 7, 9, 11, 13)
"""2 to 14 Hz, where one person's EEG differs least from another's."""
FAST_HZ = (20, 22, 24, 26, 28, 30)
"""As wide, and where EEG is far weaker. White noise is equally strong in both."""
LINE_SHARE = 0.7

MUSCLE_HZ = (31, 33, 35, 37, 39, 41, 43)
"""30 to 44 Hz: above most EEG, below the mains, and within reach of a board that samples at 100 Hz."""
QUARTER_HZ = (26, 30, 34, 38)
"""For a quarter of a second, whose waves are four times as wide."""
_QUARTERS = 4
_MEDIAN_TO_BAND = 3.05  # The RMS of white noise in all seven bins, over that in the median one.
_QUARTER_TO_BAND = 1.32  # The same for the quarter's four waves.
_HUM_SHARE = 0.15  # Clipped hum spreads over every band, at up to this share of its amplitude.


def band_waves(centres_hz: tuple[int, ...], samples: int, rate_hz: float) -> NDArray[np.float64]:
    """Shape (samples, waves). The `level_uv` of a second's products with them is the band's RMS.

    They are Hann-windowed sinusoids, each 2 Hz wide, that do not respond to a parabola.
    """
    window = np.hanning(samples + 2)[1:-1, None]
    phase = 2 * np.pi / rate_hz * np.outer(np.arange(samples), centres_hz)
    waves = window * np.hstack([np.cos(phase), np.sin(phase)])
    drift = np.vander(np.linspace(-1, 1, samples), 3)
    waves -= window * drift @ np.linalg.solve(drift.T @ (window * drift), drift.T @ waves)
    return np.asarray(waves * np.sqrt(2 / rate_hz) / np.linalg.norm(waves, axis=0))


def level_uv(products: NDArray[np.float64]) -> NDArray[np.float64]:
    """The norm along the last axis."""
    return np.asarray(np.sqrt(np.einsum("...k,...k->...", products, products)))


def has_line(products: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether two neighbouring frequencies hold most of a band's power. Noise does so 1 time in 7."""
    cosines, sines = np.split(products**2, 2, axis=-1)
    power = cosines + sines
    return np.asarray((power[..., 1:] + power[..., :-1]).max(axis=-1) > LINE_SHARE * power.sum(axis=-1))


class Activity(NamedTuple):
    """One second's RMS in the median good pair. All are 0 if no pair is good."""

    eeg_uv: float
    """At 2 to 14 Hz."""
    fast_uv: float
    """At 19 to 31 Hz."""
    muscle_uv: float
    """At 30 to 44 Hz, by the median frequency, so that a line counts for nothing."""
    steady_uv: float
    """The muscle in the quietest quarter of the second. Chewing pauses, and a tonic contraction does not."""
    bilateral_uv: float
    """The muscle on the quieter side of the head."""


def hemispheres(pairs: Sequence[str]) -> NDArray[np.bool_]:
    """Shape (2, pairs): which pairs lie wholly on the left, and which wholly on the right."""
    return np.array([[hemisphere(pair) == side for pair in pairs] for side in ("left", "right")])


class ActivityMeter:
    def __init__(self, montage: Montage, samples: int, rate_hz: float) -> None:
        """`samples` is the length of a second."""
        self._montage, self._members = montage, montage.weights != 0
        self._quarter = samples // _QUARTERS
        self._second_waves = band_waves(MUSCLE_HZ, samples, rate_hz)
        self._quarter_waves = band_waves(QUARTER_HZ, self._quarter, rate_hz) * _QUARTER_TO_BAND
        # The pairs of each median: all of them for three bands and four quarters, and then each side's.
        every_pair = np.ones((3 + _QUARTERS, len(montage.pairs)), bool)
        self._groups = np.vstack([every_pair, hemispheres(montage.pairs)])[..., None]

    def measure(
        self,
        uv: NDArray[np.float64],
        pair_levels_uv: tuple[NDArray[np.float64], NDArray[np.float64]],
        hum_uv: NDArray[np.float64],
        counted: NDArray[np.bool_],
    ) -> NDArray[np.float64]:
        """A row for each field of `Activity`, and a column a second.

        `uv` has the shape (channels, seconds, samples), and `hum_uv` is each channel's. The levels, at 2 to
        14 Hz and at 19 to 31 Hz, and `counted` have the shape (pairs, seconds).
        """
        channels, seconds, _ = uv.shape
        quarters = uv[..., : _QUARTERS * self._quarter].reshape(channels, seconds, _QUARTERS, -1)
        power = self._by_pair(uv @ self._second_waves) ** 2
        bins = len(MUSCLE_HZ)
        muscle_uv = _MEDIAN_TO_BAND * np.sqrt(np.sort(power[..., :bins] + power[..., bins:])[..., bins // 2])
        quarters_uv = level_uv(self._by_pair(quarters @ self._quarter_waves)).transpose(2, 0, 1)
        pair_hum_uv = (self._members[..., None] * hum_uv).max(axis=1)
        above_hum_uv = muscle_uv * (muscle_uv >= _HUM_SHARE * pair_hum_uv)
        values = np.array([*pair_levels_uv, muscle_uv, *quarters_uv, above_hum_uv, above_hum_uv])
        medians = _medians(values, self._groups & counted)
        return np.array([*medians[:3], medians[3:-2].min(axis=0), medians[-2:].min(axis=0)])

    def _by_pair(self, products: NDArray[np.float64]) -> NDArray[np.float64]:
        return self._montage.derive(products.reshape(len(products), -1)).reshape(-1, *products.shape[1:])


def _medians(values: NDArray[np.float64], counted: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Along the middle axis, of the values that are counted. 0 where none is."""
    ordered, count = np.sort(np.where(counted, values, np.inf), axis=1), counted.sum(axis=1)
    rows, columns = np.arange(len(values))[:, None], np.arange(values.shape[2])
    middle = ordered[rows, (count - 1) // 2, columns] + ordered[rows, count // 2, columns]
    return np.where(count, middle / 2, 0.0)
