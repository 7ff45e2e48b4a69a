"""Arithmetic on intervals of time, each a start and an end."""

from bisect import bisect_right
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Interval = tuple[float, float]


def merged(spans: Iterable[Interval]) -> list[Interval]:
    """The spans in order, with overlapping ones joined and empty ones dropped."""
    joined: list[Interval] = []
    for start, end in sorted(span for span in spans if span[1] > span[0]):
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(joined[-1][1], end))
        else:
            joined.append((start, end))
    return joined


def without(spans: Iterable[Interval], holes: Iterable[Interval]) -> list[Interval]:
    """The parts of `spans` that lie outside `holes`, in order."""
    holes, parts = merged(holes), []
    for start, end in merged(spans):
        for hole_start, hole_end in holes[bisect_right(holes, start, key=lambda hole: hole[1]) :]:
            if hole_start >= end:
                break
            parts.append((start, hole_start))
            start = hole_end
        parts.append((start, end))
    return merged(parts)


def runs(flags: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The start and stop of each run of True values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
