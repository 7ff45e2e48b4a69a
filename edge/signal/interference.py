"""Removes steady rhythmic interference from one window, for the scorer's second look.

A *line* keeps its phase through the whole window, as a machine's does. A *source* is one rhythm that reaches
several pairs in fixed proportions, as a tapped lead does. A seizure changes its rate and spreads, so it is
neither, and most of it remains.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from edge.signal.preprocessing import RATE_HZ

_DECIMATION = 4  # The band ends near 30 Hz, and rhythms above 25 Hz do not look like seizures.
_EMPHASIS = 0.8
_SPAN_S = 0.5
_LOUD = 1.5  # times the window's median amplitude

_PADDING = 4
_LOWEST_HZ = 0.8
_BAND_HZ = 1.0
_WEAKEST_UV = 8.0
# The share of a band's power that one sinusoid explains. Few seizures reach `_PURE` on any pair.
_PURE, _PRESENT = 0.7, 0.3
_MOST_LINES = 12
_DRIFT_TERMS = 3

_FEWEST_PAIRS = 3
_CANDIDATES = 3
_LONGEST_PERIOD_S = 1.4
# A source's correlation with itself a period later. Most windows of seizure stay below it.
_PERIODIC = 0.45
_LOADING = 1e-3

Kept = NDArray[np.bool_] | None
"""Which samples are signal, and not a gap. None if all are."""


def without_interference(uv: NDArray[np.float32], kept: Kept = None) -> NDArray[np.float32] | None:
    """A window of filtered pairs without its steady source and lines, or None if it has neither."""
    # The source goes first: fitting lines pair by pair would spoil its fixed proportions.
    rest = without_source(uv, kept)
    cleaned = without_lines(uv if rest is None else rest, kept)
    return rest if cleaned is None else cleaned


def without_lines(uv: NDArray[np.float32], kept: Kept = None) -> NDArray[np.float32] | None:
    """A window of filtered pairs without its steady lines, or None if it has none."""
    weights = _sample_weights(uv, kept)
    decimated = uv[:, ::_DECIMATION] * weights
    samples = weights.sum() ** 2 / (weights @ weights)  # the effective number
    length = fft.next_fast_len(_PADDING * len(weights), real=True)
    bin_hz = RATE_HZ / _DECIMATION / length
    power = np.abs(fft.rfft(decimated, length)) ** 2
    band = round(_BAND_HZ / bin_hz) | 1
    band_power = ndimage.uniform_filter1d(power, band, axis=1) * np.float32(band * samples / length)
    pure = (power > _PURE * band_power) & (power > (_WEAKEST_UV * weights.sum() / 2) ** 2)
    pure[:, : round(_LOWEST_HZ / bin_hz)] = False
    if not pure.any():
        return None
    strongest = (power * pure).max(axis=0)
    peaks = np.flatnonzero(
        (strongest > 0) & (strongest == ndimage.maximum_filter1d(strongest, 2 * _PADDING + 1))
    )
    peaks = peaks[np.argsort(-strongest[peaks])][:_MOST_LINES]
    carried = power[:, peaks] > _PRESENT * band_power[:, peaks]
    return _subtract(uv, peaks * bin_hz, carried, weights.repeat(_DECIMATION)[: uv.shape[1]])


def _subtract(
    uv: NDArray[np.float32],
    lines_hz: NDArray[np.float64],
    carried: NDArray[np.bool_],
    weights: NDArray[np.float32],
) -> NDArray[np.float32]:
    """Fit each pair's own lines together, as sinusoids whose amplitude and phase may drift a little."""
    samples = uv.shape[1]
    phase = 2 * np.pi / RATE_HZ * np.outer(lines_hz, np.arange(samples))[:, None]
    drift = np.polynomial.legendre.legvander(np.linspace(-1, 1, samples), _DRIFT_TERMS - 1).T
    waves = np.concatenate([np.cos(phase) * drift, np.sin(phase) * drift], axis=1).reshape(-1, samples)
    weighted = waves * weights
    overlaps = weighted @ waves.T + 1e-3 * np.eye(len(waves))  # Two close lines are almost the same waves.
    cleaned = uv.copy()
    for pair in np.flatnonzero(carried.any(axis=1)):
        own = carried[pair].repeat(2 * _DRIFT_TERMS)
        cleaned[pair] -= np.linalg.solve(overlaps[np.ix_(own, own)], weighted[own] @ uv[pair]) @ waves[own]
    return cleaned


def without_source(uv: NDArray[np.float32], kept: Kept = None) -> NDArray[np.float32] | None:
    """A window of usable, filtered pairs without its most periodic source, or None if it has none."""
    if len(uv) < _FEWEST_PAIRS:
        return None
    decimated = _pre_emphasized(uv) * _sample_weights(uv, kept)
    covariance = decimated @ decimated.T
    if not covariance.any():
        return None
    strongest = np.linalg.eigh(covariance)[1][:, -_CANDIDATES:]
    periodicity, period = max(map(_periodicity, strongest.T @ decimated))
    if periodicity < _PERIODIC:
        return None
    # EEG is hardly correlated at that lag, so the lagged covariance gives the source's spatial pattern.
    spectra = fft.rfft(decimated, 2 * decimated.shape[1])
    delay = np.cos(np.linspace(0, np.pi * period / _DECIMATION, spectra.shape[1]), dtype=np.float32)
    spread = np.linalg.eigh(((spectra * delay) @ spectra.conj().T).real)[1][:, -1]
    # A minimum-variance beamformer: it passes the source whole, and as little else as possible.
    weights = np.linalg.solve(
        covariance + _LOADING * np.trace(covariance) * np.eye(len(uv), dtype="f"), spread
    )
    cleaned: NDArray[np.float32] = uv - np.outer(spread, weights @ uv / (weights @ spread))
    return cleaned


def _periodicity(decimated: NDArray[np.float32]) -> tuple[float, int]:
    """The highest autocorrelation after its first fall below zero, and its lag in samples at 200 Hz."""
    samples = len(decimated) * _DECIMATION
    lags = min(round(_LONGEST_PERIOD_S * RATE_HZ), samples // 4)
    length = fft.next_fast_len(len(decimated) + lags // _DECIMATION + 1, real=True)
    products = fft.irfft(np.abs(fft.rfft(decimated, length)) ** 2, length * _DECIMATION)[:lags]
    if not (products < 0).any():
        return 0.0, 0
    correlation = products / products[0] / (1 - np.arange(lags) / samples)
    first = int(np.argmax(correlation < 0))
    lag = first + int(correlation[first:].argmax())
    return float(correlation[lag]), lag


def _pre_emphasized(uv: NDArray[np.float32]) -> NDArray[np.float32]:
    """Decimated and high-passed, since drift would outweigh any rhythm."""
    decimated = uv[:, ::_DECIMATION]
    return decimated - np.float32(_EMPHASIS) * np.concatenate([decimated[:, :1], decimated[:, :-1]], axis=1)


def _sample_weights(uv: NDArray[np.float32], kept: Kept) -> NDArray[np.float32]:
    """For each decimated sample: 1, less in a movement, which would dominate the estimate, and 0 in a gap."""
    power = np.square(_pre_emphasized(uv), dtype=np.float64).mean(axis=0)
    power = ndimage.uniform_filter1d(power, round(_SPAN_S * RATE_HZ / _DECIMATION))
    present = np.ones(len(power), bool) if kept is None else kept[::_DECIMATION]
    loud = _LOUD**2 * np.median(power[present]) + 1e-6
    weights: NDArray[np.float32] = (present * loud / np.maximum(power, loud)).astype(np.float32)
    return weights
