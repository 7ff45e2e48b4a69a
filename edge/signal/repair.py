"""Repairs missing values and electrode jumps, which would make the filters ring."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

LARGEST_STEP_UV = 3000.0
"""EEG never changes this much between two samples. It means a lead coming off, or a new offset."""
LONGEST_BRIDGE_S = 0.5
_LARGEST_VALUE_UV = 1e12


@dataclass(frozen=True, eq=False)
class Repaired:
    held_uv: NDArray[np.float64]
    """The input, with each missing value replaced by the last one seen."""
    steps_uv: NDArray[np.float64]
    """From each sample to the next, with zero for a jump and at the end of a long gap."""
    missing: NDArray[np.bool_] | None


class Repairer:
    def __init__(self, rate_hz: float, channels: int) -> None:
        self._longest_bridge = int(LONGEST_BRIDGE_S * rate_hz)
        self._last_uv = np.zeros((channels, 1))
        # As if a long gap came first, so that the first sample's offset is no step.
        self._missing_run: NDArray[np.int64] | None = np.full((channels, 1), self._longest_bridge + 1)

    def push(self, uv: NDArray[np.float64]) -> Repaired:
        if self._missing_run is None:
            with np.errstate(invalid="ignore", over="ignore"):
                steps = self._steps(uv)
            if steps.max() <= LARGEST_STEP_UV and steps.min() >= -LARGEST_STEP_UV:  # False with any NaN
                self._last_uv = uv[:, -1:].copy()
                return Repaired(uv, steps, None)
        return self._mend(uv)

    def _steps(self, uv: NDArray[np.float64]) -> NDArray[np.float64]:
        steps = np.empty(uv.shape)
        np.subtract(uv[:, :1], self._last_uv, out=steps[:, :1])
        np.subtract(uv[:, 1:], uv[:, :-1], out=steps[:, 1:])
        return steps

    def _mend(self, uv: NDArray[np.float64]) -> Repaired:
        missing = ~(np.abs(uv) < _LARGEST_VALUE_UV)
        run_before = np.zeros((len(uv), 1), np.int64) if self._missing_run is None else self._missing_run
        position = np.arange(uv.shape[1])
        last_seen = np.maximum.accumulate(np.where(missing, -1 - run_before, position), axis=1)
        held = np.where(last_seen < 0, self._last_uv, np.take_along_axis(uv, last_seen.clip(0), axis=1))
        run = np.concatenate([run_before, position - last_seen], axis=1)
        steps = self._steps(held)
        steps[(np.abs(steps) > LARGEST_STEP_UV) | (run[:, :-1] > self._longest_bridge)] = 0
        self._last_uv = held[:, -1:].copy()
        self._missing_run = run[:, -1:].copy() if run[:, -1].any() else None
        return Repaired(held, steps, missing)
