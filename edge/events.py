"""Events, which are the monitor's only output, the table of their kinds, and the open conditions."""

import threading
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import UTC, datetime
from enum import Enum, StrEnum, auto
from typing import Any, Literal, Self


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


Tone = Literal["plain", "accent", "good", "warning", "danger", "info", "minor"]
"""A colour of the pages."""


@dataclass(frozen=True)
class _Row:
    """One kind of event. `EventKind` describes the columns."""

    name: str
    topic: Topic
    priorities: tuple[Priority, ...]
    extent: Extent = Extent.SPAN
    _: KW_ONLY
    severity: int = 0
    tone: Tone = "warning"
    lane: str | None = None
    label: str | None = None
    blinds: bool = False


_LOW, _MEDIUM, _HIGH = Priority
_WEARER, _EQUIPMENT, _RUN, _CARER = Topic


class EventKind(StrEnum):
    """Every kind of event that the project raises. A member equals the string in `Event.event`.

    A user's own listener may raise other kinds, so look a name up with `kind_of`, which allows for that.
    """

    topic: Topic
    priorities: tuple[Priority, ...]
    """The priorities of its starts, lowest first. An end always has low priority."""
    extent: Extent
    severity: int
    """Ranks the findings about the wearer, from 1 up; 0 for all else. The worst alarm is shown first."""
    tone: Tone
    """Its colour in plots. Kinds that share a legend have different tones."""
    lane: str | None
    """The name of its lane in a timeline, if it has one."""
    label: str | None
    """The label that it gives a recording, once a person has confirmed it."""
    blinds: bool
    """A fault that keeps the monitor from judging the EEG. See `Event.during_or_after_seizure`."""

    def __new__(cls, row: _Row) -> Self:
        kind = str.__new__(cls, row.name)
        kind._value_ = row.name
        vars(kind).update({column: value for column, value in vars(row).items() if column != "name"})
        return kind

    SEIZURE = _Row("seizure", _WEARER, (_HIGH,), severity=1, tone="danger", lane="seizure", label="sz")
    PROLONGED_SEIZURE = _Row("prolonged_seizure", _WEARER, (_HIGH,), severity=3)
    SUPPRESSION = _Row(
        "suppression",
        _WEARER,
        (_LOW, _MEDIUM),
        severity=2,
        tone="accent",
        lane="suppressed",
        label="suppression",
    )
    PROLONGED_SUPPRESSION = _Row("prolonged_suppression", _WEARER, (_MEDIUM, _HIGH), severity=4)
    SLOW_ACTIVITY = _Row(
        "slow_activity", _WEARER, (_LOW,), Extent.MOMENT, severity=1, tone="good", lane="slow"
    )
    BOARD_SEIZURE = _Row("board_seizure", _WEARER, (_HIGH,), severity=1, label="sz")
    BOARD_PROLONGED_SEIZURE = _Row("board_prolonged_seizure", _WEARER, (_HIGH,), severity=3)

    POSTICTAL_UNJUDGED = _Row("postictal_unjudged", _EQUIPMENT, (_LOW, _MEDIUM), blinds=True)
    SIGNAL_LOST = _Row(
        "signal_lost", _EQUIPMENT, (_MEDIUM, _HIGH), tone="plain", lane="no signal", blinds=True
    )
    SIGNAL_INTERMITTENT = _Row("signal_intermittent", _EQUIPMENT, (_MEDIUM, _HIGH), blinds=True)
    SIGNAL_GAP = _Row("signal_gap", _EQUIPMENT, (_LOW,))
    SAMPLE_LOSS = _Row("sample_loss", _EQUIPMENT, (_MEDIUM,))
    BAD_ELECTRODE = _Row("bad_electrode", _EQUIPMENT, (_MEDIUM,), lane="electrode")
    IMPLAUSIBLE_AMPLITUDE = _Row("implausible_amplitude", _EQUIPMENT, (_MEDIUM,), blinds=True)
    SETTLING = _Row("settling", _EQUIPMENT, (_LOW,), tone="minor", lane="settling")
    WRONG_RATE = _Row("wrong_rate", _EQUIPMENT, (_MEDIUM,))
    FAST_SOURCE = _Row("fast_source", _EQUIPMENT, (_LOW,))
    DOUBTFUL_COLUMNS = _Row("doubtful_columns", _EQUIPMENT, (_MEDIUM,))
    LOW_BATTERY = _Row("low_battery", _EQUIPMENT, (_MEDIUM,))
    BOARD_STATUS = _Row("board_status", _EQUIPMENT, (_LOW,))
    STREAM_CHANGED = _Row("stream_changed", _EQUIPMENT, (_MEDIUM,), blinds=True)
    FALLING_BEHIND = _Row("falling_behind", _EQUIPMENT, (_MEDIUM,), blinds=True)
    DETECTOR_FAILED = _Row("detector_failed", _EQUIPMENT, (_HIGH,), blinds=True)
    LISTENER_FAILED = _Row("listener_failed", _EQUIPMENT, (_MEDIUM,))
    MONITOR_STALLED = _Row("monitor_stalled", _EQUIPMENT, (_HIGH,), blinds=True)
    ACCELERATOR_FAILED = _Row("accelerator_failed", _EQUIPMENT, (_LOW,))
    OUTPUT_FAILED = _Row("output_failed", _EQUIPMENT, (_MEDIUM,))
    JOURNAL_FAILED = _Row("journal_failed", _EQUIPMENT, (_MEDIUM,))
    RECORDING_FAILED = _Row("recording_failed", _EQUIPMENT, (_MEDIUM,))
    RECORDING_SLOW = _Row("recording_slow", _EQUIPMENT, (_MEDIUM,))
    CLIP_FAILED = _Row("clip_failed", _EQUIPMENT, (_MEDIUM,))
    NIGHT_DELETED = _Row("night_deleted", _EQUIPMENT, (_LOW,), Extent.MOMENT)
    CONFIG_FAILED = _Row("config_failed", _EQUIPMENT, (_MEDIUM, _HIGH))
    MODEL_FAILED = _Row("model_failed", _EQUIPMENT, (_MEDIUM, _HIGH))

    MONITORING = _Row("monitoring", _RUN, (_LOW,), Extent.START_ONLY)
    WATCHING = _Row("watching", _RUN, (_LOW,), Extent.START_ONLY)
    NIGHT_SUMMARY = _Row("night_summary", _RUN, (_LOW,), Extent.START_ONLY)
    RESTARTED = _Row("restarted", _RUN, (_LOW,), Extent.START_ONLY)
    STOPPED = _Row("stopped", _RUN, (_LOW,), Extent.START_ONLY)
    SUMMARY = _Row("summary", _RUN, (_LOW,), Extent.END_ONLY)

    MARKED_SEIZURE = _Row("marked_seizure", _CARER, (_LOW,), Extent.MOMENT, label="sz")
    ACKNOWLEDGED = _Row("acknowledged", _CARER, (_LOW,), Extent.START_ONLY)
    PAUSED = _Row("paused", _CARER, (_LOW,))
    STANDBY = _Row("standby", _CARER, (_LOW,))
    ESCALATION = _Row("escalation", _CARER, (_LOW,), Extent.START_ONLY)
    TEST_ALERT = _Row("test_alert", _CARER, (_HIGH,), Extent.START_ONLY)

    @property
    def has_end(self) -> bool:
        return self.extent is not Extent.START_ONLY


_KINDS = {kind.value: kind for kind in EventKind}


def kind_of(name: str) -> EventKind | None:
    """The table's entry for an event's name, or None if the project does not raise that kind."""
    return _KINDS.get(name)


def title_of(name: str) -> str:
    """An event's name as a heading, such as `Signal lost`."""
    return name.replace("_", " ").capitalize()


def tone_of(name: str) -> Tone:
    kind = kind_of(name)
    return kind.tone if kind else "warning"


@dataclass(frozen=True)
class Event:
    """The start or end of a condition.

    A condition that grows worse starts again with `"escalated": true`, and still ends once. Worse means a
    higher priority, or that it is now about the wearer.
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

    def during_or_after_seizure(self) -> Self:
        """The event as it is raised at such a time.

        A fault that blinds the monitor may then be suppression, or hide it, so it is about the wearer.
        """
        kind = kind_of(self.event)
        if not (kind and kind.blinds and self.state is State.START) or self.about_wearer:
            return self
        detail = f"{self.detail} This is during or after a seizure."
        detail += "" if "check the wearer" in detail.lower() else " Check the wearer."
        return replace(self, detail=detail, extra={**self.extra, "after_seizure": True})

    @property
    def about_wearer(self) -> bool:
        """True for a finding, and for a fault that blinds the monitor during or after a seizure."""
        return self.topic is Topic.WEARER or bool(self.extra.get("after_seizure"))

    @property
    def about_equipment(self) -> bool:
        return self.topic is Topic.EQUIPMENT and not self.about_wearer

    @property
    def rank(self) -> tuple[int, bool]:
        """Of two starts of one condition, the worse has the higher rank."""
        return self.priority.rank, self.about_wearer

    @property
    def playback(self) -> str | None:
        """`demo`, `replay` or `emulated`, if the signal is not live."""
        return next((key for key in ("demo", "replay", "emulated") if self.extra.get(key)), None)

    @property
    def unresolved(self) -> bool:
        """True for an end that came because monitoring stopped, so the condition may still be going on."""
        return bool(self.extra.get("unresolved"))

    @property
    def title(self) -> str:
        """A heading, such as `Signal lost` or `Bad electrode C3`."""
        return f"{title_of(self.event)} {self.extra.get('electrode', '')}".rstrip()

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


@dataclass(eq=False)
class Condition:
    """A start, its escalations, and its end once that has come."""

    starts: list[Event]
    end: Event | None = None


class ConditionTracker:
    """Pairs starts with ends, in events that come in order. It is not thread-safe."""

    def __init__(self) -> None:
        self.open: dict[tuple[str, str], Condition] = {}
        """The conditions that have no end yet, oldest first, by `Event.condition`."""

    def observe(self, event: Event) -> Condition | None:
        """Returns the condition that the event starts, escalates or ends. None for an end with no start."""
        if event.state is State.END:
            if condition := self.open.pop(event.condition, None):
                condition.end = event
            return condition
        if event.is_moment or event.condition not in self.open:
            self.open[event.condition] = Condition([])
        self.open[event.condition].starts.append(event)
        return self.open[event.condition]

    def lasting(self) -> list[Event]:
        """The latest start of each condition that is going on. Moments are left out."""
        return [each.starts[-1] for each in self.open.values() if not each.starts[-1].is_moment]


def conditions_in(events: Iterable[Event]) -> list[Condition]:
    """Every condition of a log, in the order in which they started."""
    return list(dict.fromkeys(filter(None, map(ConditionTracker().observe, events))))


@dataclass(frozen=True)
class Occurrence:
    """A condition in a finished log, where it has a length."""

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


class OpenConditions:
    """Raises events, so that each start has exactly one end and `t` never decreases.

    Detection calls `start` and `end`, with times that it measured in the signal. Code that does not know
    the signal's time calls the object itself, as a `Report`. Events wait here until `take` collects them.
    Any thread may call any method.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._tracker = ConditionTracker()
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
        return _condition(kind, extra) in self._tracker.open

    def announce(self, kind: str, t: float, detail: str, **extra: Any) -> None:
        """Raise a low-priority event that has no end."""
        with self._lock:
            self._emit(Event(kind, State.START, Priority.LOW, t, t, detail, extra))

    def start(self, kind: str, priority: Priority, t: float, onset: float, detail: str, **extra: Any) -> None:
        """Open a condition, or escalate an open one that has grown worse. Otherwise do nothing."""
        with self._lock:
            self._open_or_escalate(Event(kind, State.START, priority, t, onset, detail, extra))

    def end(self, kind: str, t: float, detail: str, *, ended_s: float | None = None, **extra: Any) -> None:
        """Close a condition, if it is open. The end repeats the start's extra keys, and adds `duration_s`.

        `ended_s` is the estimate of when the condition stopped, if that was before `t`.
        """
        with self._lock:
            if start := self._latest_start(_condition(kind, extra)):
                duration = _duration(start, t if ended_s is None else ended_s)
                self._close(kind, t, detail, {**_carried_over(start), **duration, **extra})

    def finish(self, t: float) -> list[Event]:
        """End every open condition as unresolved, the newest first, and return all waiting events."""
        with self._lock:
            for start in reversed([each.starts[-1] for each in self._tracker.open.values()]):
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

    def _latest_start(self, key: tuple[str, str]) -> Event | None:
        condition = self._tracker.open.get(key)
        return condition.starts[-1] if condition else None

    def _open_or_escalate(self, start: Event) -> None:
        if earlier := self._latest_start(start.condition):
            if earlier.rank >= start.rank:
                return
            start = replace(start, onset=earlier.onset, extra={**start.extra, "escalated": True})
        self._tracker.observe(self._emit(start))

    def _close(self, kind: str, t: float, detail: str, extra: Mapping[str, Any]) -> None:
        if start := self._latest_start(_condition(kind, extra)):
            self._untimed.discard(start.condition)
            self._tracker.observe(
                self._emit(Event(kind, State.END, Priority.LOW, t, start.onset, detail, extra))
            )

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
