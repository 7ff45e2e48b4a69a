"""Smoothing and hysteresis: from a probability each hop to a yes or no."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from edge.model.card import Thresholds
from edge.model.inputs import Inputs

_UNITS = 1 << 24  # Probabilities are summed as integers, so that a night's rounding cannot pile up.


class Trigger:
    """On when the moving average reaches `on`; off once it has stayed below `off` for `release_s`.

    A hop with no score changes nothing, but the average starts afresh after it.
    """

    def __init__(self, thresholds: Thresholds, inputs: Inputs) -> None:
        self._length = max(1, round(thresholds.smoothing_s / inputs.hop_s))
        self._on, self._off = (int(p * _UNITS) * self._length for p in (thresholds.on, thresholds.off))
        self._release_hops = round(thresholds.release_s / inputs.hop_s)
        # The stretch of signal behind one average. The score turns when about half of it has changed.
        self._reach_s = inputs.window_s + (self._length - 1) * inputs.hop_s
        self._recent: deque[int] = deque()
        self._sum = 0
        self._hops_below = 0
        self.active = False
        self.edge_s = 0.0
        """The estimate of when the signal changed, behind the latest change of `active`."""

    @property
    def high(self) -> bool:
        """Whether the recent average is at `off` or above, whatever the hysteresis says."""
        return bool(self._recent) and self._sum * self._length >= self._off * len(self._recent)

    def release(self) -> None:
        """Go off now, so that the score can raise a new alarm."""
        self.active, self._hops_below = False, 0

    def skim(self, probabilities: NDArray[np.float64]) -> bool:
        """Take many hops at once, if each has a score and none of them could turn it on."""
        if self.active or len(probabilities) <= self._length or math.isnan(peak := probabilities.max()):
            return False
        if max(int(peak * _UNITS), max(self._recent, default=0)) * self._length >= self._on:
            return False
        self._recent = deque((probabilities[-self._length :] * _UNITS).astype(np.int64).tolist())
        self._sum = sum(self._recent)
        return True

    def update(self, t: float, probability: float) -> bool:
        """Whether `active` changed."""
        if math.isnan(probability):
            self._recent.clear()
            self._sum = self._hops_below = 0
            return False
        units = int(probability * _UNITS)
        self._recent.append(units)
        self._sum += units
        held = len(self._recent)
        if held < self._length:
            return False
        if held > self._length:
            self._sum -= self._recent.popleft()
        if not self.active:
            if self._sum < self._on:
                return False
            # The very first average can only tell that it began earlier still.
            self.edge_s = max(0.0, t - self._reach_s * (1 if held == self._length else 0.5))
        else:
            self._hops_below = self._hops_below + 1 if self._sum < self._off else 0
            if self._hops_below == 1:
                self.edge_s = t - self._reach_s / 2
            if self._hops_below <= self._release_hops:
                return False
        self._hops_below = 0
        self.active = not self.active
        return True


def alarm_spans(
    t: NDArray[np.float64], probabilities: NDArray[np.float64], thresholds: Thresholds, inputs: Inputs
) -> list[tuple[float, float, float]]:
    """The estimated onset, the decision's time and the estimated end of each alarm in one recording."""
    trigger = Trigger(thresholds, inputs)
    spans = []
    for now, probability in zip(t.tolist(), probabilities.tolist(), strict=True):
        if trigger.update(now, probability):
            if trigger.active:
                spans.append((trigger.edge_s, now, float(t[-1])))
            else:
                spans[-1] = (*spans[-1][:2], max(trigger.edge_s, spans[-1][1]))
    return spans
