"""The state of the alarms at one moment, as the pages and the outputs show it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

from edge.alerts.standby import StandbyState
from edge.events import Event, Priority, Topic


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
    """A sort key. What is going on outranks what may be, and that outranks what has ended.

    A warning about the equipment never outranks an alarm, and a test outranks only such a warning.
    """
    event = alarm.event
    is_fault_alarm = event.topic is Topic.EQUIPMENT and event.priority is Priority.HIGH
    is_serious = event.topic is Topic.WEARER or is_fault_alarm
    return (
        is_serious,
        alarm.active,
        alarm.unresolved,
        alarm.wants_attention,
        event.priority.rank,
        event.severity,
    )


def leading(alarms: Sequence[Alarm]) -> Alarm | None:
    """The one to name first.

    While an alarm sounds, a finding about the wearer that is going on may lead even if it was acknowledged,
    so that "the seizure is over" is never the headline during the suppression after it.
    """
    sounding = any(alarm.sounding and alarm.event.topic is not Topic.CARER for alarm in alarms)
    candidates = [
        alarm
        for alarm in alarms
        if alarm.wants_attention or (sounding and alarm.active and alarm.event.topic is Topic.WEARER)
    ]
    return max(candidates or alarms, key=urgency, default=None)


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
        if any(alarm.paused and alarm.event.topic is Topic.WEARER for alarm in self.alarms):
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
