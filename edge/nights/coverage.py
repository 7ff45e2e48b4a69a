"""How much of a recording's run was monitored, and why the monitor was blind for the rest.

One `signal_lost` can have several causes in turn, but names only the first. So where samples are missing,
the cause comes from the events, and where samples arrived, the leads are judged again from the recording.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edge.detection.technical import describe_fault
from edge.events import Event, EventKind, Occurrence, find_occurrences
from edge.recordings.night import SLOTS_A_SECOND, NightRecording, blind_spans, missing_spans, slot_of
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import Filters
from edge.signal.quality import Fault
from edge.support.spans import Interval, merged, without
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples

NOT_RECORDED = "Not recorded, because of the disk. The monitor may have been watching."
WAITING_FOR_BOARD = "Waiting for the board"
WAITING_FOR_WINDOW = "Waiting for a whole window of signal, at the start or after a gap."
BRIEF_GAP = "Brief gaps in the signal."
NO_SAMPLES = "No samples arrived."
UNEXPLAINED = "No score was recorded, and no event says why."

_BRIEF_S = 2.5
_REFILL_S = 15.0
"""After a fault, good signal takes up to this long to fill the model's window. It gets the same cause."""
_LONGEST_WINDOW_S = 60.0
_DISK_FAULTS = (EventKind.RECORDING_FAILED, EventKind.RECORDING_SLOW)
_CAUSE_MARGIN_S = 3.0
_DISK_CAUSE_MARGIN_S = 15.0
_LEAD_IN_S = 60
"""Some faults of the leads take most of a minute to find."""
_PIECE_S, _PROBE_S = 900, 20


@dataclass(frozen=True)
class BlindInterval:
    start_s: float
    end_s: float
    cause: str


class Coverage:
    """Time counts as monitored only if it has a seizure score. Events serve only to explain the rest.

    Times are the recording's seconds, so those before its first sample are negative.
    """

    def __init__(self, night: NightRecording) -> None:
        self._night = night
        self.start_s = slot_of(night.run_start_s) / SLOTS_A_SECOND
        self.end_s = slot_of(night.run_end_s) / SLOTS_A_SECOND
        self.blind_spans = blind_spans(night)
        self.monitored_spans = without([(self.start_s, self.end_s)], self.blind_spans)

    @property
    def duration_s(self) -> float:
        """Longer than the recording, if the run began before the signal or went on after it."""
        return self.end_s - self.start_s

    @property
    def blind_s(self) -> float:
        return sum(end_s - start_s for start_s, end_s in self.blind_spans)

    @property
    def monitored_s(self) -> float:
        return sum(end_s - start_s for start_s, end_s in self.monitored_spans)

    @cached_property
    def blind(self) -> tuple[BlindInterval, ...]:
        """`blind_spans`, divided by cause. This reads the signal, so it is slower than all else here."""
        causes = _Causes(self._night, self.blind_spans)
        return tuple(each for span in self.blind_spans for each in causes.divide(*span))


class _Causes:
    def __init__(self, night: NightRecording, blind: Sequence[Interval]) -> None:
        occurrences = find_occurrences((logged.event for logged in night.events), until_s=night.run_end_s)

        def of_kind(*kinds: str) -> list[Occurrence]:
            return [each for each in occurrences if each.start.event in kinds]

        self._losses, self._dropouts = of_kind(EventKind.SIGNAL_LOST), of_kind(EventKind.SIGNAL_INTERMITTENT)
        self._disk_faults, self._defects = of_kind(*_DISK_FAULTS), of_kind(EventKind.DETECTOR_FAILED)
        self._never_came = not night.info.labels
        self._missing = {span: missing_spans(night, *span) for span in blind}
        present = (piece for span, missing in self._missing.items() for piece in without([span], missing))
        self._faults = _lead_faults(night, [piece for piece in present if piece[1] - piece[0] >= _BRIEF_S])

    def divide(self, start_s: float, end_s: float) -> list[BlindInterval]:
        intervals: list[BlindInterval] = []
        for low, high, cause in sorted(self._pieces(start_s, end_s), key=lambda piece: piece[0]):
            if cause is None:
                refilling = intervals and low > 0 and high - low <= _REFILL_S
                cause = intervals[-1].cause if refilling else self._without_fault(low, high)
            if intervals and intervals[-1].cause == cause:
                low = intervals.pop().start_s
            intervals.append(BlindInterval(low, high, cause))
        return intervals

    def _pieces(self, start_s: float, end_s: float) -> Iterator[tuple[float, float, str | None]]:
        """The cause is None where samples came and the leads were good."""
        missing = self._missing[start_s, end_s]
        for low, high in missing:
            yield low, high, self._without_samples(low, high)
        for low, high in without([(start_s, end_s)], missing):
            first = int(low)
            faults = self._faults[first : int(np.ceil(high))]
            changes = first + 1 + np.flatnonzero(np.diff(faults))
            for a, b in pairwise([low, *map(float, changes), high]):
                fault = Fault(faults[int(a) - first])
                yield a, b, describe_fault(fault) if fault else None

    def _without_samples(self, start_s: float, end_s: float) -> str:
        losses = _overlapping(self._losses, start_s, end_s)
        # An event raised before the samples stopped is about something else.
        named = [
            event
            for occurrence in losses
            for event in occurrence.starts
            if (start_s < 0 or start_s - 1 <= event.t) and event.t <= end_s + _CAUSE_MARGIN_S
            if "fault" not in event.extra
        ]
        dropouts = [each.start for each in _overlapping(self._dropouts, start_s, end_s)]
        named = named or [event for event in dropouts if "fault" not in event.extra]
        if -_BRIEF_S < start_s < 0 and end_s < _BRIEF_S and not named:
            return WAITING_FOR_WINDOW
        if start_s < 0 or self._never_came:
            return f"{WAITING_FOR_BOARD}: {_cause_of(named[-1])}" if named else f"{WAITING_FOR_BOARD}."
        if named:
            return _cause_of(named[0])
        if _overlapping(self._disk_faults, start_s, end_s, _DISK_CAUSE_MARGIN_S):
            return NOT_RECORDED
        if end_s - start_s < _BRIEF_S:
            return BRIEF_GAP
        return NO_SAMPLES if losses else UNEXPLAINED

    def _without_fault(self, start_s: float, end_s: float) -> str:
        if defects := _overlapping(self._defects, start_s, end_s):
            return defects[0].start.detail
        # The monitor may have run with other limits than the default ones by which the leads were judged.
        alarms = _overlapping([*self._losses, *self._dropouts], start_s, end_s, 0.0)
        if named := [event for occurrence in alarms for event in occurrence.starts if "fault" in event.extra]:
            return _cause_of(named[-1])
        if start_s > 0 and end_s - start_s < _BRIEF_S:
            return BRIEF_GAP
        return WAITING_FOR_WINDOW if end_s - start_s <= _LONGEST_WINDOW_S else UNEXPLAINED


def _overlapping(
    occurrences: Sequence[Occurrence], start_s: float, end_s: float, margin_s: float = _CAUSE_MARGIN_S
) -> list[Occurrence]:
    return [
        each for each in occurrences if each.onset_s - margin_s < end_s and each.end_s + margin_s > start_s
    ]


def _cause_of(event: Event) -> str:
    return str(event.extra.get("cause", event.detail))


def _lead_faults(night: NightRecording, spans: Sequence[Interval]) -> NDArray[np.int8]:
    """For each second of the night: the commonest `Fault` if most pairs are bad. Only `spans` are judged.

    A board left on a table is blind for half a day, which is too long to judge whole. So a long span is
    probed every 15 minutes, and the time between two probes is skipped if both show the same single fault.
    """
    faults = np.zeros(int(np.ceil(night.duration_s)) + 1, np.int8)
    for start_s, end_s in merged((start_s, end_s + _LEAD_IN_S) for start_s, end_s in spans):
        edges = [*range(int(start_s), int(end_s - _LEAD_IN_S), _PIECE_S), int(np.ceil(end_s - _LEAD_IN_S))]
        probes = [set(_judge(night, first, first + _PROBE_S).tolist()) for first in edges[1:-1]]
        for index, (first, stop) in enumerate(pairwise(edges)):
            found = set().union(*probes[index - 1 : index + 1]) if 0 < index < len(probes) else set()
            lasting = len(found) == 1 and Fault.GOOD not in found
            faults[first:stop] = found.pop() if lasting else _judge(night, first, stop)
    return faults


def _judge(night: NightRecording, first_s: int, stop_s: int) -> NDArray[np.int8]:
    faults, begin_s = [np.zeros(0, np.int8)], max(first_s - _LEAD_IN_S, 0)
    try:
        path = SignalPath(night.info, Wiring(night.info.labels).any_pairs(), Filters())
    except InputError:  # The channels name no electrodes, so only the events can give a cause.
        return np.zeros(stop_s - first_s, np.int8)
    minutes = (night.excerpt(t, min(t + 60, stop_s + 1)) for t in range(begin_s, stop_s + 1, 60))
    judged = 0
    for _ in path.follow(map(Samples, minutes)):
        seconds, judged = (judged, path.faults.count), path.faults.count
        counts = np.stack([(path.faults.read(*seconds) == fault).sum(axis=0) for fault in sorted(Fault)])
        counts[[Fault.GOOD, Fault.MISSING]] = 0
        mostly_bad = path.ordinary.read(*seconds).mean(axis=0) < 0.5
        faults.append(np.where(mostly_bad, counts.argmax(axis=0), 0).astype(np.int8))
    return np.concatenate(faults)[first_s - begin_s : stop_s - begin_s]
