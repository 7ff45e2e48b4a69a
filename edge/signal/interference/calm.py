"""Which moments of a window to trust when estimating a steady rhythm."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from edge.signal.preprocessing import RATE_HZ

DECIMATION = 4  # The band ends near 30 Hz, and rhythms above 25 Hz do not look like seizures.
_EMPHASIS = 0.8
_SPAN_S = 0.5
_LOUD = 1.5  # times the window's median amplitude


def emphasized(uv: NDArray[np.float32]) -> NDArray[np.float32]:
    """At the lower rate, and with less of the drift that would outweigh any rhythm."""
    sparse = uv[:, ::DECIMATION]
    return sparse - np.float32(_EMPHASIS) * np.concatenate([sparse[:, :1], sparse[:, :-1]], axis=1)


def calmness(uv: NDArray[np.float32]) -> NDArray[np.float32]:
    """For each sample at the lower rate: 1, or less within a movement, which would swamp the estimate."""
    power = np.square(emphasized(uv), dtype=np.float64).mean(axis=0)
    power = ndimage.uniform_filter1d(power, round(_SPAN_S * RATE_HZ / DECIMATION))
    loud = _LOUD**2 * np.median(power) + 1e-6
    weights: NDArray[np.float32] = (loud / np.maximum(power, loud)).astype(np.float32)
    return weights
