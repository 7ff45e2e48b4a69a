"""Runs the slow-onset model, which tells PGES from the slow activity that ends it."""

import math

import numpy as np
from numpy.typing import NDArray

from edge.model.scorer import Scorer
from edge.signal.preprocessing import RATE_HZ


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
