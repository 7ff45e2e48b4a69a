"""What the rules give out: the state of the alarms at one moment, and the messages for the receivers."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from enum import StrEnum
from typing import Any

from edge.events import Event, Priority, State, Topic

LATE_AFTER_S = 10.0


class AlarmSummary(StrEnum):
    """The state of all alarms in one word. Where several apply, the first one here is used."""

    SILENT = "silent"
    ALARM = "alarm"
    WARNING = "warning"
    STANDBY = "standby"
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
    """Muted by a pause or by standby."""
    unresolved: bool = False
    """Monitoring was interrupted during the condition, so nobody knows whether it ended."""

    @property
    def wants_attention(self) -> bool:
        return not (self.acknowledged or self.paused)

    @property
    def sounding(self) -> bool:
        return self.wants_attention and self.event.priority is Priority.HIGH

    @property
    def has_ended(self) -> bool:
        return not (self.active or self.unresolved)

    def to_json(self) -> dict[str, Any]:
        return self.event.to_json() | self.to_brief_json() | {"paused": self.paused}

    def to_brief_json(self) -> dict[str, Any]:
        return {
            "id": self.event.id,
            "event": self.event.event,
            "priority": self.event.priority.value,
            "active": self.active,
            "acknowledged": self.acknowledged,
            "unresolved": self.unresolved,
        }


def urgency(alarm: Alarm) -> tuple[int, ...]:
    """A sort key. An alarm that is going on outranks an unresolved one, which outranks one that has ended.

    Tests and warnings about the equipment come after all others.
    """
    event = alarm.event
    is_fault_alarm = event.topic is Topic.EQUIPMENT and event.priority is Priority.HIGH
    is_serious = event.about_wearer or is_fault_alarm
    return (
        is_serious,
        alarm.active,
        alarm.unresolved,
        alarm.wants_attention,
        event.priority.rank,
        event.severity,
    )


def leading(alarms: Sequence[Alarm]) -> Alarm | None:
    """The alarm to name first.

    While an alarm sounds, a finding about the wearer that is going on may lead even if it was acknowledged,
    so that "the seizure is over" is never the headline during the suppression after it.
    """
    sounding = any(alarm.sounding and alarm.event.topic is not Topic.CARER for alarm in alarms)
    candidates = [
        alarm
        for alarm in alarms
        if alarm.wants_attention or (sounding and alarm.active and alarm.event.about_wearer)
    ]
    return max(candidates or alarms, key=urgency, default=None)


@dataclass(frozen=True)
class StandbyState:
    by: str
    until: str
    """The time of day at which it ends, unless the EEG returns first."""
    detail: str
    night_off: bool = False


@dataclass(frozen=True)
class AlarmState:
    alarms: tuple[Alarm, ...] = ()
    """Medium and high priority. Those that want attention come first, the most urgent first."""
    paused_for_s: float = 0.0
    silent: bool = False
    can_wake: bool = True
    standby: StandbyState | None = None
    second_person_called: bool = False
    stopped: bool = False
    """The run is over."""

    @property
    def sounding(self) -> bool:
        return any(alarm.sounding for alarm in self.alarms)

    @property
    def lead(self) -> Alarm | None:
        return leading(self.alarms)

    @property
    def summary(self) -> AlarmSummary:
        if self.silent:
            return AlarmSummary.SILENT
        if self.sounding:
            return AlarmSummary.ALARM
        if any(alarm.wants_attention for alarm in self.alarms):
            return AlarmSummary.WARNING
        if self.standby:
            return AlarmSummary.STANDBY
        if self.paused_for_s > 0:
            return AlarmSummary.PAUSED
        return AlarmSummary.ACKNOWLEDGED if self.alarms else AlarmSummary.QUIET

    @property
    def muted(self) -> str | None:
        """What is muted, in words."""
        if self.silent:
            return "Every alarm is muted, a seizure's too."
        if not (self.standby or self.paused_for_s > 0):
            return None
        if any(alarm.paused and alarm.event.about_wearer for alarm in self.alarms):
            return "Equipment alarms and the present alarms are muted. A new one about the wearer sounds."
        return "Equipment alarms are muted. An alarm about the wearer sounds."

    def to_json(self) -> dict[str, Any]:
        lead = self.lead
        return {
            "summary": self.summary.value,
            "sounding": self.sounding,
            "paused_for_s": round(self.paused_for_s, 1),
            "silent": self.silent,
            "can_wake": self.can_wake,
            "standby": self.standby and asdict(self.standby),
            "muted": self.muted,
            "second_person_called": self.second_person_called,
            "stopped": self.stopped,
            "lead": lead and lead.event.id,
            "alarms": [alarm.to_json() for alarm in self.alarms],
        }


@dataclass(frozen=True)
class Repeat:
    number: int
    lead: Alarm
    ids: tuple[str, ...]
    """Every unanswered start that it stands for."""
    is_reminder: bool = False
    """They were all acknowledged before, but still last."""


@dataclass(frozen=True)
class Message:
    """An event on its way to the receivers, with all that decides who gets it and how loudly."""

    event: Event
    raised_s: float
    priority: Priority
    """An end has the priority of its start, and a repeat that of its most serious alarm."""
    _: KW_ONLY
    is_own: bool = False
    """The rules raised it, so the live loop and the terminal have not seen it."""
    repeat: Repeat | None = None
    others: tuple[Alarm, ...] = ()
    """Further unanswered alarms that it names."""
    muted: bool = False
    quiet: bool = False
    """It goes to every phone, whatever its lowest priority, and makes no sound."""
    to_second: bool = False
    """The second person gets it too."""
    phones_only: bool = False
    from_earlier_run: bool = False
    acknowledged: bool = False
    """Somebody acknowledged it while it waited to be sent."""
    age_s: float = 0.0
    """Since it was raised. Each attempt to send it sets this."""

    @property
    def loudness(self) -> Priority:
        """High wakes a sleeper, medium makes the usual sound, and low makes none."""
        return Priority.LOW if self.event.state is State.END or self.acknowledged else self.priority

    @property
    def is_late(self) -> bool:
        return self.from_earlier_run or (not self.repeat and self.age_s > LATE_AFTER_S)

    @property
    def events(self) -> list[Event]:
        """Its own event, and those of the other alarms that it names."""
        return [self.event, *(alarm.event for alarm in self.others)]

    @property
    def ids(self) -> Sequence[str]:
        """The starts that it asks someone to answer."""
        if self.loudness is Priority.LOW:
            return ()
        return self.repeat.ids if self.repeat else [event.id for event in self.events]

    def to_json(self) -> dict[str, Any]:
        """The event's JSON, with further keys if the message is late, repeated, muted or acknowledged."""
        payload = self.event.to_json()
        marks: dict[str, Any] = {
            "late": self.is_late,
            "paused": self.muted,
            "acknowledged": self.acknowledged,
        }
        if repeat := self.repeat:
            marks |= {
                "priority": self.priority.value,
                "repeat": repeat.number,
                "ids": list(repeat.ids),
                "alarms": [alarm.to_brief_json() for alarm in (repeat.lead, *self.others)],
                "ended": repeat.lead.has_ended,
                "unresolved": repeat.lead.unresolved,
                "reminder": repeat.is_reminder,
                "escalation": self.to_second,
            }
        if self.is_late or repeat:
            payload["age_s"] = round(self.age_s, 1)
        return payload | {key: value for key, value in marks.items() if value}
