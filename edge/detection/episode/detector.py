"""Feeds the episode's state machine with the seizure score's crossings and each second's measurements."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from edge.detection.episode.evidence import Observation
from edge.detection.episode.machine import EpisodeStateMachine
from edge.detection.episode.memory import EpisodeMemory, EpisodeState
from edge.detection.episode.slow_onset import SlowOnsetScores
from edge.detection.epochs import Epoch, EpochMeter
from edge.detection.pipelines import ModelPipelines
from edge.detection.settings import Settings
from edge.detection.trigger import Trigger
from edge.events import OpenConditions
from edge.signal.preprocessing import RATE_HZ

_LOOK_BACK_S = 10  # The seconds before an alarm that count towards the seizure's level.
_BEFORE_SEIZURE_S = 45  # This long before an alarm, the seizure has probably not yet pulled at the leads.


class EpisodeDetector:
    """Takes the measurements that the machine's state calls for. All decisions are the machine's.

    In every method, `second` counts the signal path's seconds, and `t` is the time that events carry.
    The two differ once a long gap has been skipped.
    """

    def __init__(self, pipelines: ModelPipelines, conditions: OpenConditions, settings: Settings) -> None:
        card = pipelines.scorers["seizure"].model.card
        self._trigger = Trigger(card.thresholds, card.inputs)
        self._meter = EpochMeter(pipelines.postictal_path, settings)
        self._background, self._pairs = pipelines.background, pipelines.postictal_path.montage.pairs
        self._before_seizure = self._background.latest  # the estimate from before the present episode
        scorer = pipelines.scorers.get("slow-onset")
        self.slow_onset = SlowOnsetScores(scorer) if scorer else None
        lag_s = self.slow_onset.lag_s if self.slow_onset else None
        self.machine = EpisodeStateMachine(conditions, settings, lag_s)

    def memory(self) -> EpisodeMemory | None:
        if (memory := self.machine.memory()) is None:
            return None
        slow_uv, alpha_uv = (
            {pair: uv for pair, uv in zip(self._pairs, levels_uv.tolist(), strict=True) if uv > 0}
            for levels_uv in (self._before_seizure.slow_uv, self._before_seizure.alpha_uv)
        )
        return replace(memory, slow_uv=slow_uv, alpha_uv=alpha_uv)

    def resume(self, t: float, memory: EpisodeMemory) -> None:
        """The background comes from the memory too: after a cold start, the present one may hold PGES."""
        slow_uv, alpha_uv = (
            np.array([levels_uv.get(pair, math.nan) for pair in self._pairs])
            for levels_uv in (memory.slow_uv, memory.alpha_uv)
        )
        self._before_seizure = replace(self._before_seizure, slow_uv=slow_uv, alpha_uv=alpha_uv)
        self.machine.resume(t, memory)

    def skip_if_idle(self, probabilities: NDArray[np.float64]) -> bool:
        """Take a block's hops at once if nothing can happen in them. If False, pass each to `on_hop`."""
        return self.machine.state is EpisodeState.IDLE and self._trigger.skip_if_steady(
            probabilities, alarm_on=False
        )

    def on_hop(self, t: float, second: int, probability: float) -> None:
        """Take the seizure score of the hop that ends at `t`. `second` is the last whole one before it."""
        alarm_on = self.machine.awaits_score_fall
        changed_s = self._trigger.update(t, probability, alarm_on=alarm_on)
        if changed_s is None:
            return
        if alarm_on:
            self.machine.score_fell(t, changed_s)
            return
        had_pairs = True
        if self.machine.state is EpisodeState.IDLE:
            self._before_seizure = self._background.at((second - _LOOK_BACK_S) * RATE_HZ)
            first = max(1, second - _BEFORE_SEIZURE_S)
            had_pairs = any(map(self._measure, range(first, min(second + 1, first + _LOOK_BACK_S))))
        earlier = range(max(1, second - _LOOK_BACK_S + 1), second + 1)
        self.machine.score_rose(t, changed_s, map(self._measure, earlier), had_pairs=had_pairs)

    def on_second(self, t: float, second: int, *, scored: bool) -> None:
        if self.machine.state is EpisodeState.IDLE:
            return
        slow = self.slow_onset.is_slow(second) if self.slow_onset else None
        self.machine.observe(Observation(t, self._measure(second), slow, scored, self._trigger.high))
        if self.slow_onset:
            self.slow_onset.set_needed(second, needed=self.machine.needs_slow_onset)

    def _measure(self, second: int) -> Epoch | None:
        return self._meter.measure(second, self._before_seizure)
