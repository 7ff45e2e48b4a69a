"""Signal that is no EEG, though a board delivers it without a gap. For tests and benchmarks."""

from enum import StrEnum

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from firmware_bridge.channels import hemisphere
from firmware_bridge.stream import StreamInfo

_AMPLIFIER_UV = 0.15
_GAIN = 1 / 24  # An ADS1299 at a gain of 1 that is read as if at 24.


class NoEegKind(StrEnum):
    FLOATING = "floating"
    """Every lead gives hum and white noise."""
    ONE_SIDE = "one_side"
    """The same, on the left only."""
    REFERENCE_OFF = "reference_off"
    """Every channel equals the first, but for the amplifier's noise."""
    LOOPED = "looped"
    """The first `loop_s` are repeated."""
    LOW_GAIN = "low_gain"


class NoEeg:
    """One fault, from its onset. How the signal is cut into blocks changes nothing."""

    def __init__(
        self,
        kind: NoEegKind,
        info: StreamInfo,
        *,
        mains_hz: float = 50.0,
        hum_uv: float = 100.0,
        noise_uv: float = 1.5,
        loop_s: float = 1.0,
        seed: int = 0,
    ) -> None:
        self._kind, self._noise_uv = NoEegKind(kind), noise_uv
        self._rng = np.random.default_rng(seed)
        channels = len(info.labels)
        self._left = np.array([[hemisphere(label) == "left"] for label in info.labels])
        # No two loose leads pick up the same hum.
        self._hum_uv = hum_uv * self._rng.uniform(0.7, 1, (channels, 1))
        self._phases = self._rng.uniform(0, 2 * np.pi, (channels, 1))
        self._radians_a_sample = 2 * np.pi * mains_hz / info.rate_hz
        self._loop_uv = np.zeros((channels, round(loop_s * info.rate_hz)))
        self._samples = 0

    def spoil(self, uv: NDArray[np.float64]) -> NDArray[np.float64]:
        """What the board delivers in place of the next block of EEG, of shape (channels, samples)."""
        positions = self._samples + np.arange(uv.shape[1])
        self._samples += uv.shape[1]
        if self._kind is NoEegKind.LOW_GAIN:
            return uv * _GAIN
        if self._kind is NoEegKind.LOOPED:
            fresh = positions < self._loop_uv.shape[1]
            self._loop_uv[:, positions[fresh]] = uv[:, fresh]
            return self._loop_uv[:, positions % self._loop_uv.shape[1]]
        noise = self._rng.standard_normal(uv.shape[::-1]).T
        if self._kind is NoEegKind.REFERENCE_OFF:
            return uv[:1] + _AMPLIFIER_UV * noise
        hum_uv = self._hum_uv * np.sin(self._radians_a_sample * positions + self._phases)
        return np.where(self._left | (self._kind is NoEegKind.FLOATING), hum_uv + self._noise_uv * noise, uv)


class Drift(StrEnum):
    WALK = "walk"
    """A random walk, whose size is how far it goes in a second."""
    LEAKY_WALK = "leaky_walk"
    """One that forgets in 0.2 s."""
    PINK = "pink"
    """1/f."""
    SINE = "sine"
    """One slow wave of 0.1 to 1 Hz."""
    WHITE = "white"


def floating_uv(
    drift: Drift,
    shape: tuple[int, int],
    rate_hz: float,
    *,
    shared: float = 0.0,
    drift_uv: float = 10.0,
    hum_uv: float = 50.0,
    mains_hz: float = 50.0,
    seed: int = 0,
) -> NDArray[np.float64]:
    """Leads that float, as (leads, samples): hum of 0.5 to 1.5 times `hum_uv`, drift, and 1 µV of noise.

    `drift_uv` is an RMS, and `shared` is the share of its power that all the leads have in common.
    """
    rng, (leads, samples) = np.random.default_rng(seed), shape
    t, white = np.arange(samples) / rate_hz, rng.standard_normal((leads + 1, samples))

    def waves(hz: float | NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(np.sin(2 * np.pi * (hz * t + rng.random((leads + 1, 1)))))

    match Drift(drift):
        case Drift.WALK:
            unit = white.cumsum(axis=1) / np.sqrt(rate_hz)
        case Drift.LEAKY_WALK:
            kept = np.exp(-1 / (0.2 * rate_hz))
            unit = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], white)
        case Drift.PINK:
            hz = np.fft.rfftfreq(samples, 1 / rate_hz)
            unit = np.fft.irfft(np.fft.rfft(white) / np.sqrt(np.maximum(hz, 0.1)), samples)
            unit /= unit.std()
        case Drift.SINE:
            unit = np.sqrt(2) * waves(rng.uniform(0.1, 1, (leads + 1, 1)))
        case Drift.WHITE:
            unit = white
    drifts_uv = drift_uv * (np.sqrt(1 - shared) * unit[1:] + np.sqrt(shared) * unit[:1])
    hums_uv = hum_uv * rng.uniform(0.5, 1.5, (leads, 1)) * waves(mains_hz)[1:]
    return np.asarray(hums_uv + drifts_uv + rng.standard_normal(shape))
