"""Events, which are the monitor's only output, the table of their kinds, and the open conditions."""

import threading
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
    """Something that a person did, such as pressing a button, or left undone."""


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
    """Ranks the findings about the wearer, from 1 up; 0 for all else. The worst alarm is shown first."""

    def __new__(
        cls, name: str, topic: Topic, priorities: tuple[Priority, ...], extent: Extent, severity: int = 0
    ) -> Self:
        kind = str.__new__(cls, name)
        kind._value_ = name
        kind.topic, kind.priorities, kind.extent, kind.severity = topic, priorities, extent, severity
        return kind

    SEIZURE = "seizure", Topic.WEARER, (_HIGH,), Extent.SPAN, 1
    PROLONGED_SEIZURE = "prolonged_seizure", Topic.WEARER, (_HIGH,), Extent.SPAN, 3
    SUPPRESSION = "suppression", Topic.WEARER, (_LOW, _MEDIUM), Extent.SPAN, 2
    PROLONGED_SUPPRESSION = "prolonged_suppression", Topic.WEARER, (_MEDIUM, _HIGH), Extent.SPAN, 4
    SLOW_ACTIVITY = "slow_activity", Topic.WEARER, (_LOW,), Extent.MOMENT, 1
    BOARD_SEIZURE = "board_seizure", Topic.WEARER, (_HIGH,), Extent.SPAN, 1
    BOARD_PROLONGED_SEIZURE = "board_prolonged_seizure", Topic.WEARER, (_HIGH,), Extent.SPAN, 3

    POSTICTAL_UNJUDGED = "postictal_unjudged", Topic.EQUIPMENT, (_LOW, _MEDIUM), Extent.SPAN
    SIGNAL_LOST = "signal_lost", Topic.EQUIPMENT, (_MEDIUM, _HIGH), Extent.SPAN
    SIGNAL_INTERMITTENT = "signal_intermittent", Topic.EQUIPMENT, (_MEDIUM, _HIGH), Extent.SPAN
    SIGNAL_GAP = "signal_gap", Topic.EQUIPMENT, (_LOW,), Extent.SPAN
    SAMPLE_LOSS = "sample_loss", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    BAD_ELECTRODE = "bad_electrode", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    IMPLAUSIBLE_AMPLITUDE = "implausible_amplitude", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    SETTLING = "settling", Topic.EQUIPMENT, (_LOW,), Extent.SPAN
    WRONG_RATE = "wrong_rate", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    FAST_SOURCE = "fast_source", Topic.EQUIPMENT, (_LOW,), Extent.SPAN
    DOUBTFUL_COLUMNS = "doubtful_columns", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    LOW_BATTERY = "low_battery", Topic.EQUIPMENT, (_MEDIUM,), Extent.SPAN
    BOARD_STATUS = "board_status", Topic.EQUIPMENT, (_LOW,), Extent.SPAN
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
    NIGHT_DELETED = "night_deleted", Topic.EQUIPMENT, (_LOW,), Extent.MOMENT
    CONFIG_FAILED = "config_failed", Topic.EQUIPMENT, (_MEDIUM, _HIGH), Extent.SPAN
    MODEL_FAILED = "model_failed", Topic.EQUIPMENT, (_MEDIUM, _HIGH), Extent.SPAN

    MONITORING = "monitoring", Topic.RUN, (_LOW,), Extent.START_ONLY
    WATCHING = "watching", Topic.RUN, (_LOW,), Extent.START_ONLY
    NIGHT_SUMMARY = "night_summary", Topic.RUN, (_LOW,), Extent.START_ONLY
    STOPPED = "stopped", Topic.RUN, (_LOW,), Extent.START_ONLY
    SUMMARY = "summary", Topic.RUN, (_LOW,), Extent.END_ONLY

    MARKED_SEIZURE = "marked_seizure", Topic.CARER, (_LOW,), Extent.MOMENT
    ACKNOWLEDGED = "acknowledged", Topic.CARER, (_LOW,), Extent.START_ONLY
    PAUSED = "paused", Topic.CARER, (_LOW,), Extent.SPAN
    STANDBY = "standby", Topic.CARER, (_LOW,), Extent.SPAN
    ESCALATION = "escalation", Topic.CARER, (_LOW,), Extent.START_ONLY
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
        return _condition(self.event, self.extra)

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


class OpenConditions:
    """Tracks which conditions are open, so that each start has exactly one end and `t` never decreases.

    Detection calls `start` and `end`, with times that it measured in the signal. Code that does not know
    the signal's time calls the object itself, as a `Report`. Events wait here until `take` collects them.
    Any thread may call any method.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._open: dict[tuple[str, str], Event] = {}
        self._untimed: set[tuple[str, str]] = set()  # Opened through `Report`: their duration is unknown.
        self._pending: list[Event] = []
        self.latest_t = 0.0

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
            if not active:
                self._close(event, self.latest_t, detail, extra)
                return
            start = Event(event, State.START, priority, self.latest_t, self.latest_t, detail, extra)
            self._open_or_escalate(start)
            self._untimed.add(start.condition)

    def is_open(self, kind: str, **extra: Any) -> bool:
        return _condition(kind, extra) in self._open

    def announce(self, kind: str, t: float, detail: str, **extra: Any) -> None:
        """Raise a low-priority event that has no end."""
        with self._lock:
            self._emit(Event(kind, State.START, Priority.LOW, t, t, detail, extra))

    def start(self, kind: str, priority: Priority, t: float, onset: float, detail: str, **extra: Any) -> None:
        """Open a condition, or raise the priority of an open one. Otherwise do nothing."""
        with self._lock:
            self._open_or_escalate(Event(kind, State.START, priority, t, onset, detail, extra))

    def end(self, kind: str, t: float, detail: str, *, ended_s: float | None = None, **extra: Any) -> None:
        """Close a condition, if it is open. The end repeats the start's extra keys, and adds `duration_s`.

        `ended_s` is the estimate of when the condition stopped, if that was before `t`.
        """
        with self._lock:
            if start := self._open.get(_condition(kind, extra)):
                duration = _duration(start, t if ended_s is None else ended_s)
                self._close(kind, t, detail, {**_carried_over(start), **duration, **extra})

    def finish(self, t: float) -> list[Event]:
        """End every open condition as unresolved, the newest first, and return all waiting events."""
        with self._lock:
            for start in reversed(list(self._open.values())):
                carried = _carried_over(start)
                timed = start.condition not in self._untimed and "duration_s" not in carried
                extra = {**carried, **(_duration(start, t) if timed else {}), "unresolved": True}
                self._close(start.event, t, "Monitoring stopped while this was still going on.", extra)
            return self.take()

    def take(self, t: float | None = None) -> list[Event]:
        """Return the waiting events. With `t`, they are dated at that second, and so are later onsets."""
        with self._lock:
            events, self._pending = self._pending, []
            if t is None:
                return events
            self.latest_t = t
        return [replace(event, t=t) for event in events]

    def _open_or_escalate(self, start: Event) -> None:
        if earlier := self._open.get(start.condition):
            if earlier.priority.rank >= start.priority.rank:
                return
            start = replace(start, onset=earlier.onset, extra={**start.extra, "escalated": True})
        self._open[start.condition] = self._emit(start)

    def _close(self, kind: str, t: float, detail: str, extra: Mapping[str, Any]) -> None:
        if start := self._open.pop(_condition(kind, extra), None):
            self._untimed.discard(start.condition)
            self._emit(Event(kind, State.END, Priority.LOW, t, start.onset, detail, extra))

    def _emit(self, event: Event) -> Event:
        self.latest_t = max(self.latest_t, event.t)
        event = replace(event, t=self.latest_t, onset=min(event.onset, self.latest_t))
        self._pending.append(event)
        return event


def _condition(kind: str, extra: Mapping[str, Any]) -> tuple[str, str]:
    return kind, str(extra.get("electrode", extra.get("subject", "")))


def _carried_over(start: Event) -> dict[str, Any]:
    """The extra keys of a start that its end repeats."""
    return {key: value for key, value in start.extra.items() if key != "escalated"}


def _duration(start: Event, ended_s: float) -> dict[str, float]:
    return {"duration_s": round(max(0.0, ended_s - start.onset), 1)}
