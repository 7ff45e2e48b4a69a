"""The listener that passes the live loop's events to the alarm rules, the journal and the outputs."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from edge.alerts.alarm import AlarmManager, AlarmState
from edge.alerts.delivery import DeliveryWorker
from edge.alerts.journal import JournalBacklog
from edge.alerts.journal_writer import JournalWriter
from edge.alerts.outbox import OutboxMessage
from edge.alerts.outputs.base import MonitorState, Output, Receiver, describe_error
from edge.alerts.settings import AlertSettings, IntervalSeconds
from edge.events import Event, EventKind, Priority, State, Topic
from edge.live.listener import Listener, Report, Status
from edge.support.host import HOST, Host
from edge.support.settings import check_table

log = logging.getLogger(__name__)

NOBODY_WOKEN = (
    "No output could wake a person: alerts appear only on screen and in the journal. "
    "Set --notify, --buzzer-pin, --mqtt or --webhook."
)
TICK_S = 0.25
STALLED_AFTER_S = 30.0
FINISH_S = 4.0
RESTART_WITHIN_S = 30 * 60.0
"""An unacknowledged alarm about the wearer outlasts a deliberate stop by this long."""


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
    return Alerts(settings, journal, outputs, report, host)


class Alerts(Listener):
    """Every method is thread-safe, and only `flush` and `close` block."""

    def __init__(
        self,
        settings: AlertSettings,
        journal: JournalWriter,
        outputs: Sequence[Output],
        report: Report,
        host: Host = HOST,
    ) -> None:
        self._settings = settings
        self._journal = journal
        self._outputs = outputs
        self._report = report
        self._host = host
        self._workers = {
            each.key: DeliveryWorker(each, journal, host) for each in outputs if isinstance(each, Receiver)
        }
        self._alarms = AlarmManager(repeat_s=settings.repeat_s)
        self._lock = threading.RLock()
        self._began_s = host.monotonic_s()
        self._t = 0.0
        self._scoring = False
        self._last_status_s: float | None = None
        self._paused = self._stalled = self._closing = False
        self._inherited: set[str] = set()
        self._failing_parts: set[str] = set()
        # Before the workers start, so that an outbox drops the repeat of an alert that it holds.
        self._guarded("restore", self._restore_backlog)
        for output in outputs:
            output.start(self)
        for worker in self._workers.values():
            worker.start()
        # A worker of its own, so that an alarm keeps sounding even if the live loop is stuck.
        self._ticker = host.start_worker("alerts", self._tick)

    def on_event(self, event: Event) -> None:
        with self._lock:
            self._dispatch(event)
            if event.event == EventKind.SUMMARY:
                self._record_deliberate_stop()

    def on_status(self, status: Status) -> None:
        self._t, self._scoring, self._last_status_s = status.t, status.scoring, self._host.monotonic_s()

    def acknowledge(self, by: str = "page") -> None:
        """Stop the present alarms from sounding. A new or worse one sounds again."""
        with self._lock:
            names = dict.fromkeys(each.event.event for each in self._state().alarms if not each.acknowledged)
            waited_s = self._alarms.acknowledge(self._host.monotonic_s())
            if not waited_s:
                return
            self._journal.submit(lambda journal: journal.acknowledge(waited_s, by=by), vital=True)
            for worker in self._workers.values():
                worker.acknowledge(waited_s)
            self._announce(
                EventKind.ACKNOWLEDGED, f"Acknowledged by {by}: {', '.join(names)}.", by=by, ids=[*waited_s]
            )

    def pause(self, duration_s: float | None = None, by: str = "page") -> None:
        """For a time, silence equipment alarms and the present alarms about the wearer."""
        duration_s = self._settings.pause_s if duration_s is None else duration_s
        check_table({"duration_s": duration_s}, {"duration_s": IntervalSeconds}, where="a pause")
        with self._lock:
            self._end_pause(f"The pause was renewed by {by}.")
            self._alarms.pause(duration_s, self._host.monotonic_s())
            self._paused = True
            for worker in self._workers.values():
                worker.cancel_repeats(self._alarms.unacknowledged())
            detail = f"Alarms paused for {duration_s:.0f} s by {by}. A new one about the wearer still sounds."
            self._announce(EventKind.PAUSED, detail, by=by, duration_s=duration_s)

    def resume(self, by: str = "page") -> None:
        with self._lock:
            self._alarms.pause(0.0, self._host.monotonic_s())
            self._end_pause(f"Alarms resumed by {by}.")

    def alarm_state(self) -> AlarmState:
        if self._settings.silent:
            return AlarmState(silent=True, can_wake=False)
        with self._lock:
            return self._state()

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
        workers = self._workers.values()
        for worker in workers:
            worker.retry_now()
        self._host.wait_until(lambda: not any(worker.undelivered for worker in workers), FINISH_S)
        for worker in workers:
            worker.stop()
        with ExitStack() as stack:  # Each of these is closed even if another fails to.
            stack.callback(self._journal.close, 2.0)
            for output in self._outputs:
                stack.callback(output.close)
            self._update_outputs()
        outcome = (
            "and the journal could not keep them" if self._journal.fault else "and wait for the next run"
        )
        for worker in workers:
            if count := worker.undelivered:
                log.warning("%d event(s) did not reach %s, %s.", count, worker.receiver.name, outcome)

    def _state(self) -> AlarmState:
        now_s = self._host.monotonic_s()
        return AlarmState(
            self._alarms.alarms(now_s), self._alarms.paused_for_s(now_s), can_wake=self._settings.can_wake
        )

    def _dispatch(self, event: Event) -> None:
        now_s = self._host.monotonic_s()
        seen_to_end = event.state is State.END and not event.extra.get("unresolved")
        ended = [start.id for start in self._alarms.open_starts(event)] if seen_to_end else []
        covered = self._alarms.is_paused(event, now_s)
        priority = self._alarms.observe(event, now_s)
        paused = covered and priority is not Priority.LOW
        owed_to = [key for key, each in self._workers.items() if each.receiver.wants(priority, paused=paused)]
        latched = self._outlasts_the_run(event)
        self._journal.submit(
            lambda journal: journal.add(
                event,
                run=self._journal.run,
                elapsed_s=now_s - self._began_s,
                latched=latched,
                owed_to=owed_to,
            ),
            vital=latched,
        )
        if ended:
            self._journal.submit(lambda journal: journal.mark_ended(ended))
        for key in owed_to:
            self._workers[key].add(OutboxMessage(event, now_s, paused=paused))

    def _outlasts_the_run(self, event: Event) -> bool:
        """Whether a later run should sound this event again, if nobody acknowledges it in this one."""
        is_alarm = event.state is State.START and event.priority is Priority.HIGH
        is_live = not (event.extra.get("demo") or event.extra.get("replay"))
        # With no output that can wake anyone, nobody is expected to answer an alarm about the equipment.
        awaited = event.topic is Topic.WEARER or self._settings.can_wake
        return is_alarm and is_live and awaited and not self._settings.silent

    def _record_deliberate_stop(self) -> None:
        """Let go of the equipment's alarms, and start the time for which the wearer's are kept."""
        topics, now = self._alarms.unacknowledged(), self._host.instant()
        kept = {id_ for id_, topic in topics.items() if topic is Topic.WEARER}
        self._journal.submit(lambda journal: journal.unlatch(topics.keys() - kept), vital=True)
        self._journal.submit(lambda journal: journal.mark_stopped(kept, now), vital=True)

    def _announce(
        self,
        kind: EventKind,
        detail: str,
        state: State = State.START,
        priority: Priority = Priority.LOW,
        **extra: Any,
    ) -> None:
        """Raise an event about the alarms themselves. It bypasses the live loop, which may be stuck."""
        event = Event(kind, state, priority, self._t, self._t, detail, extra)
        self._dispatch(event.stamped(self._host.now()))
        log.info(detail)

    def _end_pause(self, detail: str) -> None:
        if self._paused:
            self._paused = False
            self._announce(EventKind.PAUSED, detail, State.END)

    def _restore_backlog(self) -> None:
        backlog = self._journal.take_backlog()
        if backlog is None or self._settings.silent:
            return
        with self._lock:
            self._restore_alarms(backlog)
            for key, event in backlog.owed:
                if key in self._workers:
                    answered = event.id not in self._inherited
                    self._workers[key].add(
                        OutboxMessage(
                            event, self._raised_s(event), from_earlier_run=True, acknowledged=answered
                        )
                    )
            self._send_repeats()

    def _restore_alarms(self, backlog: JournalBacklog) -> None:
        now, expired = self._host.instant(), []
        for alarm in backlog.latched:
            # If the time since the stop is unknown, the alarm sounds.
            stopped_s = now.seconds_since(alarm.stopped_at) if alarm.stopped_at else None
            if stopped_s is not None and stopped_s > RESTART_WITHIN_S:
                expired.append(alarm.event.id)
            else:
                self._inherited.add(alarm.event.id)
                self._alarms.restore(alarm.event, raised_s=self._raised_s(alarm.event), ended=alarm.ended)
        if expired:
            log.warning("%d alarm(s) of an earlier run were never acknowledged.", len(expired))
            self._journal.submit(lambda journal: journal.unlatch(expired))
        if self._inherited:
            log.warning("%d alarm(s) of an earlier run still await acknowledgement.", len(self._inherited))
            self._journal.submit(lambda journal: journal.mark_stopped(self._inherited, None), vital=True)

    def _raised_s(self, earlier: Event) -> float:
        """When an earlier run's event was raised, on this run's monotonic clock."""
        age_s = (self._host.now() - earlier.time).total_seconds() if earlier.time else 0.0
        return min(self._began_s, self._host.monotonic_s() - age_s)

    def _tick(self) -> float:
        parts = {
            "restore": self._restore_backlog,
            "pause": self._check_pause,
            "stall": self._check_for_stall,
            "repeats": self._send_repeats,
            "outputs": self._update_outputs,
            "journal": self._check_journal,
        }
        for name, part in parts.items():
            self._guarded(name, part)
        return TICK_S

    def _guarded(self, name: str, part: Callable[[], None]) -> None:
        """A defect in one part must not stop the others. It is reported, and it stops the heartbeat."""
        subject = f"Alerts.{name}"
        try:
            part()
        except Exception as error:
            if name not in self._failing_parts:
                self._failing_parts.add(name)
                log.exception("%s failed. This is a defect: please report it.", subject)
                detail = f"{subject} failed with {type(error).__name__}, so an alarm may be missed. Restart."
                self._report(EventKind.LISTENER_FAILED, detail, subject=subject)
        else:
            if name in self._failing_parts:
                self._failing_parts.remove(name)
                self._report(
                    EventKind.LISTENER_FAILED, f"{subject} works again.", active=False, subject=subject
                )

    def _check_pause(self) -> None:
        with self._lock:
            if not self._alarms.paused_for_s(self._host.monotonic_s()):
                self._end_pause("The pause is over.")

    def _check_journal(self) -> None:
        self._report_fault(EventKind.JOURNAL_FAILED, self._journal.fault, "The journal works again.")

    def _send_repeats(self) -> None:
        with self._lock:
            for due in self._alarms.due_repeats(self._host.monotonic_s()):
                for worker in self._workers.values():
                    if worker.receiver.wants(due.event.priority, paused=False):
                        message = OutboxMessage(
                            due.event,
                            due.raised_s,
                            repeat=due.number,
                            ended=due.ended,
                            unresolved=due.unresolved,
                            from_earlier_run=due.event.id in self._inherited,
                        )
                        worker.add(message)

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
            alive = self._last_status_s is not None and not (self._stalled or self._failing_parts)
            monitor_state = MonitorState(self._state(), alive, self._scoring)
        for output in self._outputs:
            try:
                output.show(monitor_state)
                fault = output.fault
                if isinstance(output, Receiver):
                    fault = fault or self._workers[output.key].fault
            except Exception as error:  # One broken output must not silence the others.
                fault = describe_error(error)
            if not self._closing:
                fault = fault and f"{output.name} is failing. {fault}"
                self._report_fault(
                    EventKind.OUTPUT_FAILED, fault, f"{output.name} works again.", subject=output.name
                )

    def _report_fault(self, kind: EventKind, fault: str | None, recovery: str, **extra: Any) -> None:
        self._report(kind, fault or recovery, active=bool(fault), **extra)
