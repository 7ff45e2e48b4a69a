"""A steady source: one rhythm that reaches some pairs in fixed proportions, as a tapped lead does.

A seizure spreads and changes, so no one source holds it. Taking one away leaves a seizure, and no artefact.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from edge.signal.interference.calm import DECIMATION, calmness, emphasized
from edge.signal.preprocessing import RATE_HZ

_FEWEST_PAIRS = 3
_CANDIDATES = 3
_LONGEST_PERIOD_S = 1.4
# A source's correlation with itself a period later. Most windows of seizure stay below it.
_PERIODIC = 0.45
_LOADING = 1e-3


def without_source(uv: NDArray[np.float32]) -> NDArray[np.float32] | None:
    """A window of usable, filtered pairs less its most periodic source, or None if it has none."""
    if len(uv) < _FEWEST_PAIRS:
        return None
    sparse = emphasized(uv) * calmness(uv)
    covariance = sparse @ sparse.T
    if not covariance.any():
        return None
    strongest = np.linalg.eigh(covariance)[1][:, -_CANDIDATES:]
    periodicity, period = max(map(_periodicity, strongest.T @ sparse))
    if periodicity < _PERIODIC:
        return None
    # The brain hardly repeats itself a period later, so this covariance holds the source's spread alone.
    spectra = fft.rfft(sparse, 2 * sparse.shape[1])
    delay = np.cos(np.linspace(0, np.pi * period / DECIMATION, spectra.shape[1]), dtype=np.float32)
    spread = np.linalg.eigh(((spectra * delay) @ spectra.conj().T).real)[1][:, -1]
    # The weights that pass the source whole, with as little as possible of all else.
    weights = np.linalg.solve(
        covariance + _LOADING * np.trace(covariance) * np.eye(len(uv), dtype="f"), spread
    )
    cleaned: NDArray[np.float32] = uv - np.outer(spread, weights @ uv / (weights @ spread))
    return cleaned


def _periodicity(sparse: NDArray[np.float32]) -> tuple[float, int]:
    """The highest autocorrelation after its first fall below zero, and its lag in samples at 200 Hz."""
    samples = len(sparse) * DECIMATION
    lags = min(round(_LONGEST_PERIOD_S * RATE_HZ), samples // 4)
    length = fft.next_fast_len(len(sparse) + lags // DECIMATION + 1, real=True)
    products = fft.irfft(np.abs(fft.rfft(sparse, length)) ** 2, length * DECIMATION)[:lags]
    if not (products < 0).any():
        return 0.0, 0
    correlation = products / products[0] / (1 - np.arange(lags) / samples)
    first = int(np.argmax(correlation < 0))
    lag = first + int(correlation[first:].argmax())
    return float(correlation[lag]), lag
