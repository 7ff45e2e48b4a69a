"""The listener that passes the live loop's events to the alarm rules, the journal and the outputs."""

import logging
import threading
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from edge.alerts.alarm import AlarmManager
from edge.alerts.alarm_state import AlarmState
from edge.alerts.checks import make_test_alert
from edge.alerts.defect_guard import DefectGuard
from edge.alerts.dispatch import Dispatcher
from edge.alerts.escalation import Escalation
from edge.alerts.journal_writer import JournalWriter
from edge.alerts.output_set import OutputSet, OutputState
from edge.alerts.outputs.base import MonitorState, Output, PageLinks
from edge.alerts.outputs.phone import SECOND_PERSON
from edge.alerts.restart import NOT_LIVE, RestartState
from edge.alerts.routine import DailyRoutine
from edge.alerts.settings import NOBODY_WOKEN, AlertSettings, IntervalSeconds
from edge.alerts.standby import ClockReading, WatchHours
from edge.events import Event, EventKind, Priority, State, Topic, title_of
from edge.live.listener import Listener, Report, Status
from edge.support.host import HOST, Host
from edge.support.settings import check_table

log = logging.getLogger(__name__)

TICK_S = 0.25
STALLED_AFTER_S = 30.0
FINISH_S = 4.0
TEST_ALARM_S = 30.0
DOUBLE_TAP_S = 3.0
SAVE_NIGHT_EVERY_S = 60.0
_SCORING_STALE_S = 5.0


def open_alerts(
    settings: AlertSettings, state_folder: Path, report: Report, *, patient: bool = False, host: Host = HOST
) -> "Alerts":
    """Raises InputError for a missing library, and as `JournalWriter` does. Later faults go to `report`."""
    outputs = [make(name) for name, make in settings.output_factories().items()]
    journal = JournalWriter(state_folder, silent=settings.silent, patient=patient, host=host)
    if settings.silent:
        log.warning("Silent: events are scored and journalled, but no alarm will sound or be sent.")
        outputs = [output for output in outputs if output.runs_when_silent]
    elif not settings.can_wake:
        log.warning(NOBODY_WOKEN)
    if settings.watch_hours and host.synchronized() is False:
        log.warning("The clock is not synchronized. Until it is, every hour counts as a watch hour.")
    second_person = [output for output in outputs if output.name.startswith(SECOND_PERSON)]
    others = [output for output in outputs if output not in second_person]
    return Alerts(settings, journal, others, report, host, second_person=second_person)


class Alerts(Listener):
    """Every method is thread-safe, and only `flush` and `close` block. No control is a toggle."""

    def __init__(
        self,
        settings: AlertSettings,
        journal: JournalWriter,
        outputs: Sequence[Output],
        report: Report,
        host: Host = HOST,
        *,
        second_person: Sequence[Output] = (),
    ) -> None:
        self._settings, self._journal, self._report, self._host = settings, journal, report, host
        self._outputs = OutputSet(outputs, second_person, journal, report, host)
        self._dispatcher = Dispatcher(journal, self._outputs, host)
        self._guard = DefectGuard(report)
        self._alarms = AlarmManager(repeat_s=settings.repeat_s, remind_s=settings.remind_s)
        self._escalation = Escalation(after_s=settings.escalate_after_s)
        hours = WatchHours.from_text(settings.watch_hours) if settings.watch_hours else None
        self._routine = DailyRoutine(hours, self._read_clock())
        self._restart = RestartState(
            settings,
            journal,
            host,
            alarms=self._alarms,
            escalation=self._escalation,
            routine=self._routine,
            dispatcher=self._dispatcher,
        )
        self._lock = threading.RLock()
        self._t = 0.0
        self._marks: dict[str, Any] = {}  # Those of a demo or a replay.
        self._scoring = self._stalled = self._stopped = self._closing = False
        self._last_status_s: float | None = None
        self._night_saved_s = host.monotonic_s()
        self._pause: tuple[float, float] | None = None  # Its beginning and its duration.
        self._test: tuple[float, Event] | None = None
        # Before the workers start, so that an outbox drops the repeat of an alert that it holds.
        self._guard.run("restore", self._restore_backlog)
        self._guard.run("routine", self._update_routine)
        self._guard.run("repeats", self._send_repeat)
        self._outputs.start(self)
        # A worker of its own, so that an alarm keeps sounding even if the live loop is stuck.
        self._ticker = host.start_worker("alerts", self._tick)

    def on_event(self, event: Event) -> None:
        with self._lock:
            self._marks |= {key: True for key in NOT_LIVE if event.extra.get(key)}
            if event.event == EventKind.SUMMARY:
                self._stopped = True
                self._restart.record_deliberate_stop()
                self._guard.run("routine", self._say_stopped)
            self._dispatch(event)

    def on_status(self, status: Status) -> None:
        self._t, self._scoring, self._last_status_s = status.t, status.scoring, self._host.monotonic_s()
        if status.scoring and self._routine.owes_watching:
            with self._lock:
                self._routine.say_watching(status)
                self._follow_routine()

    def acknowledge(self, by: str = "page", ids: Collection[str] | None = None) -> list[str]:
        """Stop the present alarms from sounding, or only those in `ids`. Returns the ids that it answered."""
        with self._lock:
            before = self._state().alarms
            waited_s = self._alarms.acknowledge(self._host.monotonic_s(), ids)
            if not waited_s:
                return []
            self._journal.submit(lambda journal: journal.acknowledge(waited_s, by=by), vital=True)
            self._dispatcher.acknowledge(waited_s)
            self._cancel_needless_repeat()
            names = dict.fromkeys(
                title_of(each.event.event).lower() for each in before if each.event.id in waited_s
            )
            detail = f"Acknowledged by {by}: {', '.join(names) or 'an earlier alarm'}."
            self._announce(EventKind.ACKNOWLEDGED, detail, by=by, ids=[*waited_s])
            self._check_test()
            return [*waited_s]

    def pause(
        self, duration_s: float | None = None, by: str = "page", ids: Collection[str] | None = None
    ) -> None:
        """For a time, silence equipment alarms and the present alarms about the wearer, or those in `ids`."""
        duration_s = self._settings.pause_s if duration_s is None else duration_s
        check_table({"duration_s": duration_s}, {"duration_s": IntervalSeconds}, where="a pause")
        with self._lock:
            now_s = self._host.monotonic_s()
            is_doubled = (
                self._pause and self._pause[1] == duration_s and now_s - self._pause[0] < DOUBLE_TAP_S
            )
            if is_doubled and self._alarms.paused_for_s(now_s):
                return  # A second tap must not cover an alarm that came after the first.
            self._end_pause(f"The pause was renewed by {by}.")
            self._alarms.pause(duration_s, now_s, ids)
            self._pause = now_s, duration_s
            self._cancel_needless_repeat()
            detail = f"Alarms paused for {duration_s:.0f} s by {by}. A new one about the wearer still sounds."
            self._announce(EventKind.PAUSED, detail, by=by, duration_s=duration_s)

    def resume(self, by: str = "page") -> None:
        with self._lock:
            self._alarms.pause(0.0, self._host.monotonic_s())
            self._end_pause(f"Alarms resumed by {by}.")

    def standby(self, by: str = "page") -> None:
        """Silence equipment alarms until good EEG comes or the watch hours begin."""
        with self._lock:
            self._update_routine()
            self._routine.begin_standby(by)
            self._follow_routine()

    def watch(self, by: str = "page") -> None:
        """End standby."""
        with self._lock:
            self._routine.end_standby(by)
            self._follow_routine()

    def test_alarm(self, by: str = "page") -> bool:
        """Sound every output but the second person's, briefly or until acknowledged. False if silent."""
        with self._lock:
            if not (self._settings.silent or self._test):
                event = make_test_alert(self._host.now(), t=self._t, by=by)
                self._test = self._host.monotonic_s(), event
                self._dispatch(event)
        return not self._settings.silent

    def link_page(self, links: PageLinks) -> None:
        self._outputs.link_page(links)

    def alarm_state(self) -> AlarmState:
        with self._lock:
            state = self._state()
        return replace(state, alarms=(), paused_for_s=0.0, silent=True) if self._settings.silent else state

    def output_states(self) -> list[OutputState]:
        return self._outputs.states()

    def recent_events(self) -> list[Event]:
        """The night's events, oldest first. Those from the journal have the key `earlier_run`."""
        with self._lock:
            return self._dispatcher.recent_events()

    def flush(self, timeout_s: float) -> bool:
        """Wait until the events so far would survive a power cut."""
        return self._journal.flush(timeout_s)

    def close(self) -> None:
        """Keep delivering for a few seconds. What is left stays in the journal for the next run."""
        if self._closing:
            return
        self._closing = True
        self._ticker.stop(1.0)
        self._scoring = False
        self._outputs.drain(FINISH_S)
        with ExitStack() as stack:  # The journal is closed even if an output fails to.
            stack.callback(self._journal.close, 2.0)
            stack.callback(self._outputs.close)
            self._update_outputs()
        self._outputs.warn_of_undelivered(journalled=not self._journal.fault)

    def _state(self) -> AlarmState:
        now_s = self._host.monotonic_s()
        return AlarmState(
            self._alarms.alarms(now_s),
            self._alarms.paused_for_s(now_s),
            can_wake=self._settings.can_wake,
            standby=self._routine.standby,
            second_person_called=bool(self._escalation.called),
            stopped=self._stopped,
        )

    def _dispatch(self, event: Event, *, to_second: bool = False) -> None:
        now_s, open_starts = self._host.monotonic_s(), self._alarms.open_starts(event)
        self._guard.run("night", lambda: self._tell_routine(event, is_new=not open_starts))
        covered = self._alarms.is_muted(event, now_s)
        priority = self._alarms.observe(event, now_s)
        muted = covered and priority is not Priority.LOW
        if muted and self._routine.standby and event.topic is Topic.EQUIPMENT:
            event = replace(event, extra={**event.extra, "standby": True})
        if self._escalation.called and event.id in self._alarms.sounding_since_s(now_s):
            self._escalation.add([event.id])
            self._restart.save_call()
            to_second = True
        latched = self._restart.outlasts_the_run(event)
        self._dispatcher.send(event, priority, muted=muted, latched=latched, to_second=to_second)
        if event.priority is not Priority.LOW:
            self._save_night()  # so that a crash does not lose an alert from the morning's count
        if open_starts and event.state is State.END and not event.extra.get("unresolved"):
            self._journal.submit(lambda journal: journal.mark_ended(start.id for start in open_starts))

    def _announce(
        self,
        kind: EventKind,
        detail: str,
        state: State = State.START,
        priority: Priority = Priority.LOW,
        **extra: Any,
    ) -> None:
        """Raise an event about the alarms themselves. It bypasses the live loop, which may be stuck.

        If it has silenced an alarm for which the second person was called, it is news for them and all.
        """
        sounding = self._alarms.sounding_since_s(self._host.monotonic_s())
        if answered := self._escalation.close_answered(() if kind is EventKind.STOPPED else sounding):
            extra["news"] = True
            if kind is not EventKind.STOPPED:  # After a restart, they are still to be told of an answer.
                self._restart.save_call()
        event = Event(kind, state, priority, self._t, self._t, detail, extra | self._marks).stamped(
            self._host.now()
        )
        if self._marks and event.topic is Topic.RUN and not answered:
            # A demo or a replay is no night. Programs get exactly the events that it prints.
            self._dispatcher.send_to_phones_only(event)
        else:
            self._dispatch(event, to_second=answered)
            log.info(detail)

    def _say_stopped(self) -> None:
        self._update_routine()
        self._routine.stop()
        self._follow_routine()

    def _end_pause(self, detail: str) -> None:
        if self._pause:
            self._pause = None
            self._announce(EventKind.PAUSED, detail, State.END)

    def _cancel_needless_repeat(self) -> None:
        self._dispatcher.cancel_repeat(unless_for=self._alarms.sounding_since_s(self._host.monotonic_s()))

    def _save_night(self) -> None:
        self._night_saved_s = self._host.monotonic_s()
        if not self._marks:
            self._restart.save_night()

    def _restore_backlog(self) -> None:
        if backlog := self._journal.take_backlog():
            with self._lock:
                self._restart.restore(backlog, has_second_person=bool(self._outputs.second_person))

    def _tick(self) -> float:
        parts = {
            "restore": self._restore_backlog,
            "pause": self._check_pause,
            "test": self._check_test,
            "stall": self._check_for_stall,
            "routine": self._update_routine,
            "repeats": self._send_repeat,
            "outputs": self._update_outputs,
            "journal": self._check_journal,
        }
        for name, part in parts.items():
            self._guard.run(name, part)
        return TICK_S

    def _check_pause(self) -> None:
        with self._lock:
            if not self._alarms.paused_for_s(self._host.monotonic_s()):
                self._end_pause("The pause is over.")

    def _check_journal(self) -> None:
        fault = self._journal.fault
        self._report(EventKind.JOURNAL_FAILED, fault or "The journal works again.", active=bool(fault))

    def _check_test(self) -> None:
        with self._lock:
            if self._test:
                began_s, event = self._test
                is_answered = event.id not in self._alarms.unacknowledged()
                if is_answered or self._host.monotonic_s() - began_s >= TEST_ALARM_S:
                    self._test = None
                    self._alarms.withdraw(event)

    def _read_clock(self) -> ClockReading:
        return ClockReading(self._host.elapsed_s(), self._host.now(), self._host.synchronized() is not False)

    def _update_routine(self) -> None:
        with self._lock:
            now_s, last_s, alarms = self._host.monotonic_s(), self._last_status_s, self.alarm_state().alarms
            self._routine.update(
                self._read_clock(),
                scoring=self._scoring and last_s is not None and now_s - last_s < _SCORING_STALE_S,
                wearer_alarm=any(alarm.event.topic is Topic.WEARER for alarm in alarms),
                unacknowledged=sum(
                    not each.acknowledged and each.event.topic is Topic.WEARER for each in alarms
                ),
            )
            self._follow_routine()
            if now_s - self._night_saved_s >= SAVE_NIGHT_EVERY_S and not self._stopped:
                self._save_night()

    def _tell_routine(self, event: Event, *, is_new: bool) -> None:
        self._routine.observe(event, is_new=is_new)
        self._follow_routine()

    def _follow_routine(self) -> None:
        """Announce what the routine has to say, and let the alarm rules follow standby."""
        announcements = self._routine.take()
        for each in announcements:
            if each.kind is EventKind.STANDBY:
                self._restart.unlatch_equipment()
                self._alarms.set_standby(each.state is State.START, self._host.monotonic_s())
                self._restart.latch([alarm.event for alarm in self._state().alarms if not alarm.acknowledged])
                self._cancel_needless_repeat()
            self._announce(each.kind, each.detail, each.state, **each.extra)
        if announcements:
            self._save_night()

    def _send_repeat(self) -> None:
        with self._lock:
            if self._stopped:
                return
            now_s = self._host.monotonic_s()
            self._restart.latch(self._alarms.remind(now_s))
            sounding = self._alarms.sounding_since_s(now_s) if self._outputs.second_person else {}
            if calls := self._escalation.call_if_due(sounding, now_s):
                self._restart.save_call()
                detail = "Nobody has answered the alarm, so the second person is called."
                self._announce(EventKind.ESCALATION, detail, ids=[*sounding])
            if due := self._alarms.due_repeat(now_s, force=calls):
                if to_second := bool(self._escalation.called):
                    due = replace(
                        due, event=replace(due.event, extra={**due.event.extra, "escalation": True})
                    )
                self._dispatcher.repeat(
                    due, from_earlier_run=due.event.id in self._restart.inherited, to_second=to_second
                )

    def _check_for_stall(self) -> None:
        with self._lock:
            last_s = self._last_status_s
            stalled = last_s is not None and self._host.monotonic_s() - last_s > STALLED_AFTER_S
            if stalled and not self._stalled:
                detail = (
                    f"The monitor has been stuck for {STALLED_AFTER_S:.0f} s and sees nothing. Restart it."
                )
                self._announce(EventKind.MONITOR_STALLED, detail, priority=Priority.HIGH)
            elif self._stalled and not stalled:
                self._announce(EventKind.MONITOR_STALLED, "The monitor is running again.", State.END)
            self._stalled = stalled

    def _update_outputs(self) -> None:
        with self._lock:
            alive = self._last_status_s is not None and not (self._stalled or self._guard.any_failing)
            monitor_state = MonitorState(self._state(), alive, self._scoring)
        self._outputs.show(monitor_state)
