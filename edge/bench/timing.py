"""Times are CPU seconds, which other work on the machine disturbs far less than it does the clock."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Race:
    work: str
    baseline: str
    ours_s: float
    baseline_s: float
    target_ratio: float
    """The least that the baseline's time over ours should be."""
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
    """Each gives the time of one round. They take turns, so that heat and load fall on both alike."""
    times_s = [(ours(number), baseline(number)) for number in range(rounds)]
    return statistics.median(t for t, _ in times_s), statistics.median(t for _, t in times_s)
