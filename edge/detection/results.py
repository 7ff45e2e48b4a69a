"""What the monitor returns: each block's outcome, a snapshot for display, and a run's totals."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray

from edge.events import Event, EventKind, Priority, State


@dataclass(frozen=True, eq=False)
class Step:
    """The outcome of one block of samples."""

    events: list[Event]
    t: NDArray[np.float64]
    """The end of each window that the block completed, in seconds of signal."""
    scores: Mapping[str, NDArray[np.float64]]
    """Probabilities by name (`seizure`, `slow_activity`), one for each `t`. NaN where a model did not run."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The latest window, for display."""

    t: float
    rate_hz: float
    pairs: tuple[str, ...]
    filtered_uv: NDArray[np.float32]
    """Shape (pairs, samples), ending at `t`. Shorter than a window at the start and after a long gap."""
    usable: NDArray[np.bool_]
    """Which pairs are being scored."""
    electrodes: Mapping[str, str]
    """Each channel in use: `good`, or its fault (`flat`, `railed`, `mains`, `missing`)."""
    influence: NDArray[np.float32] | None
    """Shape (pairs, moments), 0 to 1: how much each equal part of the window raises the seizure score."""


@dataclass(frozen=True)
class Totals:
    """How much has been monitored."""

    samples: int = 0
    lost_samples: int = 0
    hops: int = 0
    """Hops that got a seizure score."""

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.samples + other.samples, self.lost_samples + other.lost_samples, self.hops + other.hops
        )

    def summary(self, start_t: float, t: float) -> Event:
        """The last event of a run that lasted from `start_t` to `t`."""
        detail = f"{self.samples} samples, {self.lost_samples} lost, {self.hops} hops scored."
        return Event(EventKind.SUMMARY, State.END, Priority.LOW, t, start_t, detail, asdict(self))
