"""The open conditions. All events pass through here, so each start has one end and time never runs back."""

from typing import Any

from edge.events import Event, Priority, State


class Ledger:
    def __init__(self) -> None:
        self._open: dict[tuple[str, str], Event] = {}
        self._events: list[Event] = []
        self.latest_t = 0.0

    def opened(self, name: str, electrode: str = "") -> Event | None:
        return self._open.get((name, electrode))

    def announce(self, name: str, t: float, detail: str, **extra: Any) -> None:
        """News that has no end."""
        self._emit(name, State.START, Priority.LOW, t, t, detail, extra)

    def start(self, name: str, priority: Priority, t: float, onset: float, detail: str, **extra: Any) -> None:
        """Open a condition, or raise the priority of an open one. Otherwise do nothing."""
        if earlier := self.opened(name, extra.get("electrode", "")):
            if earlier.priority.rank >= priority.rank:
                return
            onset, extra = earlier.onset, {**extra, "escalated": True}
        event = self._emit(name, State.START, priority, t, onset, detail, extra)
        self._open[event.condition] = event

    def end(self, name: str, t: float, detail: str, *, ended_s: float | None = None, **extra: Any) -> None:
        """Close a condition, if it is open. `ended_s` is when it really stopped, if before `t`."""
        if start := self._open.pop((name, extra.get("electrode", "")), None):
            duration_s = round(max(0.0, (t if ended_s is None else ended_s) - start.onset), 1)
            extra = {**start.extra, "duration_s": duration_s, **extra}
            extra.pop("escalated", None)
            self._emit(name, State.END, Priority.LOW, t, start.onset, detail, extra)

    def end_all(self, t: float) -> None:
        for start in reversed(list(self._open.values())):
            detail = "Monitoring stopped while this was still going on."
            self.end(start.event, t, detail, **start.extra, unresolved=True)

    def take(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def _emit(
        self,
        name: str,
        state: State,
        priority: Priority,
        t: float,
        onset: float,
        detail: str,
        extra: dict[str, Any],
    ) -> Event:
        self.latest_t = max(self.latest_t, t)
        event = Event(name, state, priority, self.latest_t, min(onset, self.latest_t), detail, extra)
        self._events.append(event)
        return event
