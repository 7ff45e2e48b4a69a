"""Other amplifiers and other heads: gain, polarity, filters and pace."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.signal.preprocessing import RATE_HZ
from train.data.interference import log_uniform

_BAND = signal.butter(3, (0.5, 30), "bandpass", fs=RATE_HZ)


def stretch(uv: NDArray[np.float32], samples: int) -> NDArray[np.float32]:
    """Resample to a length by linear interpolation, which suffices for a band that ends near 30 Hz."""
    position = np.linspace(0, uv.shape[1] - 1, samples, dtype=np.float32)
    left = np.minimum(position.astype(np.intp), uv.shape[1] - 2)
    before, after = uv.take(left, axis=1), uv.take(left + 1, axis=1)
    stretched: NDArray[np.float32] = before + (after - before) * (position - left).astype(np.float32)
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
    """What an amplifier gives with no brain behind it, from white to brown."""
    pole = 1 - log_uniform(rng, 0.02, 1)
    noise = signal.lfilter(*_BAND, signal.lfilter([1], [1, -pole], rng.normal(size=shape)))
    return (noise * log_uniform(rng, 2, 60) / noise.std()).astype(np.float32)  # type: ignore[no-any-return]


def slow_waves(shape: tuple[int, ...], rng: np.random.Generator) -> NDArray[np.float32]:
    """High, irregular delta, as in deep sleep, of which the public data have none."""
    hz = log_uniform(rng, 0.7, 2.6)
    band = signal.iirpeak(hz, log_uniform(rng, 0.7, 4), fs=RATE_HZ)
    noise = rng.normal(size=shape) + rng.uniform(0, 2) * rng.normal(size=shape[1])
    waves = signal.lfilter(*band, signal.lfilter(*band, noise))
    return (waves * log_uniform(rng, 20, 120) / waves.std()).astype(np.float32)  # type: ignore[no-any-return]
