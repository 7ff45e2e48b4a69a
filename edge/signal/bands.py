"""The amplitude of a band in one second of raw signal, whatever its offset, drift and hum."""

import numpy as np
from numpy.typing import NDArray

EEG_HZ = (3, 5, 7, 9, 11, 13)
"""2 to 14 Hz, where one person's EEG differs least from another's."""
FAST_HZ = (20, 22, 24, 26, 28, 30)
"""As wide, and where EEG is far weaker. White noise is equally strong in both."""
LINE_SHARE = 0.7


def band_waves(centres_hz: tuple[int, ...], samples: int, rate_hz: float) -> NDArray[np.float64]:
    """Shape (samples, waves). The `level_uv` of a second's products with them is the band's RMS.

    They are Hann-windowed sinusoids, each 2 Hz wide, that are blind to a parabola.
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
