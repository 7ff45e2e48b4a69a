"""Hard negatives: the few stretches of background that the network, as it is now, scores high."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from train.data.windows import Windows, share_covered

Predict = Callable[[Windows], NDArray[np.float64]]

_HARD_SHARE = 0.5
_PROBES = 400
_MEMORY = 0.75
# It is hard because it often still looks like the seizure, so more of it would only cost seizures.
_AFTER_A_SEIZURE = ("postictal", "suppression", "attenuation")


class Miner:
    def __init__(self, windows: Windows, weights: NDArray[np.float64]) -> None:
        self._windows, self._weights = windows, weights
        background = windows.label == 0
        for place, prepared in enumerate(windows.recordings):
            theirs = windows.recording == place
            after = share_covered(
                prepared.entry, _AFTER_A_SEIZURE, windows.end[theirs], windows.inputs.window_samples
            )
            background[theirs] &= after == 0
        self._members = np.flatnonzero(background)
        self._hardness = np.zeros(len(self._members))

    def weights(self, predict: Predict, rng: np.random.Generator) -> NDArray[np.float64]:
        """The chances of all windows, after scoring a new sample. Each class keeps its total."""
        weights, members = self._weights.copy(), self._members
        if len(members):
            every = -(-len(members) // _PROBES)
            probes = members[rng.integers(every) :: every]
            scores = predict(self._windows[probes])[:, -1]
            # Neighbouring windows overlap, so one probe speaks for those around it.
            self._hardness = _MEMORY * self._hardness + np.interp(members, probes, scores) ** 2
            hard = weights[members] * (self._hardness + 1e-9)
            weights[members] += _HARD_SHARE * (hard * weights[members].sum() / hard.sum() - weights[members])
        return weights
