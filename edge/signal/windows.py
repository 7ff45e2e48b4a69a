"""The one rule for which signal makes a window, and whether it can be scored, live and in training.

A window is the latest signal that has not been cut out. So a gap costs its own length, and the network never
sees the silence in it.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from edge.signal.preprocessing import HOP_SAMPLES, RATE_HZ

FRAME_SAMPLES = HOP_SAMPLES
FRAMES_A_SECOND = RATE_HZ // FRAME_SAMPLES
MOST_CUT_S = 10
"""The most that can be cut out of one window. With more, its older part is too stale to score."""


class Frame(IntEnum):
    """What becomes of 0.1 s of signal."""

    KEPT = 0
    MISSING = 1
    """Most of its samples have no value on any channel."""
    FAULTY = 2
    """No pair was good in its second. It is kept until that is known, at the second's end."""


def kept_samples(frames: NDArray[np.int8]) -> NDArray[np.bool_]:
    """Which samples are kept, as known at the end of `frames`. They begin on a whole second."""
    kept: NDArray[np.bool_] = frames == Frame.KEPT
    unjudged = len(frames) // FRAMES_A_SECOND * FRAMES_A_SECOND
    kept[unjudged:] = frames[unjudged:] != Frame.MISSING
    return kept.repeat(FRAME_SAMPLES)


@dataclass(frozen=True, eq=False)
class WindowChecks:
    """One column or value for each window."""

    usable: NDArray[np.bool_]
    """Shape (pairs, windows): the pairs that go into the window's score."""
    enough_pairs: NDArray[np.bool_]
    ends_in_gap: NDArray[np.bool_]
    too_much_cut: NDArray[np.bool_]
    whole: NDArray[np.bool_]
    """False until a window's worth of signal has been kept."""
    unbroken_samples: NDArray[np.int64]
    """Since the last cut."""

    @property
    def scorable(self) -> NDArray[np.bool_]:
        return self.enough_pairs & self.whole & ~(self.ends_in_gap | self.too_much_cut)


@dataclass(frozen=True)
class WindowRule:
    """A window is scored if its last frame arrived, and enough pairs were usable in its last whole second."""

    window_s: float
    fewest_usable: int

    @property
    def _frames(self) -> int:
        return math.ceil(round(self.window_s * RATE_HZ) / FRAME_SAMPLES)

    def first_second(self, end: int) -> int:
        """The earliest second that the window which ends at this sample can reach."""
        return max(0, (end - self._frames * FRAME_SAMPLES) // RATE_HZ - MOST_CUT_S)

    def check(
        self,
        ends: NDArray[np.int64],
        usable: NDArray[np.bool_],
        frames: NDArray[np.int8],
        *,
        first_second: int = 0,
    ) -> WindowChecks:
        """For windows that end at these samples. `usable` and `frames` both begin at `first_second`."""
        seconds = ends // RATE_HZ - first_second
        judged, stop = seconds * FRAMES_A_SECOND, ends // FRAME_SAMPLES - first_second * FRAMES_A_SECOND
        start = np.maximum(0, stop - self._frames - MOST_CUT_S * FRAMES_A_SECOND)
        # Up to the last whole second every cut is known. After it, only the missing frames are.
        cut, missing = frames != Frame.KEPT, frames == Frame.MISSING
        cuts, misses = (np.append(0, each.cumsum()) for each in (cut, missing))
        cut_frames = cuts[judged] - cuts[start] + misses[stop] - misses[judged]
        positions = np.arange(1, len(frames) + 1)
        cut_at, missed_at = (np.maximum.accumulate(np.append(0, positions * each)) for each in (cut, missing))
        by_window = usable[:, seconds - 1]
        return WindowChecks(
            usable=by_window,
            enough_pairs=by_window.sum(axis=0) >= self.fewest_usable,
            ends_in_gap=missing[stop - 1],
            too_much_cut=cut_frames > MOST_CUT_S * FRAMES_A_SECOND,
            whole=stop - start - cut_frames >= self._frames,
            unbroken_samples=(stop - np.maximum(cut_at[judged], missed_at[stop])) * FRAME_SAMPLES,
        )
