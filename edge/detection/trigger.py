"""Smoothing and hysteresis: when the seizure model's probabilities should start or end an alarm."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.signal.windows import MOST_CUT_S

_UNITS = 1 << 24  # Probabilities are summed as integers, so that rounding errors cannot accumulate.


class Trigger:
    """Finds where the moving average reaches `on`, and where it has stayed below `off` for `release_s`.

    It does not remember whether an alarm is on: the caller owns that state, and passes it to `update`.
    A hop with no score is never a crossing. The average waits for the next score, for up to `MOST_CUT_S`.
    """

    def __init__(self, thresholds: Thresholds, inputs: Inputs) -> None:
        self._length = max(1, round(thresholds.smoothing_s / inputs.hop_s))
        self._on, self._off = (int(p * _UNITS) * self._length for p in (thresholds.on, thresholds.off))
        self._release_hops = round(thresholds.release_s / inputs.hop_s)
        # One average covers this much signal, and crosses a threshold when about half of it has changed.
        self._covered_s = inputs.window_s + (self._length - 1) * inputs.hop_s
        self._longest_wait_hops = round(MOST_CUT_S / inputs.hop_s)
        self._unscored_hops = 0
        self._recent: deque[int] = deque()
        self._sum = 0
        self._hops_below = 0
        self._fell_s = 0.0

    @property
    def high(self) -> bool:
        """Whether the average is at `off` or above now, without hysteresis."""
        return bool(self._recent) and self._sum * self._length >= self._off * len(self._recent)

    def skip_if_steady(self, probabilities: NDArray[np.float64], *, alarm_on: bool) -> bool:
        """A fast `update` for many hops. It takes them and returns True only if none can be a crossing."""
        if len(probabilities) <= self._length or math.isnan(peak := probabilities.max()):
            return False
        if alarm_on:
            lowest = min(int(probabilities.min() * _UNITS), min(self._recent, default=_UNITS))
            if lowest * self._length < self._off:
                return False
            self._hops_below = 0
        elif max(int(peak * _UNITS), max(self._recent, default=0)) * self._length >= self._on:
            return False
        self._recent = deque((probabilities[-self._length :] * _UNITS).astype(np.int64).tolist())
        self._sum, self._unscored_hops = sum(self._recent), 0
        return True

    def update(self, t: float, probability: float, *, alarm_on: bool) -> float | None:
        """Take the hop that ends at `t`, and look for a fall if `alarm_on`, or else for a rise.

        Returns None, or at a crossing the estimated time at which the signal itself changed.
        """
        if math.isnan(probability):
            self._unscored_hops += 1
            if self._unscored_hops > self._longest_wait_hops:
                self._recent.clear()
                self._sum = self._hops_below = 0
            return None
        self._unscored_hops = 0
        units = int(probability * _UNITS)
        self._recent.append(units)
        self._sum += units
        held = len(self._recent)
        if held < self._length:
            return None
        if held > self._length:
            self._sum -= self._recent.popleft()
        if alarm_on:
            self._hops_below = self._hops_below + 1 if self._sum < self._off else 0
            if self._hops_below == 1:
                self._fell_s = t - self._covered_s / 2
            return self._fell_s if self._hops_below > self._release_hops else None
        if self._sum < self._on:
            return None
        self._hops_below = 0
        # If even the first average is high, date the onset at the start of all that it covers.
        return max(0.0, t - self._covered_s * (1 if held == self._length else 0.5))


def alarm_spans(
    t: NDArray[np.float64], probabilities: NDArray[np.float64], thresholds: Thresholds, inputs: Inputs
) -> list[tuple[float, float, float]]:
    """The estimated onset, the decision's time and the estimated end of each alarm in one recording.

    This is `Trigger` on a whole recording at once, for threshold sweeps. It uses the score alone, whereas
    the monitor has other ways to start and end a seizure.
    """
    length = max(1, round(thresholds.smoothing_s / inputs.hop_s))
    release_hops = round(thresholds.release_s / inputs.hop_s)
    covered_s = inputs.window_s + (length - 1) * inputs.hop_s
    scored = np.flatnonzero(~np.isnan(probabilities))
    # The scores that the average has taken in since the last gap that was too long to wait for.
    held = _run_lengths(np.diff(scored, prepend=-1) - 1 <= round(MOST_CUT_S / inputs.hop_s), start=1)
    totals = np.append(0, (probabilities[scored] * _UNITS).astype(np.int64).cumsum())
    full = np.flatnonzero(held >= length)
    sums, is_first, times_s = (
        totals[full + 1] - totals[full + 1 - length],
        held[full] == length,
        t[scored[full]],
    )
    below = sums < int(thresholds.off * _UNITS) * length
    hops_below = np.minimum(_run_lengths(below, start=0), held[full] - length + 1)
    rises = np.flatnonzero(sums >= int(thresholds.on * _UNITS) * length)
    falls = np.flatnonzero(hops_below > release_hops)
    spans: list[tuple[float, float, float]] = []
    fall = -1
    while (next_rise := int(rises.searchsorted(fall, "right"))) < len(rises):
        rise = rises[next_rise]
        decided_s = float(times_s[rise])
        onset_s = max(0.0, decided_s - covered_s * (1 if is_first[rise] else 0.5))
        if (next_fall := int(falls.searchsorted(rise))) == len(falls):
            return [*spans, (onset_s, decided_s, float(t[-1]))]
        fall = falls[next_fall]
        spans.append(
            (onset_s, decided_s, max(float(times_s[fall - release_hops]) - covered_s / 2, decided_s))
        )
    return spans


def _run_lengths(continues: NDArray[np.bool_], *, start: int) -> NDArray[np.intp]:
    """A count that rises by one at each True, from 0 before the first value, and is `start` at each False."""
    places = np.arange(len(continues))
    return places - np.maximum.accumulate(np.where(continues, -1, places - start))
