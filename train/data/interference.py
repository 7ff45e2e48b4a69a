"""Synthetic artefacts, for training and for `edge-evaluate --interference`.

Each function gives one trace with a peak near 1.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.signal.preprocessing import RATE_HZ

Trace = NDArray[np.float64]
_MUSCLE = signal.butter(2, (14, 29), "bandpass", fs=RATE_HZ)
_HIGHPASS = signal.butter(2, 0.5, "highpass", fs=RATE_HZ)
_PASSBAND = signal.butter(4, 28, fs=RATE_HZ)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _wander(rng: np.random.Generator, samples: int, depth: float, knots: int = 8) -> Trace:
    return np.interp(np.linspace(0, knots - 1, samples), np.arange(knots), rng.normal(0, depth, knots))


def _cycles(rng: np.random.Generator, samples: int, hz: float, jitter: float) -> Trace:
    return rng.random() + np.cumsum(1 + _wander(rng, samples, jitter)) * hz / RATE_HZ


def _beats(rng: np.random.Generator, samples: int, hz: float, jitter: float) -> tuple[Trace, Trace]:
    """The seconds since the latest beat, and that beat's strength."""
    beat, phase = np.divmod(_cycles(rng, samples, hz, jitter), 1)
    return phase / hz, rng.normal(1, 2 * jitter, int(beat.max()) + 1)[beat.astype(int)]


def line(rng: np.random.Generator, samples: int) -> Trace:
    """Equipment: a narrow line, at times with harmonics, a beat or a square or saw-tooth shape."""
    hz = log_uniform(rng, 2, 9) if rng.random() < 0.65 else log_uniform(rng, 0.8, 26)
    phase = 2 * np.pi * _cycles(rng, samples, hz, rng.uniform(0, 0.012))
    trace = np.sin(phase)
    if rng.random() < 0.5:
        decay, every, aligned = rng.uniform(0.5, 2.5), int(rng.integers(1, 3)), rng.random() < 0.5
        for harmonic in range(1 + every, min(10, int(30 / hz) + 1), every):
            trace += np.sin(harmonic * phase + (0 if aligned else rng.uniform(0, 7))) / harmonic**decay
    return trace * (1 + _wander(rng, samples, rng.uniform(0, 0.2), 6))


def tremor(rng: np.random.Generator, samples: int) -> Trace:
    phase = 2 * np.pi * _cycles(rng, samples, rng.uniform(3.5, 10), rng.uniform(0.005, 0.035))
    return (np.sin(phase) + rng.uniform(0, 0.3) * np.sin(2 * phase)) * (1 + _wander(rng, samples, 0.2))


def pulse(rng: np.random.Generator, samples: int) -> Trace:
    """The heart: its electrical spike, or the slow wave of an artery under the electrode."""
    since_s, strength = _beats(rng, samples, rng.uniform(0.8, 2.4), 0.03)
    if rng.random() < 0.5:
        spike = (since_s - 0.06) / rng.uniform(0.012, 0.025)
        wave = (1 - spike**2) * np.exp(-(spike**2) / 2) + 0.25 * np.exp(-(((since_s - 0.3) / 0.05) ** 2))
    else:
        rise = since_s / rng.uniform(0.05, 0.15)
        wave = rise * np.exp(1 - rise)
    return _band_limited(wave * strength)


def tapping(rng: np.random.Generator, samples: int) -> Trace:
    """Patting, walking or a swinging lead: a repeated, damped impulse."""
    since_s, strength = _beats(rng, samples, log_uniform(rng, 1, 6), rng.uniform(0, 0.05))
    ringing = np.cos(2 * np.pi * rng.uniform(0, 14) * since_s + rng.uniform(-1.5, 0))
    return _band_limited(1.5 * ringing * np.exp(-since_s / log_uniform(rng, 0.015, 0.15)) * strength)


def chewing(rng: np.random.Generator, samples: int) -> Trace:
    """Bursts of muscle, on the slow wave of the jaw and tongue."""
    phase = 2 * np.pi * _cycles(rng, samples, rng.uniform(0.9, 2.4), 0.05)
    bursts = np.maximum(0, np.sin(phase)) ** rng.uniform(1, 4)
    muscle: Trace = signal.lfilter(*_MUSCLE, rng.normal(0, 1.6, samples))
    return bursts * muscle + rng.uniform(0, 0.8) * np.sin(phase + rng.uniform(0, 7))


def blinks(rng: np.random.Generator, samples: int) -> Trace:
    """From occasional blinks to a flutter. The lid closes faster than it opens."""
    gaps_s = 0.2 + rng.exponential(log_uniform(rng, 0.3, 3), 1 + samples // 40)
    times_s = np.cumsum(gaps_s) - gaps_s[0] * rng.random()
    since = (np.arange(samples) / RATE_HZ - times_s[times_s < samples / RATE_HZ, None]) / rng.uniform(
        0.04, 0.1
    )
    lids = np.exp(-(np.where(since > 0, since / 1.7, since).clip(-9, 9) ** 2) / 2)
    trace: Trace = signal.lfilter(*_HIGHPASS, rng.uniform(1, 2.2, len(lids)) @ lids)
    return trace


def pops(rng: np.random.Generator, samples: int) -> Trace:
    """A few jumps of an electrode, as the high-pass shows them."""
    steps = np.zeros(samples)
    count = int(rng.integers(1, 6))
    steps[rng.integers(0, samples, count)] = rng.normal(0, 4, count)
    return _band_limited(signal.lfilter([1, -1], [1, -1.9778, 0.9780], steps))


def _band_limited(trace: Trace) -> Trace:
    filtered: Trace = signal.lfilter(*_PASSBAND, trace - trace.mean())
    return filtered


KINDS: tuple[Callable[[np.random.Generator, int], Trace], ...] = (
    line,
    tremor,
    pulse,
    tapping,
    chewing,
    blinks,
    pops,
)


def add_interference(uv: NDArray[np.float32], rng: np.random.Generator, shares: Sequence[float]) -> None:
    """Add one of `KINDS`, chosen by these shares, to some or all of a window's pairs, in place."""
    trace = KINDS[rng.choice(len(KINDS), p=shares)](rng, uv.shape[1])
    if rng.random() < 0.2:
        edge = np.clip((np.arange(len(trace)) - rng.integers(len(trace))) / 40, 0, 1)
        trace *= edge if rng.random() < 0.5 else 1 - edge
    reached = rng.random(len(uv)) < rng.uniform(0.1, 1.2)
    reached[rng.integers(len(uv))] = True
    gains_uv = (
        log_uniform(rng, 10, 300) * reached * rng.uniform(0.2, 1, len(uv)) * rng.choice([-1, 1], len(uv))
    )
    uv += gains_uv.astype(np.float32)[:, None] * trace.astype(np.float32)
