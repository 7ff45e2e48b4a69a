"""Turns evidence that comes and goes from second to second into a state that holds."""

import numpy as np
from numpy.typing import NDArray


class Latch:
    """A count for each row, kept between 0 and `most`. A row is set from reaching `set_at` until it is 0."""

    def __init__(self, rows: int, *, set_at: int, most: int, first: int = 0) -> None:
        self._set_at, self._most = set_at, most
        self._counts = np.full(rows, first)
        self._set = np.zeros(rows, bool)
        self.idle = not first
        """Every count is 0, so seconds with no step above 0 need not be pushed."""

    def push(self, steps: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Add steps of shape (rows, seconds). Returns which rows are set after each second."""
        states = np.empty(steps.shape, bool)
        for second, step in enumerate(steps.T):
            self._counts = np.minimum(np.maximum(self._counts + step, 0), self._most)
            states[:, second] = self._set = self._counts >= np.where(self._set, 1, self._set_at)
        self.idle = not self._counts.any()
        return states
