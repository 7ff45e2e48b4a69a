"""Hard negatives: the stretches of background that the network now scores high."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from train.data.kinds import NEGATIVES, POSTICTAL, share_covered
from train.data.windows import Windows

Score = Callable[[NDArray[np.intp]], NDArray[np.float64]]
"""From the indices of some windows to the network's probability for each."""

_HARD_SHARE = 0.3  # of the negatives
_PROBES_AN_EPOCH = 1500  # Fixed, so that an epoch takes no longer with more data.
_REVISITED_SHARE = 0.2
_MEMORY = 0.5
_HARDNESS_POWER = 2
_WEIGHT_POWER = 0.5
_PROBES_AT_ONCE = 64


class Miner:
    """Keeps a score for each stretch of background as long as a window, and renews some after each epoch.

    Postictal EEG is left out: it often still looks like the seizure, so more of it would only cost seizures.
    """

    def __init__(self, windows: Windows, weights: NDArray[np.float64], rng: np.random.Generator) -> None:
        self._rng = rng
        samples = windows.inputs.window_samples
        background = windows.label == 0
        for prepared, theirs in windows.by_recording():
            after = share_covered(prepared.entry, NEGATIVES[POSTICTAL], windows.end[theirs], samples)
            background[theirs] &= after == 0
        self._members = np.flatnonzero(background)
        self._weights = weights[self._members] ** _WEIGHT_POWER
        keys = windows.recording[background] << 32 | windows.end[background] // samples
        _, first, self._stretch, count = np.unique(keys, True, True, True)
        self._probes = self._members[first + count // 2]
        self._scores = np.zeros(len(first))
        # Stretches that count for more tend to come first, since a long recording is seldom probed whole.
        self._queue = np.argsort(rng.exponential(size=len(first)) / weights[self._probes])
        self._cumulative = np.zeros(0)

    def draw(self) -> int | None:
        """For a share of the negatives, a hard window's index. Else None."""
        if not len(self._cumulative) or self._rng.random() >= _HARD_SHARE:
            return None
        return int(
            self._members[np.searchsorted(self._cumulative, self._rng.random() * self._cumulative[-1])]
        )

    def renew(self, score: Score) -> None:
        """Score the hardest stretches again, and the next of all the others in turn."""
        revisited = min(int(np.count_nonzero(self._scores)), round(_REVISITED_SHARE * _PROBES_AN_EPOCH))
        others = _PROBES_AN_EPOCH - revisited
        stretches = np.union1d(np.argsort(-self._scores)[:revisited], self._queue[:others])
        self._queue = np.roll(self._queue, -others)
        for start in range(0, len(stretches), _PROBES_AT_ONCE):
            some = stretches[start : start + _PROBES_AT_ONCE]
            self._scores[some] = np.maximum(score(self._probes[some]), _MEMORY * self._scores[some])
        self._cumulative = np.cumsum(self._weights * (self._scores[self._stretch] ** _HARDNESS_POWER + 1e-12))
