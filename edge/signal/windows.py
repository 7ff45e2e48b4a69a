"""The one rule for whether a window can be scored, live and in training."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.signal.path import LOWEST_RATE_HZ
from edge.signal.preprocessing import RATE_HZ
from edge.signal.repair import LONGEST_BRIDGE_S


@dataclass(frozen=True, eq=False)
class WindowChecks:
    """One column or value for each window."""

    usable: NDArray[np.bool_]
    """Shape (pairs, windows): the pairs that go into the window's score."""
    enough_pairs: NDArray[np.bool_]
    spans_gap: NDArray[np.bool_]

    @property
    def scorable(self) -> NDArray[np.bool_]:
        return self.enough_pairs & ~self.spans_gap


@dataclass(frozen=True)
class WindowRule:
    """A window is scored if enough pairs were usable in its last whole second, and it holds no long gap."""

    window_s: float
    fewest_usable: int

    def check(
        self,
        ends: NDArray[np.int64],
        usable: NDArray[np.bool_],
        gaps: Iterable[tuple[float, float]],
        *,
        first_second: int = 0,
    ) -> WindowChecks:
        """For windows that end at these samples. `usable` has a column a second, from `first_second`."""
        by_window = usable[:, ends // RATE_HZ - 1 - first_second]
        spans_gap = np.zeros(len(ends), bool)
        for start_s, stop_s in gaps:
            # A gap counts from the moment at which it is known to be too long to bridge.
            known_s = start_s + LONGEST_BRIDGE_S + 1 / LOWEST_RATE_HZ
            spans_gap |= (ends / RATE_HZ > known_s) & (ends / RATE_HZ - self.window_s < stop_s)
        return WindowChecks(by_window, by_window.sum(axis=0) >= self.fewest_usable, spans_gap)
