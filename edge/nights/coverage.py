"""How much of a night was monitored, and why the monitor was blind for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.events import EventKind
from edge.nights.episodes import Episode, find_episodes
from edge.recordings.night.recording import NightRecording, runs

NOT_RECORDED = "Not recorded, because of the disk. The monitor may have been watching."
WAITING_FOR_WINDOW = "Waiting for a whole window of signal, at the start or after a gap."
BRIEF_GAP = "Brief gaps in the signal."

_SLOT_S = 0.1
_LONGEST_HOP_SLOTS = 10
"""A model may score as seldom as once a second. Only a run without scores longer than its hop is blind."""
_BRIEF_S = 2.5
_SIGNAL_FAULTS = (EventKind.SIGNAL_LOST, EventKind.SIGNAL_INTERMITTENT)
_DISK_FAULTS = (EventKind.RECORDING_FAILED, EventKind.RECORDING_SLOW)
_CAUSE_MARGIN_S = 3.0
_DISK_CAUSE_MARGIN_S = 15.0


@dataclass(frozen=True)
class BlindInterval:
    start_s: float
    end_s: float
    cause: str


@dataclass(frozen=True)
class Coverage:
    duration_s: float
    """Longer than the recording, if the signal was lost for good before the monitor was stopped."""
    blind: tuple[BlindInterval, ...]

    @property
    def blind_s(self) -> float:
        return sum(each.end_s - each.start_s for each in self.blind)

    @property
    def monitored_s(self) -> float:
        return max(self.duration_s - self.blind_s, 0.0)


def find_coverage(night: NightRecording) -> Coverage:
    """Time counts as monitored only if it has a seizure score. Events serve only to explain the rest."""
    duration_s = max(night.duration_s, night.times.readings[-1].t)
    t, scores = night.scores
    scored = np.zeros(round(duration_s / _SLOT_S), bool)
    slots = np.rint(t[np.isfinite(scores["seizure"])] / _SLOT_S).astype(np.int64) - 1
    scored[slots[slots < scored.size]] = True
    episodes = find_episodes((logged.event for logged in night.events), until_s=duration_s)
    faults = [each for each in episodes if each.start.event in (*_SIGNAL_FAULTS, *_DISK_FAULTS)]
    hop_slots = np.diff(np.flatnonzero(scored)).min(initial=_LONGEST_HOP_SLOTS)
    stretches = [(a * _SLOT_S, b * _SLOT_S) for a, b in runs(~scored) if b - a > hop_slots]
    return Coverage(duration_s, tuple(BlindInterval(*each, _cause(*each, faults)) for each in stretches))


def _cause(start_s: float, end_s: float, faults: Sequence[Episode]) -> str:
    """Explain a blind interval by the signal loss or disk fault that overlaps it most."""

    def overlap_s(episode: Episode) -> float:
        on_disk = episode.start.event in _DISK_FAULTS
        margin_s = _DISK_CAUSE_MARGIN_S if on_disk else _CAUSE_MARGIN_S
        return min(end_s, episode.end_s + margin_s) - max(start_s, episode.onset_s - margin_s)

    likeliest = max(faults, key=overlap_s, default=None)
    if likeliest is None or overlap_s(likeliest) <= 0:
        if start_s and end_s - start_s < _BRIEF_S:
            return BRIEF_GAP
        return WAITING_FOR_WINDOW if end_s - start_s < 60 else "No score was recorded, and no event says why."
    if likeliest.start.event in _DISK_FAULTS:
        return NOT_RECORDED
    return str(likeliest.start.extra.get("cause", likeliest.start.detail))
