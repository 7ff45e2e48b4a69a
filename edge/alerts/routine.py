"""Bedtime and morning: standby, and the quiet messages about the night. It does no I/O and reads no clock.

A night is summed up when the watch hours end, or at 09:00 if there are none. It is also summed up at a stop,
and when somebody begins standby outside the watch hours.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import date
from typing import Any

from edge.alerts.night_summary import NightTally
from edge.alerts.standby import SCHEDULE, USUAL_NIGHT, ClockReading, Standby, StandbyState, WatchHours
from edge.events import Event, EventKind, Priority, State, Topic, title_of
from edge.live.listener import Status

_LONGEST_STEP_S = 5.0
"""A longer step of the clock means that the machine was suspended, and so was blind."""


@dataclass(frozen=True)
class Announcement:
    """An event about the alarms themselves, which has no time or id yet."""

    kind: EventKind
    detail: str
    extra: Mapping[str, Any] = field(default_factory=dict)
    state: State = State.START


class DailyRoutine:
    """What it has to say waits until `take` collects it."""

    def __init__(self, hours: WatchHours | None, now: ClockReading) -> None:
        self._hours, self._now = hours, now
        self._standby = Standby(hours)
        self._announced_standby: StandbyState | None = None
        self._tally: NightTally | None = None
        self._unacknowledged = 0
        self._has_monitored = self._has_said_watching = self._stopped = False
        self._pending: list[Announcement] = []

    @property
    def standby(self) -> StandbyState | None:
        return self._standby.state

    @property
    def owes_watching(self) -> bool:
        """Whether `say_watching` is due as soon as the monitor scores."""
        return self._has_monitored and not (self._has_said_watching or self.standby)

    def take(self) -> list[Announcement]:
        pending, self._pending = self._pending, []
        return pending

    def update(self, now: ClockReading, *, scoring: bool, wearer_alarm: bool, unacknowledged: int) -> None:
        if self._stopped:
            return
        self._count_time(now.elapsed_s - self._now.elapsed_s, scoring=scoring)
        self._now, self._unacknowledged = now, unacknowledged
        if self._tally and (morning := self._last_morning()):
            self._tally.last_morning = self._tally.last_morning or morning
            if morning > self._tally.last_morning:
                self._sum_up()
        self._standby.update(now, good_eeg=scoring, wearer_alarm=wearer_alarm)
        self._follow_standby()

    def observe(self, event: Event, *, is_new: bool) -> None:
        """Take an event before the alarm rules do. `is_new` is False if its condition is already alerting."""
        self._has_monitored |= event.event == EventKind.MONITORING
        if event.state is State.END or event.priority is Priority.LOW or event.topic is Topic.CARER:
            return
        if event.topic is Topic.WEARER:
            self._standby.end("There is an alarm about the wearer.", self._now)
            self._follow_standby()
        if is_new and self._tally and not self.standby:
            self._tally.count_alert(event.event, resumed=bool(event.extra.get("resumed")))

    def begin_standby(self, by: str) -> None:
        self._standby.begin(by, self._now)
        self._follow_standby()

    def end_standby(self, by: str) -> None:
        self._standby.end(f"It was ended by {by}.", self._now)
        self._follow_standby()

    def say_watching(self, status: Status) -> None:
        self._has_said_watching = True
        snapshot = status.snapshot()
        electrodes = dict(snapshot.electrodes) if snapshot else {}
        sentences = [f"Watching has begun, on {status.good_pairs} of {status.pairs} pairs."]
        extra: dict[str, Any] = {"electrodes": electrodes}
        if faults := [
            f"{name} ({title_of(fault).lower()})" for name, fault in electrodes.items() if fault != "good"
        ]:
            sentences.append(f"Check these electrodes: {', '.join(faults)}.")
        elif electrodes:
            sentences.append("Every electrode is good.")
        if status.battery_percent is not None:
            sentences.append(f"The battery is at {status.battery_percent:.0f}%.")
            extra["battery_percent"] = round(status.battery_percent)
        self._say(EventKind.WATCHING, " ".join(sentences), extra)

    def stop(self) -> None:
        tally, self._stopped = self._tally, True
        self._sum_up()
        if self._is_within_hours():
            self._tally = tally  # If it is only a restart, the morning's summary covers the whole night.
        self._say(EventKind.STOPPED, "The monitor was stopped. Nobody is being watched.")

    def to_json(self) -> dict[str, Any]:
        """What `restore` needs. A standby is left out: after a restart, it is safer to alarm."""
        skipped = None if self._stopped else self._standby.skipped_day
        return {
            "tally": self._tally and asdict(self._tally),
            "skipped_day": skipped and skipped.isoformat(),
            "stopped": self._stopped,
        }

    def restore(self, stored: Mapping[str, Any], *, down_s: float | None) -> None:
        """Go on with an earlier run's night. Raises KeyError, TypeError or ValueError if it is malformed."""
        if stored["skipped_day"]:
            self._standby.skipped_day = date.fromisoformat(stored["skipped_day"])
        if not stored["tally"]:
            return
        tally = NightTally(**stored["tally"])
        tally.add_downtime(down_s)
        tally.describe(unacknowledged=0)  # A malformed value fails here, and not in the morning.
        if not stored["stopped"] or (self._is_within_hours() and tally.last_morning == self._last_morning()):
            self._tally = tally

    def _count_time(self, seconds: float, *, scoring: bool) -> None:
        if not self._tally:
            return
        if self.standby:
            self._tally.standby_s += seconds
        elif scoring and seconds <= _LONGEST_STEP_S:
            self._tally.watched_s += seconds
        else:
            self._tally.blind_s += seconds

    def _follow_standby(self) -> None:
        before, state = self._announced_standby, self.standby
        self._announced_standby = state
        if state and not before:
            self._has_said_watching = False
            if state.by != SCHEDULE:
                if not self._is_within_hours():
                    self._sum_up()
                self._say(EventKind.STANDBY, f"Standby by {state.by}. {state.detail}", {"by": state.by})
            else:
                # What is left of the count is no night: the wait for the clock to be set, or for an answer.
                self._tally = self._tally if self._tally and self._tally.watched_s else None
                self._sum_up()
                detail = f"Standby outside the watch hours. {state.detail}"
                self._pending.append(Announcement(EventKind.STANDBY, detail, {"by": state.by}))
        elif before and not state:
            detail = f"Standby is over. {self._standby.end_cause} From now, no signal is an alarm."
            self._pending.append(Announcement(EventKind.STANDBY, detail, state=State.END))
        if not (state or self._tally):
            since = f"{self._now.local:%H:%M}" if self._now.trusted else None
            self._tally = NightTally(since, self._last_morning())

    def _sum_up(self) -> None:
        tally, self._tally = self._tally, None
        if tally:
            detail = tally.describe(unacknowledged=self._unacknowledged)
            self._say(EventKind.NIGHT_SUMMARY, detail, tally.figures())

    def _say(self, kind: EventKind, detail: str, extra: Mapping[str, Any] | None = None) -> None:
        self._pending.append(Announcement(kind, detail, {**(extra or {}), "news": True}))

    def _is_within_hours(self) -> bool:
        return self._hours is not None and self._now.trusted and self._hours.contain(self._now.local)

    def _last_morning(self) -> str | None:
        morning = (self._hours or USUAL_NIGHT).end
        return self._now.date_of_latest(morning).isoformat() if self._now.trusted else None
