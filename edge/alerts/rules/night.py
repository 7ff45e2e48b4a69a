"""The hours of the night, and the count of its time and alerts for the morning's summary.

A night is summed up when the watch hours end, or at 09:00 if there are none. It is also summed up at a stop,
and when somebody begins standby outside the watch hours.
"""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple, Self

from edge.events import ConditionTracker, Event, EventKind, Priority, State, Topic, title_of
from edge.live.listener import Status
from edge.support.text import duration
from firmware_bridge.errors import InputError

_USUAL_SUMMARY_TIME = time(9)
_LONGEST_STEP_S = 5.0
"""A longer step of the clock means that the machine was suspended, and so was blind."""


@dataclass(frozen=True)
class ClockReading:
    """The clocks of a `Host`."""

    monotonic_s: float
    elapsed_s: float
    local: datetime
    trusted: bool
    """False if the time of day is known not to be synchronized."""


@dataclass(frozen=True)
class WatchHours:
    begin: time
    end: time

    @classmethod
    def from_text(cls, text: str) -> Self:
        clock = r"\s*([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])\s*"
        if match := re.fullmatch(f"{clock}[-\u2013]{clock}", text):
            begin, end = (time(int(match[first]) % 24, int(match[first + 1])) for first in (1, 3))
            if begin != end:
                return cls(begin, end)
        raise InputError(
            f"In [alerts], watch_hours is {text!r}. Give two different times on the 24-hour clock, "
            'such as "21:00-07:00", or leave it out to watch at all hours.'
        )

    def contain(self, local: datetime, *, but_for_last: timedelta = timedelta()) -> bool:
        """`but_for_last` shortens the hours, by half of them at most."""
        length = self._since_begin(self.end)
        return self._since_begin(local.time()) < max(length - but_for_last, length / 2)

    def night_of(self, local: datetime) -> date:
        """The date on which the hours last began."""
        return _date_of_latest(self.begin, local)

    def coming_night(self, local: datetime) -> date:
        """The date of the present night, or by day of the next."""
        return self.night_of(local) + timedelta(days=not self.contain(local))

    def _since_begin(self, time_of_day: time) -> timedelta:
        begin, then = (datetime.combine(date.min, each) for each in (self.begin, time_of_day))
        return (then - begin) % timedelta(days=1)


USUAL_NIGHT = WatchHours(time(22), time(7))
"""Without watch hours, these say how long a standby lasts."""


class QuietMessage(NamedTuple):
    kind: EventKind
    detail: str
    extra: Mapping[str, Any]


@dataclass
class NightTally:
    """It is stored in the journal as JSON, so that a restart does not lose the night."""

    since: str | None = None
    """The time of day at which the count began, if the clock could be trusted."""
    last_morning: str | None = None
    """The date of the morning before it, once the clock can be trusted."""
    watched_s: float = 0.0
    blind_s: float = 0.0
    standby_s: float = 0.0
    down_s: float = 0.0
    """The part of `blind_s` in which the monitor was not running."""
    down_for_unknown_time: bool = False
    alerts: dict[str, int] = field(default_factory=dict)
    """How many warnings and alarms of each kind began."""

    def add_downtime(self, seconds: float | None) -> None:
        self.down_for_unknown_time |= seconds is None
        self.blind_s += seconds or 0.0
        self.down_s += seconds or 0.0

    def count_alert(self, kind: str, *, resumed: bool) -> None:
        """One that is `resumed` after an interruption has usually been counted before it."""
        if not (resumed and kind in self.alerts):
            self.alerts[kind] = self.alerts.get(kind, 0) + 1

    def describe(self, *, unacknowledged: int) -> str:
        hours = f"watched {duration(self.watched_s, rough=True)}, blind {duration(self.blind_s, rough=True)}"
        if self.standby_s >= 1:
            hours += f", in standby {duration(self.standby_s, rough=True)}"
        sentences = [f"Since {self.since}: {hours}." if self.since else f"{hours.capitalize()}."]
        if self.down_s:
            sentences.append(
                f"For {duration(self.down_s, rough=True)} of the blind time, the monitor was not running."
            )
        if self.down_for_unknown_time:
            sentences.append("The monitor was also down for an unknown time.")
        counts = ", ".join(f"{count} {title_of(kind).lower()}" for kind, count in self.alerts.items())
        sentences.append(f"Alerts: {counts or 'none'}.")
        if unacknowledged:
            sentences.append(f"Not acknowledged: {unacknowledged}.")
        return " ".join(sentences)

    def figures(self) -> dict[str, Any]:
        seconds = {"watched_s": self.watched_s, "blind_s": self.blind_s, "standby_s": self.standby_s}
        return {key: round(value) for key, value in seconds.items()} | {"alerts": dict(self.alerts)}


class NightCount:
    """Follows the clock and every event, those of standby included. Its methods return what is to be said."""

    def __init__(self, hours: WatchHours | None, now: ClockReading) -> None:
        self._hours, self._now = hours, now
        self._tally: NightTally | None = None
        self._alerts = ConditionTracker()
        self._unacknowledged = 0
        self._in_standby = self._has_monitored = self._has_said_watching = self._stopped = False

    @property
    def is_watching_due(self) -> bool:
        """Whether to call `say_watching` as soon as the monitor scores."""
        return self._has_monitored and not (self._has_said_watching or self._in_standby)

    def follow_clock(self, now: ClockReading, *, scoring: bool, unacknowledged: int) -> QuietMessage | None:
        """`unacknowledged` counts the warnings and alarms about the wearer."""
        if self._stopped:
            return None
        step_s, self._now, self._unacknowledged = now.elapsed_s - self._now.elapsed_s, now, unacknowledged
        summary = None
        if tally := self._tally:
            if self._in_standby:
                tally.standby_s += step_s
            elif scoring and step_s <= _LONGEST_STEP_S:
                tally.watched_s += step_s
            else:
                tally.blind_s += step_s
            if morning := self._last_morning():
                tally.last_morning = tally.last_morning or morning
                summary = self._sum_up() if morning > tally.last_morning else None
        self._begin_count()
        return summary

    def observe(self, event: Event, *, by_schedule: bool) -> QuietMessage | None:
        """`by_schedule` says whether the present standby, if any, was begun by the schedule."""
        self._has_monitored |= event.event == EventKind.MONITORING
        if event.event == EventKind.STOPPED:
            tally, summary, self._stopped = self._tally, self._sum_up(), True
            if self._is_within_hours():  # If it is only a restart, the morning's summary covers it all.
                self._tally = tally
            return summary
        if event.event == EventKind.STANDBY:
            self._in_standby, self._has_said_watching = event.state is State.START, False
            if by_schedule and self._tally and not self._tally.watched_s:
                self._tally = None  # It holds only the wait for the clock to be set, or for an answer.
            self._begin_count()
            return self._sum_up() if self._in_standby and not self._is_within_hours() else None
        if event.topic is not Topic.CARER and (
            event.state is State.END or event.priority is not Priority.LOW
        ):
            condition = self._alerts.observe(event)
            if condition and condition.starts == [event] and self._tally and not self._in_standby:
                self._tally.count_alert(event.event, resumed=bool(event.extra.get("resumed")))
        return None

    def say_watching(self, status: Status) -> QuietMessage:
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
        return QuietMessage(EventKind.WATCHING, " ".join(sentences), extra)

    def to_json(self) -> dict[str, Any]:
        return {"tally": self._tally and asdict(self._tally), "stopped": self._stopped}

    def restore(self, stored: Mapping[str, Any], *, down_s: float | None) -> None:
        """Go on with an earlier run's night. Raises KeyError, TypeError or ValueError if it is malformed."""
        if not stored["tally"]:
            return
        tally = NightTally(**stored["tally"])
        tally.add_downtime(down_s)
        tally.describe(unacknowledged=0)  # A malformed value fails here, and not in the morning.
        if not stored["stopped"] or (self._is_within_hours() and tally.last_morning == self._last_morning()):
            self._tally = tally

    def _begin_count(self) -> None:
        if not (self._in_standby or self._tally):
            since = f"{self._now.local:%H:%M}" if self._now.trusted else None
            self._tally = NightTally(since, self._last_morning())

    def _sum_up(self) -> QuietMessage | None:
        tally, self._tally = self._tally, None
        if tally is None:
            return None
        detail = tally.describe(unacknowledged=self._unacknowledged)
        return QuietMessage(EventKind.NIGHT_SUMMARY, detail, tally.figures())

    def _is_within_hours(self) -> bool:
        return self._hours is not None and self._now.trusted and self._hours.contain(self._now.local)

    def _last_morning(self) -> str | None:
        morning = self._hours.end if self._hours else _USUAL_SUMMARY_TIME
        return _date_of_latest(morning, self._now.local).isoformat() if self._now.trusted else None


def _date_of_latest(time_of_day: time, local: datetime) -> date:
    """The date on which the clock last showed this time."""
    return local.date() - timedelta(days=local.time() < time_of_day)
