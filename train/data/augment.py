"""Variations on training windows (gain, polarity, filters and speed), and synthetic negatives."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.signal.preprocessing import RATE_HZ
from train.data.interference import log_uniform

_BAND = signal.butter(3, (0.5, 30), "bandpass", fs=RATE_HZ)
_MUSCLE = signal.butter(2, (15, 30), "bandpass", fs=RATE_HZ)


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
    muscle = signal.lfilter(*_MUSCLE, bursts * rng.normal(0, 2.6, shape))
    sway = np.sin(2 * np.pi * cycles) + rng.uniform(0, 0.6) * np.sin(4 * np.pi * cycles + rng.uniform(0, 7))
    # A fast rhythm is kept small, since a large one is what a clonic seizure looks like.
    muscle_uv, sway_uv = log_uniform(rng, 8, 600 / max(hz, 1.5)), log_uniform(rng, 25, 600 / hz)
    muscle *= muscle_uv * rng.uniform(0.5, 1, (pairs, 1))
    return (muscle + np.outer(sway_uv * rng.uniform(-1, 1, pairs), sway)).astype(np.float32)  # type: ignore[no-any-return]
