"""Finds lost samples from a stream's time stamps. It does no I/O and reads no clock.

Many programs stamp samples when they send them, so a late stamp proves nothing: the next ones may catch up.
The "lag" is a sample's stamp less the time that its number implies. A loss is a step up in the lag that
is larger than the stream's jitter, and that lasts. Samples after a step are held until that is clear.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.stream import Samples

_HOLD_S = 0.5
_HELD_BLOCKS = 5
_LONGEST_HOLD_S = 1.2  # for a program that sends large chunks; under the 2 s of `signal_lost`
_JITTER_BLOCKS = 50
_JITTER_QUANTILE = 0.8
_CLOCK_SET_S = 30.0  # If stamps gain this much on the host's clock at once, the sender's clock was set.


class StampedLosses:
    """Turns stamped samples into `Samples`, whose `lost_before` comes from the stamps."""

    def __init__(self, rate_hz: float, channels: int) -> None:
        self._period_s = 1 / rate_hz
        self._last_stamp_s: float | None = None
        self._last_arrival_s = 0.0
        self._jitters_s: deque[float] = deque(maxlen=_JITTER_BLOCKS)
        self._tolerance_s = 0.0
        # The samples that are held, each with its step in the lag and the time at which it came.
        self._uv = np.zeros((channels, 0))
        self._steps_s = self._arrivals_s = np.zeros(0)

    def feed(self, uv: NDArray[np.float64], stamps_s: NDArray[np.float64], now_s: float) -> list[Samples]:
        """Return the samples that can be passed on now. Call it after every poll, even an empty one."""
        if len(stamps_s):
            self._add(uv, stamps_s, now_s)
        ready = len(self._steps_s)
        starts = {0: 0}  # of each block, with the samples lost before it
        for index in map(int, np.flatnonzero(self._steps_s > self._tolerance_s)):
            lasting_s = float(np.cumsum(self._steps_s[index:]).min())
            if lasting_s <= self._tolerance_s:
                continue
            enough_came = len(np.unique(self._arrivals_s[index:])) >= _HELD_BLOCKS
            if now_s - self._arrivals_s[index] < (_HOLD_S if enough_came else _LONGEST_HOLD_S):
                ready = index
                break
            starts[index] = round(lasting_s / self._period_s)
        ends = [*list(starts)[1:], ready]
        blocks = [
            Samples(self._uv[:, start:end], lost)
            for (start, lost), end in zip(starts.items(), ends, strict=True)
            if end > start
        ]
        self._uv, self._steps_s = self._uv[:, ready:], self._steps_s[ready:]
        self._arrivals_s = self._arrivals_s[ready:]
        return blocks

    def _add(self, uv: NDArray[np.float64], stamps_s: NDArray[np.float64], now_s: float) -> None:
        stamps_s = np.where(np.isfinite(stamps_s), stamps_s, np.nan)
        before_s = stamps_s[0] - self._period_s if self._last_stamp_s is None else self._last_stamp_s
        steps_s = np.nan_to_num(np.diff(stamps_s, prepend=before_s) - self._period_s)
        silence_s = now_s - self._last_arrival_s
        steps_s[np.abs(steps_s) > silence_s + _CLOCK_SET_S] = 0.0
        self._last_stamp_s, self._last_arrival_s = float(stamps_s[-1]), now_s

        # A loss only raises the lag, so any fall is jitter. A step at every sample is a wrong rate.
        lag_s = np.cumsum(np.append(0.0, steps_s))
        fall_s = (np.maximum.accumulate(lag_s) - lag_s).max()
        self._jitters_s.append(max(float(fall_s), float(np.median(steps_s))))
        jitter_s = float(np.quantile(self._jitters_s, _JITTER_QUANTILE))
        self._tolerance_s = 0.5 * self._period_s + 2 * jitter_s

        self._uv = np.concatenate([self._uv, uv], axis=1)
        self._steps_s = np.append(self._steps_s, steps_s)
        self._arrivals_s = np.append(self._arrivals_s, np.full(len(steps_s), now_s))
