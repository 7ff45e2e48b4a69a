"""The alarm rules: which alarms sound, and when they stop. It does no I/O and reads no clock.

- A high-priority start latches: it sounds and repeats until acknowledged, even after its condition ends.
- A medium-priority start is a warning. It neither latches nor repeats.
- Acknowledging applies to the current alarms, never to a later start or escalation.
- A pause is timed and acknowledges nothing. It silences equipment alarms, and the alarms about the wearer
  that were present when it began, but never a later one. When it ends, everything that is still
  unacknowledged is announced again, including warnings.
- A condition has ended only if it was seen to end. If monitoring was interrupted first, it is unresolved.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from edge.events import Event, Priority, State, Topic


class AlarmSummary(StrEnum):
    """The state of all alarms in one word. Where several apply, the first one here is used."""

    SILENT = "silent"
    ALARM = "alarm"
    WARNING = "warning"
    PAUSED = "paused"
    ACKNOWLEDGED = "acknowledged"
    QUIET = "quiet"


@dataclass(frozen=True)
class Alarm:
    event: Event
    """The latest start of the condition."""
    active: bool
    """False if the alarm is only latched: its condition has ended, or is unresolved."""
    acknowledged: bool
    paused: bool
    unresolved: bool = False
    """Monitoring was interrupted during the condition, so nobody knows whether it ended."""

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
    def summary(self) -> AlarmSummary:
        if self.silent:
            return AlarmSummary.SILENT
        if self.sounding:
            return AlarmSummary.ALARM
        if any(alarm.wants_attention for alarm in self.alarms):
            return AlarmSummary.WARNING
        if self.paused_for_s > 0:
            return AlarmSummary.PAUSED
        return AlarmSummary.ACKNOWLEDGED if self.alarms else AlarmSummary.QUIET

    def to_json(self) -> dict[str, Any]:
        return {
            "summary": self.summary.value,
            "sounding": self.sounding,
            "paused_for_s": round(self.paused_for_s, 1),
            "silent": self.silent,
            "can_wake": self.can_wake,
            "alarms": [
                alarm.event.to_json()
                | {"active": alarm.active, "acknowledged": alarm.acknowledged, "paused": alarm.paused}
                | {"unresolved": alarm.unresolved}
                for alarm in self.alarms
            ],
        }


@dataclass(frozen=True)
class AlarmRepeat:
    """An unacknowledged alarm that is due to be announced again."""

    event: Event
    number: int
    raised_s: float
    ended: bool
    unresolved: bool


@dataclass
class _AlarmRecord:
    event: Event
    unacknowledged: dict[str, float]
    """The time at which each unacknowledged start was raised, by its id."""
    announced_s: float
    held_back: bool
    """Whether to announce it as soon as it is not paused."""
    active: bool = True
    unresolved: bool = False
    repeats: int = 0


class AlarmManager:
    def __init__(self, *, repeat_s: float) -> None:
        self._repeat_s = repeat_s
        # The key includes the priority, so that a latched alarm and a later warning do not hide each other.
        self._conditions: dict[tuple[tuple[str, str], Priority], _AlarmRecord] = {}
        self._paused_until_s = float("-inf")
        self._present_at_pause: set[str] = set()

    def observe(self, event: Event, now_s: float) -> Priority:
        """Apply an event, and return the priority to route it by. An end takes that of its condition."""
        if event.state is State.END:
            return max([event.priority, *self._end(event)], key=lambda priority: priority.rank)
        if event.priority is not Priority.LOW:
            key = event.condition, event.priority
            earlier = self._conditions.get(key)
            if event.priority is Priority.HIGH:
                self._conditions.pop((event.condition, Priority.MEDIUM), None)
            unacknowledged = (earlier.unacknowledged if earlier else {}) | {event.id: now_s}
            self._conditions[key] = _AlarmRecord(event, unacknowledged, now_s, self.is_paused(event, now_s))
        return event.priority

    def restore(self, event: Event, *, raised_s: float, ended: bool) -> None:
        """Latch an alarm from an earlier run. It is inactive unless this run raises its condition again."""
        key = event.condition, event.priority
        known = self._conditions.get(key)
        unacknowledged = (known.unacknowledged if known else {}) | {event.id: raised_s}
        if known and known.active:
            known.unacknowledged = unacknowledged
        else:
            self._conditions[key] = _AlarmRecord(
                event, unacknowledged, raised_s, held_back=True, active=False, unresolved=not ended
            )

    def acknowledge(self, now_s: float) -> dict[str, float]:
        """Returns how many seconds each newly acknowledged start had waited, by its id."""
        waited_s: dict[str, float] = {}
        for key, condition in list(self._conditions.items()):
            waited_s |= {id_: now_s - raised_s for id_, raised_s in condition.unacknowledged.items()}
            condition.unacknowledged = {}
            if not condition.active:
                del self._conditions[key]
        return waited_s

    def pause(self, duration_s: float, now_s: float) -> None:
        """Start a pause, replacing the current one. A duration of zero ends it."""
        self._present_at_pause = {condition.event.id for condition in self._conditions.values()}
        self._paused_until_s = now_s + duration_s
        for condition in self._conditions.values():
            condition.held_back |= duration_s > 0

    def paused_for_s(self, now_s: float) -> float:
        return max(0.0, self._paused_until_s - now_s)

    def is_paused(self, event: Event, now_s: float) -> bool:
        """Whether a pause covers the event. It covers an end if it covers every start that it would end."""
        starts = self.open_starts(event) if event.state is State.END else [event]
        covered = event.topic is not Topic.WEARER or all(each.id in self._present_at_pause for each in starts)
        return covered and self.paused_for_s(now_s) > 0

    def open_starts(self, end: Event) -> list[Event]:
        """The starts of the warning and the alarm that this event would end."""
        records = (self._conditions.get((end.condition, each)) for each in (Priority.MEDIUM, Priority.HIGH))
        return [record.event for record in records if record and record.active]

    def due_repeats(self, now_s: float) -> list[AlarmRepeat]:
        due = []
        for condition in self._conditions.values():
            alarm = self._alarm(condition, now_s)
            overdue = alarm.sounding and now_s - condition.announced_s >= self._repeat_s
            if alarm.wants_attention and (overdue or condition.held_back):
                condition.announced_s, condition.held_back = now_s, False
                condition.repeats += 1
                raised_s = max(condition.unacknowledged.values())
                ended = not (alarm.active or alarm.unresolved)
                due.append(AlarmRepeat(alarm.event, condition.repeats, raised_s, ended, alarm.unresolved))
        return due

    def unacknowledged(self) -> dict[str, Topic]:
        """What each unacknowledged start is about, by its id."""
        return {id_: each.event.topic for each in self._conditions.values() for id_ in each.unacknowledged}

    def alarms(self, now_s: float) -> tuple[Alarm, ...]:
        alarms = (self._alarm(condition, now_s) for condition in self._conditions.values())
        return tuple(sorted(alarms, key=_urgency, reverse=True))

    def _alarm(self, condition: _AlarmRecord, now_s: float) -> Alarm:
        return Alarm(
            condition.event,
            active=condition.active,
            acknowledged=not condition.unacknowledged,
            paused=self.is_paused(condition.event, now_s),
            unresolved=condition.unresolved,
        )

    def _end(self, end: Event) -> list[Priority]:
        priorities = [start.priority for start in self.open_starts(end)]
        for priority in priorities:
            condition = self._conditions[end.condition, priority]
            condition.active, condition.unresolved = False, bool(end.extra.get("unresolved"))
            if priority is Priority.MEDIUM or not condition.unacknowledged:
                del self._conditions[end.condition, priority]
        return priorities


def _urgency(alarm: Alarm) -> tuple[bool, int, int]:
    return alarm.wants_attention, alarm.event.priority.rank, alarm.event.severity
