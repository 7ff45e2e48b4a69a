"""Smoothing and hysteresis: when the seizure model's probabilities should start or end an alarm."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.signal.windows import MOST_CUT_S

_UNITS = 1 << 24  # Probabilities are summed as integers, so that rounding errors cannot accumulate.
_SKIPPED_HOPS = 100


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

    This uses the score alone, for threshold sweeps. The monitor may also end a seizure when PGES begins.
    """
    trigger = Trigger(thresholds, inputs)
    spans: list[tuple[float, float, float]] = []
    alarm_on = False
    for start in range(0, len(t), _SKIPPED_HOPS):
        block = slice(start, start + _SKIPPED_HOPS)
        if trigger.skip_if_steady(probabilities[block], alarm_on=alarm_on):
            continue
        for now_s, probability in zip(t[block].tolist(), probabilities[block].tolist(), strict=True):
            changed_s = trigger.update(now_s, probability, alarm_on=alarm_on)
            if changed_s is None:
                continue
            if alarm_on:
                onset_s, decided_s, _ = spans[-1]
                spans[-1] = (onset_s, decided_s, max(changed_s, decided_s))
            else:
                spans.append((changed_s, now_s, float(t[-1])))
            alarm_on = not alarm_on
    return spans
