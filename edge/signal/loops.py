"""Finds signal that repeats itself, as when a board or a driver replays a stale buffer."""

import numpy as np
from numpy.typing import NDArray

from edge.signal.bands import level_uv
from edge.signal.latch import Latch

_LONGEST_LOOP_S = 5
_SEARCH_EVERY_S = 4
_SHORTEST_LOOP_S = 0.3  # A shorter one also repeats at a multiple of its length.
_PROBE_SAMPLES = 11  # The longest that NumPy correlates by its fast path.
_ONES = np.ones(_PROBE_SAMPLES)
_CANDIDATE_SHARE = 0.3
_HELD_S = 5
# How closely a second must repeat an earlier one. A seizure, or a machine's rhythm over EEG, differs by more.
_MISMATCH_SHARE = 0.1
_MISMATCH_UV = 0.5


class LoopFinder:
    """Every few seconds, looks for the period in one channel. While that period holds, tests all of them."""

    def __init__(self, channels: int, waves: NDArray[np.float64]) -> None:
        """`waves` are the `band_waves` in which a second is compared with an earlier one."""
        self._waves, self._second = waves, len(waves)
        self._shortest = round(_SHORTEST_LOOP_S * self._second)
        self._longest = _LONGEST_LOOP_S * (self._second + 1)
        self._history = self._longest + self._second
        self._earlier_uv = np.zeros((channels, 0))
        self._latch = Latch(channels, set_at=1, most=_HELD_S)
        self._seconds = self._period = 0

    def push(
        self, uv: NDArray[np.float64], ends: list[int], eeg_uv: NDArray[np.float64], sound: NDArray[np.bool_]
    ) -> NDArray[np.bool_]:
        """Which channels are looped, as (channels, seconds).

        `uv` has NaN for missing values, and its seconds end at the columns `ends`. `eeg_uv` is the level of
        each channel and second, and `sound` says which have no other fault.
        """
        looped = np.zeros(eeg_uv.shape, bool)
        for column, end in enumerate(ends):
            self._seconds += 1
            if self._latch.idle:
                turn, wait = divmod(self._seconds, _SEARCH_EVERY_S)
                if wait or not len(rows := np.flatnonzero(sound[:, column])):
                    continue
                self._period = self._likeliest_period(self._history_uv(uv, end, rows[turn % len(rows)]))
                if not self._period:
                    continue
            repeats = self._repeats(self._history_uv(uv, end), eeg_uv[:, column]) & sound[:, column]
            looped[:, column] = self._latch.push(np.where(repeats, 1, -1)[:, None])[:, 0]
        self._earlier_uv = self._history_uv(uv, uv.shape[1])
        return looped

    def _history_uv(
        self, uv: NDArray[np.float64], end: int, rows: int | slice = slice(None)
    ) -> NDArray[np.float64]:
        """A copy of the samples that lead up to this column of the block."""
        start = end - self._history
        earlier = self._earlier_uv[rows, start:] if start < 0 else uv[rows, :0]
        return np.concatenate([earlier, uv[rows, max(0, start) : end]], axis=-1)

    def _likeliest_period(self, uv: NDArray[np.float64]) -> int:
        """The lag at which one channel's latest samples best match earlier ones, or 0 if they do not."""
        steps = uv[1:] - uv[:-1]
        steps[np.isnan(steps)] = 0
        earlier = steps[self._second - _PROBE_SAMPLES - 1 : -self._shortest]
        # Up to a constant, the squared distance from the probe to each earlier stretch.
        distance = np.correlate(earlier * earlier, _ONES) - np.correlate(earlier, 2 * steps[-_PROBE_SAMPLES:])
        lag = self._shortest + len(distance) - 1 - int(distance.argmin())
        latest = steps[-self._shortest :]
        change = latest - steps[-self._shortest - lag : -lag]
        return lag if change @ change < _CANDIDATE_SHARE * (latest @ latest) else 0

    def _repeats(self, uv: NDArray[np.float64], eeg_uv: NDArray[np.float64]) -> NDArray[np.bool_]:
        change = uv[:, -self._second :] - uv[:, -self._period - self._second : -self._period]
        missing = np.isnan(change)
        change[missing] = 0
        close = level_uv(change @ self._waves) < np.minimum(_MISMATCH_SHARE * eeg_uv, _MISMATCH_UV)
        # The window hides both ends of the second, so most of it must be there.
        return np.asarray(close & (missing.sum(axis=1) < self._second / 4))
