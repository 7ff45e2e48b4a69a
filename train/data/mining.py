"""Hard negatives: the stretches of background, and the pairs in them, that the network now scores high."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from edge.signal.montage import onward_rows
from train.data.kinds import NEGATIVES, POSTICTAL, share_covered
from train.data.windows import Windows

Predict = Callable[[NDArray[np.float32]], NDArray[np.float64]]
"""From windows of shape (windows, slots, samples) to probabilities of shape (windows, outputs)."""

ANY_ROW = -1

_HARD_SHARE = 0.15  # More costs seizures: the hardest negatives look like them.
_PAIRS_AN_EPOCH = 6000  # Fixed, so that an epoch takes no longer with more data.
_PAIRS_A_PROBE = 4
_REVISITED_SHARE = 0.25
_MEMORY = 0.5
_HARDNESS_POWER = 2
_WEIGHT_POWER = 0.5
_PROBES_AT_ONCE = 64


class Miner:
    """Keeps a score for each stretch of background as long as a window, and renews some after each epoch.

    Postictal EEG is left out: it often still looks like the seizure, so more of it would only cost seizures.
    """

    def __init__(self, windows: Windows, weights: NDArray[np.float64], rng: np.random.Generator) -> None:
        self._windows, self._weights, self._rng = windows, weights, rng
        samples = windows.inputs.window_samples
        background = windows.label == 0
        for prepared, theirs in windows.by_recording():
            after = share_covered(prepared.entry, NEGATIVES[POSTICTAL], windows.end[theirs], samples)
            background[theirs] &= after == 0
        self._members = np.flatnonzero(background)
        keys = windows.recording[background] << 32 | windows.end[background] // samples
        _, first, self._stretch, count = np.unique(keys, True, True, True)
        self._probes = self._members[first + count // 2]
        self._scores = np.zeros(len(first))
        self._rows = np.full(len(first), ANY_ROW)
        self._queue, self._next = rng.permutation(len(first)), 0
        self._cumulative = np.zeros(0)

    def draw(self) -> tuple[int, int] | None:
        """For a share of the negatives: a hard window's index and its hardest row. Else None."""
        if not len(self._cumulative) or self._rng.random() >= _HARD_SHARE:
            return None
        at = np.searchsorted(self._cumulative, self._rng.random() * self._cumulative[-1])
        return int(self._members[at]), int(self._rows[self._stretch[at]])

    def renew(self, predict: Predict) -> None:
        """Score the hardest stretches again, and the next of all the others in turn."""
        if not len(self._probes):
            return
        hardest = np.argsort(-self._scores)[: np.count_nonzero(self._scores)]
        budget = _REVISITED_SHARE * _PAIRS_AN_EPOCH
        self._probe(predict, hardest, budget)
        self._next += self._probe(predict, np.roll(self._queue, -self._next), _PAIRS_AN_EPOCH - budget)
        hardness = self._scores[self._stretch] ** _HARDNESS_POWER + 1e-12
        self._cumulative = np.cumsum(self._weights[self._members] ** _WEIGHT_POWER * hardness)

    def _probe(self, predict: Predict, stretches: NDArray[np.intp], pairs: float) -> int:
        """Score stretches from the first on, until this many pairs are spent. Returns how many it scored."""
        for start in range(0, len(stretches), _PROBES_AT_ONCE):
            if pairs <= 0:
                return start
            some = stretches[start : start + _PROBES_AT_ONCE]
            rows, cuts = zip(*map(self._cut, some), strict=True)
            uv = np.concatenate(cuts)
            pairs -= uv.shape[0] * uv.shape[1]
            by_stretch = np.split(predict(uv)[:, -1], np.cumsum([*map(len, rows)])[:-1])
            for stretch, theirs, scores in zip(some, rows, by_stretch, strict=True):
                self._scores[stretch] = max(scores.max(), _MEMORY * self._scores[stretch])
                self._rows[stretch] = theirs[scores.argmax()]
        return len(stretches)

    def _cut(self, stretch: int) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
        """A few rows, each as a window of its own. A network with fixed pairs gets the whole window."""
        windows, index = self._windows, self._probes[stretch]
        prepared, end, inputs = (
            windows.recordings[windows.recording[index]],
            windows.end[index],
            windows.inputs,
        )
        if not inputs.any_pairs:
            return np.array([ANY_ROW]), prepared.window(end, inputs)[None]
        usable = prepared.usable_at(end)
        rows = self._rng.permutation(np.flatnonzero(usable))[:_PAIRS_A_PROBE]
        if self._rows[stretch] != ANY_ROW and self._rows[stretch] not in rows:
            rows[0] = self._rows[stretch]
        span, gains = (end - inputs.window_samples, end), prepared.gains_at(end, inputs)
        uv = prepared.cut(*span, rows, gains)
        if inputs.join_pairs:
            onward = onward_rows(prepared.pairs)[rows]
            joined = (onward >= 0) & usable[onward]
            uv[joined] += prepared.cut(*span, onward[joined], gains)
        return rows, uv[:, None]
