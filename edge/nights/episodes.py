"""Pairs each event's start with its end, to give episodes that have a length."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from edge.events import Event, State


@dataclass(frozen=True)
class Episode:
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
        """Whether monitoring stopped while the episode was still going on."""
        return not self.start.is_moment and (self.end is None or bool(self.end.extra.get("unresolved")))


def find_episodes(events: Iterable[Event], *, until_s: float) -> list[Episode]:
    """The episodes, in the order in which they started. One that has no end event lasts until `until_s`."""
    episodes: list[Episode] = []
    open_indices: dict[tuple[str, str], int] = {}
    for event in events:
        index = open_indices.get(event.condition)
        if event.is_moment:
            if event.state is State.START:
                episodes.append(Episode((event,), None, event.t))
        elif index is None:
            if event.state is State.START:
                open_indices[event.condition] = len(episodes)
                episodes.append(Episode((event,), None, max(until_s, event.t)))
        elif event.state is State.START:
            episodes[index] = replace(episodes[index], starts=(*episodes[index].starts, event))
        else:
            # An end event is raised some time after the episode ended, so prefer its stated duration.
            duration_s = event.extra.get("duration_s")
            end_s = event.t if duration_s is None else episodes[index].onset_s + duration_s
            episodes[index] = replace(episodes[index], end=event, end_s=end_s)
            del open_indices[event.condition]
    return episodes
