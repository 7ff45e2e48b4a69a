"""Repairs missing values and electrode jumps, which would make the filters ring.

Mains hum that stops or starts abruptly is a click, which no notch filter removes. So a missing value is
predicted from those before it, hum included. In a longer gap the prediction fades out, and the signal fades
in after it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edge.signal.ring import Ring

LARGEST_STEP_UV = 3000.0
"""EEG never changes this much between two samples. It means a lead coming off, or a new offset."""
_LARGEST_VALUE_UV = 1e12
_FADE_S = 0.1  # A gap is bridged for this long, and then fades out in as long again.
_PREDICTOR_S = 0.1
_FITTED_S = 0.5
_REFIT_S = 2

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Repaired:
    filled_uv: Floats
    """The input, with each missing value predicted. Far into a gap, the last prediction is held."""
    steps_uv: Floats
    """From each sample to the next: zero for a jump, and predicted or faded around a gap."""
    missing: NDArray[np.bool_] | None


class Repairer:
    def __init__(self, rate_hz: float, channels: int) -> None:
        self._fade, order, self._fitted, self._refit = (
            round(seconds * rate_hz) for seconds in (_FADE_S, _PREDICTOR_S, _FITTED_S, _REFIT_S)
        )
        self._gains = np.cos(np.arange(2 * self._fade) * np.pi / self._fade) / 2 + 0.5  # out, then in
        self._recent_steps = Ring(channels, history=self._fitted, largest_block=4 * self._fitted, dtype=float)
        self._recent_steps.append(np.zeros((channels, self._fitted)))
        self._weights = np.zeros((channels, order))
        self._last_uv = np.zeros((channels, 1))
        self._received = 0
        self._steady = False  # Nothing is missing or fading.
        # One value for each channel:
        self._seen = np.zeros(channels, bool)
        self._missing_run = np.zeros(channels, np.int64)
        self._phase = np.zeros(channels, np.int64)  # an index into `_gains`
        self._predicted_uv = np.zeros(channels)  # the sum of the steps predicted in this gap
        self._next_fit = np.full(channels, self._fitted)

    def push(self, uv: Floats) -> Repaired:
        repaired = self._unbroken(uv) or self._mend(uv)
        self._received += uv.shape[1]
        return repaired

    def _steps(self, uv: Floats) -> Floats:
        # All rows as one is faster. It spoils only each row's first step, which comes from the last block.
        steps, flat_uv = np.empty(uv.shape), uv.ravel()
        np.subtract(flat_uv[1:], flat_uv[:-1], out=steps.ravel()[1:])
        np.subtract(uv[:, :1], self._last_uv, out=steps[:, :1])
        return steps

    def _unbroken(self, uv: Floats) -> Repaired | None:
        """The fast way, for a block that needs no repair."""
        if not self._steady:
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            steps = self._steps(uv)
        if not (steps.max() <= LARGEST_STEP_UV and steps.min() >= -LARGEST_STEP_UV):  # or any is NaN
            return None
        self._recent_steps.append(steps[:, -self._fitted :])
        self._last_uv = uv[:, -1:].copy()
        return Repaired(uv, steps, None)

    def _mend(self, uv: Floats) -> Repaired:
        missing = ~(np.abs(uv) < _LARGEST_VALUE_UV)
        length = uv.shape[1]
        last_seen = np.maximum.accumulate(np.where(missing, -1, np.arange(length)), axis=1)
        held = np.where(last_seen < 0, self._last_uv, np.take_along_axis(uv, last_seen.clip(0), axis=1))
        steps = self._steps(held)
        steps[np.abs(steps) > LARGEST_STEP_UV] = 0
        self._last_uv = held[:, -1:].copy()
        changes = np.flatnonzero((missing[:, 1:] != missing[:, :-1]).any(axis=0)) + 1
        for start, stop in pairwise([0, *changes.tolist(), length]):
            self._mend_stretch(
                steps[:, start:stop], held[:, start:stop], missing[:, start], self._received + start
            )
        self._steady = bool(self._seen.all() and not (self._missing_run.any() or self._phase.any()))
        return Repaired(held, steps, missing)

    def _mend_stretch(self, steps_uv: Floats, uv: Floats, absent: NDArray[np.bool_], first: int) -> None:
        """In place, for samples that all lack the same channels. `first` counts from the stream's start."""
        length, in_gap = steps_uv.shape[1], absent & self._seen
        back = ~absent & (self._missing_run > 0)
        steps_uv[back, 0] -= self._predicted_uv[back]
        resuming = back & (self._phase == self._fade)
        steps_uv[resuming | ~self._seen, 0] = 0  # The offset may be new.
        self._phase[resuming] -= 1  # The fade begins after that step.
        self._predicted_uv[back] = 0
        phases = self._phases(in_gap, min(length, 2 * self._fade))
        if in_gap.any():
            uv[in_gap] += self._predicted_uv[in_gap, None]
            self._predict(steps_uv, in_gap[:, None] & (phases != self._fade), first)
            uv[in_gap] += steps_uv[in_gap].cumsum(axis=1)
        self._recent_steps.append(steps_uv[:, -self._fitted :])
        steps_uv[:, : phases.shape[1]] *= self._gains[phases]
        self._phase, self._missing_run = phases[:, -1], (self._missing_run + length) * in_gap
        self._seen |= ~absent
        # A predictor is never fitted across a long gap.
        silent = in_gap & (self._phase == self._fade)
        self._next_fit[silent] = np.maximum(self._next_fit[silent], first + length + self._fitted)

    def _phases(self, in_gap: NDArray[np.bool_], length: int) -> NDArray[np.int64]:
        """The next samples' places in `_gains`. A fade runs to its end, since turning round would click."""
        phase, elapsed, fade = self._phase[:, None], np.arange(1, length + 1), self._fade
        going_on = np.where((phase > 0) & (phase + elapsed < 2 * fade), phase + elapsed, 0)
        beyond_bridge = self._missing_run[:, None] + elapsed - fade
        out = np.where((phase > 0) & (phase <= fade), phase + elapsed, beyond_bridge)
        return np.where(in_gap[:, None] & (out > 0), np.minimum(out, fade), going_on)

    def _predict(self, steps_uv: Floats, wanted: NDArray[np.bool_], first: int) -> None:
        """Fill in the steps that `wanted` marks. In each row they come first."""
        rows, order = wanted[:, 0], self._weights.shape[1]
        recent = self._recent_steps.read(self._recent_steps.count - self._fitted, self._recent_steps.count)
        if (stale := rows & (self._missing_run == 0) & (self._next_fit <= first)).any():
            self._weights[stale], self._next_fit[stale] = _burg(recent[stale], order), first + self._refit
        length, weights = int(wanted.sum(axis=1).max()), self._weights[rows]
        series = np.hstack([recent[rows, -order:], np.zeros((len(weights), length))])
        for at in range(length):
            series[:, order + at] = (weights * series[:, at : order + at]).sum(axis=1)
        steps_uv[rows, :length] = predicted = series[:, order:] * wanted[rows, :length]
        # Added one by one, so that chunking cannot change the rounding.
        sums_uv = np.hstack([self._predicted_uv[rows, None], predicted]).cumsum(axis=1)
        self._predicted_uv[rows] = sums_uv[:, -1]


def _burg(rows: Floats, order: int) -> Floats:
    """Each row's linear predictor, oldest sample first. Burg's method gives one that cannot diverge."""
    forward, backward = rows[:, 1:], rows[:, :-1]
    weights = np.zeros((len(rows), 0))
    for _ in range(order):
        power = (forward**2 + backward**2).sum(axis=1, keepdims=True)
        reflection = 2 * (forward * backward).sum(axis=1, keepdims=True) / (power + 1e-6)
        weights = np.hstack([reflection, weights - reflection * weights[:, ::-1]])
        forward, backward = (
            (forward - reflection * backward)[:, 1:],
            (backward - reflection * forward)[:, :-1],
        )
    return weights
