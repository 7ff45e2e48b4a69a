"""A buffer of fixed size that is read by absolute position."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


class Ring:
    """Holds the latest block, and `history` columns before it.

    Old columns slide down when the end is reached, instead of wrapping, so that a read is a view.
    """

    def __init__(self, rows: int, *, history: int, largest_block: int, dtype: DTypeLike) -> None:
        self._data = np.zeros((rows, history + largest_block), dtype)
        self._history = history
        self._first = 0
        self.count = 0
        """Columns appended so far."""

    def append(self, block: NDArray[Any]) -> None:
        if self.count - self._first + block.shape[1] > self._data.shape[1]:
            first = max(self._first, self.count - self._history)
            self._data[:, : self.count - first] = self.read(first, self.count)
            self._first = first
        at = self.count - self._first
        self._data[:, at : at + block.shape[1]] = block
        self.count += block.shape[1]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """A view, valid until the next append."""
        if not self._first <= start <= stop <= self.count:
            raise IndexError(f"columns {start} to {stop} are outside {self._first} to {self.count}")
        return self._data[:, start - self._first : stop - self._first]
