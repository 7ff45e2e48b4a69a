"""Timing in CPU seconds, which other work on the machine disturbs far less than wall-clock time."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class SpeedComparison:
    """Our time and a baseline's for the same work."""

    work: str
    baseline: str
    ours_s: float
    baseline_s: float
    target_ratio: float
    """The target is met if the baseline's time divided by ours is at least this."""
    details: Mapping[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        ratio = self.baseline_s / self.ours_s
        rounded = {"ours_s": round(self.ours_s, 6), "baseline_s": round(self.baseline_s, 6)}
        return asdict(self) | rounded | {"ratio": round(ratio, 2), "met": ratio >= self.target_ratio}


def cpu_s(work: Callable[[], object]) -> float:
    began_s = time.process_time()
    work()
    return time.process_time() - began_s


def medians_s(
    ours: Callable[[int], float], baseline: Callable[[int], float], *, rounds: int
) -> tuple[float, float]:
    """The median time of each function, which takes a round's number and returns that round's time.

    The two alternate, so that throttling and other load affect both equally.
    """
    times_s = [(ours(number), baseline(number)) for number in range(rounds)]
    return statistics.median(t for t, _ in times_s), statistics.median(t for _, t in times_s)
