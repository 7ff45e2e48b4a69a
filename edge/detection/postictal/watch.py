"""Joins the seizure score, the gauge and the slow-onset model to the state machine."""

import math

import numpy as np
from numpy.typing import NDArray

from edge.detection.lanes import Lanes
from edge.detection.ledger import Ledger
from edge.detection.postictal.course import Course, Phase
from edge.detection.postictal.evidence import Reading
from edge.detection.postictal.gauge import Gauge, SlowScores
from edge.detection.settings import Settings
from edge.detection.trigger import Trigger
from edge.signal.preprocessing import RATE_HZ

_LOOK_BACK_S = 10


class SeizureWatch:
    """`second` is always a count of the signal path's seconds, and `t` the time that events carry."""

    def __init__(self, lanes: Lanes, ledger: Ledger, settings: Settings) -> None:
        card = lanes.scorers["seizure"].model.card
        self.trigger = Trigger(card.thresholds, card.inputs)
        self._gauge = Gauge(lanes.postictal, settings)
        self._slow = SlowScores(lanes.scorers["slow-onset"]) if "slow-onset" in lanes.scorers else None
        self._course = Course(ledger, settings, self._slow.lag_s if self._slow else None)
        self.is_recent = self._course.is_recent
        # The model is switched on whole seconds only, so the hops that it scores do not depend on the chunks.
        self._scoring = bool(self._slow and self._slow.always)
        self._spans: list[list[float]] = []

    @property
    def idle(self) -> bool:
        return self._course.phase is Phase.IDLE

    def begin(self, ends: NDArray[np.int64]) -> None:
        """A block's hops end at these samples."""
        self._spans = [[-math.inf, math.inf]] if self._scoring else []
        if self._slow and self._scoring:
            self._slow.at(ends)  # In one go and in order, which lets the network stream.

    def slow_scores(self, ends: NDArray[np.int64]) -> NDArray[np.float64]:
        scores = np.full(len(ends), np.nan)
        for after, until in self._spans:
            assert self._slow is not None
            wanted = (ends > after) & (ends <= until)
            scores[wanted] = self._slow.at(ends[wanted])
        return scores

    def score_turned(self, t: float, second: int) -> None:
        if not self.trigger.active:
            self._course.score_fell(t, self.trigger.edge_s)
            return
        if self._course.is_still_low(t):
            # Muscle over a flat EEG can lift the score. Believing it would restart the suppression's clock.
            self.trigger.release()
            return
        unseen = range(max(1, second - _LOOK_BACK_S + 1), second + 1)
        self._course.score_rose(t, self.trigger.edge_s, map(self._gauge.measure, unseen))

    def second(self, t: float, second: int, *, scored: bool) -> None:
        course, trigger = self._course, self.trigger
        if course.phase is Phase.IDLE:
            return
        slow = self._slow.is_slow(second) if self._slow and self._scoring else None
        course.second(Reading(t, self._gauge.measure(second), slow, scored, trigger.high))
        # The course has ended the seizure before the trigger did. A score that stays high through a
        # suppression is not believed, and may raise a new alarm once the suppression is over.
        if course.phase is not Phase.SEIZURE and not (course.phase is Phase.SUPPRESSED and trigger.high):
            trigger.release()
        if self._slow and not self._slow.always and course.wants_slow_scores != self._scoring:
            self._scoring = not self._scoring
            if self._scoring:
                self._spans.append([second * RATE_HZ, math.inf])
            else:
                self._spans[-1][1] = second * RATE_HZ
