"""Synthetic muscle and head movement: a convulsion's, and the everyday kinds that must not pass for one.

No recording of these on a wearable could be found. Their sizes and rhythms are assumptions.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

Array = NDArray[np.float64]

_MUSCLE_HZ = (15, 110)
_GRAVITY_G = np.array([[0.1], [0.2], [0.97]])
_SENSOR_NOISE_G = 0.005


@dataclass(frozen=True)
class Movement:
    """Muscle that comes in bursts, and the sway of the head and the leads at the same rhythm."""

    muscle_uv: float
    """RMS in a burst, on each channel."""
    rhythm_hz: float = 1.0
    duty: float = 1.0
    """The share of each cycle that the burst takes."""
    sway_uv: float = 0.0
    sway_g: float = 0.0
    """These two are the amplitudes of the rhythm itself. Its second harmonic has 0.4 of them."""
    on_s: float = np.inf
    """It lasts this long, and is repeated after a rest that is twice as long."""

    def uv(self, shape: tuple[int, ...], rate_hz: float, seed: int = 0) -> Array:
        """What to add to EEG of this shape, (channels, samples)."""
        rng = np.random.default_rng(seed)
        band_hz = (_MUSCLE_HZ[0], min(_MUSCLE_HZ[1], 0.48 * rate_hz))
        noise = signal.sosfilt(
            signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos"), rng.normal(size=shape)
        )
        cycles, active = self._cycles(shape[1], rate_hz)
        bursts = np.where(cycles % 1 < self.duty, 1, 0.05)
        sway = rng.uniform(-1, 1, (shape[0], 1)) * _sway(cycles)
        return np.asarray(active * (self.muscle_uv * bursts * noise / noise.std() + self.sway_uv * sway))

    def acceleration_g(self, samples: int, rate_hz: float, sensor_hz: float = 25.0) -> Array:
        """Shape (3, samples), with each reading held until the next."""
        readings = (np.arange(samples) * sensor_hz // rate_hz).astype(int)
        cycles, active = self._cycles(readings[-1] + 1, sensor_hz)
        noise_g = np.random.default_rng(0).normal(0, _SENSOR_NOISE_G, (3, len(cycles)))
        g = _GRAVITY_G + noise_g + np.outer([0.6, 0.0, 0.8], self.sway_g * active * _sway(cycles))
        return np.asarray(g[:, readings])

    def _cycles(self, samples: int, rate_hz: float) -> tuple[Array, NDArray[np.bool_]]:
        t = np.arange(samples) / rate_hz
        return self.rhythm_hz * (t + 0.1 * np.sin(0.7 * t)), t % (3 * self.on_s) < self.on_s


def _sway(cycles: Array) -> Array:
    return np.asarray(np.sin(2 * np.pi * cycles) + 0.4 * np.sin(4 * np.pi * cycles + 1))


STILL = Movement(0)
TONIC = Movement(1000)
CLONIC = Movement(1000, rhythm_hz=3.5, duty=0.4, sway_uv=300, sway_g=0.4)
EVERYDAY = {
    "chewing": Movement(200, rhythm_hz=1.3, duty=0.45, sway_uv=40, sway_g=0.03),
    "fast, hard chewing": Movement(300, rhythm_hz=1.8, duty=0.45, sway_uv=60, sway_g=0.05),
    "tooth-brushing": Movement(60, rhythm_hz=4.5, duty=0.6, sway_uv=30, sway_g=0.1),
    "turning over": Movement(200, rhythm_hz=0.4, sway_uv=500, sway_g=0.7, on_s=6),
    "walking": Movement(20, rhythm_hz=1.9, duty=0.5, sway_uv=60, sway_g=0.35),
}
