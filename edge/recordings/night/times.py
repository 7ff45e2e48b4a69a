"""Converts times within a night to the time of day, correcting for a wall clock that was wrong or jumped."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge.recordings.night.log import ClockReading

JUMP_S = 2.0
"""The wall clock has jumped if it moves by this much against the monotonic clock."""
_FIRST_TURN_S = 2.0
_FASTEST_BOARD = 1.1
"""Signal that came faster than this, against the clock, was replayed or emulated."""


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
        t = np.array([each.t for each in self.readings])
        self._elapsed_s = np.array([each.elapsed_s for each in self.readings])
        # After a slow start the first turn brings a backlog: signal from before the clock's zero.
        first_turn = (self._elapsed_s >= 0) & (self._elapsed_s < _FIRST_TURN_S)
        backlog_s = float((t - self._elapsed_s)[first_turn].max(initial=0.0))
        last_s = self._elapsed_s[-1]
        live = t.max() <= _FASTEST_BOARD * last_s + min(backlog_s, last_s) + JUMP_S
        if live:
            t = np.where(self._elapsed_s <= 0, self._elapsed_s + backlog_s, t)
        self._t = np.maximum.accumulate(t)
        # Replayed signal would crowd into a few seconds of the day, so it is timed by its own samples.
        self._signal_elapsed_s = self._elapsed_s if live else self._t
        self.run_start_s = min(float(self._t[0]), 0.0)
        """The signal time at which the monitor began to wait for the first sample."""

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
        return self.after(float(self.elapsed_at(t)))

    def elapsed_at(self, t: ArrayLike) -> NDArray[np.float64]:
        """Signal time as seconds on the monotonic clock."""
        return _interpolated(t, self._t, self._signal_elapsed_s)

    def signal_time(self, elapsed_s: ArrayLike) -> NDArray[np.float64]:
        """The inverse of `elapsed_at`."""
        return _interpolated(elapsed_s, self._signal_elapsed_s, self._t)

    @property
    def jumps(self) -> list[tuple[float, float]]:
        """Each jump of the wall clock: the elapsed seconds at which it came, and its size in seconds."""
        steps = ((b.elapsed_s, b.origin_s - a.origin_s) for a, b in pairwise(self.readings))
        return [(elapsed_s, step_s) for elapsed_s, step_s in steps if abs(step_s) >= JUMP_S]


def _interpolated(x: ArrayLike, xs: NDArray[np.float64], ys: NDArray[np.float64]) -> NDArray[np.float64]:
    """Beyond the first and the last reading, both clocks are taken to run alike."""
    values = np.asarray(x, np.float64)
    within = np.clip(values, xs[0], xs[-1])
    return np.asarray(np.interp(within, xs, ys) + values - within)
