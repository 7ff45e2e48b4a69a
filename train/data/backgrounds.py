"""The background that a monitor would have had for each training window.

Live, the network's scores decide which EEG is ordinary. In training the labels do.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from edge.labels import Entry
from edge.signal.background import SEGMENT_S, SEGMENT_SAMPLES, BackgroundRule, Levels
from train.data.kinds import BACKGROUND, POSTICTAL, PREICTAL, window_kinds

_LAG_SEGMENTS = 3  # Live, a segment is learnt 10 to 70 s after it ends.


@dataclass(frozen=True, eq=False)
class SegmentLevels:
    entry: Entry
    pairs: tuple[str, ...]
    level_uv: Levels
    """Shape (pairs, segments), with NaN where a pair was faulty."""


@dataclass(frozen=True, eq=False)
class KnownBackground:
    """Of one recording. NaN stands for a cold start."""

    usual_uv: Levels
    """Each pair's level over all of the person's ordinary EEG."""
    learnt_uv: Levels
    """Shape (pairs, segments + 1): from the recording's own past, and `usual_uv` until it has enough."""

    def at(self, sample: int) -> Levels:
        return self.learnt_uv[:, sample // SEGMENT_SAMPLES]


def known_backgrounds(recordings: Sequence[SegmentLevels], rule: BackgroundRule) -> list[KnownBackground]:
    kinds = [_segment_kinds(each) for each in recordings]
    ordinary = [np.isin(theirs, (BACKGROUND, PREICTAL)) for theirs in kinds]
    places: dict[object, list[int]] = defaultdict(list)
    for place, each in enumerate(recordings):
        places[each.entry.person or place].append(place)
    known = {}
    for theirs in places.values():
        usual_uv = _spread(
            _medians_uv([(recordings[at], ordinary[at]) for at in theirs]),
            _medians_uv([(recordings[at], kinds[at] == POSTICTAL) for at in theirs]),
        )
        for at in theirs:
            own_uv = np.array([usual_uv.get(pair, np.nan) for pair in recordings[at].pairs])
            known[at] = KnownBackground(
                own_uv, _learnt_uv(recordings[at].level_uv, ordinary[at], own_uv, rule)
            )
    return [known[at] for at in range(len(recordings))]


def _segment_kinds(levels: SegmentLevels) -> NDArray[np.str_]:
    ends = np.arange(1, levels.level_uv.shape[1] + 1) * SEGMENT_SAMPLES
    return window_kinds(levels.entry, ends, SEGMENT_SAMPLES)


def _medians_uv(chosen: Sequence[tuple[SegmentLevels, NDArray[np.bool_]]]) -> dict[str, float]:
    """By pair, over these segments of these recordings."""
    by_pair: dict[str, list[float]] = defaultdict(list)
    for levels, segments in chosen:
        for pair, level_uv in zip(levels.pairs, levels.level_uv[:, segments], strict=True):
            by_pair[pair] += level_uv[level_uv > 0].tolist()
    return {pair: float(np.median(theirs)) for pair, theirs in by_pair.items() if theirs}


def _spread(ordinary_uv: dict[str, float], postictal_uv: dict[str, float]) -> dict[str, float]:
    """A pair with no ordinary EEG takes its postictal level, scaled as the pairs that have both are."""
    ratios = [level_uv / postictal_uv[pair] for pair, level_uv in ordinary_uv.items() if pair in postictal_uv]
    ratio = float(np.mean(ratios)) if ratios else 1.0
    return {pair: ratio * level_uv for pair, level_uv in postictal_uv.items()} | ordinary_uv


def _learnt_uv(
    level_uv: Levels, ordinary: NDArray[np.bool_], usual_uv: Levels, rule: BackgroundRule
) -> Levels:
    memory = int(rule.memory_s // SEGMENT_S)
    # Column k holds the median of the latest ordinary segments, once there have been k.
    padded = np.pad(level_uv[:, ordinary], ((0, 0), (memory, 0)), constant_values=np.nan)
    recent = np.sort(sliding_window_view(padded, memory, axis=1))
    count = np.isfinite(recent).sum(axis=2)
    median_uv = np.take_along_axis(recent, count[..., None] // 2, axis=2)[..., 0]
    median_uv = np.where(count * SEGMENT_S >= rule.trusted_s, median_uv, usual_uv[:, None])
    so_far = np.cumsum(np.pad(ordinary, (_LAG_SEGMENTS + 1, 0)))[: len(ordinary) + 1]
    return median_uv[:, so_far]
