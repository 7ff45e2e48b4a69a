"""Endless training batches, balanced by class and so that no person dominates."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from edge.signal.montage import onward_rows
from edge.signal.preprocessing import RATE_HZ
from train.data.augment import (
    add_interference,
    coloured_noise,
    log_uniform,
    movement,
    repeated_movement,
    slow_waves,
    stretch,
    vary_amplifier,
)
from train.data.cache import Prepared
from train.data.kinds import NEGATIVES, POSTICTAL, share_covered
from train.data.windows import Batch, Windows

# With fewer pairs, many windows of a focal seizure hold none of it, and the network learns amplitude alone.
_SLOTS = 8
_PLACEMENT_SHARES = {"full": 0.5, "cyton": 0.35, "temples": 0.08, "four": 0.07}
_OWN_BACKGROUND_SHARE = 0.25
_RARE_SHARE = 0.015
_SLOW_SHARE = 0.03
_MOVEMENT_SHARE = 0.04
_REPEATED_MOVEMENT_SHARE = 0.08
_LOUD_SHARE = 0.25
_LOUDEST_OF = 3
# Of the negatives. Added to seizures too, interference teaches that artefacts are seizures.
_INTERFERENCE_SHARE = 0.2
_KIND_SHARES = (0.27, 0.15, 0.06, 0.24, 0.08, 0.14, 0.06)  # Mostly the rhythms, which look like seizures.
_GAIN_SPREAD = 0.25
# How far a seizure rises above its background is the best cue, so a known background is varied little.
_RELATIVE_GAIN_SPREAD = 0.1
_PACE = 1.25
_COLD_SHARE = 0.08
_BORROWED_SHARE = 0.25
_PERSON_POWER = 0.75

Score = Callable[[NDArray[np.intp]], NDArray[np.float64]]
"""From the indices of some windows to the network's probability for each."""

_HARD_SHARE = 0.3  # of the negatives
_PROBES_AN_EPOCH = 1500  # Fixed, so that an epoch takes no longer with more data.
_REVISITED_SHARE = 0.2
_MEMORY = 0.5
_HARDNESS_POWER = 2
_WEIGHT_POWER = 0.5
_PROBES_AT_ONCE = 64


def window_weights(windows: Windows) -> NDArray[np.float64]:
    """Each window's chance. A file counts by the square root of its length, and a person by less."""
    weights = np.zeros(len(windows))
    person = windows.people
    has_events = np.isin(person, person[windows.label > 0])
    for label in np.unique(windows.label):
        members = np.flatnonzero(windows.label == label)
        theirs = np.bincount(windows.recording[members])[windows.recording[members]] ** -0.5
        theirs *= np.bincount(person[members], theirs)[person[members]] ** -_PERSON_POWER
        own = has_events[members]
        if own.any() and not own.all():
            # With nearly all background from other sites than the events, the site would be learnt.
            theirs[own] *= _OWN_BACKGROUND_SHARE / theirs[own].sum()
            theirs[~own] *= (1 - _OWN_BACKGROUND_SHARE) / theirs[~own].sum()
        weights[members] = theirs / theirs.sum()
    return weights / weights.sum()  # type: ignore[no-any-return]


def cut_any_pairs(
    prepared: Prepared,
    inputs: Inputs,
    span: tuple[int, int],
    usable: NDArray[np.bool_],
    rows: NDArray[np.intp],
    slots: int,
    rng: np.random.Generator,
    *,
    joined_share: float = 1.0,
    gains: NDArray[np.float32] | None = None,
) -> NDArray[np.float32]:
    """For a network that takes any pairs: the usable ones of `rows`, in a random order, to fill the slots."""
    rows = np.resize(rng.permutation(rows[usable[rows]]), slots)
    weights = np.zeros((slots, len(usable)), np.float32)
    weights[np.arange(slots), rows] = 1
    if inputs.join_pairs:
        onward = onward_rows(prepared.pairs)[rows]
        joined = (onward >= 0) & usable[onward] & (rng.random(slots) < joined_share)
        weights[joined, onward[joined]] = 1
    return prepared.mix(*span, weights if gains is None else weights * gains)


class Sampler(Iterator[Batch]):
    def __init__(self, windows: Windows, rng: np.random.Generator, *, size: int, augment: bool) -> None:
        self._windows, self._inputs = windows.labelled, windows.inputs
        self._rng, self._size, self._augment = rng, size, augment
        self._slots = _SLOTS if self._inputs.any_pairs else len(self._inputs.pairs)
        weights = window_weights(self._windows)
        self._miner = Miner(self._windows, weights, rng)
        self._cumulative = np.cumsum(weights)
        self._cumulative_placements = np.cumsum([*_PLACEMENT_SHARES.values()])
        self._cumulative_background = np.cumsum(weights * (self._windows.label == 0))

    def __next__(self) -> Batch:
        indices, windows = zip(*(self._window() for _ in range(self._size)), strict=True)
        return Batch(np.stack(windows), self._windows.label[list(indices)])

    def focus(self, predict: Callable[[NDArray[np.float32]], NDArray[np.float64]]) -> None:
        """From now on, draw more of the background that this network takes for an event."""

        def score(indices: NDArray[np.intp]) -> NDArray[np.float64]:
            uv = [self._cut(index, self._inputs.window_samples, cold=False) for index in indices]
            return predict(np.stack(uv))[:, -1]

        if self._augment:
            self._miner.renew(score)

    def _draw(self, cumulative: NDArray[np.float64]) -> int:
        return int(np.searchsorted(cumulative, self._rng.random() * cumulative[-1]))

    def _window(self) -> tuple[int, NDArray[np.float32]]:
        """The next window's index, and its signal."""
        rng, samples, index = self._rng, self._inputs.window_samples, self._draw(self._cumulative)
        cold = self._inputs.background is None or rng.random() < _COLD_SHARE
        if not self._augment:
            return index, self._cut(index, samples, cold=cold)
        is_event = bool(self._windows.label[index])
        mined = None if is_event else self._miner.draw()
        index = index if mined is None else mined
        pace = log_uniform(rng, 1 / _PACE, _PACE)
        uv = stretch(self._cut(index, round(samples * pace), cold=cold), samples)
        if not is_event and mined is None:
            uv = self._harder(uv, cold=cold)
        uv = vary_amplifier(uv, rng, gain_spread=_GAIN_SPREAD if cold else _RELATIVE_GAIN_SPREAD)
        if not is_event and rng.random() < _INTERFERENCE_SHARE:
            add_interference(uv, rng, _KIND_SHARES)
        if rng.random() < _RARE_SHARE:
            start = rng.integers(samples)
            uv[rng.random(len(uv)) < rng.uniform(0.2, 2), start : start + rng.integers(40, 3 * RATE_HZ)] = 0
        return index, uv

    def _background(self, *, cold: bool) -> NDArray[np.float32]:
        return self._cut(self._draw(self._cumulative_background), self._inputs.window_samples, cold=cold)

    def _harder(self, uv: NDArray[np.float32], *, cold: bool) -> NDArray[np.float32]:
        """Make a negative harder, since most background is easy and teaches little."""
        rng, chance = self._rng, self._rng.random()
        if (chance := chance - _RARE_SHARE) < 0:
            return uv * np.float32(log_uniform(rng, 0.03, 0.5))  # as low as suppression
        if (chance := chance - _RARE_SHARE) < 0:
            return coloured_noise(uv.shape, rng)
        if (chance := chance - _SLOW_SHARE) < 0:
            return uv * np.float32(rng.uniform(0.2, 1)) + slow_waves(uv.shape, rng)
        if (chance := chance - _MOVEMENT_SHARE) < 0:
            return uv + movement(uv.shape, rng)
        if (chance := chance - _REPEATED_MOVEMENT_SHARE) < 0:
            return uv + repeated_movement(uv.shape, rng)
        if chance < _LOUD_SHARE:
            others = (self._background(cold=cold) for _ in range(_LOUDEST_OF - 1))
            return max([uv, *others], key=lambda window: float(np.vdot(window, window)))
        return uv

    def _cut(self, index: int, samples: int, *, cold: bool) -> NDArray[np.float32]:
        """Centred on the window, with up to 0.5 s of jitter. It leaves out the filters' start-up."""
        prepared = self._windows.recordings[int(self._windows.recording[index])]
        end = int(self._windows.end[index])
        start_up = min(RATE_HZ, end - self._inputs.window_samples)
        samples = min(samples, prepared.samples - start_up)
        shift = int(self._rng.integers(-RATE_HZ // 2, RATE_HZ // 2))
        start = end - (self._inputs.window_samples + samples) // 2 + shift
        start = min(max(start, start_up), prepared.samples - samples)
        span, gains = (start, start + samples), None if cold else self._gains(prepared, end)
        if not self._inputs.any_pairs:
            return prepared.fill(prepared.cut(*span, prepared.rows["full"], gains), end, self._inputs)
        usable = prepared.usable_at(end)
        rows = prepared.rows.get(list(_PLACEMENT_SHARES)[self._draw(self._cumulative_placements)])
        if rows is None or not usable[rows].any():
            rows = prepared.rows["full"]
        return cut_any_pairs(prepared, self._inputs, span, usable, rows, self._slots, self._rng, gains=gains)

    def _gains(self, prepared: Prepared, end: int) -> NDArray[np.float32] | None:
        """The background's scaling, by one of its two estimates."""
        rule, known = self._inputs.background, prepared.background
        if rule is None or known is None:
            return None
        # Most seizures have only a borrowed background. Negatives get one too, so that it is no cue.
        return rule.gains(known.usual_uv if self._rng.random() < _BORROWED_SHARE else known.at(end))


class Miner:
    """Finds hard negatives: the stretches of background that the network now scores high.

    It keeps a score for each stretch as long as a window, and renews some after each epoch.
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
