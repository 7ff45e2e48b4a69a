"""When the monitor is in standby, for the hours in which nobody wears it. It does no I/O and reads no clock.

- It begins by hand, or when the watch hours end. The schedule waits while an alarm about the wearer is open.
- It ends by hand, when good EEG comes, when the watch hours begin, or with an alarm about the wearer.
  The schedule does not begin it again before the next watch hours have ended.
- EEG that is already there when it begins has not come, since the cap is still to be taken off. But if that
  does not happen, a standby that was begun by hand ends after a few minutes: it may have been a stray tap.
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


@dataclass(frozen=True)
class StandbyState:
    by: str
    until: str | None
    """The time of day at which the watch hours begin, if there are any."""
    detail: str


class Standby:
    """After each call, compare `state` with what it was. `end_cause` says why it last ended."""

    def __init__(self, hours: WatchHours | None) -> None:
        self.state: StandbyState | None = None
        self.end_cause = ""
        self.skipped_day: date | None = None
        """The schedule begins no standby after the watch hours that began on this day."""
        self._hours = hours
        self._began: ClockReading
        self._good_since_s: float | None = None
        self._eeg_was_away = self._eeg_has_come = self._was_untrusted = False

    def begin(self, by: str, now: ClockReading) -> None:
        if self.state:
            return
        until = f"{self._hours.begin:%H:%M}" if self._hours else None
        detail = f"Equipment alarms are muted until good EEG comes{f', or until {until}' if until else ''}."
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
            if self.is_off_hours(now) and self.skipped_day != self._day(now) and not wearer_alarm:
                self.begin(SCHEDULE, now)
        elif cause := self._cause_to_end(now, self.state):
            self.end(cause, now)

    def is_off_hours(self, now: ClockReading) -> bool:
        return self._hours is not None and now.trusted and not self._hours.contain(now.local)

    def _cause_to_end(self, now: ClockReading, state: StandbyState) -> str | None:
        lasted_s = now.elapsed_s - self._began.elapsed_s
        if self._good_since_s is not None:
            if self._eeg_was_away and now.elapsed_s - self._good_since_s >= GOOD_EEG_S:
                return "Good EEG has come."
            if not self._eeg_was_away and state.by != SCHEDULE and lasted_s >= TIME_TO_TAKE_OFF_S:
                return "The cap was not taken off."
        if self._hours is None or self.is_off_hours(now):
            return None
        if not now.trusted and (self.is_off_hours(self._began) or lasted_s >= LONGEST_WITHOUT_CLOCK_S):
            return "The clock is not synchronized, so the watch hours may have begun."
        if self.is_off_hours(self._began) or self._day(now) != self._day(self._began):
            return "The watch hours have begun."
        return None

    def _day(self, now: ClockReading) -> date | None:
        return now.date_of_latest(self._hours.begin) if self._hours else None

    def _skip_these_off_hours(self, now: ClockReading) -> None:
        if self.is_off_hours(now):
            self.skipped_day = self._day(now)
