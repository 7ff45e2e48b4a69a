"""The settings of the signal path, as a model's card stores them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.errors import InputError

RATE_HZ = 200
HOP_SAMPLES = 20


@dataclass(frozen=True)
class Filters:
    """What happens to a pair before it reaches the ring buffer."""

    highpass_hz: float = 0.5
    lowpass_hz: float = 30.0
    """Low, so that a model cannot tell sites apart by their notch filters or by muscle."""
    hann_samples: int = 0
    """The length of Zhu's smoothing window, or 0 for none."""

    def __post_init__(self) -> None:
        if not 0.05 <= self.highpass_hz < self.lowpass_hz <= 80:
            raise InputError(
                f"The band {self.highpass_hz} to {self.lowpass_hz} Hz must lie within 0.05 to 80 Hz."
            )
        if not 0 <= self.hann_samples <= RATE_HZ:
            raise InputError(f"Hann smoothing takes 0 to {RATE_HZ} samples, not {self.hann_samples}.")


@dataclass(frozen=True)
class Scaling:
    """From filtered µV to a network's input."""

    scale_uv: float = 20.0
    mean_uv: float = 0.0
    compress: bool = True
    """Apply asinh: 256 linear levels cannot hold both 5 µV of suppression and 800 µV of seizure."""
    limit_uv: float = 1000.0

    def __post_init__(self) -> None:
        if not (self.scale_uv > 0 and self.limit_uv > 0):
            raise InputError("The input's scale and limit must be positive.")

    def apply(self, filtered_uv: NDArray[np.float32]) -> NDArray[np.float32]:
        scaled = filtered_uv.clip(np.float32(-self.limit_uv), np.float32(self.limit_uv))
        if self.mean_uv:
            scaled -= np.float32(self.mean_uv)
        scaled *= np.float32(1 / self.scale_uv)
        return _asinh(scaled) if self.compress else scaled


def _asinh(x: NDArray[np.float32]) -> NDArray[np.float32]:
    # np.arcsinh is vectorized only with AVX-512; log and sqrt are so everywhere.
    result = x * x
    result += 1
    np.sqrt(result, out=result)
    result += np.abs(x)
    np.log(result, out=result)
    np.copysign(result, x, out=result)
    return result
