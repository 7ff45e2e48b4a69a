"""Events: all that the monitor has to say."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any, Self


class Priority(StrEnum):
    LOW = "low"
    MEDIUM = "medium"
    HIGH = "high"

    @property
    def rank(self) -> int:
        return list(Priority).index(self)


class State(StrEnum):
    START = "start"
    END = "end"


PHYSIOLOGICAL = ("seizure", "prolonged_seizure", "suppression", "prolonged_suppression", "slow_activity")
"""The events that are about the wearer. All others are about the equipment."""


@dataclass(frozen=True)
class Event:
    """The start or end of a condition.

    A condition that grows worse starts again with a higher priority and `"escalated": true`, and still
    ends once. An end carries `"unresolved": true` where watching stopped before the condition did.
    """

    event: str
    state: State
    priority: Priority
    t: float
    """The second of signal, gaps included, at which the decision fell."""
    onset: float
    """The estimate of when the condition began, on the same axis."""
    detail: str
    extra: Mapping[str, Any] = field(default_factory=dict)
    """Further JSON keys, such as `electrode`, `basis` and `duration_s`."""
    id: str = ""
    time: datetime | None = None

    @property
    def condition(self) -> tuple[str, str]:
        """Equal for a start and its end. Tells one electrode's or output's fault from another's."""
        return self.event, str(self.extra.get("electrode", self.extra.get("subject", "")))

    def stamped(self, time: datetime | None) -> Self:
        """Give the event its identity and time of day, which the pure core cannot know."""
        return replace(self, id=self.id or uuid.uuid4().hex, time=time)

    def to_json(self) -> dict[str, Any]:
        time = self.time and self.time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        return {
            "id": self.id,
            "event": self.event,
            "state": self.state.value,
            "priority": self.priority.value,
            "t": round(self.t, 2),
            "onset": round(self.onset, 2),
            "time": time,
            "detail": self.detail,
            **self.extra,
        }

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        rest = dict(value)
        time = rest.pop("time")
        return cls(
            id=rest.pop("id"),
            event=rest.pop("event"),
            state=State(rest.pop("state")),
            priority=Priority(rest.pop("priority")),
            t=rest.pop("t"),
            onset=rest.pop("onset"),
            time=datetime.fromisoformat(time) if time else None,
            detail=rest.pop("detail"),
            extra=rest,
        )
