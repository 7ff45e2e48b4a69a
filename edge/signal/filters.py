"""Causal filters that carry their state, so that chunking never changes a sample.

They call SciPy's inner loops directly, since on a live block its checks take longer than the filtering.
"""

import functools
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.signal.preprocessing import RATE_HZ, Filters

MAINS_HZ = (50.0, 60.0)
_STOP_BAND_RATIO = 1.6
_SINC_LOBES = 4

Floats = NDArray[np.float64]
PolyphaseFilter = Callable[[NDArray[np.float32]], NDArray[np.float32]]


def exact_rate(rate_hz: float) -> Fraction:
    """The source's rate as the resampler sees it: within a millionth of the stated one."""
    return Fraction(rate_hz / RATE_HZ).limit_denominator(2000) * RATE_HZ


@functools.lru_cache(maxsize=32)  # An evaluation opens thousands of streams at a few rates.
def band_pass_sections(rate_hz: float, filters: Filters) -> NDArray[np.float64]:
    """Second-order sections, for the differences between samples."""
    highpass = signal.butter(2, filters.highpass_hz, "highpass", fs=rate_hz, output="sos")
    highpass[0, :3] = highpass[0, 0] * np.array([1, -1, 0])
    lowpass_hz = min(filters.lowpass_hz, 0.45 * rate_hz)
    sections = [highpass, signal.ellip(6, 0.1, 60, lowpass_hz, fs=rate_hz, output="sos")]
    for mains_hz in MAINS_HZ:
        if mains_hz < min(_STOP_BAND_RATIO * lowpass_hz, rate_hz / 2):
            # Wide, since a board's clock may be 2.5% off.
            sections.append(signal.tf2sos(*signal.iirnotch(mains_hz, 8, fs=rate_hz)))
    return np.vstack(sections)


def resampler_taps(rate_hz: float) -> tuple[int, int, NDArray[np.float32]]:
    """The factors up and down that give 200 Hz, and the filter between them."""
    up, down = (RATE_HZ / exact_rate(rate_hz)).as_integer_ratio()
    slower = max(up, down)
    # Short, because the band-pass has already removed what could alias.
    taps = signal.firwin(2 * _SINC_LOBES * slower + 1, 1 / max(slower, 2), window=("kaiser", 6))
    return up, down, (taps * up).astype(np.float32)


def hann_weights(length: int) -> NDArray[np.float32]:
    weights = np.hanning(length) if length > 2 else np.ones(length)
    return np.asarray(weights / weights.sum(), np.float32)


class BandPass:
    """Band-pass and mains rejection. Its input is the differences between samples.

    A high-pass begins by differencing anyway. Leaving that to the caller means that an offset never
    enters the filter, at the start or after a gap, and that a jump can be cut out without a trace.
    """

    def __init__(self, rate_hz: float, rows: int, filters: Filters) -> None:
        self._sections = band_pass_sections(rate_hz, filters)
        self._state = np.zeros((rows, len(self._sections), 2))

    def push(self, steps_uv: NDArray[np.float64]) -> NDArray[np.float64]:
        """May overwrite `steps_uv`."""
        filtered = np.ascontiguousarray(steps_uv, np.float64)
        filter_in_place(self._sections, filtered, self._state)
        # On a dead channel the state would decay into subnormal numbers, which are slow.
        self._state[np.abs(self._state) < 1e-100] = 0
        return filtered


class Resampler:
    """Polyphase resampling to 200 Hz. After s seconds of input, exactly floor(200 s) samples are out."""

    def __init__(self, rate_hz: float, rows: int) -> None:
        self._up, self._down, self._taps = resampler_taps(rate_hz)
        self._filter = polyphase_filter(self._taps, self._up, self._down)
        self._tail = np.zeros((rows, 0), np.float32)
        self._tail_start = 0
        self._emitted = 0

    def push(self, uv: NDArray[np.float64]) -> NDArray[np.float32]:
        if self._up == self._down:
            return uv.astype(np.float32)
        joined = np.concatenate([self._tail, uv], axis=1, dtype=np.float32)
        due = (self._tail_start + joined.shape[1]) * self._up // self._down
        first = self._tail_start * self._up // self._down
        resampled = self._filter(joined)[:, self._emitted - first : due - first]
        # The tail starts on a multiple of `down`, so that the next call begins at phase 0.
        oldest_needed = max(0, (due * self._down - len(self._taps)) // self._up)
        tail_start = oldest_needed // self._down * self._down
        self._tail = joined[:, tail_start - self._tail_start :]
        self._tail_start, self._emitted = tail_start, due
        return resampled


class HannSmoother:
    """Zhu's smoothing: a moving average under `numpy.hanning(length)`, delayed by half its length."""

    def __init__(self, length: int, rows: int) -> None:
        self._weights = hann_weights(length)
        self._tail = np.zeros((rows, length - 1), np.float32)

    def push(self, uv: NDArray[np.float32]) -> NDArray[np.float32]:
        joined = np.concatenate([self._tail, uv], axis=1)
        self._tail = joined[:, uv.shape[1] :]
        smoothed = np.zeros_like(uv)
        for lag, weight in enumerate(self._weights):
            smoothed += weight * joined[:, lag : lag + uv.shape[1]]
        return smoothed


def _checked(sections: Floats, rows: Floats, state: Floats) -> None:
    rows[:], after = signal.sosfilt(sections, rows, zi=state.swapaxes(0, 1))
    state[:] = after.swapaxes(0, 1)


def _fastest() -> Callable[[Floats, Floats, Floats], None]:
    """The inner loop is private to SciPy, so it is used only if it matches the public function exactly."""
    sections = signal.butter(4, 0.2, output="sos")
    ours, theirs = ([np.arange(15.0).reshape(3, 5), np.arange(12.0).reshape(3, 2, 2)] for _ in range(2))
    _checked(sections, *theirs)
    try:
        from scipy.signal._sosfilt import _sosfilt

        _sosfilt(sections, *ours)
    except (ImportError, TypeError, ValueError):
        return _checked
    return _sosfilt if all(map(np.array_equal, ours, theirs)) else _checked


filter_in_place = _fastest()
"""Takes sections, contiguous (rows, samples), and the state as (rows, sections, 2)."""


def polyphase_filter(taps: NDArray[np.float32], up: int, down: int) -> PolyphaseFilter:
    """`signal.upfirdn`, with its taps arranged once. That too is private to SciPy, and so is tried first."""
    public: PolyphaseFilter = partial(signal.upfirdn, taps, up=up, down=down)
    probe = np.arange(15, dtype=np.float32).reshape(3, 5)
    try:
        from scipy.signal._upfirdn import _UpFIRDn

        prepared: PolyphaseFilter = _UpFIRDn(taps, probe.dtype, up, down).apply_filter
        return prepared if np.array_equal(prepared(probe), public(probe)) else public
    except (ImportError, AttributeError, TypeError, ValueError):
        return public
