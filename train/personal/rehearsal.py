"""Synthetic windows on which a fine-tuned model is held to its parent's answers.

They stand in for the parent's training data, which a wearer does not have. They carry no labels.
"""

import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from train.data.augment import stretch, vary_amplifier
from train.data.interference import log_uniform

_PEOPLE = 6
_SLOTS = 6
_PACE = 1.8
_GAIN_SPREAD = 0.5
_FOCAL_SHARE = 0.5
_SEIZURE_SHARE = 0.75
_FIRST_SEEDS = {False: 1000, True: 2000}


class SyntheticWindows:
    def __init__(self, inputs: Inputs, *, held_out: bool = False) -> None:
        """`held_out` gives other synthetic people, for checking."""
        self._inputs = inputs
        self.slots = _SLOTS if inputs.any_pairs else len(inputs.pairs)
        first = _FIRST_SEEDS[held_out]
        self._people = [self._person(seed) for seed in range(first, first + _PEOPLE)]

    def draw(
        self, count: int, rng: np.random.Generator, *, seizure_share: float = _SEIZURE_SHARE
    ) -> NDArray[np.float32]:
        """Shape (windows, slots, samples). Seizures come first, from faint and focal to vast."""
        return np.stack([self._window(rng, ictal=at < seizure_share * count) for at in range(count)])

    def _window(self, rng: np.random.Generator, *, ictal: bool) -> NDArray[np.float32]:
        background, seizure = self._people[rng.integers(len(self._people))]
        rows = np.resize(rng.permutation(len(seizure)), self.slots) if self._inputs.any_pairs else slice(None)
        samples = round(self._inputs.window_samples * log_uniform(rng, 1 / _PACE, _PACE))

        def cut(uv: NDArray[np.float32]) -> NDArray[np.float32]:
            start = rng.integers(uv.shape[1] - samples)
            return stretch(uv[rows, start : start + samples], self._inputs.window_samples)

        uv = cut(background)
        if ictal:
            reached = rng.random(self.slots) < (rng.random() if rng.random() < _FOCAL_SHARE else 1)
            reached[rng.integers(self.slots)] = True
            uv[reached] += np.float32(log_uniform(rng, 0.3, 2)) * cut(seizure)[reached]
        return vary_amplifier(uv, rng, gain_spread=_GAIN_SPREAD)

    def _person(self, seed: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        inputs = self._inputs
        length_s = round(4 * inputs.window_s)
        eeg = SyntheticEeg(
            script(("background", length_s), ("seizure", length_s)), electrodes=TEN_TWENTY, seed=seed
        )
        path = SignalPath(eeg.info, inputs.pairs_in(Wiring(TEN_TWENTY)), inputs.filters)
        parts, read = [], 0
        for _ in path.follow(eeg.blocks(10)):
            parts.append(path.filtered_uv.read(read, path.filtered_uv.count).copy())
            read = path.filtered_uv.count
        pairs = path.montage.pairs
        uv = inputs.fill(np.hstack(parts), pairs, np.ones(len(pairs), bool), len(pairs))
        return uv[:, RATE_HZ : (length_s - 1) * RATE_HZ], uv[:, (length_s + 1) * RATE_HZ :]
