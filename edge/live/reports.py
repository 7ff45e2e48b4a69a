"""Technical events from outside the detector: raised on any thread, collected by the loop."""

import threading
from dataclasses import replace
from typing import Any

from edge.events import Event, Priority, State


class Reports:
    """The `Report` that outputs, recorders and the loop itself call. Each start gets exactly one end."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[tuple[str, str], Event] = {}
        self._pending: list[Event] = []
        self._t = 0.0

    def __call__(
        self,
        event: str,
        detail: str,
        *,
        active: bool = True,
        priority: Priority = Priority.MEDIUM,
        **extra: Any,
    ) -> None:
        with self._lock:
            new = Event(event, State.START, priority, self._t, self._t, detail, extra)
            start = self._open.get(new.condition)
            if not active:
                if start is not None:
                    del self._open[new.condition]
                    self._pending.append(
                        replace(new, state=State.END, priority=Priority.LOW, onset=start.onset)
                    )
            elif start is None or priority.rank > start.priority.rank:
                if start is not None:
                    new = replace(new, onset=start.onset, extra={**extra, "escalated": True})
                self._open[new.condition] = new
                self._pending.append(new)

    def take(self, t: float) -> list[Event]:
        """What was reported since the last call, decided at second `t`."""
        with self._lock:
            pending, self._pending, self._t = self._pending, [], t
        return [replace(event, t=t) for event in pending]

    def finish(self, t: float) -> list[Event]:
        """What is pending, and an unresolved end for all that is open."""
        with self._lock:
            self._pending += [_unresolved_end(start, t) for start in self._open.values()]
            self._open.clear()
        return self.take(t)


def _unresolved_end(start: Event, t: float) -> Event:
    extra = {key: value for key, value in start.extra.items() if key != "escalated"} | {"unresolved": True}
    detail = "Monitoring stopped while this was still going on."
    return Event(start.event, State.END, Priority.LOW, t, start.onset, detail, extra)
