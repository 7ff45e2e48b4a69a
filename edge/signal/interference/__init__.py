"""Rhythmic interference that does not evolve, taken out of one window."""

import numpy as np
from numpy.typing import NDArray

from edge.signal.interference.lines import without_lines
from edge.signal.interference.sources import without_source


def without_interference(uv: NDArray[np.float32]) -> NDArray[np.float32] | None:
    """A window of filtered pairs less its steady source and lines, or None if it has neither."""
    # The source goes first: fitting lines pair by pair would spoil its fixed proportions.
    rest = without_source(uv)
    cleaned = without_lines(uv if rest is None else rest)
    return rest if cleaned is None else cleaned
