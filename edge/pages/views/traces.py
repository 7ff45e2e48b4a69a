"""Prepares raw signal for display, with the detector's bipolar pairs and filters. Gaps are left blank."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ, Filters
from firmware_bridge.stream import Samples, StreamInfo

_COLUMNS = 1000


def shown_pairs(info: StreamInfo) -> tuple[str, ...]:
    return Wiring(info.labels).pairs() or info.labels


def filtered(info: StreamInfo, blocks: Iterable[Samples]) -> Iterator[tuple[int, NDArray[np.float32]]]:
    """Yield the index of each piece's first sample, and the piece as (pairs, samples) at 200 Hz."""
    pairs = shown_pairs(info)
    path = SignalPath(info, pairs, Filters())
    position = origin = 0
    for block in blocks:
        uv = block.uv
        if block.lost_before > info.rate_hz:
            position += block.lost_before
            path, origin = SignalPath(info, pairs, Filters()), round(position * RATE_HZ / info.rate_hz)
        elif block.lost_before:
            uv = np.pad(uv, ((0, 0), (block.lost_before, 0)), constant_values=np.nan)
        for piece in path.blocks(uv):
            first = path.filtered_uv.count
            path.push(piece)
            position += piece.shape[1]
            values = path.filtered_uv.read(first, path.filtered_uv.count).copy()
            missing = np.isnan(piece)
            if missing.any():
                nearest = np.linspace(0, piece.shape[1] - 1, values.shape[1]).astype(int)
                values[(path.montage.weights != 0) @ missing[list(path.montage.channels)][:, nearest]] = (
                    np.nan
                )
            yield origin + first, values


class TraceExcerpt:
    """Collects the filtered signal between two times, reduced to each plot column's minimum and maximum."""

    def __init__(self, pairs: int, start_s: float, stop_s: float) -> None:
        self._start, self._stop = round(start_s * RATE_HZ), round(stop_s * RATE_HZ)
        self._width = max(-(-(self._stop - self._start) // _COLUMNS), 1)
        columns = -(-(self._stop - self._start) // self._width)
        self._extremes = np.full((pairs, columns, 2), np.nan, np.float32)

    def add(self, first: int, values: NDArray[np.float32]) -> None:
        low, high = max(first, self._start), min(first + values.shape[1], self._stop)
        if low < high:
            columns = np.arange(
                (low - self._start) // self._width, (high - 1 - self._start) // self._width + 1
            )
            starts = np.maximum(self._start + columns * self._width - low, 0)
            part = values[:, low - first : high - first]
            for side, pick in enumerate((np.fmin, np.fmax)):
                known = self._extremes[:, columns, side]
                self._extremes[:, columns, side] = pick(known, pick.reduceat(part, starts, axis=1))

    @property
    def t(self) -> NDArray[np.float64]:
        return np.repeat(self._start + self._width * np.arange(self._extremes.shape[1]), 2) / RATE_HZ

    @property
    def uv(self) -> NDArray[np.float32]:
        # On a falling slope, put each column's maximum first. Otherwise the line would be a sawtooth.
        middle = self._extremes.sum(axis=2)
        falling = np.diff(middle, axis=1, append=middle[:, -1:]) < 0
        ordered = np.where(falling[..., np.newaxis], self._extremes[..., ::-1], self._extremes)
        return ordered.reshape(len(ordered), -1)
