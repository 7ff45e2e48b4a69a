"""Feeds the episode's state machine with the seizure score's crossings and each second's measurements."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from edge.detection.convulsion import Convulsion, Evidence
from edge.detection.episode.evidence import Observation
from edge.detection.episode.machine import EpisodeStateMachine
from edge.detection.episode.memory import EpisodeMemory, EpisodeState
from edge.detection.epochs import Baseline, Epoch, EpochMeter
from edge.detection.pipelines import ModelPipelines
from edge.detection.settings import Settings
from edge.detection.trigger import Trigger
from edge.events import OpenConditions
from edge.model.scorer import Scorer
from edge.signal.preprocessing import RATE_HZ

FLAT_SHARE_OF_LIMIT = 0.3
FLAT_SHARE_OF_BACKGROUND = 0.3
"""A second is flat if its RMS at 2 to 14 Hz is under these shares of `suppression_uv` and the background."""

LOOK_BACK_S = 10  # The seconds before an alarm that count towards the seizure's level.
_BEFORE_SEIZURE_S = 45  # This long before an alarm, the seizure has probably not yet pulled at the leads.


@dataclass(frozen=True)
class Findings:
    """What the monitor found in one second."""

    scored: bool
    in_doubt: bool
    eeg_uv: float
    convulsion: Convulsion | None
    disturbed: bool
    covered: bool
    too_large: bool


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
        self._baseline = Baseline.before(0, self._background)
        self._flat_uv, self._worn_for_s = (
            FLAT_SHARE_OF_LIMIT * settings.suppression_uv,
            settings.after_seizure_s,
        )
        self._eeg_seen_t = -math.inf
        self._too_large = self._covered = False
        scorer = pipelines.scorers.get("slow-onset")
        self.slow_onset = SlowOnsetScores(scorer) if scorer else None
        lag_s = self.slow_onset.lag_s if self.slow_onset else None
        self.machine = EpisodeStateMachine(conditions, settings, lag_s)

    def memory(self) -> EpisodeMemory | None:
        if (memory := self.machine.memory()) is None:
            return None
        level_uv, slow_uv, alpha_uv = (
            {pair: uv for pair, uv in zip(self._pairs, levels_uv.tolist(), strict=True) if uv > 0}
            for levels_uv in (self._baseline.level_uv, self._baseline.slow_uv, self._baseline.alpha_uv)
        )
        return replace(memory, level_uv=level_uv, slow_uv=slow_uv, alpha_uv=alpha_uv)

    def resume(self, t: float, memory: EpisodeMemory) -> None:
        """The baseline comes from the memory too: after a cold start, the background may hold PGES."""
        level_uv, slow_uv, alpha_uv = (
            np.array([levels_uv.get(pair, math.nan) for pair in self._pairs])
            for levels_uv in (memory.level_uv, memory.slow_uv, memory.alpha_uv)
        )
        self._baseline = Baseline(level_uv, slow_uv, alpha_uv, memory.baseline_trusted)
        self.machine.resume(t, memory)

    def skip_if_idle(self, probabilities: NDArray[np.float64], lowest_eeg_uv: float) -> bool:
        """Take a block's hops at once, if its seconds are `skip`ped too. If False, pass each to `on_hop`."""
        idle = self.machine.state is EpisodeState.IDLE and lowest_eeg_uv >= self._flat_uv
        return idle and self._trigger.skip_if_steady(probabilities, alarm_on=False)

    def skip(self, t: float) -> None:
        """In place of `on_second`, for scored seconds up to `t` that had no finding."""
        self._eeg_seen_t = t

    def on_hop(self, t: float, second: int, probability: float) -> None:
        """Take the seizure score of the hop that ends at `t`. `second` is the last whole one before it."""
        alarm_on = self.machine.awaits_score_fall
        changed_s = self._trigger.update(t, probability, alarm_on=alarm_on)
        if changed_s is None:
            return
        if alarm_on:
            self.machine.score_fell(t, changed_s)
        elif not self._covered:  # Chewing and brushing move the leads in a rhythm like a seizure's.
            self._report_seizure(t, second, changed_s, Evidence.NETWORK)

    def on_second(self, t: float, second: int, found: Findings) -> None:
        machine, self._too_large, self._covered = self.machine, found.too_large, found.covered
        if found.convulsion:
            self._report_seizure(t, second, found.convulsion.onset_s, found.convulsion.evidence)
        if not (found.disturbed or self._is_flat(second, found.eeg_uv)):
            if found.scored and not found.in_doubt:
                self._eeg_seen_t = t
        elif t - self._eeg_seen_t <= self._worn_for_s:  # A board that lies about all day raises nothing.
            if machine.state is EpisodeState.IDLE:
                self._prepare(t, second)
            machine.watch(t)
        if machine.state is EpisodeState.IDLE:
            return
        in_seizure = machine.state is EpisodeState.SEIZURE
        observation = Observation(
            t,
            self._measure(second),
            slow=self.slow_onset.is_slow(second) if self.slow_onset else None,
            scored=found.scored,
            score_high=self._trigger.high,
            excess=self._meter.excess(second, self._baseline) if in_seizure else None,
            convulsing=found.convulsion is not None,
            too_large=found.too_large,
            in_doubt=found.in_doubt,
        )
        machine.observe(observation)
        if self.slow_onset:
            self.slow_onset.set_needed(second, needed=machine.needs_slow_onset)

    def _is_flat(self, second: int, eeg_uv: float) -> bool:
        """Whether a wearer whose background is settled has fallen quiet enough for PGES to be looked for."""
        if not 0 < eeg_uv < self._flat_uv:
            return False
        background = self._background.at((second - 1) * RATE_HZ)
        return background.settled and bool(
            eeg_uv < FLAT_SHARE_OF_BACKGROUND * np.nanmedian(background.level_uv)
        )

    def _report_seizure(self, t: float, second: int, onset_s: float, evidence: Evidence) -> None:
        if not self.machine.in_episode:
            self._prepare(onset_s, second)
        earlier = map(self._measure, range(max(1, second - LOOK_BACK_S + 1), second + 1))
        self.machine.seizure_found(t, onset_s, evidence, earlier, too_large=self._too_large)

    def _prepare(self, onset_s: float, second: int) -> None:
        # Just after a seizure that may not have ended, the background may have learnt it.
        if not (self._baseline.trusted and self.machine.follows_closely(onset_s)):
            self._baseline = Baseline.before(second, self._background)
        first = max(1, second - _BEFORE_SEIZURE_S)
        had_pairs = any(map(self._measure, range(first, min(second + 1, first + LOOK_BACK_S))))
        self.machine.prepare(had_pairs=had_pairs, baseline_trusted=self._baseline.trusted)

    def _measure(self, second: int) -> Epoch | None:
        return self._meter.measure(second, self._baseline)


class SlowOnsetScores:
    """The model's probabilities, each computed once and only when it is asked for.

    The default model runs only while an episode needs it. One that the user gave runs on every hop, so that
    its scores can be studied. `ends` are always the rising sample counts at which a block's windows end.
    """

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        card = scorer.model.card
        self.lag_s = decision_lag_s(card.inputs.window_s, card.training.get("settings", {}).get("label_rule"))
        self._threshold = card.thresholds.on
        self._on_demand = scorer.model.is_default
        self._running = not self._on_demand
        self._running_spans: list[tuple[float, float]] = []  # in samples, within the present block
        self._first_hop, self._cached = 0, np.zeros(0)

    def begin_block(self, ends: NDArray[np.int64]) -> None:
        self._running_spans = [(-math.inf, math.inf)] if self._running else []
        if self._running:
            self._score_at(ends)  # Scoring all hops at once and in order lets the network stream.

    def set_needed(self, second: int, *, needed: bool) -> None:
        """Start or stop the default model. Only whole seconds do so, so that chunking changes no score."""
        if not self._on_demand or needed == self._running:
            return
        self._running = needed
        if needed:
            self._running_spans.append((second * RATE_HZ, math.inf))
        else:
            self._running_spans[-1] = (self._running_spans[-1][0], second * RATE_HZ)

    def is_slow(self, second: int) -> bool | None:
        """Whether the last window that ends by `second` shows slow activity. None if it has no score."""
        if not self._running:
            return None
        hop = second * RATE_HZ // self._scorer.hop_samples
        self._cache(hop, hop)
        probability = float(self._cached[hop - self._first_hop])
        return None if math.isnan(probability) else probability >= self._threshold

    def block_scores(self, ends: NDArray[np.int64]) -> NDArray[np.float64]:
        """The present block's probabilities, with NaN wherever the model was not running."""
        scores = np.full(len(ends), np.nan)
        for after, until in self._running_spans:
            wanted = (ends > after) & (ends <= until)
            scores[wanted] = self._score_at(ends[wanted])
        return scores

    def _score_at(self, ends: NDArray[np.int64]) -> NDArray[np.float64]:
        """NaN for an end that does not fall on one of this model's hops."""
        hops, rest = np.divmod(ends, self._scorer.hop_samples)
        values = np.full(len(ends), np.nan)
        if len(hops := hops[rest == 0]):
            self._cache(int(hops[0]), int(hops[-1]))
            values[rest == 0] = self._cached[hops - self._first_hop]
        return values

    def _cache(self, first_hop: int, last_hop: int) -> None:
        if not self._first_hop <= first_hop <= last_hop < self._first_hop + len(self._cached):
            stop = self._scorer.path.filtered_uv.count // self._scorer.hop_samples + 1
            self._first_hop, self._cached = first_hop, self._scorer.score(first_hop, stop)[:, 0]


def decision_lag_s(window_s: float, label_rule: str | None) -> float:
    """How long after the onset of slow activity a model trained with this label rule first reports it.

    A majority label changes after half a window. Vance's rule, `contains`, changes at once, but its loss
    reaches full weight only after 1 s.
    """
    return 1.0 if label_rule == "contains" else window_s / 2
