"""The times of a recorded night at which the monitor could not have found a seizure."""

from collections.abc import Iterator

import numpy as np

from edge.events import EventKind, conditions_in
from edge.recordings.night.recording import NightRecording, runs
from edge.support.spans import Interval

SLOTS_A_SECOND = 10
_LONGEST_HOP_SLOTS = 10
"""A model may score as seldom as once a second. Only a run without scores longer than its hop is blind."""
_ALARM_LAG_SLOTS = 30
"""`signal_lost` begins and ends on whole seconds, so it always covers a few scores."""


def blind_spans(night: NightRecording) -> list[Interval]:
    """From the run's start to its end: time without a seizure score, or with one that was not trusted."""
    t, scores = night.read_scores()
    scored = np.zeros(slot_of(night.run_end_s), bool)
    slots = np.rint(t[np.isfinite(scores["seizure"])] * SLOTS_A_SECOND).astype(np.int64) - 1
    scored[slots[slots < scored.size]] = True
    hop_slots = np.diff(np.flatnonzero(scored)).min(initial=_LONGEST_HOP_SLOTS)
    watched = np.ones(scored.size, bool)
    for first, stop in runs(~scored):
        watched[first:stop] = stop - first <= hop_slots and stop - first < scored.size
    # Signal that may be no EEG is still scored, in case it is, but `signal_lost` is on meanwhile.
    for first, stop in _signal_losses(night):
        if np.count_nonzero(watched[first:stop]) > _ALARM_LAG_SLOTS:
            watched[first:stop] = False
    waited = -slot_of(night.run_start_s)
    watched = np.concatenate([np.zeros(waited, bool), watched])
    return [((a - waited) / SLOTS_A_SECOND, (b - waited) / SLOTS_A_SECOND) for a, b in runs(~watched)]


def missing_spans(night: NightRecording, start_s: float, end_s: float) -> list[Interval]:
    """The times between two others that have no samples, to a tenth of a second."""
    first, stop = slot_of(start_s), slot_of(end_s)
    middles_s = (np.arange(first, stop) + 0.5) / SLOTS_A_SECOND
    missing = ~night.has_sample_at(middles_s)
    return [((first + a) / SLOTS_A_SECOND, (first + b) / SLOTS_A_SECOND) for a, b in runs(missing)]


def slot_of(t: float) -> int:
    return round(t * SLOTS_A_SECOND)


def _signal_losses(night: NightRecording) -> Iterator[tuple[int, int]]:
    """The first slot and the stop of each `signal_lost`."""
    for lost in conditions_in(
        each.event for each in night.events if each.event.event == EventKind.SIGNAL_LOST
    ):
        end_s = lost.end.t if lost.end else night.run_end_s
        yield max(slot_of(lost.starts[0].onset), 0), max(slot_of(end_s), 0)
