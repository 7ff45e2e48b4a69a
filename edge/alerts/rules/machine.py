"""The state machine of the alarms, standby and the second person.

1. A start of high priority is an alarm: it sounds and repeats until it is acknowledged, even after its end.
   A start of medium priority is a warning, which is announced once and goes with its end.
2. An acknowledgement or a pause applies to the alarms that are present, never to a later one about the
   wearer. An acknowledged fault that keeps the monitor from watching sounds again while it lasts.
3. A pause and standby mute the equipment's alarms. Afterwards, all that is unacknowledged is announced again.
   Standby mutes nothing about the wearer. `_TRANSITIONS` says how it begins and ends.
4. The second person is called for an alarm that has sounded for `escalate_after_s` without a break. They then
   get the repeats and each new alarm, and are told when the sound is stopped.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from enum import Enum, StrEnum, auto
from typing import Any

from edge.alerts.rules.night import USUAL_NIGHT, ClockReading, WatchHours
from edge.alerts.rules.state import Alarm, AlarmState, Message, Repeat, StandbyState, leading, urgency
from edge.events import Event, EventKind, Priority, State, Topic, title_of

STEADY_REPEATS = 5
"""After this many repeats, each wait doubles, since phone services limit the messages of a day."""
LONGEST_WEARER_REPEAT_S = 10 * 60.0
LONGEST_EQUIPMENT_REPEAT_S = 30 * 60.0
TEST_ALARM_S = 30.0
DOUBLE_TAP_S = 3.0
GOOD_EEG_S = 20.0
"""Unbroken scoring for this long shows that the cap is on, and not just being handled."""
TIME_TO_TAKE_OFF = timedelta(minutes=5)
SHORT_STANDBY = timedelta(hours=1)
NIGHT_OFF_WITHOUT_CLOCK = timedelta(hours=12)
SCHEDULE = "schedule"


class Mode(Enum):
    """Watching, or one of the four kinds of standby."""

    WATCHING = auto()
    SCHEDULED = auto()
    FOR_THE_DAY = auto()
    FOR_AN_HOUR = auto()
    NIGHT_OFF = auto()


class Cause(StrEnum):
    """What may change the mode. The text says why a standby has ended."""

    ASKED_BY_DAY = auto()
    ASKED_AT_NIGHT = auto()
    MORNING = auto()
    NIGHT_OFF_ASKED = "A night off takes its place."
    WATCH_ASKED = "It was ended by {by}."
    WEARER_ALARM = "There is an alarm about the wearer."
    EEG_RETURNED = "The EEG has returned."
    CAP_STAYED_ON = "The cap was not taken off."
    NIGHT = "The night has begun."
    NO_CLOCK = "The clock is not synchronized, so the night may have begun."
    TIME_IS_UP = "Its time is up."


def _ended_by(*causes: Cause) -> dict[Cause, Mode]:
    """The row of a standby: these causes end it, and so do those that end every standby."""
    endings = Cause.WATCH_ASKED, Cause.WEARER_ALARM, Cause.EEG_RETURNED, *causes
    return dict.fromkeys(endings, Mode.WATCHING)


_TO_NIGHT_OFF = {Cause.NIGHT_OFF_ASKED: Mode.NIGHT_OFF}
_TRANSITIONS: Mapping[Mode, Mapping[Cause, Mode]] = {
    # A cause that is not in a mode's row changes nothing.
    Mode.WATCHING: {
        Cause.MORNING: Mode.SCHEDULED,
        Cause.ASKED_BY_DAY: Mode.FOR_THE_DAY,
        Cause.ASKED_AT_NIGHT: Mode.FOR_AN_HOUR,
        **_TO_NIGHT_OFF,
    },
    Mode.SCHEDULED: _ended_by(Cause.NIGHT, Cause.NO_CLOCK) | _TO_NIGHT_OFF,
    Mode.FOR_THE_DAY: _ended_by(Cause.NIGHT, Cause.NO_CLOCK, Cause.CAP_STAYED_ON) | _TO_NIGHT_OFF,
    Mode.FOR_AN_HOUR: _ended_by(Cause.TIME_IS_UP, Cause.CAP_STAYED_ON) | _TO_NIGHT_OFF,
    Mode.NIGHT_OFF: _ended_by(Cause.TIME_IS_UP, Cause.CAP_STAYED_ON),
}


@dataclass(frozen=True)
class _Pause:
    began_s: float
    duration_s: float
    covered: frozenset[str]
    """The ids of the alarms about the wearer that it mutes."""


@dataclass(eq=False)
class _Record:
    """A warning or an alarm that is going on, or is still unacknowledged."""

    event: Event
    """The latest start of its condition."""
    raised_s: float
    unacknowledged: dict[str, float]
    """When each unacknowledged start was raised, by its id, oldest first."""
    due_s: float = -math.inf
    """The time of its next repeat or, once it is acknowledged, of its reminder."""
    active: bool = True
    unresolved: bool = False
    repeats: int = 0
    repeats_in_a_row: int = 0
    is_reminder: bool = False

    def sound_again(self, now_s: float) -> None:
        self.unacknowledged = self.unacknowledged or {self.event.id: now_s}
        self.due_s, self.repeats_in_a_row = now_s, 0


class AlarmRules:
    """Set `now` before each call, and `take` the messages after it. It is not thread-safe.

    With no second person, `escalate_after_s` is infinite. Without `hours`, there is no schedule.
    """

    def __init__(
        self,
        now: ClockReading,
        *,
        repeat_s: float,
        remind_s: float = math.inf,
        escalate_after_s: float = math.inf,
        hours: WatchHours | None = None,
        can_wake: bool = True,
        silent: bool = False,
    ) -> None:
        self.now = now
        self.t = 0.0
        """The second of signal, for the events that the rules raise."""
        self.after_seizure = False
        """Whether the live loop last saw a seizure going on or recent, for the same events."""
        self.stopped = False
        self.standby: StandbyState | None = None
        self.called: set[str] = set()
        """The ids of the sounding alarms for which the second person has been called."""
        self.skipped_day: date | None = None
        """The schedule begins no standby after the night that began on this date."""
        self.playback: str | None = None
        """`Event.playback`, once an event has shown that the signal is not live."""
        self._repeat_s, self._remind_s, self._escalate_after_s = repeat_s, remind_s, escalate_after_s
        self._hours, self._has_schedule = hours or USUAL_NIGHT, hours is not None
        self._can_wake, self._silent = can_wake, silent
        self._mode, self._mode_began = Mode.WATCHING, now
        self._good_eeg_since_s: float | None = None
        self._scored_without_clock = False
        self._pause: _Pause | None = None
        self._records: list[_Record] = []
        self._sounding_since_s: dict[str, float] = {}
        self._inherited: set[str] = set()
        self._messages: list[Message] = []

    # What happens

    def observe(self, event: Event) -> None:
        """Apply an event of the monitor, and pass it on."""
        self.playback = self.playback or event.playback
        if event.event == EventKind.SUMMARY:
            self.stopped = True
            self.announce(EventKind.STOPPED, "The monitor was stopped. Nobody is being watched.", quiet=True)
        self._messages.append(self._apply(event))

    def announce(
        self,
        kind: EventKind,
        detail: str,
        state: State = State.START,
        priority: Priority = Priority.LOW,
        *,
        quiet: bool = False,
        **extra: Any,
    ) -> None:
        """Raise an event about the alarms themselves. It bypasses the live loop, which may be stuck."""
        self._follow_sounding()
        silenced = self.called.difference(self._sounding_since_s)
        self.called -= silenced
        tells_second = bool(silenced or (self.called and kind is EventKind.STOPPED))
        quiet |= tells_second
        if quiet:
            extra["news"] = True
        if self.playback:
            extra[self.playback] = True
        event = Event(kind, state, priority, self.t, self.t, detail, extra).stamped(self.now.local)
        message = self._apply(event.during_or_after_seizure() if self.after_seizure else event)
        # Programs get exactly the events that a demo or a replay prints.
        phones_only = bool(self.playback) and event.topic is Topic.RUN and not tells_second
        to_second = message.to_second or tells_second
        self._messages.append(
            replace(message, is_own=True, quiet=quiet, to_second=to_second, phones_only=phones_only)
        )

    def restore(self, event: Event, *, raised_s: float, waiting_since_s: float, ended: bool) -> None:
        """Take over an unacknowledged alarm of an earlier run. `waiting_since_s` times the second person."""
        self._inherited.add(event.id)
        self._sounding_since_s[event.id] = waiting_since_s
        known = self._record_like(event)
        if known and known.active:
            known.unacknowledged = {event.id: raised_s} | known.unacknowledged
            known.sound_again(self.now.monotonic_s)
        else:
            record = _Record(event, raised_s, {event.id: raised_s}, active=False, unresolved=not ended)
            self._add(record, replacing=[known] if known else [])

    def follow_clock(self, *, scoring: bool) -> None:
        """End a pause or a test whose time is up, and begin or end standby. Call it a few times a second."""
        if self.stopped:
            return
        if self._pause and not self._paused_for_s():
            self._end_pause("The pause is over.")
        if (test := self._test()) and self.now.monotonic_s - test.raised_s >= TEST_ALARM_S:
            self._records.remove(test)
        if not scoring:
            self._good_eeg_since_s = None
        elif self._good_eeg_since_s is None:
            self._good_eeg_since_s = self.now.elapsed_s
        if self._scored_without_clock and self.now.trusted:  # As after a power cut during a nap.
            self._skip_todays_schedule()
        self._scored_without_clock = not self.now.trusted and (scoring or self._scored_without_clock)
        if cause := next((each for each in self._causes() if each in _TRANSITIONS[self._mode]), None):
            self._change_mode(cause, SCHEDULE)
        elif self.standby:
            self.standby = self._describe_standby(self.standby.by)

    def repeat_if_due(self) -> None:
        """Remind, repeat and call the second person, as is due. Call it a few times a second."""
        if self.stopped:
            return
        now_s = self.now.monotonic_s
        for record in self._records:
            if self._is_muted(record.event):
                if record.unacknowledged:
                    record.sound_again(now_s)
            elif not (record.unacknowledged or self.standby) and now_s >= record.due_s:
                record.sound_again(now_s)
                record.is_reminder = True
        self._follow_sounding()
        waits_s = (
            now_s - since_s for id_, since_s in self._sounding_since_s.items() if id_ not in self.called
        )
        if calls := any(wait_s >= self._escalate_after_s for wait_s in waits_s):
            self.called.update(self._sounding_since_s)
            detail = "Nobody has answered the alarm, so the second person is called."
            self.announce(EventKind.ESCALATION, detail, ids=[*self._sounding_since_s])
        if calls or any(now_s >= record.due_s for record in self._waiting()):
            self._repeat()

    # What a person does. `by` says from where.

    def acknowledge(self, by: str, ids: Collection[str] | None = None) -> dict[str, float]:
        """Returns how many seconds each newly acknowledged start had waited, by its id.

        With `ids`, only those starts are acknowledged, and the earlier ones of the same conditions.
        """
        now_s, waited_s, names = self.now.monotonic_s, {}, []
        for record in [each for each in self._records if each.unacknowledged]:
            while any(ids is None or id_ in ids for id_ in record.unacknowledged):
                oldest = next(iter(record.unacknowledged))
                waited_s[oldest] = now_s - record.unacknowledged.pop(oldest)
            if not record.unacknowledged:
                names.append(title_of(record.event.event).lower())
                record.due_s = now_s + (self._remind_s if _stops_watching(record.event) else math.inf)
                if not record.active or record is self._test():
                    self._records.remove(record)
        if waited_s:
            detail = f"Acknowledged by {by}: {', '.join(dict.fromkeys(names)) or 'an earlier alarm'}."
            self.announce(EventKind.ACKNOWLEDGED, detail, by=by, ids=[*waited_s])
        return waited_s

    def pause(self, duration_s: float, by: str, ids: Collection[str] | None = None) -> None:
        """Begin a pause in place of the present one. With `ids`, it mutes no other alarm about the wearer."""
        now_s, last = self.now.monotonic_s, self._pause
        if last and last.duration_s == duration_s and now_s - last.began_s < min(DOUBLE_TAP_S, duration_s):
            return  # A doubled tap must not mute an alarm that came after the first.
        if last:
            self.announce(EventKind.PAUSED, f"The pause was renewed by {by}.", State.END)
        present = frozenset(record.event.id for record in self._records)
        self._pause = _Pause(now_s, duration_s, present if ids is None else present.intersection(ids))
        for record in self._records:
            if record.unacknowledged and self._is_muted(record.event):
                record.sound_again(now_s)
        detail = f"Alarms paused for {duration_s:.0f} s by {by}. A new one about the wearer still sounds."
        self.announce(EventKind.PAUSED, detail, by=by, duration_s=duration_s)

    def resume(self, by: str) -> None:
        if self._pause:
            self._end_pause(f"Alarms resumed by {by}.")

    def begin_standby(self, by: str) -> None:
        at_night = self._is_night() or not self.now.trusted
        self._change_mode(Cause.ASKED_AT_NIGHT if at_night else Cause.ASKED_BY_DAY, by)

    def begin_night_off(self, by: str) -> None:
        self._change_mode(Cause.NIGHT_OFF_ASKED, by)

    def end_standby(self, by: str) -> None:
        self._change_mode(Cause.WATCH_ASKED, by)

    def begin_test(self, by: str) -> None:
        if not (self._silent or self._test()):
            self.observe(make_test_alert(self.now.local, t=self.t, by=by))

    # What follows from it

    def take(self) -> list[Message]:
        messages, self._messages = self._messages, []
        return messages

    def state(self) -> AlarmState:
        alarms = sorted(map(self._alarm, self._records), key=_attention_first, reverse=True)
        return AlarmState(
            tuple(alarms),
            self._paused_for_s(),
            can_wake=self._can_wake,
            standby=self.standby,
            second_person_called=bool(self.called) and not self.stopped,
            stopped=self.stopped,
        )

    def unanswered(self) -> dict[str, Priority]:
        """The priority of each start that is neither acknowledged nor muted, by its id."""
        return {id_: record.event.priority for record in self._waiting() for id_ in record.unacknowledged}

    def latched(self) -> dict[str, bool]:
        """The ids of the alarms that the next run should sound, and whether each was seen to end."""
        # Nobody is expected to answer a fault in standby, after a stop, or if no output can wake them.
        faults_too = self._can_wake and not (self.standby or self.stopped)
        return {
            id_: not (record.active or record.unresolved)
            for record in self._records
            if record.event.priority is Priority.HIGH and not (self._silent or record.event.playback)
            if record.event.about_wearer or (faults_too and record.event.about_equipment)
            for id_ in record.unacknowledged
        }

    # Alarms

    def _apply(self, event: Event) -> Message:
        now_s = self.now.monotonic_s
        going_on = [each for each in self._records if each.active and each.event.condition == event.condition]
        if event.state is State.END:
            starts = [record.event for record in going_on]
            for record in going_on:
                self._end(record, unresolved=event.unresolved)
        elif event.priority is Priority.LOW:
            starts = []
        else:
            starts = [event]
            if event.about_wearer:
                self._change_mode(Cause.WEARER_ALARM, SCHEDULE)
            record = _Record(event, now_s, {event.id: now_s})
            if not self._is_muted(event):
                record.due_s = now_s + self._repeat_wait_s(record)
            escalated = [each for each in going_on if each.event.rank < event.rank]
            self._add(record, replacing=[*escalated, *filter(None, [self._record_like(event)])])
            self._follow_sounding()
        muted = bool(starts) and all(map(self._is_muted, starts))
        if to_second := bool(self.called) and event.id in self._sounding_since_s:
            self.called.add(event.id)
        return Message(
            replace(event, extra={**event.extra, "standby": True}) if muted and self.standby else event,
            now_s,
            max((each.priority for each in (event, *starts)), key=lambda priority: priority.rank),
            others=self._others_about_wearer(event),
            muted=muted,
            to_second=to_second,
        )

    def _record_like(self, start: Event) -> _Record | None:
        """Each rank has a record of its own, so that a lesser start never hides an unanswered alarm."""
        key = start.condition, start.rank
        return next((each for each in self._records if (each.event.condition, each.event.rank) == key), None)

    def _add(self, record: _Record, *, replacing: list[_Record]) -> None:
        for earlier in replacing:
            self._records.remove(earlier)
            if earlier.event.priority is record.event.priority:
                record.unacknowledged = earlier.unacknowledged | record.unacknowledged
        self._records.append(record)

    def _end(self, record: _Record, *, unresolved: bool) -> None:
        record.active, record.unresolved = False, unresolved
        is_forgotten = record.event.priority is Priority.MEDIUM or (
            self.standby and record.event.about_equipment
        )
        if is_forgotten or not record.unacknowledged:
            self._records.remove(record)

    def _others_about_wearer(self, event: Event) -> tuple[Alarm, ...]:
        """Someone who has just woken answers the newest message. That must answer the seizure before it."""
        if not (event.state is State.START and event.priority is Priority.HIGH and event.about_wearer):
            return ()
        others = (each for each in self._waiting() if each.event.about_wearer and each.event is not event)
        return tuple(sorted(map(self._alarm, others), key=urgency, reverse=True))

    def _repeat(self) -> None:
        """One message stands for all that is unanswered. It begins with the most serious alarm."""
        now_s, waiting = self.now.monotonic_s, self._waiting()
        alarms = [alarm for alarm in self.state().alarms if alarm.event.topic is not Topic.CARER]
        lead = leading(alarms)
        assert lead
        lead_record = next(record for record in self._records if record.event is lead.event)
        for record in {lead_record, *waiting}:
            record.repeats += 1
        for record in waiting:
            record.repeats_in_a_row += 1
            record.due_s = now_s + self._repeat_wait_s(record)
        message = Message(
            lead.event,
            lead_record.raised_s,
            max((record.event.priority for record in waiting), key=lambda priority: priority.rank),
            others=tuple(alarm for alarm in alarms if alarm.wants_attention and alarm is not lead),
            to_second=bool(self.called),
            from_earlier_run=lead.event.id in self._inherited,
            repeat=Repeat(
                lead_record.repeats,
                lead,
                ids=tuple(id_ for record in waiting for id_ in record.unacknowledged),
                is_reminder=all(record.is_reminder for record in waiting),
            ),
        )
        self._messages.append(message)

    def _repeat_wait_s(self, record: _Record) -> float:
        if record.event.priority is not Priority.HIGH:
            return math.inf
        longest_s = LONGEST_WEARER_REPEAT_S if record.event.about_wearer else LONGEST_EQUIPMENT_REPEAT_S
        doublings = min(record.repeats_in_a_row + 1 - STEADY_REPEATS, 16)
        return max(self._repeat_s, min(longest_s, self._repeat_s * 2.0**doublings))

    def _follow_sounding(self) -> None:
        """Note since when each alarm has sounded without a break."""
        sounding = (id_ for id_, priority in self.unanswered().items() if priority is Priority.HIGH)
        self._sounding_since_s = {
            id_: self._sounding_since_s.get(id_, self.now.monotonic_s) for id_ in sounding
        }

    def _waiting(self) -> list[_Record]:
        """The records that are neither acknowledged nor muted. A test is left out."""
        unacknowledged = (each for each in self._records if each.unacknowledged)
        return [
            each
            for each in unacknowledged
            if each.event.topic is not Topic.CARER and not self._is_muted(each.event)
        ]

    def _test(self) -> _Record | None:
        return next((each for each in self._records if each.event.event == EventKind.TEST_ALERT), None)

    def _alarm(self, record: _Record) -> Alarm:
        muted = self._is_muted(record.event)
        return Alarm(record.event, record.active, not record.unacknowledged, muted, record.unresolved)

    # Pause and standby

    def _is_muted(self, start: Event) -> bool:
        pause = self._pause if self._paused_for_s() else None
        if start.about_wearer:
            return bool(pause and start.id in pause.covered)
        return start.about_equipment and bool(pause or self.standby)

    def _paused_for_s(self) -> float:
        pause = self._pause
        return max(0.0, pause.began_s + pause.duration_s - self.now.monotonic_s) if pause else 0.0

    def _end_pause(self, detail: str) -> None:
        self._pause = None
        self.announce(EventKind.PAUSED, detail, State.END)

    def _causes(self) -> Iterator[Cause]:
        """The causes that the clock and the EEG give at present."""
        now, began, good_since_s = self.now, self._mode_began, self._good_eeg_since_s
        lasted = timedelta(seconds=now.elapsed_s - began.elapsed_s)
        if self._is_cap_still_on():
            if lasted >= TIME_TO_TAKE_OFF:
                yield Cause.CAP_STAYED_ON
        elif good_since_s is not None and now.elapsed_s - good_since_s >= GOOD_EEG_S:
            yield Cause.EEG_RETURNED
        if not now.trusted:
            yield Cause.NO_CLOCK
        elif self._is_night():
            yield Cause.NIGHT
        elif self._is_schedule_due():
            yield Cause.MORNING
        if self._mode is Mode.NIGHT_OFF and now.trusted and began.trusted:
            if self._is_night() and self._hours.night_of(now.local) != self._hours.coming_night(began.local):
                yield Cause.TIME_IS_UP
        elif lasted >= (NIGHT_OFF_WITHOUT_CLOCK if self._mode is Mode.NIGHT_OFF else SHORT_STANDBY):
            yield Cause.TIME_IS_UP

    def _change_mode(self, cause: Cause, by: str) -> None:
        mode = _TRANSITIONS[self._mode].get(cause)
        if mode is None:
            return
        was_standby, self._mode, self._mode_began = self.standby, mode, self.now
        self.standby = None if mode is Mode.WATCHING else self._describe_standby(by)
        self._records = [each for each in self._records if each.active or not each.event.about_equipment]
        if was_standby:
            detail = f"Standby is over. {cause.value.replace('{by}', by)}"
            if not self.standby:
                detail += " A lost signal will now raise an alarm."
                self._skip_todays_schedule()
                for record in self._records:
                    if record.event.about_equipment:
                        record.sound_again(self.now.monotonic_s)
                        record.is_reminder = False
            self.announce(EventKind.STANDBY, detail, State.END)
        if self.standby:
            by_hand = mode is not Mode.SCHEDULED
            detail = f"Standby {f'by {by}' if by_hand else 'outside the watch hours'}. {self.standby.detail}"
            self.announce(EventKind.STANDBY, detail, quiet=by_hand, by=by)

    def _describe_standby(self, by: str) -> StandbyState:
        began, night_off = self._mode_began, self._mode is Mode.NIGHT_OFF
        until = f"{self._hours.begin:%H:%M}"
        limit = f"until {until}."
        if self._mode is Mode.FOR_AN_HOUR:
            until = f"{began.local + SHORT_STANDBY:%H:%M}"
            limit = "for an hour. For longer, ask for a night off."
        elif night_off and began.trusted:
            limit = f"until {until} on {self._hours.coming_night(began.local) + timedelta(days=1):%A}."
        elif night_off:
            until, limit = f"{began.local + NIGHT_OFF_WITHOUT_CLOCK:%H:%M}", "for 12 hours."
        muted = f"equipment alarms are muted until the EEG returns, or {limit}"
        if self._is_cap_still_on() and Cause.CAP_STAYED_ON in _TRANSITIONS[self._mode]:
            until = f"{began.local + TIME_TO_TAKE_OFF:%H:%M}"
            detail = (
                f"The cap is still on, so standby ends at {until}. If it is taken off before then, {muted}"
            )
        else:
            detail = muted[0].upper() + muted[1:]
        return StandbyState(by, until, "A night off. " * night_off + detail, night_off)

    def _is_cap_still_on(self) -> bool:
        """Whether the EEG has not stopped since the present mode began."""
        return self._good_eeg_since_s is not None and self._good_eeg_since_s < self._mode_began.elapsed_s

    def _is_night(self) -> bool:
        """The night's last hour counts as day, since a short standby begun in it would reach the morning."""
        return self._hours.contain(self.now.local, but_for_last=SHORT_STANDBY)

    def _is_off_hours(self) -> bool:
        return self._has_schedule and self.now.trusted and not self._hours.contain(self.now.local)

    def _is_schedule_due(self) -> bool:
        """Once a day. It waits for an alarm about the wearer, unless silent mode lets nobody answer that."""
        waits = not self._silent and any(record.event.about_wearer for record in self._records)
        return self._is_off_hours() and self.skipped_day != self._hours.night_of(self.now.local) and not waits

    def _skip_todays_schedule(self) -> None:
        if self._is_off_hours():
            self.skipped_day = self._hours.night_of(self.now.local)


def make_test_alert(now: datetime, *, t: float = 0.0, **extra: str) -> Event:
    detail = "This is only a test of the alarm. It is not about the wearer."
    return Event(
        EventKind.TEST_ALERT, State.START, Priority.HIGH, t, t, detail, {"test": True, **extra}
    ).stamped(now)


def _attention_first(alarm: Alarm) -> tuple[int, ...]:
    return alarm.wants_attention, *urgency(alarm)


def _stops_watching(start: Event) -> bool:
    is_alarm = start.topic is Topic.EQUIPMENT and start.priority is Priority.HIGH
    return is_alarm or start.event in (EventKind.SIGNAL_LOST, EventKind.SIGNAL_INTERMITTENT)
