"""Scores over a signal path: the one loop over hops, for int8 models, float networks and baselines alike."""

import math
from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edge.model.folder import Model
from edge.model.inputs import Inputs
from edge.signal.background import SEGMENT_SAMPLES, Background
from edge.signal.interference import without_interference
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ
from edge.signal.windows import WindowChecks

_WINDOWS_AT_ONCE = 16
_SECOND_LOOK_S = 2
_SUREST = 1e-9  # A probability is kept this far from 0 and 1, so that its logit is finite.

Scores = NDArray[np.float64]


class WindowScorer(ABC):
    """Hop k is the window that ends k hops after the first sample.

    With a background, every hop must be asked for once and in order. Without, any recent hops can be.
    """

    def __init__(
        self,
        inputs: Inputs,
        path: SignalPath,
        *,
        outputs: int = 1,
        second_look: float | None = None,
        background: Background | None = None,
    ) -> None:
        self.path, self._inputs, self._outputs, self._second_look = path, inputs, outputs, second_look
        if background is None and inputs.background is not None:
            background = Background(path, inputs.background)
        self.background = background
        self.hop_samples, self._window = inputs.hop_samples, inputs.window_samples
        self.first_hop = -(-self._window // self.hop_samples)
        self._rule = inputs.window_rule(len(path.montage.pairs))
        self._hops_a_look = max(1, _SECOND_LOOK_S * RATE_HZ // self.hop_samples)
        self._cleaned, self._cleaned_hop = 1.0, -1

    @abstractmethod
    def predict(self, windows_uv: NDArray[np.float32]) -> Scores:
        """From filled windows of shape (windows, slots, samples) to probabilities, (windows, outputs)."""

    def score(self, first: int, stop: int) -> Scores:
        """Probabilities of shape (hops, outputs). NaN with too few usable pairs, or across a long gap."""
        if (background := self.background) is None:
            return self._network_scores(first, stop)
        parts = []
        while True:
            update_hop = background.due // self.hop_samples + 1
            until = max(first, min(stop, update_hop))
            parts.append(self._relative_scores(background, first, until))
            if until < update_hop or background.due > self.path.filtered_uv.count:
                return parts[0] if len(parts) == 1 else np.concatenate(parts)
            background.update()
            first = until

    def score_at(self, ends: NDArray[np.int64]) -> Scores:
        """Like `score`, for windows that end at these samples. NaN where that is not on a hop."""
        scores = np.full((len(ends), self._outputs), np.nan)
        on_hop = ends % self.hop_samples == 0
        if len(hops := ends[on_hop] // self.hop_samples):
            scores[on_hop] = self.score(int(hops[0]), int(hops[-1]) + 1)[hops - hops[0]]
        return scores

    def check(self, ends: NDArray[np.int64]) -> WindowChecks:
        """Whether the recent windows that end at these rising samples can be scored, and if not, why."""
        first_second = int(ends[0]) // RATE_HZ - 1
        usable = self.path.usable.read(first_second, int(ends[-1]) // RATE_HZ)
        return self._rule.check(ends, usable, self.path.gaps, first_second=first_second)

    def _relative_scores(self, background: Background, first: int, stop: int) -> Scores:
        """Hops that lie between two updates of the background."""
        scores = self._network_scores(first, stop)
        first_end = -(-first * self.hop_samples // SEGMENT_SAMPLES) * SEGMENT_SAMPLES
        for end in range(first_end, stop * self.hop_samples, SEGMENT_SAMPLES):
            probability = float(scores[end // self.hop_samples - first, 0].clip(_SUREST, 1 - _SUREST))
            background.note_logit(end, math.log(probability / (1 - probability)))
        if offset := background.latest.logit_offset:
            scores /= scores + (1 - scores) * math.exp(offset)
        return scores

    def _network_scores(self, first: int, stop: int) -> Scores:
        scores = np.full((stop - first, self._outputs), np.nan)
        for start, end, usable in self._runs(max(first, self.first_hop), stop):
            scores[start - first : end - first] = self._score_run(start, end, usable)
            if self._second_look is not None:
                self._look_again(scores[start - first : end - first, 0], start, usable)
        return scores

    def _runs(self, first: int, stop: int) -> list[tuple[int, int, NDArray[np.bool_]]]:
        """The stretches of hops that can be scored, each with one set of usable pairs."""
        if first >= stop:
            return []
        seconds = (first * self.hop_samples // RATE_HZ - 1, (stop - 1) * self.hop_samples // RATE_HZ)
        if not self.path.gaps and (usable := self.path.usable.read(*seconds)).all():
            return [(first, stop, usable[:, 0])]
        checks = self.check(np.arange(first, stop) * self.hop_samples)
        by_hop = checks.usable & checks.scorable
        changes = np.flatnonzero((by_hop[:, 1:] != by_hop[:, :-1]).any(axis=0)) + 1
        return [
            (first + start, first + end, by_hop[:, start])
            for start, end in pairwise([0, *changes.tolist(), stop - first])
            if by_hop[:, start].any()
        ]

    def _score_run(self, first: int, stop: int, usable: NDArray[np.bool_]) -> Scores:
        def windows(at: int) -> NDArray[np.float32]:
            hops = range(at, min(at + _WINDOWS_AT_ONCE, stop))
            return np.stack([self._filled(self._window_uv(hop), usable) for hop in hops])

        return np.concatenate([self.predict(windows(at)) for at in range(first, stop, _WINDOWS_AT_ONCE)])

    def _look_again(self, scores: Scores, first: int, usable: NDArray[np.bool_]) -> None:
        """Score a high window again without its steady interference. The result stands until the next look.

        Use the cleaned score if it is lower. If it is higher, average the two: cleaning can add artefact.
        """
        every = self._hops_a_look
        for hop in range(first - first % every, first + len(scores), every):
            if hop >= first and scores[hop - first] >= self._second_look:
                uv = self._window_uv(hop).copy()
                if (cleaned := without_interference(uv[usable])) is not None:
                    uv[usable] = cleaned
                    self._cleaned = float(self.predict(self._filled(uv, usable)[None])[0, 0])
                    self._cleaned_hop = hop
            if hop == self._cleaned_hop:
                standing = slice(max(0, hop - first), hop - first + every)
                scores[standing] = np.minimum(self._cleaned, (scores[standing] + self._cleaned) / 2)

    def _read_uv(self, start: int, stop: int) -> NDArray[np.float32]:
        return (self.background.relative_uv if self.background else self.path.filtered_uv.read)(start, stop)

    def _window_uv(self, hop: int) -> NDArray[np.float32]:
        return self._read_uv(hop * self.hop_samples - self._window, hop * self.hop_samples)

    def _filled(self, uv: NDArray[np.float32], usable: NDArray[np.bool_]) -> NDArray[np.float32]:
        return self._inputs.fill(uv, self.path.montage.pairs, usable, len(self._inputs.pairs))


class Scorer(WindowScorer):
    """An int8 model. It streams where the network can, and else runs a whole window each hop."""

    def __init__(self, model: Model, path: SignalPath, background: Background | None = None) -> None:
        card = model.card
        super().__init__(
            card.inputs,
            path,
            outputs=len(card.score_names),
            second_look=card.thresholds.second_look,
            background=background,
        )
        self.model = model
        self._network = model.streaming_network()
        self._next_hop = -1
        self._usable = b""

    def predict(self, windows_uv: NDArray[np.float32]) -> Scores:
        return self.model.probabilities(self.model.window_counts(windows_uv))

    def influence(self, moments: int) -> NDArray[np.float32] | None:
        """The score that each pair and part of the latest window would get alone."""
        counts = self._network.parts_alone(moments) if self._network else None
        if counts is None:
            return None
        alone = self.model.probabilities(counts.reshape(-1, 1)).reshape(counts.shape)
        usable = np.frombuffer(self._usable, bool)
        influence = np.zeros(counts.shape, np.float32)
        influence[usable] = alone[: usable.sum()]
        return influence

    def _score_run(self, first: int, stop: int, usable: NDArray[np.bool_]) -> Scores:
        if self._network is None:
            return super()._score_run(first, stop, usable)
        unread = self.model.card.unread_samples
        start = (first - 1) * self.hop_samples - unread
        if first != self._next_hop or usable.tobytes() != self._usable:
            self._network.reset()
            start = first * self.hop_samples - self._window
        self._next_hop, self._usable = stop, usable.tobytes()
        uv = self._read_uv(start, (stop - 1) * self.hop_samples - unread)
        filled = self._inputs.fill(uv, self.path.montage.pairs, usable, len(uv))
        frames = self.model.window.input_quantization.quantize(self._inputs.prepare(filled[None])[0])
        return self.model.probabilities(self._network.push(frames))
