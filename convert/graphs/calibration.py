"""The ranges of a float graph's activations, whole or clipped."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, SupportsFloat

import numpy as np

from convert.graphs.activations import Values, activations
from convert.graphs.flatbuffer import activation_tensors, unpack

Ranges = Mapping[int, tuple[float, float]]
"""By tensor, the lowest and the highest value that int8 is to hold."""

_SAMPLED_VALUES = 600  # From each window. A tensor with more counts as a feature map.
_MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class Calibration:
    """What each tensor held over some windows."""

    extremes: Mapping[int, Values]
    """Each window's lowest and highest value, of shape (windows, 2)."""
    samples: Mapping[int, Values]
    """Of shape (windows, values)."""
    channel_peaks: Mapping[int, Values]

    @classmethod
    def observe(cls, float_graph: bytes, windows: Values) -> Self:
        tensors, rng = activation_tensors(unpack(float_graph)), np.random.default_rng(0)
        extremes: dict[int, list[Values]] = {index: [] for index in tensors}
        samples: dict[int, list[Values]] = {index: [] for index in tensors}
        peaks: dict[int, Values] = {}
        for found in activations(float_graph, tensors, windows):
            for index, values in zip(tensors, map(np.atleast_1d, found), strict=True):
                flat = values.ravel()
                extremes[index].append(np.array([flat.min(), flat.max()]))
                many = len(flat) > _SAMPLED_VALUES
                samples[index].append(flat[rng.integers(0, len(flat), _SAMPLED_VALUES)] if many else flat)
                peak = np.abs(values).reshape(-1, values.shape[-1]).max(axis=0)
                peaks[index] = np.maximum(peaks.get(index, peak), peak)
        return cls(
            {index: np.array(each) for index, each in extremes.items()},
            {index: np.array(each) for index, each in samples.items()},
            peaks,
        )

    def ranges(self, clipped_windows: float = 0.0) -> Ranges:
        """Ranges that about this share of the windows exceeds, at each end."""
        return {
            index: self._with_margin(
                index, np.quantile(ends[:, 0], clipped_windows), np.quantile(ends[:, 1], 1 - clipped_windows)
            )
            for index, ends in self.extremes.items()
        }

    def ranges_by_value(self, clipped_values: float) -> Ranges:
        """Ranges that about this share of the values exceeds, at each end."""
        return {
            index: self._with_margin(index, *np.quantile(values, [clipped_values, 1 - clipped_values]))
            for index, values in self.samples.items()
        }

    def _with_margin(self, index: int, low: SupportsFloat, high: SupportsFloat) -> tuple[float, float]:
        """A short tail is kept whole: cutting it would tie its windows, and gain hardly any resolution."""
        margin, ends = _MARGIN * (float(high) - float(low)), self.extremes[index]
        return max(float(low) - margin, float(ends.min())), min(float(high) + margin, float(ends.max()))

    def is_feature_map(self, index: int) -> bool:
        return bool(self.samples[index].shape[1] == _SAMPLED_VALUES)
