"""What sounds, and when it stops. Pure: the caller gives the time.

The rules:

- A high-priority start latches. It sounds and repeats until acknowledged, even after its condition ends.
- A medium-priority start is a warning. It neither latches nor repeats.
- Acknowledging covers the alarms that exist, never a later start or escalation.
- A pause is timed and acknowledges nothing. It covers equipment alarms, and alarms about the wearer
  that are no worse than one already present when the pause began. When it ends, whatever is still
  unacknowledged is announced again, warnings too.
"""

from dataclasses import dataclass
from typing import Any

from edge.events import PHYSIOLOGICAL, Event, Priority, State

_EQUIPMENT_SEVERITY = 0
_WEARER_SEVERITY = {"suppression": 2, "prolonged_seizure": 3, "prolonged_suppression": 4}


def _severity(event: Event) -> int:
    return _WEARER_SEVERITY.get(event.event, 1) if event.event in PHYSIOLOGICAL else _EQUIPMENT_SEVERITY


@dataclass(frozen=True)
class Alarm:
    event: Event
    """The latest start of the condition."""
    active: bool
    """False once the condition has ended and only the latch remains."""
    acknowledged: bool
    paused: bool

    @property
    def wants_attention(self) -> bool:
        return not (self.acknowledged or self.paused)

    @property
    def sounding(self) -> bool:
        return self.wants_attention and self.event.priority is Priority.HIGH


@dataclass(frozen=True)
class AlarmState:
    alarms: tuple[Alarm, ...] = ()
    """Medium and high priority, the worst first."""
    paused_for_s: float = 0.0
    silent: bool = False
    can_wake: bool = True

    @property
    def sounding(self) -> bool:
        return any(alarm.sounding for alarm in self.alarms)

    @property
    def summary(self) -> str:
        """The first that holds of: silent, alarm, warning, paused, acknowledged, quiet."""
        if self.silent:
            return "silent"
        if self.sounding:
            return "alarm"
        if any(alarm.wants_attention for alarm in self.alarms):
            return "warning"
        if self.paused_for_s > 0:
            return "paused"
        return "acknowledged" if self.alarms else "quiet"

    def to_json(self) -> dict[str, Any]:
        return {
            "summary": self.summary,
            "sounding": self.sounding,
            "paused_for_s": round(self.paused_for_s, 1),
            "silent": self.silent,
            "can_wake": self.can_wake,
            "alarms": [
                alarm.event.to_json()
                | {"active": alarm.active, "acknowledged": alarm.acknowledged, "paused": alarm.paused}
                for alarm in self.alarms
            ],
        }


@dataclass(frozen=True)
class Repeat:
    event: Event
    number: int
    raised_s: float
    ended: bool


@dataclass
class _Condition:
    event: Event
    unanswered: dict[str, float]
    """When each start that nobody has acknowledged was raised, by its id."""
    announced_s: float
    held_back: bool
    """Whether to announce it as soon as no pause covers it."""
    active: bool = True
    repeats: int = 0


class AlarmBoard:
    def __init__(self, *, repeat_s: float) -> None:
        self._repeat_s = repeat_s
        # A latch and a later warning of one condition are kept apart, so that neither hides the other.
        self._conditions: dict[tuple[tuple[str, str], Priority], _Condition] = {}
        self._paused_until_s = float("-inf")
        self._pause_covers = _EQUIPMENT_SEVERITY

    def observe(self, event: Event, now_s: float) -> Priority:
        """Take in an event. Returns its weight: for an end, the highest priority its condition had."""
        if event.state is State.END:
            return max([event.priority, *self._end(event.condition)], key=lambda priority: priority.rank)
        if event.priority is not Priority.LOW:
            key = event.condition, event.priority
            earlier = self._conditions.get(key)
            if event.priority is Priority.HIGH:
                self._conditions.pop((event.condition, Priority.MEDIUM), None)
            unanswered = (earlier.unanswered if earlier else {}) | {event.id: now_s}
            self._conditions[key] = _Condition(event, unanswered, now_s, self.is_paused(event, now_s))
        return event.priority

    def restore(self, event: Event, *, raised_s: float) -> None:
        """Latch an alert of an earlier run. Whether its condition lasts is for this run to find out."""
        self.observe(event, raised_s)
        condition = self._conditions[event.condition, event.priority]
        condition.active, condition.held_back = False, True

    def acknowledge(self, now_s: float) -> dict[str, float]:
        """Returns how many seconds each newly acknowledged start had waited, by its id."""
        waited_s: dict[str, float] = {}
        for key, condition in list(self._conditions.items()):
            waited_s |= {id_: now_s - raised_s for id_, raised_s in condition.unanswered.items()}
            condition.unanswered = {}
            if not condition.active:
                del self._conditions[key]
        return waited_s

    def pause(self, duration_s: float, now_s: float) -> None:
        """Replaces any pause in force. A duration of zero resumes."""
        present = (_severity(condition.event) for condition in self._conditions.values())
        self._pause_covers = max(present, default=_EQUIPMENT_SEVERITY)
        self._paused_until_s = now_s + duration_s
        for condition in self._conditions.values():
            condition.held_back |= duration_s > 0

    def paused_for_s(self, now_s: float) -> float:
        return max(0.0, self._paused_until_s - now_s)

    def is_paused(self, event: Event, now_s: float) -> bool:
        return self.paused_for_s(now_s) > 0 and _severity(event) <= self._pause_covers

    def due_repeats(self, now_s: float) -> list[Repeat]:
        due = []
        for condition in self._conditions.values():
            alarm = self._alarm(condition, now_s)
            overdue = alarm.sounding and now_s - condition.announced_s >= self._repeat_s
            if alarm.wants_attention and (overdue or condition.held_back):
                condition.announced_s, condition.held_back = now_s, False
                condition.repeats += 1
                raised_s = condition.unanswered[alarm.event.id]
                due.append(Repeat(alarm.event, condition.repeats, raised_s, ended=not alarm.active))
        return due

    def unanswered(self) -> list[str]:
        return [id_ for condition in self._conditions.values() for id_ in condition.unanswered]

    def alarms(self, now_s: float) -> tuple[Alarm, ...]:
        alarms = (self._alarm(condition, now_s) for condition in self._conditions.values())
        return tuple(sorted(alarms, key=_urgency, reverse=True))

    def _alarm(self, condition: _Condition, now_s: float) -> Alarm:
        return Alarm(
            condition.event,
            active=condition.active,
            acknowledged=not condition.unanswered,
            paused=self.is_paused(condition.event, now_s),
        )

    def _end(self, name: tuple[str, str]) -> list[Priority]:
        ended = []
        for priority in (Priority.MEDIUM, Priority.HIGH):
            condition = self._conditions.get((name, priority))
            if condition and condition.active:
                ended.append(priority)
                condition.active = False
                if priority is Priority.MEDIUM or not condition.unanswered:
                    del self._conditions[name, priority]
        return ended


def _urgency(alarm: Alarm) -> tuple[bool, int, int]:
    return alarm.wants_attention, alarm.event.priority.rank, _severity(alarm.event)
