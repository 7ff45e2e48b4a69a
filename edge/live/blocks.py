"""Joins, splits and trims the blocks of samples that a source delivers."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from firmware_bridge.stream import Samples, StreamItem


def joined(items: Iterable[StreamItem]) -> Iterator[StreamItem]:
    """The same items, with each unbroken run of samples as one block."""
    run: list[Samples] = []
    for item in items:
        if run and not (isinstance(item, Samples) and _continues(run[-1], item)):
            yield _join(run)
            run = []
        if isinstance(item, Samples):
            run.append(item)
        else:
            yield item
    if run:
        yield _join(run)


def parts(samples: Samples, size: int) -> Iterator[Samples]:
    for start in range(0, max(samples.uv.shape[1], 1), size):
        yield samples.part(start, start + size)


def first(samples: Samples, count: int) -> Samples:
    """As much of a block and the gap before it as fits into `count` sample periods."""
    kept = samples.part(0, max(count - samples.lost_before, 0))
    return Samples(kept.uv, min(samples.lost_before, count), kept.acceleration_g)


def skipping(items: Iterable[StreamItem], count: int) -> Iterator[StreamItem]:
    """The same items, with the first `count` samples turned into a gap."""
    for item in items:
        if isinstance(item, Samples) and count:
            skipped = min(count, item.uv.shape[1])
            count -= skipped
            yield replace(item.part(skipped, item.uv.shape[1]), lost_before=item.lost_before + skipped)
        else:
            yield item


def _continues(earlier: Samples, later: Samples) -> bool:
    return not later.lost_before and (earlier.acceleration_g is None) == (later.acceleration_g is None)


def _join(run: list[Samples]) -> Samples:
    if len(run) == 1:
        return run[0]
    moves = [block.acceleration_g for block in run if block.acceleration_g is not None]
    uv = np.concatenate([block.uv for block in run], axis=1)
    return Samples(uv, run[0].lost_before, np.concatenate(moves, axis=1) if moves else None)
