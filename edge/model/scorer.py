"""One model's scores over a signal path."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edge.model.folder import Model
from edge.signal.interference import without_interference
from edge.signal.path import SignalPath, spans_gap
from edge.signal.preprocessing import RATE_HZ

_WINDOWS_AT_ONCE = 16
_SECOND_LOOK_S = 2


def after_second_look(
    first: NDArray[np.float64], cleaned: NDArray[np.float64] | float
) -> NDArray[np.float64]:
    """A fall is believed, and half of a rise: it may be a seizure laid bare, or a fault of the cleaning."""
    return np.minimum(cleaned, (first + cleaned) / 2)


class Scorer:
    """Hop k is the window that ends k hops after the first sample. Any recent hops can be asked for."""

    def __init__(self, model: Model, path: SignalPath) -> None:
        self.model, self.path = model, path
        self._inputs = model.card.inputs
        self.hop_samples, self._window = self._inputs.hop_samples, self._inputs.window_samples
        self.first_hop = -(-self._window // self.hop_samples)
        self.fewest_usable = self._inputs.fewest_usable(len(path.montage.pairs))
        self._network = model.streaming_network()
        self._next_hop = -1
        self._usable = b""
        self._hops_a_look = max(1, _SECOND_LOOK_S * RATE_HZ // self.hop_samples)
        self._cleaned, self._cleaned_hop = 1.0, -1

    def score(self, first: int, stop: int) -> NDArray[np.float64]:
        """Probabilities of shape (hops, outputs). NaN with too few usable pairs, or across a long gap."""
        scores = np.full((stop - first, len(self.model.card.score_names)), np.nan)
        for start, end, usable in self._runs(max(first, self.first_hop), stop):
            counts = self._stream(start, end, usable) if self._network else self._invoke(start, end, usable)
            scores[start - first : end - first] = self.model.probabilities(counts)
            if self.model.card.thresholds.second_look is not None:
                self._look_again(scores[start - first : end - first, 0], start, usable)
        return scores

    def score_at(self, ends: NDArray[np.int64]) -> NDArray[np.float64]:
        """Like `score`, for windows that end at these samples. NaN where that is not on a hop."""
        scores = np.full((len(ends), len(self.model.card.score_names)), np.nan)
        on_hop = ends % self.hop_samples == 0
        if len(hops := ends[on_hop] // self.hop_samples):
            scores[on_hop] = self.score(int(hops[0]), int(hops[-1]) + 1)[hops - hops[0]]
        return scores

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

    def _runs(self, first: int, stop: int) -> list[tuple[int, int, NDArray[np.bool_]]]:
        """The stretches of hops that can be scored, each with one set of usable pairs."""
        if first >= stop:
            return []
        first_second = first * self.hop_samples // RATE_HZ - 1
        usable = self.path.usable.read(first_second, (stop - 1) * self.hop_samples // RATE_HZ)
        if not self.path.gaps and usable.all():
            return [(first, stop, usable[:, 0])]
        ends = np.arange(first, stop) * self.hop_samples
        by_hop = usable[:, ends // RATE_HZ - 1 - first_second]
        by_hop &= ~spans_gap(self.path.gaps, ends / RATE_HZ, self._inputs.window_s)
        edges = [0, *(np.flatnonzero((by_hop[:, 1:] != by_hop[:, :-1]).any(axis=0)) + 1).tolist(), len(ends)]
        return [
            (first + start, first + end, by_hop[:, start])
            for start, end in pairwise(edges)
            if by_hop[:, start].sum() >= self.fewest_usable
        ]

    def _look_again(self, scores: NDArray[np.float64], first: int, usable: NDArray[np.bool_]) -> None:
        """Where a high score's window has interference, its score without it stands until the next look.

        The network reaches over a few seconds, too few to tell a machine's rhythm from a seizure's.
        """
        every, threshold = self._hops_a_look, self.model.card.thresholds.second_look
        for hop in range(first - first % every, first + len(scores), every):
            if hop >= first and scores[hop - first] >= threshold:
                uv = self._window_uv(hop).copy()
                if (cleaned := without_interference(uv[usable])) is not None:
                    uv[usable] = cleaned
                    counts = self.model.window_counts(self._filled(uv, usable)[None])
                    self._cleaned, self._cleaned_hop = float(self.model.probabilities(counts)[0, 0]), hop
            if hop == self._cleaned_hop:
                standing = slice(max(0, hop - first), hop - first + every)
                scores[standing] = after_second_look(scores[standing], self._cleaned)

    def _window_uv(self, hop: int) -> NDArray[np.float32]:
        return self.path.filtered_uv.read(hop * self.hop_samples - self._window, hop * self.hop_samples)

    def _filled(self, uv: NDArray[np.float32], usable: NDArray[np.bool_]) -> NDArray[np.float32]:
        return self._inputs.fill(uv, self.path.montage.pairs, usable, len(self._inputs.pairs))

    def _stream(self, first: int, stop: int, usable: NDArray[np.bool_]) -> NDArray[np.int8]:
        assert self._network is not None
        unread = self.model.card.unread_samples
        start = (first - 1) * self.hop_samples - unread
        if first != self._next_hop or usable.tobytes() != self._usable:
            self._network.reset()
            start = first * self.hop_samples - self._window
        self._next_hop, self._usable = stop, usable.tobytes()
        uv = self.path.filtered_uv.read(start, (stop - 1) * self.hop_samples - unread)
        filled = self._inputs.fill(uv, self.path.montage.pairs, usable, len(uv))
        frames = self._inputs.prepare(filled[None])[0]
        return self._network.push(self.model.window.input_quantization.quantize(frames))

    def _invoke(self, first: int, stop: int, usable: NDArray[np.bool_]) -> NDArray[np.int8]:
        def window(hop: int) -> NDArray[np.float32]:
            return self._filled(self._window_uv(hop), usable)

        batches = (range(at, min(at + _WINDOWS_AT_ONCE, stop)) for at in range(first, stop, _WINDOWS_AT_ONCE))
        return np.concatenate([self.model.window_counts(np.stack([*map(window, hops)])) for hops in batches])
