"""Converts times within a night to the time of day, correcting for a wall clock that was wrong or jumped."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise

import numpy as np

from edge.recordings.night.log import ClockReading

JUMP_S = 2.0
"""The wall clock has jumped if it moves by this much against the monotonic clock."""


def evening_of(time: datetime) -> date:
    """The date on which the night that contains `time` began. Nights run from noon to noon."""
    return (time - timedelta(hours=12)).date()


class NightTimes:
    """A Raspberry Pi has no battery clock, so its time is wrong at boot and jumps once it has a network.

    Every time is therefore measured on the monotonic clock from one reference reading of the wall clock:
    the last synchronized one, or the last one if none was synchronized.
    """

    def __init__(self, readings: Sequence[ClockReading], started: datetime) -> None:
        self.readings = list(readings) or [ClockReading(0.0, 0.0, started, None)]
        self._best = next((each for each in self.readings[::-1] if each.synchronized), self.readings[-1])
        self._t = np.maximum.accumulate([each.t for each in self.readings])
        self._elapsed_s = np.array([each.elapsed_s for each in self.readings])

    def after(self, elapsed_s: float) -> datetime:
        """The monitor's local time, `elapsed_s` monotonic seconds after the night began."""
        nearest = self.readings[int(np.abs(self._elapsed_s - elapsed_s).argmin())]
        # Summer time can change the UTC offset during a night, so use the nearest reading's offset, unless
        # that reading had the wrong time.
        trusted = abs(nearest.origin_s - self._best.origin_s) < JUMP_S
        zone = (nearest if trusted else self._best).time.tzinfo
        return datetime.fromtimestamp(self._best.origin_s + elapsed_s, zone)

    def at(self, t: float) -> datetime:
        """The local time at signal time `t`. This allows for a board's sample clock, which can be 2% off."""
        within = float(np.clip(t, self._t[0], self._t[-1]))
        return self.after(float(np.interp(within, self._t, self._elapsed_s)) + t - within)

    @property
    def jumps(self) -> list[tuple[float, float]]:
        """Each jump of the wall clock: the elapsed seconds at which it came, and its size in seconds."""
        steps = ((b.elapsed_s, b.origin_s - a.origin_s) for a, b in pairwise(self.readings))
        return [(elapsed_s, step_s) for elapsed_s, step_s in steps if abs(step_s) >= JUMP_S]
