"""Where each episode's suppression begins and ends, and the papers' two rules for labelling a window."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.signal.preprocessing import RATE_HZ

LABEL_RULES = ("half", "contains")
SEMI_SYNTHETIC = "semi-synthetic"
"""How the source of a built episode begins, so that every card and figure by source says it."""

_SUPPRESSED = ("suppression", "attenuation")


@dataclass(frozen=True)
class Course:
    """One episode, in samples: suppressed from `start`, slow from `onset` to `stop`."""

    start: int
    onset: int
    stop: int

    @property
    def returns(self) -> bool:
        """False where the recording ends, or a seizure begins, before anything has come back."""
        return self.stop > self.onset

    def slow_share(self, ends: NDArray[np.int64], samples: int | NDArray[np.int64]) -> NDArray[np.float64]:
        return np.clip((ends - self.onset) / samples, 0.0, 1.0)


def courses(entry: Entry, *, after_onset_s: float) -> list[Course]:
    """What follows a suppression is slow activity, for `after_onset_s` or until the next event."""
    spans: list[list[int]] = []
    for label in sorted(label for label in entry.labels if label.text in _SUPPRESSED):
        start, end = round(label.onset_s * RATE_HZ), round(label.end_s * RATE_HZ)
        if spans and start <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end])
    seizures = [round(label.onset_s * RATE_HZ) for label in entry.labels if label.text == "sz"]
    barriers = [*seizures, *(start for start, _ in spans)]
    found = []
    for start, onset in spans:
        limits = [onset + round(after_onset_s * RATE_HZ), round(entry.duration_s * RATE_HZ)]
        stop = min(limits + [barrier for barrier in barriers if barrier > start])
        found.append(Course(start, min(onset, stop), stop))
    return found


def is_slow(slow_share: NDArray[np.float64], rule: str) -> NDArray[np.bool_]:
    """Zhu's `half`: more than half is slow activity. Vance's `contains`: any of it is."""
    return slow_share > (0.5 if rule == "half" else 0.0)


def kind_of_data(entries: Iterable[Entry]) -> str:
    built = {entry.source.startswith(SEMI_SYNTHETIC) for entry in entries}
    return "mixed" if len(built) > 1 else SEMI_SYNTHETIC if True in built else "real"
