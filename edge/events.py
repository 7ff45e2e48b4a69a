"""Events, which are the monitor's only output, and the table of their kinds."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from enum import Enum, StrEnum, auto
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


class Topic(Enum):
    """What a kind of event is about."""

    WEARER = auto()
    """A finding in the EEG."""
    EQUIPMENT = auto()
    """Something that stops or degrades monitoring, or the delivery of its alarms."""
    RUN = auto()
    """The beginning and the end of monitoring."""
    CARER = auto()
    """Something that a person did, such as pressing a button."""


class Extent(Enum):
    """Which of a start and an end a kind of event has."""

    SPAN = auto()
    """Both, and the condition lasts from one to the other."""
    MOMENT = auto()
    """Both, but only the onset has a meaning, so a timeline shows it as a point."""
    START_ONLY = auto()
    END_ONLY = auto()


_LOW, _MEDIUM, _HIGH = Priority


class EventKind(StrEnum):
    """Every kind of event that the project raises. A member equals the string in `Event.event`.

    A user's own listener may raise other kinds, so look a name up with `kind_of`, which allows for that.
    """

    topic: Topic
    priorities: tuple[Priority, ...]
    """Those that it is raised with, lowest first. An end always has low priority."""
    extent: Extent
    severity: int
    """Ranks the findings about the wearer, from 1 up; 0 for all else. A pause never covers a worse one."""

    def __new__(
        cls, name: str, topic: Topic, priorities: tuple[Priority, ...], extent: Extent, severity: int = 0
    ) -> Self:
        kind = str.__new__(cls, name)
        kind._value_ = name
        kind.topic, kind.priorities, kind.extent, kind.severity = topic, priorities, extent, severity
        return kind

    SEIZURE = "seizure", Topic.WEARER, (_HIGH,), Extent.SPAN, 1
    PROLONGED_SEIZURE = "prolonged_seizure", Topic.WEARER, (_HIGH,), Extent.SPAN, 3
    SUPPRESSION = "suppression", Topic.WEARER, (_MEDIUM,), Extent.SPAN, 2
    PROLONGED_SUPPRESSION = "prolonged_suppression", Topic.WEARER, (_MEDIUM, _HIGH), Extent.SPAN, 4
    SLOW_ACTIVITY = "slow_activity", Topic.WEARER, (_LOW,), Extent.MOMENT, 1

    POSTICTAL_UNJUDGED = "postictal_unjudged", Topic.EQUIPMENT, (_LOW, _MEDIUM), Extent.SPAN
    SIGNAL_LOST = "signal_lost", Topic.EQUIPMENT, (_MEDIUM, _HIGH), Extent.SPAN
    SIGNAL_GAP = "signal_gap", Topic.EQUIPMENT, (_LOW,), Extent.SPAN
    SAMPLE_LOSS = "sample_loss", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    BAD_ELECTRODE = "bad_electrode", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    IMPLAUSIBLE_AMPLITUDE = "implausible_amplitude", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    SETTLING = "settling", Topic.EQUIPMENT, (_LOW,), Extent.SPAN
    WRONG_RATE = "wrong_rate", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    FAST_SOURCE = "fast_source", Topic.EQUIPMENT, (_LOW,), Extent.SPAN
    DOUBTFUL_COLUMNS = "doubtful_columns", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    LOW_BATTERY = "low_battery", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    STREAM_CHANGED = "stream_changed", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    FALLING_BEHIND = "falling_behind", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    DETECTOR_FAILED = "detector_failed", Topic.EQUIPMENT, (_HIGH,), Extent.SPAN
    LISTENER_FAILED = "listener_failed", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    MONITOR_STALLED = "monitor_stalled", Topic.EQUIPMENT, (_HIGH,), Extent.SPAN
    ACCELERATOR_FAILED = "accelerator_failed", Topic.EQUIPMENT, (_LOW,), Extent.SPAN
    OUTPUT_FAILED = "output_failed", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    JOURNAL_FAILED = "journal_failed", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    RECORDING_FAILED = "recording_failed", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    RECORDING_SLOW = "recording_slow", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    CLIP_FAILED = "clip_failed", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN

    MONITORING = "monitoring", Topic.RUN, (_LOW,), Extent.START_ONLY
    SUMMARY = "summary", Topic.RUN, (_LOW,), Extent.END_ONLY

    MARKED_SEIZURE = "marked_seizure", Topic.CARER, (_LOW,), Extent.MOMENT
    ACKNOWLEDGED = "acknowledged", Topic.CARER, (_LOW,), Extent.START_ONLY
    PAUSED = "paused", Topic.CARER, (_LOW,), Extent.SPAN
    TEST_ALERT = "test_alert", Topic.CARER, (_HIGH,), Extent.START_ONLY

    @property
    def has_end(self) -> bool:
        return self.extent is not Extent.START_ONLY


_KINDS = {kind.value: kind for kind in EventKind}

PHYSIOLOGICAL = tuple(kind for kind in EventKind if kind.topic is Topic.WEARER)
"""The kinds that are about the wearer."""


def kind_of(name: str) -> EventKind | None:
    """The table's entry for an event's name, or None if the project does not raise that kind."""
    return _KINDS.get(name)


def title_of(name: str) -> str:
    """An event's name as a heading, such as `Signal lost`."""
    return name.replace("_", " ").capitalize()


@dataclass(frozen=True)
class Event:
    """The start or end of a condition.

    A condition that grows worse starts again with a higher priority and `"escalated": true`, and still
    ends once. An end carries `"unresolved": true` where monitoring stopped before the condition did.
    """

    event: str
    """The kind's name. An `EventKind` is accepted, and stored as a plain string."""
    state: State
    priority: Priority
    t: float
    """The second of signal, gaps included, at which the decision was made."""
    onset: float
    """The estimate of when the condition began, on the same axis."""
    detail: str
    extra: Mapping[str, Any] = field(default_factory=dict)
    """Further JSON keys, such as `electrode`, `basis` and `duration_s`."""
    id: str = ""
    time: datetime | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "event", str(self.event))

    @property
    def topic(self) -> Topic:
        """A kind that is not in the table counts as being about the equipment."""
        kind = kind_of(self.event)
        return kind.topic if kind else Topic.EQUIPMENT

    @property
    def severity(self) -> int:
        kind = kind_of(self.event)
        return kind.severity if kind else 0

    @property
    def is_moment(self) -> bool:
        """Whether it marks a point in time rather than a condition that lasts."""
        kind = kind_of(self.event)
        return kind is not None and kind.extent is not Extent.SPAN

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
