"""Endless training batches, balanced by class and evened out over people."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from edge.signal.preprocessing import RATE_HZ
from train.data.augment import coloured_noise, slow_waves, stretch, vary_amplifier
from train.data.cache import Prepared
from train.data.interference import add_interference, log_uniform
from train.data.windows import Batch, Windows

# Most batches have a wearable's 8 pairs. The others keep the maximum honest for more and for fewer.
_SLOT_SHARES = {4: 0.2, 6: 0.2, 8: 0.5, 14: 0.1}
_OWN_BACKGROUND_SHARE = 0.55
_MIXED_SHARE = 0.15
_HARDER_SHARE = 0.38
_SLOW_SHARE = 0.1
_RARE_SHARE = 0.04
_INTERFERENCE_SHARE = 0.33
_GAIN_SPREAD = 0.25
_PACE = 1.2


def window_weights(windows: Windows) -> NDArray[np.float64]:
    """The chance of drawing each window. A person or file with four times the signal counts twice."""
    weights = np.zeros(len(windows))
    person = np.unique(windows.people, return_inverse=True)[1]
    has_events = np.isin(person, person[windows.label > 0])
    for label in np.unique(windows.label):
        members = np.flatnonzero(windows.label == label)
        theirs = np.bincount(windows.recording[members])[windows.recording[members]] ** -0.5
        theirs *= np.bincount(person[members], theirs)[person[members]] ** -0.5
        own = has_events[members]
        if own.any() and not own.all():
            # Were most background from other sites than the events, the site would be the easiest cue.
            theirs[own] *= _OWN_BACKGROUND_SHARE / theirs[own].sum()
            theirs[~own] *= (1 - _OWN_BACKGROUND_SHARE) / theirs[~own].sum()
        weights[members] = theirs / theirs.sum()
    return weights / weights.sum()  # type: ignore[no-any-return]


def pick_rows(prepared: Prepared, end: int, slots: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """For a network that takes any pairs: a real placement of about this size, or a random choice."""
    usable = prepared.usable_at(end)
    fitting = [
        rows for rows in prepared.rows.values() if slots - 2 <= len(rows) <= slots and usable[rows].any()
    ]
    rows = fitting[rng.integers(len(fitting))] if fitting and rng.random() < 0.5 else np.arange(len(usable))
    return np.resize(rng.permutation(rows[usable[rows]]), slots)


def pick_slots(rng: np.random.Generator) -> int:
    return int(rng.choice(list(_SLOT_SHARES), p=list(_SLOT_SHARES.values())))


class Sampler:
    def __init__(self, windows: Windows, rng: np.random.Generator, *, augment: bool) -> None:
        self._windows, self._inputs = windows.labelled, windows.inputs
        self._rng, self._augment = rng, augment
        weights = window_weights(self._windows)
        self._cumulative = np.cumsum(weights)
        self._cumulative_background = np.cumsum(weights * (self._windows.label == 0))

    def batches(self, size: int) -> Iterator[Batch]:
        while True:
            slots = pick_slots(self._rng) if self._inputs.any_pairs else len(self._inputs.pairs)
            chosen = [self._draw(self._cumulative) for _ in range(size)]
            yield Batch(np.stack([self._window(i, slots) for i in chosen]), self._windows.label[chosen])

    def _draw(self, cumulative: NDArray[np.float64]) -> int:
        return int(np.searchsorted(cumulative, self._rng.random() * cumulative[-1]))

    def _window(self, index: int, slots: int) -> NDArray[np.float32]:
        rng, samples = self._rng, self._inputs.window_samples
        if not self._augment:
            return self._cut(index, slots, samples)
        uv = stretch(self._cut(index, slots, round(samples * log_uniform(rng, 1 / _PACE, _PACE))), samples)
        if self._windows.label[index] == 0:
            uv = self._harder(uv)
        if rng.random() < _MIXED_SHARE:
            uv += np.float32(rng.uniform(0.2, 0.8)) * self._background(slots)
        uv = vary_amplifier(uv, rng, gain_spread=_GAIN_SPREAD)
        if rng.random() < _INTERFERENCE_SHARE:
            add_interference(uv, rng)
        if rng.random() < _RARE_SHARE:
            start = rng.integers(samples)
            uv[rng.random(slots) < rng.uniform(0.2, 2), start : start + rng.integers(40, 3 * RATE_HZ)] = 0
        return uv

    def _background(self, slots: int) -> NDArray[np.float32]:
        return self._cut(self._draw(self._cumulative_background), slots, self._inputs.window_samples)

    def _harder(self, uv: NDArray[np.float32]) -> NDArray[np.float32]:
        """Most background is calm and teaches little. False alarms come from the rest."""
        rng, chance = self._rng, self._rng.random()
        if chance < _RARE_SHARE:
            return uv * np.float32(log_uniform(rng, 0.03, 0.5))  # as low as suppression
        if chance < 2 * _RARE_SHARE:
            return coloured_noise(uv.shape, rng)
        if chance < 2 * _RARE_SHARE + _SLOW_SHARE:
            return uv * np.float32(rng.uniform(0.2, 1)) + slow_waves(uv.shape, rng)
        if chance < _HARDER_SHARE:
            return max(
                [uv, self._background(len(uv)), self._background(len(uv))], key=lambda x: np.vdot(x, x)
            )
        return uv

    def _cut(self, index: int, slots: int, samples: int) -> NDArray[np.float32]:
        """About the window's middle, shifted by up to half a second, and never back to the file's start."""
        prepared = self._windows.recordings[int(self._windows.recording[index])]
        end = int(self._windows.end[index])
        start_up = min(RATE_HZ, end - self._inputs.window_samples)
        samples = min(samples, prepared.samples - start_up)
        shift = int(self._rng.integers(-RATE_HZ // 2, RATE_HZ // 2))
        start = end - (self._inputs.window_samples + samples) // 2 + shift
        start = min(max(start, start_up), prepared.samples - samples)
        if self._inputs.any_pairs:
            return prepared.cut(start, start + samples, pick_rows(prepared, end, slots, self._rng))
        rows = prepared.rows["full"]
        return self._inputs.fill(
            prepared.cut(start, start + samples, rows), prepared.usable_at(end)[rows], slots
        )
