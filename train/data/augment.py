"""Variations on training windows (gain, polarity, filters and speed), and synthetic artefacts."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.signal.preprocessing import RATE_HZ

_BAND = signal.butter(3, (0.5, 30), "bandpass", fs=RATE_HZ)
_MUSCLE_BURSTS = signal.butter(2, (15, 30), "bandpass", fs=RATE_HZ)

Trace = NDArray[np.float64]
_MUSCLE = signal.butter(2, (14, 29), "bandpass", fs=RATE_HZ)
_HIGHPASS = signal.butter(2, 0.5, "highpass", fs=RATE_HZ)
_PASSBAND = signal.butter(4, 28, fs=RATE_HZ)


def stretch(uv: NDArray[np.float32], samples: int) -> NDArray[np.float32]:
    """Resample to a length by linear interpolation, which suffices for a band that ends near 30 Hz."""
    position = np.arange(samples, dtype=np.float32) * np.float32((uv.shape[1] - 1) / (samples - 1))
    left = np.minimum(position.astype(np.intp), uv.shape[1] - 2)
    stretched: NDArray[np.float32] = np.diff(uv).take(left, axis=1)
    stretched *= (position - left).astype(np.float32)
    stretched += uv.take(left, axis=1)
    return stretched


def vary_amplifier(
    uv: NDArray[np.float32], rng: np.random.Generator, *, gain_spread: float
) -> NDArray[np.float32]:
    """A random gain, a sign and slight gain for each pair, and at times a shelf at either end of the band."""
    if rng.random() < 0.5:
        pole = np.exp(-2 * np.pi * log_uniform(rng, 0.5, 20) / RATE_HZ)
        low = signal.lfilter(np.array([1 - pole], np.float32), np.array([1, -pole], np.float32), uv)
        tilt = rng.uniform(-0.45, 0.45)
        uv = np.float32(1 + tilt) * low + np.float32(1 - tilt) * (uv - low)
    gains = np.exp(rng.normal(0, gain_spread) + rng.normal(0, 0.12, len(uv))) * rng.choice([-1, 1], len(uv))
    scaled: NDArray[np.float32] = uv * gains.astype(np.float32)[:, None]
    return scaled


def coloured_noise(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.float32]:
    """Amplifier noise with no EEG, from white to brown."""
    pole = 1 - log_uniform(rng, 0.02, 1)
    noise = signal.lfilter(*_BAND, signal.lfilter([1], [1, -pole], rng.normal(size=shape)))
    return (noise * log_uniform(rng, 2, 60) / noise.std()).astype(np.float32)  # type: ignore[no-any-return]


def slow_waves(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.float32]:
    """High, irregular delta, as in deep sleep or after a seizure."""
    hz = log_uniform(rng, 0.7, 2.6)
    band = signal.iirpeak(hz, log_uniform(rng, 0.7, 4), fs=RATE_HZ)
    noise = rng.normal(size=shape) + rng.uniform(0, 2) * rng.normal(size=shape[1])
    waves = signal.lfilter(*band, signal.lfilter(*band, noise))
    return (waves * log_uniform(rng, 20, 120) / waves.std()).astype(np.float32)  # type: ignore[no-any-return]


def movement(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.float32]:
    """Leads that are pulled or rubbed: irregular bursts of jumps, which at times clip the amplifier."""
    pairs, samples = shape
    knots = int(samples / RATE_HZ * rng.uniform(0.7, 4)) + 2
    strengths = np.exp(rng.normal(0, rng.uniform(0.7, 1.6), knots))
    envelope = np.interp(np.linspace(0, knots - 1, samples), np.arange(knots), strengths)
    jumps = rng.normal(size=samples) * (rng.random(samples) < log_uniform(rng, 0.005, 0.5)) * envelope
    trace = signal.lfilter([1], [1, log_uniform(rng, 0.003, 0.3) - 1], jumps)
    limit = trace.std() * rng.uniform(1, 5)
    trace = signal.lfilter(*_BAND, np.clip(trace - trace.mean(), -limit, limit))
    gains_uv = log_uniform(rng, 30, 250) * rng.uniform(0.1, 1, pairs) / (trace.std() + 1e-9)
    return np.outer(gains_uv, trace).astype(np.float32)


def repeated_movement(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.float32]:
    """Walking, chewing or brushing: every pair has its own muscle, in bursts, and sways at their rhythm."""
    pairs, samples = shape
    hz, t = log_uniform(rng, 0.7, 5.5), np.arange(samples) / RATE_HZ
    cycles = rng.random() + hz * (
        t + rng.uniform(0, 0.15) * np.sin(rng.uniform(0.3, 1) * t + rng.uniform(0, 7))
    )
    bursts = np.where(cycles % 1 < rng.uniform(0.3, 0.8), 1, 0.05)
    muscle = signal.lfilter(*_MUSCLE_BURSTS, bursts * rng.normal(0, 2.6, shape))
    sway = np.sin(2 * np.pi * cycles) + rng.uniform(0, 0.6) * np.sin(4 * np.pi * cycles + rng.uniform(0, 7))
    # A fast rhythm is kept small, since a large one is what a clonic seizure looks like.
    muscle_uv, sway_uv = log_uniform(rng, 8, 600 / max(hz, 1.5)), log_uniform(rng, 25, 600 / hz)
    muscle *= muscle_uv * rng.uniform(0.5, 1, (pairs, 1))
    return (muscle + np.outer(sway_uv * rng.uniform(-1, 1, pairs), sway)).astype(np.float32)  # type: ignore[no-any-return]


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


INTERFERENCE: dict[str, Callable[[np.random.Generator, int], Trace]] = {
    kind.__name__: kind for kind in (line, tremor, pulse, tapping, chewing, blinks, pops)
}
"""By name. Each gives one trace with a peak near 1."""


def add_interference(uv: NDArray[np.float32], rng: np.random.Generator, shares: Sequence[float]) -> None:
    """Add one kind, chosen by these shares, to some or all of a window's pairs, in place."""
    trace = list(INTERFERENCE.values())[rng.choice(len(INTERFERENCE), p=shares)](rng, uv.shape[1])
    if rng.random() < 0.2:
        edge = np.clip((np.arange(len(trace)) - rng.integers(len(trace))) / 40, 0, 1)
        trace *= edge if rng.random() < 0.5 else 1 - edge
    reached = rng.random(len(uv)) < rng.uniform(0.1, 1.2)
    reached[rng.integers(len(uv))] = True
    gains_uv = (
        log_uniform(rng, 10, 300) * reached * rng.uniform(0.2, 1, len(uv)) * rng.choice([-1, 1], len(uv))
    )
    uv += gains_uv.astype(np.float32)[:, None] * trace.astype(np.float32)
