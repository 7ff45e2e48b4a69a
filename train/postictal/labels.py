"""Where each episode's suppression begins and ends, and the papers' two rules for labelling a window."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.signal.preprocessing import RATE_HZ

LABEL_RULES = ("half", "contains")
SEMI_SYNTHETIC = "semi-synthetic"
"""The prefix of a built episode's source, so that cards and figures by source show it."""

_SUPPRESSED = ("suppression", "attenuation")


@dataclass(frozen=True)
class Suppression:
    """One labelled episode, in samples: PGES from `start`, then slow activity from `slow_onset` to `stop`."""

    start: int
    slow_onset: int
    stop: int

    @property
    def returns(self) -> bool:
        """False where the recording ends, or a seizure begins, before slow activity returns."""
        return self.stop > self.slow_onset

    def slow_share(self, ends: NDArray[np.int64], samples: int | NDArray[np.int64]) -> NDArray[np.float64]:
        return np.clip((ends - self.slow_onset) / samples, 0.0, 1.0)


def suppressions(entry: Entry, *, after_onset_s: float) -> list[Suppression]:
    """Each is taken to be followed by slow activity, for `after_onset_s` or until the next event."""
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
        found.append(Suppression(start, min(onset, stop), stop))
    return found


def is_slow(slow_share: NDArray[np.float64], rule: str) -> NDArray[np.bool_]:
    """Zhu's `half`: more than half is slow activity. Vance's `contains`: any of it is."""
    return slow_share > (0.5 if rule == "half" else 0.0)


def kind_of_data(entries: Iterable[Entry]) -> str:
    built = {entry.source.startswith(SEMI_SYNTHETIC) for entry in entries}
    return "mixed" if len(built) > 1 else SEMI_SYNTHETIC if True in built else "real"
