"""How much of a recording's run was monitored, and why the monitor was blind for the rest.

The recorder logs each cause as it happens. Where it logged none, as in older nights, the cause is that of the
event that was open at the time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from edge.events import EventKind, find_occurrences
from edge.recordings.night import SLOTS_A_SECOND, NightRecording, blind_spans, slot_of
from edge.support.spans import without

NOT_RECORDED = "Not recorded, because of the disk. The monitor may have been watching."
DAMAGED = "The recording is damaged. The monitor may have been watching."
WAITING_FOR_BOARD = "Waiting for the board"
WAITING_FOR_WINDOW = "Waiting for a whole window of signal, at the start or after a gap."
BRIEF_GAP = "Brief gaps in the signal."
UNEXPLAINED = "No score was recorded, and no event says why."

_BRIEF_S = 2.5
_REFILL_S = 15.0
"""After a fault, good signal takes up to this long to fill the model's window. It gets the same cause."""
_LONGEST_WINDOW_S = 60.0
_NOTICED_WITHIN_S = 4.0
"""A fault begins up to this long before it is logged."""
_DISK_MARGIN_S = 15.0


@dataclass(frozen=True)
class BlindInterval:
    start_s: float
    end_s: float
    cause: str


class Coverage:
    """Time counts as monitored only if it has a seizure score. The log serves only to explain the rest.

    Times are the recording's seconds, so those before its first sample are negative.
    """

    def __init__(self, night: NightRecording) -> None:
        self._night = night
        self.start_s = slot_of(night.run_start_s) / SLOTS_A_SECOND
        self.end_s = slot_of(night.run_end_s) / SLOTS_A_SECOND
        self.blind_spans = blind_spans(night)
        self.monitored_spans = without([(self.start_s, self.end_s)], self.blind_spans)

    @property
    def blind_s(self) -> float:
        return sum(end_s - start_s for start_s, end_s in self.blind_spans)

    @property
    def monitored_s(self) -> float:
        return sum(end_s - start_s for start_s, end_s in self.monitored_spans)

    @cached_property
    def blind(self) -> tuple[BlindInterval, ...]:
        """`blind_spans`, divided by cause."""
        intervals: list[BlindInterval] = []
        for start_s, end_s, known in self._pieces():
            last = intervals[-1] if intervals and intervals[-1].end_s == start_s else None
            cause = self._describe(start_s, end_s, known, last)
            if last and last.cause == cause:
                intervals[-1] = BlindInterval(last.start_s, end_s, cause)
            else:
                intervals.append(BlindInterval(start_s, end_s, cause))
        return tuple(intervals)

    def _pieces(self) -> Iterator[tuple[float, float, str | None]]:
        """The blind spans, cut at the first sample and wherever the known cause changes."""
        origin = slot_of(self.start_s)
        numbers: dict[str | None, int] = {None: 0}
        number_at = np.zeros(slot_of(self.end_s) - origin, np.int32)
        for each in _known_causes(self._night):
            first, stop = (max(slot_of(t) - origin, 0) for t in (each.start_s, each.end_s))
            number_at[first:stop] = numbers.setdefault(each.cause, len(numbers))
        causes = list(numbers)
        for span in self.blind_spans:
            first, stop = (slot_of(t) - origin for t in span)
            changes = (first + 1 + np.flatnonzero(np.diff(number_at[first:stop]))).tolist()
            for a, b in pairwise(sorted({first, *changes, min(max(-origin, first), stop), stop})):
                yield (a + origin) / SLOTS_A_SECOND, (b + origin) / SLOTS_A_SECOND, causes[number_at[a]]

    def _describe(self, start_s: float, end_s: float, known: str | None, last: BlindInterval | None) -> str:
        """`last` is the interval that ends where this one starts."""
        if start_s < 0 or not self._night.info.labels:
            if known:
                return f"{WAITING_FOR_BOARD}: {known}"
            return WAITING_FOR_WINDOW if -_BRIEF_S < self.start_s < 0 else f"{WAITING_FOR_BOARD}."
        if known:
            return known
        if last and start_s > 0 and end_s - start_s <= _REFILL_S:
            return last.cause
        if start_s > 0 and end_s - start_s < _BRIEF_S:
            return BRIEF_GAP
        return WAITING_FOR_WINDOW if end_s - start_s <= _LONGEST_WINDOW_S else UNEXPLAINED


def _known_causes(night: NightRecording) -> Iterator[BlindInterval]:
    """Where two overlap, the later one is the better."""
    occurrences = find_occurrences((logged.event for logged in night.events), until_s=night.run_end_s)
    for each in occurrences:
        if each.start.event in (EventKind.RECORDING_FAILED, EventKind.RECORDING_SLOW):
            yield BlindInterval(each.onset_s - _DISK_MARGIN_S, each.end_s + _DISK_MARGIN_S, NOT_RECORDED)
    for kind in (EventKind.SIGNAL_INTERMITTENT, EventKind.DETECTOR_FAILED, EventKind.SIGNAL_LOST):
        for each in (each for each in occurrences if each.start.event == kind):
            for start in each.starts:
                since_s = start.onset - _NOTICED_WITHIN_S if start is each.start else start.t
                yield BlindInterval(since_s, each.end_s, str(start.extra.get("cause", start.detail)))
    for span in night.lost_spans:
        yield BlindInterval(*span, DAMAGED)
    causes = night.log.causes
    for logged, end_s in zip(causes, [*(each.t for each in causes[1:]), night.run_end_s], strict=False):
        if logged.cause:
            yield BlindInterval(logged.t - _NOTICED_WITHIN_S, end_s, logged.cause)
