"""Steady spectral lines: rhythms that keep their phase through a whole window, as machines do."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from edge.signal.interference.calm import DECIMATION, calmness
from edge.signal.preprocessing import RATE_HZ

_PADDING = 4
_LOWEST_HZ = 0.8
_BAND_HZ = 1.0
_WEAKEST_UV = 8.0
# The share of a band's power that one sinusoid explains. Few seizures reach the first, on any pair.
_PURE, _PRESENT = 0.7, 0.3
_MOST_LINES = 12
_DRIFT_TERMS = 3


def without_lines(uv: NDArray[np.float32]) -> NDArray[np.float32] | None:
    """A window of filtered pairs less its steady lines, or None if it has none."""
    calm = calmness(uv)
    sparse = uv[:, ::DECIMATION] * calm
    samples = calm.sum() ** 2 / (calm @ calm)  # as many as count
    length = fft.next_fast_len(_PADDING * len(calm), real=True)
    bin_hz = RATE_HZ / DECIMATION / length
    power = np.abs(fft.rfft(sparse, length)) ** 2
    band = round(_BAND_HZ / bin_hz) | 1
    band_power = ndimage.uniform_filter1d(power, band, axis=1) * np.float32(band * samples / length)
    pure = (power > _PURE * band_power) & (power > (_WEAKEST_UV * calm.sum() / 2) ** 2)
    pure[:, : round(_LOWEST_HZ / bin_hz)] = False
    if not pure.any():
        return None
    strongest = (power * pure).max(axis=0)
    peaks = np.flatnonzero(
        (strongest > 0) & (strongest == ndimage.maximum_filter1d(strongest, 2 * _PADDING + 1))
    )
    peaks = peaks[np.argsort(-strongest[peaks])][:_MOST_LINES]
    carried = power[:, peaks] > _PRESENT * band_power[:, peaks]
    return _subtract(uv, peaks * bin_hz, carried, calm.repeat(DECIMATION)[: uv.shape[1]])


def _subtract(
    uv: NDArray[np.float32],
    lines_hz: NDArray[np.float64],
    carried: NDArray[np.bool_],
    calm: NDArray[np.float32],
) -> NDArray[np.float32]:
    """Fit each pair's own lines together, as sinusoids whose amplitude and phase may drift a little."""
    samples = uv.shape[1]
    phase = 2 * np.pi / RATE_HZ * np.outer(lines_hz, np.arange(samples))[:, None]
    drift = np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), _DRIFT_TERMS - 1).T
    waves = np.concatenate([np.cos(phase) * drift, np.sin(phase) * drift], axis=1).reshape(-1, samples)
    weighted = waves * calm
    overlaps = weighted @ waves.T + 1e-3 * np.eye(len(waves))  # Two close lines are almost the same waves.
    cleaned = uv.copy()
    for pair in np.flatnonzero(carried.any(axis=1)):
        own = carried[pair].repeat(2 * _DRIFT_TERMS)
        cleaned[pair] -= np.linalg.solve(overlaps[np.ix_(own, own)], weighted[own] @ uv[pair]) @ waves[own]
    return cleaned
