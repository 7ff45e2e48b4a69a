"""Synthetic windows, which stand in for the starting model's training data during fine-tuning.

A wearer does not have those data. So the fine-tuned model is trained to repeat the starting model's answers
on these windows (pseudo-rehearsal), and is checked for the seizures among them that it has lost.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.signal.background import SEGMENT_SAMPLES, segment_levels_uv
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from train.data.augment import stretch, vary_amplifier
from train.data.interference import log_uniform
from train.data.split import Part
from train.evaluation.detectors import Predict
from train.training.dataset import Dataset

_PEOPLE = 6
_SLOTS = 6
_PACE = 1.8
_GAIN_SPREAD = 0.5
_FOCAL_SHARE = 0.5
_SEIZURE_SHARE = 0.75
_SEIZURE_GAINS = (0.3, 2)
_RHYTHM_HZ = (2, 9)
_ORDINARY_WINDOWS = 200
_FIRST_SEEDS = {False: 1000, True: 2000}

Uv = NDArray[np.float32]


class SyntheticWindows:
    """Each synthetic person's signal is scaled by their background, as the monitor would scale it."""

    def __init__(self, inputs: Inputs, *, held_out: bool = False) -> None:
        """`held_out` gives other synthetic people, for checking."""
        self._inputs = inputs
        self.slots = _SLOTS if inputs.any_pairs else len(inputs.pairs)
        first = _FIRST_SEEDS[held_out]
        self._people = [self._person(seed) for seed in range(first, first + _PEOPLE)]

    def draw(self, count: int, rng: np.random.Generator, *, seizure_share: float = _SEIZURE_SHARE) -> Uv:
        """Shape (windows, slots, samples). Those that hold a seizure come first."""
        return np.stack([self._window(rng, ictal=at < seizure_share * count) for at in range(count)])

    def with_seizure(self, uv: Uv, rng: np.random.Generator) -> Uv:
        """Add a seizure to a window: anything from a faint, focal one to a large, generalized one."""
        seizure_uv = self._cut(self._people[rng.integers(len(self._people))][1], rng)
        reached = rng.random(self.slots) < (rng.random() if rng.random() < _FOCAL_SHARE else 1)
        reached[rng.integers(self.slots)] = True
        return uv + np.float32(log_uniform(rng, *_SEIZURE_GAINS)) * seizure_uv * reached[:, None]

    def _window(self, rng: np.random.Generator, *, ictal: bool) -> Uv:
        uv = self._cut(self._people[rng.integers(len(self._people))][0], rng)
        # The background undoes part of any gain of the amplifier.
        spread = _GAIN_SPREAD * (1 - self._inputs.background.exponent if self._inputs.background else 1)
        return vary_amplifier(self.with_seizure(uv, rng) if ictal else uv, rng, gain_spread=spread)

    def _cut(self, uv: Uv, rng: np.random.Generator) -> Uv:
        """A random window, at a random pace."""
        rows = np.resize(rng.permutation(len(uv)), self.slots) if self._inputs.any_pairs else slice(None)
        samples = round(self._inputs.window_samples * log_uniform(rng, 1 / _PACE, _PACE))
        start = rng.integers(uv.shape[1] - samples)
        return stretch(uv[rows, start : start + samples], self._inputs.window_samples)

    def _person(self, seed: int) -> tuple[Uv, Uv]:
        """Their background and their seizure, each of shape (pairs, samples)."""
        inputs = self._inputs
        length_s = max(round(4 * inputs.window_s), SEGMENT_SAMPLES // RATE_HZ)
        eeg = SyntheticEeg(
            script(("background", length_s), ("seizure", length_s)), electrodes=TEN_TWENTY, seed=seed
        )
        path = SignalPath(eeg.info, inputs.pairs_in(Wiring(TEN_TWENTY)), inputs.filters)
        parts, read = [], 0
        for _ in path.follow(eeg.blocks(10)):
            parts.append(path.filtered_uv.read(read, path.filtered_uv.count).copy())
            read = path.filtered_uv.count
        uv, pairs = np.hstack(parts), path.montage.pairs
        if inputs.background:
            ordinary_uv = uv[:, : length_s * RATE_HZ // SEGMENT_SAMPLES * SEGMENT_SAMPLES]
            good = np.ones((len(uv), ordinary_uv.shape[1] // RATE_HZ), bool)
            uv *= inputs.background.gains(np.median(segment_levels_uv(ordinary_uv, good), axis=1))[:, None]
        uv = inputs.fill(uv, pairs, np.ones(len(pairs), bool), len(pairs))
        return uv[:, RATE_HZ : (length_s - 1) * RATE_HZ], uv[:, (length_s + 1) * RATE_HZ :]


def ordinary_windows(dataset: Dataset, parts: Sequence[Part], rng: np.random.Generator) -> Uv:
    """Evenly spaced windows of the wearer that are not labelled as seizure, in the synthetic windows' slots.

    If there is none, synthetic background takes their place.
    """
    inputs = dataset.inputs
    recordings = [each for part in parts for each in dataset.part(part)]
    windows = dataset.recipe.task_spec.windows(recordings, inputs, dataset.recipe.settings)
    windows = windows[windows.label != 1]
    if not len(windows):
        return SyntheticWindows(inputs).draw(_ORDINARY_WINDOWS, rng, seizure_share=0)
    uv = windows[:: math.ceil(len(windows) / _ORDINARY_WINDOWS)].cut()
    return np.stack([rng.permutation(each)[:_SLOTS] for each in uv]) if inputs.any_pairs else uv


def quiet_windows(uv: Uv, predict: Predict, thresholds: Thresholds) -> Uv:
    """Those that score below `off`, or else the lowest. A high score is then due to what is added to them."""
    scores = predict(uv)
    return uv[scores <= max(thresholds.off, scores.min())]


def with_rhythm(uv: Uv, rng: np.random.Generator) -> Uv:
    """A window made seizure-like from its own signal: louder, and with one band raised to a sharp rhythm."""
    band = signal.iirpeak(log_uniform(rng, *_RHYTHM_HZ), log_uniform(rng, 2, 10), fs=RATE_HZ)
    rhythm = signal.lfilter(*band, uv)
    rhythm /= rhythm.std(axis=1, keepdims=True) + 1e-6
    rhythm += rng.uniform(-0.6, 0.6) * (rhythm**2 - 1)  # A second harmonic sharpens one side of each wave.
    rhythm *= uv.std(axis=1, keepdims=True) * log_uniform(rng, 0.7, 3)
    mixed: Uv = (uv * log_uniform(rng, 0.8, 2.5) + rhythm).astype(np.float32)
    return mixed
