"""Plot axes, with their limits and ticks, and the formatting of times."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

_MOST_TICKS = 6
_TIME_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200, 86400)


@dataclass(frozen=True)
class Axis:
    label: str = ""
    limits: tuple[float, float] | None = None
    """Taken from the data unless given."""
    time: bool = False
    """Values are seconds, shown as `h:mm:ss`, with ticks at round minutes and hours."""
    format: Callable[[float], str] | None = None
    """Formats a tick's label."""
    origin: float = 0.0
    """Ticks fall at round distances from this value."""
    marks: tuple[tuple[float, str], ...] | None = None
    """The ticks and their labels, for an axis that is labelled on another scale than its own."""

    def fitted(self, values: Iterable[ArrayLike], *, margin: float = 0.0) -> "Axis":
        """This axis with limits, wide enough for `values` unless it has its own."""
        if self.limits is not None:
            low, high = self.limits
        else:
            flat = np.concatenate([np.empty(0), *(np.asarray(each, float).ravel() for each in values)])
            flat = flat[np.isfinite(flat)]
            low, high = (float(flat.min()), float(flat.max())) if flat.size else (0.0, 1.0)
            low, high = low - margin * (high - low), high + margin * (high - low)
        return replace(self, limits=(low, high) if high > low else (low - 0.5, low + 0.5))

    def fraction(self, values: ArrayLike) -> NDArray[np.float64]:
        """Where values fall: 0 at the lower limit, 1 at the upper."""
        low, high = self.limits or (0.0, 1.0)
        return (np.asarray(values, np.float64) - low) / (high - low)

    def ticks(self) -> list[tuple[float, str]]:
        if self.marks is not None:
            return list(self.marks)
        low, high = self.limits or (0.0, 1.0)
        least = (high - low) / _MOST_TICKS
        decade = 10.0 ** math.floor(math.log10(least))
        steps = [*(_TIME_STEPS_S if self.time else ()), *(decade * factor for factor in (1, 2, 5, 10))]
        step = next(step for step in steps if step >= least)
        counts = range(
            math.ceil((low - self.origin) / step - 1e-9), math.floor((high - self.origin) / step + 1e-9) + 1
        )
        write = self.format or (elapsed if self.time else "{:,.10g}".format)
        return [(value, write(value)) for value in (self.origin + count * step for count in counts)]


def elapsed(seconds: float) -> str:
    """3725 gives `1:02:05`."""
    minutes, second = divmod(round(abs(seconds)), 60)
    return f"{'−' if seconds <= -0.5 else ''}{minutes // 60}:{minutes % 60:02}:{second:02}"


def duration(seconds: float) -> str:
    """3725 gives `1 h 02 min`."""
    minutes, second = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return f"{minutes} min {second:02} s" if minutes else f"{second} s"
