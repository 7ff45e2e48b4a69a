"""A network's fixed front end: the logarithm of each band's power, with steady lines divided out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from edge.signal.preprocessing import HOP_SAMPLES, RATE_HZ
from firmware_bridge.errors import InputError

Floats = NDArray[np.float32]

_BANDS_HZ = (*(n / 2 for n in range(1, 9)), *np.geomspace(4.5, 24, 16).round(2).tolist())
_LONGEST_FRAME_S = 10


@dataclass(frozen=True)
class Spectrogram:
    """The settings, as a model's card stores them. Powers are in µV² a bin, and logarithms are natural."""

    frame_s: float = 2.0
    """The length of the Hann window. The bins are 1 / `frame_s` Hz apart."""
    stride_s: float = 0.5
    decimation: int = 2
    """The band-pass has already removed what could alias."""
    bands_hz: tuple[float, ...] = _BANDS_HZ
    """The centres of triangular bands, each of which reaches to its neighbours' centres."""
    lowest_log: float = -4.0
    highest_log: float = 11.0
    """The logarithm is kept between these two, which become -3 and 3."""
    line_excess: float = 0.4
    """A bin of the background holds a line if its logarithm is this far above its neighbours' median."""
    line_bins: int = 9
    """How many bins that median takes, the bin itself among them."""
    line_memory_s: int = 60

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands_hz", tuple(self.bands_hz))
        if not (
            0 < self.stride_s <= self.frame_s <= _LONGEST_FRAME_S
            and self.stride_samples > 0
            and self.stride_samples % HOP_SAMPLES == self.frame_samples % self.stride_samples == 0
            and self.decimation in (1, 2, 4)
            and len(self.bands_hz) > 1
            and (np.diff([0, *self.bands_hz, RATE_HZ / self.decimation / 2]) > 0).all()
            and -math.inf < self.lowest_log < self.highest_log < math.inf
            and self.line_excess >= 0
            and self.line_bins in range(3, 100, 2)
            and 10 <= self.line_memory_s <= 3600
        ):
            raise InputError(f"The spectrogram's settings are out of range: {self}. Use the defaults.")

    @property
    def frame_samples(self) -> int:
        return round(self.frame_s * RATE_HZ)

    @property
    def stride_samples(self) -> int:
        return round(self.stride_s * RATE_HZ)

    @cached_property
    def taper(self) -> Floats:
        """A Hann window, scaled so that the bins' powers add up to the signal's variance."""
        window = np.hanning(self.frame_samples // self.decimation + 2)[1:-1]
        return np.asarray(window * np.sqrt(2 / len(window) / (window @ window)), np.float32)

    @cached_property
    def band_weights(self) -> NDArray[np.float64]:
        """Shape (bins, bands). The bins begin with the first above 0 Hz, and end with the last band."""
        *_, before_hz, last_hz = self.bands_hz
        edges_hz = [0, *self.bands_hz, min(last_hz**2 / before_hz, RATE_HZ / self.decimation / 2)]
        bins_hz = np.arange(1, math.ceil(edges_hz[-1] * self.frame_s)) / self.frame_s
        peaks = np.eye(len(edges_hz))[1:-1]
        weights = np.stack([np.interp(bins_hz, edges_hz, peak) for peak in peaks], axis=1)
        return np.asarray(weights / np.maximum(weights.sum(axis=0), 1e-9))

    @property
    def bins(self) -> int:
        return len(self.band_weights)

    def frame_ends(self, samples: int) -> NDArray[np.int64]:
        """For each frame in this many samples, the first sample after it."""
        return np.arange(self.frame_samples, samples + 1, self.stride_samples)

    def power(self, uv: Floats, *, overlapping: bool = True) -> Floats:
        """From filtered (..., samples) to (..., frames, bins)."""
        stride = (self.stride_samples if overlapping else self.frame_samples) // self.decimation
        decimated = np.ascontiguousarray(uv[..., :: self.decimation])
        frames = sliding_window_view(decimated, len(self.taper), axis=-1)[..., ::stride, :]
        spectra = fft.rfft(frames * self.taper, overwrite_x=True)[..., 1 : self.bins + 1]
        power: Floats = np.square(spectra.real)
        power += np.square(spectra.imag)
        return power

    def features(self, uv: Floats, line_gains: Floats | None = None) -> Floats:
        """From filtered (..., samples) to a network's input, (..., frames, bands)."""
        power = self.power(uv)
        if line_gains is not None:
            power *= line_gains
        # In doubles, so that the order of the sums, which depends on the block's size, changes no count.
        bands = (power.reshape(-1, self.bins).astype(np.float64) @ self.band_weights).astype(np.float32)
        logs = np.log(bands.clip(math.exp(self.lowest_log), math.exp(self.highest_log), out=bands), out=bands)
        logs -= np.float32((self.lowest_log + self.highest_log) / 2)
        logs *= np.float32(6 / (self.highest_log - self.lowest_log))
        return np.asarray(logs.reshape(*power.shape[:-1], -1))

    def line_gains(self, log_power: Floats) -> Floats:
        """From a background's (..., bins) to the factors that bring its lines down to `line_excess`."""
        reach = self.line_bins // 2
        neighbours = np.add.outer(np.arange(self.bins), np.arange(-reach, reach + 1)).clip(0, self.bins - 1)
        excess = log_power - np.sort(log_power[..., neighbours])[..., reach]
        return np.asarray(np.exp(-np.maximum(excess - np.float32(self.line_excess), 0)))
