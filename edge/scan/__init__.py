"""Detection over one recording, as fast as it can be read. `archive` scans many, and `report` draws one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from edge.detection import Monitor, Settings
from edge.events import Event
from edge.model import Model, load_models
from edge.recordings import Recording
from edge.signal.path import LONGEST_BLOCK_S


@dataclass(frozen=True, eq=False)
class Scan:
    """The events and scores of one recording."""

    events: list[Event]
    """In order, with the summary last."""
    t: NDArray[np.float64]
    """The second of signal at which each score was made."""
    scores: Mapping[str, NDArray[np.float64]]
    duration_s: float


def scan_recording(
    recording: Recording, models: Sequence[Model] | None = None, settings: Settings | None = None
) -> Scan:
    """The scores and events that the live monitor would give for the same samples."""
    monitor = Monitor(recording.info, models or load_models(), settings)
    steps = [monitor.feed(block) for block in recording.blocks(LONGEST_BLOCK_S)]
    events = [*(event for step in steps for event in step.events), *monitor.finish(), monitor.summary()]
    start = recording.start_time
    names = steps[0].scores if steps else ("seizure", "slow_activity")
    return Scan(
        events=[event.stamped(start and start + timedelta(seconds=event.t)) for event in events],
        t=np.concatenate([[], *(step.t for step in steps)]),
        scores={name: np.concatenate([[], *(step.scores[name] for step in steps)]) for name in names},
        duration_s=monitor.t,
    )
