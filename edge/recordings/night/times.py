"""The time of day throughout a night, worked out afterwards from the best reading of its clock."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise

import numpy as np

from edge.recordings.night.log import ClockReading

JUMP_S = 2.0


def evening_of(time: datetime) -> date:
    """A night runs from noon to noon."""
    return (time - timedelta(hours=12)).date()


class NightTimes:
    """A Pi has no battery clock: it starts with a stale time, and jumps once it finds a network.

    So each time is counted on the steady clock, from the last reading that was synchronized, or else
    from the last of all.
    """

    def __init__(self, readings: Sequence[ClockReading], started: datetime) -> None:
        self.readings = list(readings) or [ClockReading(0.0, 0.0, started, None)]
        self._best = next((each for each in self.readings[::-1] if each.synchronized), self.readings[-1])
        self._t = np.maximum.accumulate([each.t for each in self.readings])
        self._elapsed_s = np.array([each.elapsed_s for each in self.readings])

    def after(self, elapsed_s: float) -> datetime:
        """Local time at the monitor, so many seconds into the night."""
        nearest = self.readings[int(np.abs(self._elapsed_s - elapsed_s).argmin())]
        # The zone can change in the night, for summer time; but a wrong date may have had a wrong zone.
        trusted = abs(nearest.origin_s - self._best.origin_s) < JUMP_S
        zone = (nearest if trusted else self._best).time.tzinfo
        return datetime.fromtimestamp(self._best.origin_s + elapsed_s, zone)

    def at(self, t: float) -> datetime:
        """Local time at a second of signal. A board's own clock can be 2% off, ten minutes in a night."""
        within = float(np.clip(t, self._t[0], self._t[-1]))
        return self.after(float(np.interp(within, self._t, self._elapsed_s)) + t - within)

    @property
    def jumps(self) -> list[tuple[float, float]]:
        """When the clock jumped, in elapsed seconds, and by how many."""
        steps = ((b.elapsed_s, b.origin_s - a.origin_s) for a, b in pairwise(self.readings))
        return [(elapsed_s, step_s) for elapsed_s, step_s in steps if abs(step_s) >= JUMP_S]
