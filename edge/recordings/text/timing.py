"""The sampling rate and the lost samples, from a column of times or from a board's counter."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_COMMON_RATES_HZ = (100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 1000, 1024, 2000, 2048)
_COUNTER_WRAP = 256
_WINDOW_S = 2.0


@dataclass(frozen=True)
class RowTiming:
    """The sampling rate and the jitter, measured on the first rows of a time column."""

    rate_hz: float
    jitter_s: float


def seconds_per_epoch_unit(typical: float) -> float | None:
    """The unit, in seconds, that makes a number a Unix time from 2001 to 2096. None if there is none."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 <= typical * unit < 4e9), None)


def measure_timing(times_s: NDArray[np.float64]) -> RowTiming | None:
    """Measure the rate and the jitter. None if the times do not advance."""
    steps = np.diff(np.where(np.abs(times_s) < 1e19, times_s, np.nan))
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return None
    usual = float(np.median(steps))
    if usual > 1e-9 and steps.min() > 0.6 * usual:
        regular = steps[steps < 1.6 * usual]
        rate_hz = 1 / float(regular.mean())
        # Round the rate to a whole number if that keeps every row within half a sample of its time.
        whole = abs(round(rate_hz) / rate_hz - 1) * regular.size < 0.5
        rate_hz = float(round(rate_hz)) if whole else float(f"{rate_hz:.7g}")
    else:
        # Arrival times come in bursts, and rounded times repeat, so measure the rate over long spans.
        moves = np.flatnonzero(steps > 0)
        if moves.size < 2:
            return None
        elapsed, lag = np.cumsum(steps)[moves], max(1, min(256, moves.size // 4))
        period_s = float(np.median((elapsed[lag:] - elapsed[:-lag]) / (moves[lag:] - moves[:-lag])))
        if period_s <= 1e-9:
            return None
        nearest = min(_COMMON_RATES_HZ, key=lambda rate: abs(rate * period_s - 1))
        rate_hz = float(nearest) if abs(nearest * period_s - 1) < 0.012 else float(f"{1 / period_s:.4g}")
    return RowTiming(rate_hz, float(np.percentile(np.abs(steps - 1 / rate_hz), 95, method="lower")))


class CounterGaps:
    """Counts the samples that a Cyton's counter skips. With a Daisy, the counter steps by two."""

    def __init__(self) -> None:
        self._last = np.nan
        self._step: int | None = None

    @property
    def wrap_samples(self) -> int:
        """The counter wraps, so it cannot detect a loss of this many samples. 1 if there is no counter."""
        return _COUNTER_WRAP // self._step if self._step else 1

    def lost_before(self, counter: NDArray[np.float64]) -> NDArray[np.int64]:
        counter = np.where((counter >= 0) & (counter < _COUNTER_WRAP), counter, np.nan)
        steps = np.diff(counter, prepend=self._last) % _COUNTER_WRAP
        self._last = counter[-1]
        if self._step is None:
            self._step = next((step for step in (1, 2) if np.mean(steps == step) > 0.6), 0)
        if not self._step:
            return np.zeros(len(counter), dtype=np.int64)
        return np.maximum(np.nan_to_num(steps) // self._step - 1, 0).astype(np.int64)


class TimestampGaps:
    """Finds gaps: places where the timestamps jump ahead of the sample count and stay ahead.

    A late burst that catches up is not a gap, so each jump is judged on the two seconds either side of it.
    """

    def __init__(self, rate_hz: float, *, jitter_s: float) -> None:
        self.gaps: dict[int, int] = {}
        """Samples lost before each row."""
        self.goes_back = False
        self._rate_hz = rate_hz
        self._tolerance = max(0.6, 2 * jitter_s * rate_hz)
        self._window = max(1, round(_WINDOW_S * rate_hz))
        self._delays = np.empty(0)  # by how many samples each row comes later than the one before
        self._first_row = 0
        self._judged = 1
        self._last_s = np.nan

    def feed(self, times_s: NDArray[np.float64], counted: NDArray[np.int64]) -> None:
        """`counted` has, for each row, the lost samples that the board's counter has already shown."""
        times_s = np.where(np.abs(times_s) < 1e12, times_s, np.nan)
        delays = np.nan_to_num(np.diff(times_s, prepend=self._last_s) * self._rate_hz - 1 - counted)
        self._last_s = times_s[-1]
        back = np.flatnonzero(delays + counted < -self._rate_hz - 1)
        self.goes_back |= back.size > 0
        # A forward jump just after a backward one may be the end of one bad timestamp, and not a gap.
        delays[back] = delays[np.minimum(back + 1, len(delays) - 1)] = 0
        self._delays = np.concatenate([self._delays, delays])
        self._judge(len(self._delays) - self._window)

    def finish(self) -> None:
        self._judge(len(self._delays))

    def _judge(self, stop: int) -> None:
        if stop <= self._judged:
            return
        delays, window = self._delays, self._window
        for row in np.flatnonzero(delays[self._judged : stop] > self._tolerance) + self._judged:
            before, after = delays[max(0, row - window) : row], delays[row : row + window]
            behind = np.cumsum(before)
            lost = behind[-1] + np.cumsum(after).min() - behind.min()
            unsure = self._tolerance > 1 and min(len(before), len(after)) < window
            if lost > max(self._tolerance, self._rate_hz + 1 if unsure else 0):
                self.gaps[self._first_row + int(row)] = round(lost)
                delays[row] -= lost
        dropped = max(0, stop - window)
        self._delays, self._judged = delays[dropped:], stop - dropped
        self._first_row += dropped
