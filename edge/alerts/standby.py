"""When the monitor is in standby, for the hours in which nobody wears it. It does no I/O and reads no clock.

- It begins by hand, or when the watch hours end. The schedule waits while an alarm about the wearer is open.
- It ends by hand, when good EEG comes, when the watch hours begin, or with an alarm about the wearer.
  The schedule does not begin it again before the next watch hours have ended.
- EEG that is already there when it begins has not come, since the cap is still to be taken off. But if that
  does not happen, a standby that was begun by hand ends after a few minutes: it may have been a stray tap.
- One that is begun in the first half of the night lasts an hour, since bedtime may only be late.
  If it is begun again after that hour, it lasts until the next night.
- Without watch hours the schedule begins none, and the usual night stands in for them in ending one.
- While the clock is not synchronized, every hour counts as a watch hour.
"""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Self

from firmware_bridge.errors import InputError

SCHEDULE = "schedule"
GOOD_EEG_S = 20.0
"""Unbroken scoring for this long shows that the cap is on, and not just being handled."""
TIME_TO_TAKE_OFF_S = 5 * 60.0
LATE_BEDTIME_S = 3600.0
LONGEST_WITHOUT_CLOCK_S = 12 * 3600.0
"""With an unsynchronized clock, the beginning of the watch hours may be missed."""


@dataclass(frozen=True)
class ClockReading:
    elapsed_s: float
    local: datetime
    trusted: bool
    """False if the time of day is known not to be synchronized."""

    def date_of_latest(self, time_of_day: time) -> date:
        """The day on which the clock last showed this time."""
        return self.local.date() - timedelta(days=self.local.time() < time_of_day)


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

    def contain(self, local: datetime) -> bool:
        if self.begin < self.end:
            return self.begin <= local.time() < self.end
        return not self.end <= local.time() < self.begin

    def first_half_contains(self, local: datetime) -> bool:
        def since_begin(time_of_day: time) -> timedelta:
            begin, then = (datetime.combine(local.date(), each) for each in (self.begin, time_of_day))
            return (then - begin) % timedelta(days=1)

        return since_begin(local.time()) < since_begin(self.end) / 2


USUAL_NIGHT = WatchHours(time(22), time(9))


@dataclass(frozen=True)
class StandbyState:
    by: str
    until: str
    """The time of day at which it ends, if no EEG comes."""
    detail: str


class Standby:
    """After each call, compare `state` with what it was. `end_cause` says why it last ended."""

    def __init__(self, hours: WatchHours | None) -> None:
        self.state: StandbyState | None = None
        self.end_cause = ""
        self.skipped_day: date | None = None
        """The schedule begins no standby after the watch hours that began on this day."""
        self._hours, self._has_schedule = hours or USUAL_NIGHT, hours is not None
        self._is_late_bedtime = False
        self._night_off: date | None = None
        """The day of the night in which the hour for a late bedtime has been used up."""
        self._began: ClockReading
        self._good_since_s: float | None = None
        self._eeg_was_away = self._eeg_has_come = self._was_untrusted = False

    def begin(self, by: str, now: ClockReading) -> None:
        if self.state:
            return
        is_early = self._hours.first_half_contains(now.local)
        self._is_late_bedtime = is_early and self._night_off != self._day(now)
        ends = now.local + timedelta(seconds=LATE_BEDTIME_S) if self._is_late_bedtime else self._hours.begin
        until = f"{ends:%H:%M}"
        detail = f"Equipment alarms are muted until good EEG comes, or until {until}."
        if is_early and not self._is_late_bedtime:
            detail += " That is the whole of this night."
        self.state, self._began = StandbyState(by, until, detail), now
        self._eeg_was_away, self._eeg_has_come = self._good_since_s is None, False

    def end(self, cause: str, now: ClockReading) -> None:
        if self.state:
            self.state, self.end_cause = None, cause
            self._skip_these_off_hours(now)

    def update(self, now: ClockReading, *, good_eeg: bool, wearer_alarm: bool) -> None:
        if not good_eeg:
            self._good_since_s, self._eeg_was_away = None, True
        elif self._good_since_s is None:
            self._good_since_s = now.elapsed_s
        if self._was_untrusted and self._eeg_has_come:
            self._skip_these_off_hours(now)  # The clock was set after watching began, as after a power cut.
        self._was_untrusted = not now.trusted
        if self.state is None:
            self._eeg_has_come |= good_eeg
            is_due = self._has_schedule and self._is_off_hours(now) and self.skipped_day != self._day(now)
            if is_due and not wearer_alarm:
                self.begin(SCHEDULE, now)
        elif cause := self._cause_to_end(now, self.state):
            self.end(cause, now)
        elif self._is_late_bedtime and now.elapsed_s - self._began.elapsed_s >= LATE_BEDTIME_S:
            self._night_off = self._day(self._began)
            self.end("At night it lasts an hour. For a night off, begin it again.", now)

    def _is_off_hours(self, now: ClockReading) -> bool:
        return now.trusted and not self._hours.contain(now.local)

    def _cause_to_end(self, now: ClockReading, state: StandbyState) -> str | None:
        lasted_s = now.elapsed_s - self._began.elapsed_s
        if self._good_since_s is not None:
            if self._eeg_was_away and now.elapsed_s - self._good_since_s >= GOOD_EEG_S:
                return "Good EEG has come."
            if not self._eeg_was_away and state.by != SCHEDULE and lasted_s >= TIME_TO_TAKE_OFF_S:
                return "The cap was not taken off."
        if self._is_off_hours(now):
            return None
        if not now.trusted and (self._is_off_hours(self._began) or lasted_s >= LONGEST_WITHOUT_CLOCK_S):
            return "The clock is not synchronized, so the watch hours may have begun."
        if self._is_off_hours(self._began) or self._day(now) != self._day(self._began):
            return "The watch hours have begun." if self._has_schedule else "The night has begun."
        return None

    def _day(self, now: ClockReading) -> date:
        return now.date_of_latest(self._hours.begin)

    def _skip_these_off_hours(self, now: ClockReading) -> None:
        if self._has_schedule and self._is_off_hours(now):
            self.skipped_day = self._day(now)
