"""The alarm rules: which alarms sound, and when they stop. It does no I/O and reads no clock.

- A high-priority start latches: it sounds and repeats until acknowledged, even after its condition ends.
- A medium-priority start is a warning. It neither latches nor repeats.
- One repeat stands for all that is unacknowledged, and is led by the worst that is going on.
- Acknowledging applies to the current alarms, never to a later start or a rise in priority. A fault that
  keeps the monitor from watching sounds again some time after it was acknowledged.
- A pause is timed and acknowledges nothing. It silences equipment alarms, and the alarms about the wearer
  that were present when it began, but never a later one. When it ends, everything that is still
  unacknowledged is announced again, including warnings.
- Standby silences equipment alarms, and they do not latch. When it ends, each fault that lasts is as new.
- A condition has ended only if it was seen to end. If monitoring was interrupted first, it is unresolved.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

from edge.alerts.alarm_state import Alarm, leading, urgency
from edge.events import Event, EventKind, Priority, State, Topic

STEADY_REPEATS = 5
"""After this many, each wait is twice the last. Services limit the messages that they take in a day."""
LONGEST_WEARER_REPEAT_S = 10 * 60.0
LONGEST_EQUIPMENT_REPEAT_S = 30 * 60.0


@dataclass(frozen=True)
class AlarmRepeat:
    """The message that announces every unacknowledged alarm again."""

    event: Event
    """The leading alarm's start, with the highest priority of all, and with the keys `ids` and `alarms`."""
    number: int
    raised_s: float
    ended: bool
    unresolved: bool


@dataclass
class _AlarmRecord:
    event: Event
    raised_s: float
    unacknowledged: dict[str, float]
    """The time at which each unacknowledged start was raised, by its id, oldest first."""
    announced_s: float
    held_back: bool
    """Whether to announce it as soon as it is not muted."""
    active: bool = True
    unresolved: bool = False
    repeats: int = 0
    backoff_steps: int = 0
    """Repeats since it was raised or last muted."""
    muted_at_s: float = float("-inf")
    acknowledged_s: float = 0.0
    is_reminder: bool = False

    def rearm(self, now_s: float) -> None:
        self.unacknowledged = self.unacknowledged or {self.event.id: now_s}
        self.held_back, self.backoff_steps, self.muted_at_s = True, 0, now_s


class AlarmManager:
    def __init__(self, *, repeat_s: float, remind_s: float = float("inf")) -> None:
        self._repeat_s, self._remind_s = repeat_s, remind_s
        # The key includes the priority, so that a latched alarm and a later warning do not hide each other.
        self._conditions: dict[tuple[tuple[str, str], Priority], _AlarmRecord] = {}
        self._paused_until_s = float("-inf")
        self._present_at_pause: set[str] = set()
        self._standby = False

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
            held_back = self.is_muted(event, now_s)
            self._conditions[key] = _AlarmRecord(event, now_s, unacknowledged, now_s, held_back)
        return event.priority

    def restore(self, event: Event, *, raised_s: float, ended: bool) -> None:
        """Latch an alarm from an earlier run. It is inactive unless this run raises its condition again."""
        key = event.condition, event.priority
        known = self._conditions.get(key)
        if known and known.active:
            known.unacknowledged = {event.id: raised_s} | known.unacknowledged
        else:
            unacknowledged = (known.unacknowledged if known else {}) | {event.id: raised_s}
            self._conditions[key] = _AlarmRecord(
                event, raised_s, unacknowledged, raised_s, held_back=True, active=False, unresolved=not ended
            )

    def withdraw(self, event: Event) -> None:
        """Forget a start that has no end, such as a test alarm."""
        self._conditions.pop((event.condition, event.priority), None)

    def acknowledge(self, now_s: float, ids: Collection[str] | None = None) -> dict[str, float]:
        """Returns how many seconds each newly acknowledged start had waited, by its id.

        With `ids`, only those starts are acknowledged, and the earlier ones of the same conditions.
        """
        waited_s: dict[str, float] = {}
        for key, record in list(self._conditions.items()):
            while any(ids is None or id_ in ids for id_ in record.unacknowledged):
                oldest = next(iter(record.unacknowledged))
                waited_s[oldest] = now_s - record.unacknowledged.pop(oldest)
                record.acknowledged_s = now_s
            if not (record.active or record.unacknowledged):
                del self._conditions[key]
        return waited_s

    def pause(self, duration_s: float, now_s: float, ids: Collection[str] | None = None) -> None:
        """Start a pause, replacing the current one. A duration of zero ends it.

        With `ids`, it covers no other alarm about the wearer.
        """
        present = {record.event.id for record in self._conditions.values()}
        self._present_at_pause = present if ids is None else present.intersection(ids)
        self._paused_until_s = now_s + duration_s
        self._hold_back_muted(now_s)

    def paused_for_s(self, now_s: float) -> float:
        return max(0.0, self._paused_until_s - now_s)

    def set_standby(self, on: bool, now_s: float) -> None:
        self._standby = on
        for key, record in list(self._conditions.items()):
            if record.event.topic is not Topic.EQUIPMENT:
                continue
            if not record.active:
                del self._conditions[key]
            elif not on:
                record.rearm(now_s)
                record.is_reminder = False

    def is_muted(self, event: Event, now_s: float) -> bool:
        """Whether a pause or standby covers it. They cover an end if they cover each start that it ends."""
        paused = self.paused_for_s(now_s) > 0
        if event.topic is Topic.EQUIPMENT:
            return paused or self._standby
        starts = self.open_starts(event) if event.state is State.END else [event]
        is_present = all(start.id in self._present_at_pause for start in starts)
        return paused and event.topic is Topic.WEARER and is_present

    def open_starts(self, event: Event) -> list[Event]:
        """The starts of the warning and the alarm that are going on for this event's condition."""
        records = (self._conditions.get((event.condition, each)) for each in (Priority.MEDIUM, Priority.HIGH))
        return [record.event for record in records if record and record.active]

    def remind(self, now_s: float) -> list[Event]:
        """Make each blinding fault that was acknowledged long ago sound again. Returns their starts."""
        due = [
            record
            for record in self._conditions.values()
            if not record.unacknowledged
            and now_s - record.acknowledged_s >= self._remind_s
            and _is_blinding(record.event)
            and not self.is_muted(record.event, now_s)
        ]
        for record in due:
            record.rearm(now_s)
            record.is_reminder = True
        return [record.event for record in due]

    def due_repeat(self, now_s: float, *, force: bool = False) -> AlarmRepeat | None:
        """The repeat, if any alarm is due for one. With `force`, if anything wants attention."""
        self._hold_back_muted(now_s)
        records = {record.event.id: record for record in self._conditions.values()}
        alarms = [alarm for alarm in self.alarms(now_s) if alarm.event.topic is not Topic.CARER]
        waiting = [records[alarm.event.id] for alarm in alarms if alarm.wants_attention]
        if not any(force or self._is_due(record, now_s) for record in waiting):
            return None
        lead = leading(alarms)
        assert lead
        listed = [lead, *(alarm for alarm in alarms if alarm.wants_attention and alarm is not lead)]
        for alarm in listed:
            record = records[alarm.event.id]
            record.announced_s, record.held_back = now_s, False
            record.repeats += 1
            record.backoff_steps += 1
        extra = {
            **lead.event.extra,
            "ids": [id_ for record in waiting for id_ in record.unacknowledged],
            "alarms": [alarm.to_brief_json() for alarm in listed],
            **({"reminder": True} if all(record.is_reminder for record in waiting) else {}),
        }
        priority = max((record.event.priority for record in waiting), key=lambda each: each.rank)
        record = records[lead.event.id]
        event = replace(lead.event, priority=priority, extra=extra)
        return AlarmRepeat(event, record.repeats, record.raised_s, lead.has_ended, lead.unresolved)

    def unacknowledged(self) -> dict[str, Topic]:
        """What each unacknowledged start is about, by its id."""
        return {id_: each.event.topic for each in self._conditions.values() for id_ in each.unacknowledged}

    def sounding_since_s(self, now_s: float) -> dict[str, float]:
        """Since when each unacknowledged start has sounded without a break, by its id. Tests are left out."""
        return {
            id_: max(raised_s, record.muted_at_s)
            for record in self._conditions.values()
            if self._alarm(record, now_s).sounding and record.event.topic is not Topic.CARER
            for id_, raised_s in record.unacknowledged.items()
        }

    def alarms(self, now_s: float) -> tuple[Alarm, ...]:
        alarms = (self._alarm(record, now_s) for record in self._conditions.values())
        return tuple(sorted(alarms, key=lambda alarm: (alarm.wants_attention, urgency(alarm)), reverse=True))

    def _alarm(self, record: _AlarmRecord, now_s: float) -> Alarm:
        return Alarm(
            record.event,
            active=record.active,
            acknowledged=not record.unacknowledged,
            paused=self.is_muted(record.event, now_s),
            unresolved=record.unresolved,
        )

    def _hold_back_muted(self, now_s: float) -> None:
        for record in self._conditions.values():
            if record.unacknowledged and self.is_muted(record.event, now_s):
                record.rearm(now_s)

    def _is_due(self, record: _AlarmRecord, now_s: float) -> bool:
        about_wearer = record.event.topic is Topic.WEARER
        longest_s = LONGEST_WEARER_REPEAT_S if about_wearer else LONGEST_EQUIPMENT_REPEAT_S
        doublings = min(record.backoff_steps + 1 - STEADY_REPEATS, 16)
        wait_s = max(self._repeat_s, min(longest_s, self._repeat_s * 2.0**doublings))
        is_overdue = record.event.priority is Priority.HIGH and now_s - record.announced_s >= wait_s
        return record.held_back or is_overdue

    def _end(self, end: Event) -> list[Priority]:
        priorities = [start.priority for start in self.open_starts(end)]
        latches = not (self._standby and end.topic is Topic.EQUIPMENT)
        for priority in priorities:
            record = self._conditions[end.condition, priority]
            record.active, record.unresolved = False, bool(end.extra.get("unresolved"))
            if priority is Priority.MEDIUM or not (latches and record.unacknowledged):
                del self._conditions[end.condition, priority]
        return priorities


def _is_blinding(start: Event) -> bool:
    is_alarm = start.topic is Topic.EQUIPMENT and start.priority is Priority.HIGH
    return is_alarm or start.event in (EventKind.SIGNAL_LOST, EventKind.SIGNAL_INTERMITTENT)
