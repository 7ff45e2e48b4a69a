"""Pairs each event's start with its end, which gives the event a length."""

from collections.abc import Iterable
from dataclasses import dataclass

from edge.events import Event, conditions_in


@dataclass(frozen=True)
class Occurrence:
    starts: tuple[Event, ...]
    """The first start, then its escalations."""
    end: Event | None
    end_s: float

    @property
    def start(self) -> Event:
        return self.starts[0]

    @property
    def onset_s(self) -> float:
        return self.start.onset

    @property
    def cut_short(self) -> bool:
        """Whether monitoring stopped while the occurrence was still going on."""
        return not self.start.is_moment and (self.end is None or self.end.unresolved)


def find_occurrences(events: Iterable[Event], *, until_s: float) -> list[Occurrence]:
    """In the order in which they started. One that has no end event lasts until `until_s`."""
    occurrences = []
    for condition in conditions_in(events):
        start, end = condition.starts[0], condition.end
        if start.is_moment:
            end, end_s = None, start.t
        elif end is None:
            end_s = max(until_s, start.t)
        else:
            # An end event is raised some time after the occurrence ended, so prefer its stated duration.
            duration_s = end.extra.get("duration_s")
            end_s = end.t if duration_s is None else start.onset + duration_s
        occurrences.append(Occurrence(tuple(condition.starts), end, end_s))
    return occurrences
