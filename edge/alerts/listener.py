"""The listener that passes the live loop's events to the alarm rules, the journal and the outputs."""

import logging
import threading
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from edge.alerts.alarm import AlarmManager, AlarmState
from edge.alerts.delivery import DeliveryWorker, OutboxMessage
from edge.alerts.journal import JournalWriter
from edge.alerts.outputs.base import MonitorState, Output, Receiver, describe_error
from edge.alerts.settings import AlertSettings, IntervalSeconds
from edge.events import Event, EventKind, Priority, State
from edge.live.listener import Listener, Report, Status
from edge.support.settings import check_table

log = logging.getLogger(__name__)

NOBODY_WOKEN = (
    "No output could wake a person: alerts appear only on screen and in the journal. "
    "Set --notify, --buzzer-pin, --mqtt or --webhook."
)
TICK_S = 0.25
STALLED_AFTER_S = 30.0
FINISH_S = 4.0


def open_alerts(settings: AlertSettings, state_folder: Path, report: Report) -> "Alerts":
    """Raises InputError for a missing library or a journal of a newer format. Later faults go to `report`."""
    outputs = [make(name) for name, make in settings.output_factories().items()]
    if settings.silent:
        log.warning("Silent: events are scored and journalled, but no alarm will sound or be sent.")
        outputs = [output for output in outputs if output.runs_when_silent]
    elif not settings.can_wake:
        log.warning(NOBODY_WOKEN)
    return Alerts(settings, JournalWriter(state_folder, silent=settings.silent), outputs, report)


class Alerts(Listener):
    """Every method is thread-safe, and only `flush` and `close` block."""

    def __init__(
        self, settings: AlertSettings, journal: JournalWriter, outputs: Sequence[Output], report: Report
    ) -> None:
        self._settings = settings
        self._journal = journal
        self._outputs = outputs
        self._report = report
        self._workers = {
            each.key: DeliveryWorker(each, journal) for each in outputs if isinstance(each, Receiver)
        }
        self._alarms = AlarmManager(repeat_s=settings.repeat_s)
        self._lock = threading.RLock()
        self._began_s = time.monotonic()
        self._t = 0.0
        self._scoring = False
        self._last_status_s: float | None = None
        self._paused = self._stalled = False
        self._inherited = {event.id for event in journal.backlog.latched}
        self._closing = threading.Event()
        if not settings.silent:
            self._restore_backlog()
        for output in outputs:
            output.start(self)
        for worker in self._workers.values():
            worker.start()
        # On its own thread, so that an alarm keeps sounding even if the live loop is stuck.
        self._ticker = threading.Thread(target=self._tick_until_closed, name="alerts", daemon=True)
        self._ticker.start()

    def on_event(self, event: Event) -> None:
        with self._lock:
            self._dispatch(event)
            if event.event == EventKind.SUMMARY:  # A deliberate stop: the next run must not sound these.
                unacknowledged = self._alarms.unacknowledged()
                self._journal.submit(lambda journal: journal.unlatch(unacknowledged))

    def on_status(self, status: Status) -> None:
        self._t, self._scoring, self._last_status_s = status.t, status.scoring, time.monotonic()

    def acknowledge(self, by: str = "page") -> None:
        """Stop the present alarms from sounding. A new or worse one sounds again."""
        with self._lock:
            names = dict.fromkeys(each.event.event for each in self._state().alarms if not each.acknowledged)
            waited_s = self._alarms.acknowledge(time.monotonic())
            if not waited_s:
                return
            self._journal.submit(lambda journal: journal.acknowledge(waited_s, by=by))
            for worker in self._workers.values():
                worker.cancel_repeats(waited_s)
            self._announce(
                EventKind.ACKNOWLEDGED, f"Acknowledged by {by}: {', '.join(names)}.", by=by, ids=[*waited_s]
            )

    def pause(self, duration_s: float | None = None, by: str = "page") -> None:
        """For a time, silence equipment alarms and any that are no more severe than the current ones."""
        duration_s = self._settings.pause_s if duration_s is None else duration_s
        check_table({"duration_s": duration_s}, {"duration_s": IntervalSeconds}, where="a pause")
        with self._lock:
            self._end_pause(f"The pause was renewed by {by}.")
            self._alarms.pause(duration_s, time.monotonic())
            self._paused = True
            for worker in self._workers.values():
                worker.cancel_repeats(self._alarms.unacknowledged())
            detail = f"Alarms paused for {duration_s:.0f} s by {by}. A worse one still sounds."
            self._announce(EventKind.PAUSED, detail, by=by, duration_s=duration_s)

    def resume(self, by: str = "page") -> None:
        with self._lock:
            self._alarms.pause(0.0, time.monotonic())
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
        if self._closing.is_set():
            return
        self._closing.set()
        self._ticker.join(1.0)
        self._scoring = False
        deadline_s = time.monotonic() + FINISH_S
        for worker in self._workers.values():
            worker.retry_now()
        left = {each.receiver.name: each.finish(deadline_s) for each in self._workers.values()}
        self._update_outputs()
        for output in self._outputs:
            output.close()
        self._journal.close(2.0)
        outcome = (
            "and the journal could not keep them" if self._journal.fault else "and wait for the next run"
        )
        for name, count in left.items():
            if count:
                log.warning("%d event(s) did not reach %s, %s.", count, name, outcome)

    def _state(self) -> AlarmState:
        now_s = time.monotonic()
        return AlarmState(
            self._alarms.alarms(now_s), self._alarms.paused_for_s(now_s), can_wake=self._settings.can_wake
        )

    def _dispatch(self, event: Event) -> None:
        now_s = time.monotonic()
        priority = self._alarms.observe(event, now_s)
        paused = priority is not Priority.LOW and self._alarms.is_paused(event, now_s)
        owed_to = [key for key, each in self._workers.items() if each.receiver.wants(priority, paused=paused)]
        # With no output that can wake anyone, nobody will acknowledge it, so do not latch it for a later run.
        latched = OutboxMessage(event, now_s).urgent and self._settings.can_wake
        self._journal.submit(
            lambda journal: journal.add(
                event,
                run=self._journal.run,
                elapsed_s=now_s - self._began_s,
                latched=latched,
                owed_to=owed_to,
            )
        )
        for key in owed_to:
            self._workers[key].add(OutboxMessage(event, now_s, paused=paused))

    def _announce(
        self,
        kind: EventKind,
        detail: str,
        state: State = State.START,
        priority: Priority = Priority.LOW,
        **extra: Any,
    ) -> None:
        """Raise an event about the alarms themselves. It bypasses the live loop, which may be stuck."""
        self._dispatch(
            Event(kind, state, priority, self._t, self._t, detail, extra).stamped(datetime.now(UTC))
        )
        log.info(detail)

    def _end_pause(self, detail: str) -> None:
        if self._paused:
            self._paused = False
            self._announce(EventKind.PAUSED, detail, State.END)

    def _restore_backlog(self) -> None:
        def raised_s(event: Event) -> float:
            age_s = (datetime.now(UTC) - event.time).total_seconds() if event.time else 0.0
            return self._began_s - max(0.0, age_s)

        for event in self._journal.backlog.latched:
            self._alarms.restore(event, raised_s=raised_s(event))
        if self._inherited:
            log.warning(
                "%d alert(s) of an interrupted run still await acknowledgement.", len(self._inherited)
            )
        for key, event in self._journal.backlog.owed:
            if key in self._workers:
                self._workers[key].add(OutboxMessage(event, raised_s(event), from_earlier_run=True))
        # Do this before the workers start, so that an outbox drops the repeat of an alert that it holds.
        self._send_repeats()

    def _tick_until_closed(self) -> None:
        while not self._closing.wait(TICK_S):
            with self._lock:
                if not self._alarms.paused_for_s(time.monotonic()):
                    self._end_pause("The pause is over.")
                self._check_for_stall()
                self._send_repeats()
            self._update_outputs()
            self._report_fault(EventKind.JOURNAL_FAILED, self._journal.fault, "The journal works again.")

    def _send_repeats(self) -> None:
        for due in self._alarms.due_repeats(time.monotonic()):
            inherited = due.event.id in self._inherited
            ended = due.ended and not inherited  # An interrupted run never saw the end.
            for worker in self._workers.values():
                if worker.receiver.wants(due.event.priority, paused=False):
                    worker.add(
                        OutboxMessage(due.event, due.raised_s, due.number, ended, from_earlier_run=inherited)
                    )

    def _check_for_stall(self) -> None:
        stalled = self._last_status_s is not None and time.monotonic() - self._last_status_s > STALLED_AFTER_S
        if stalled and not self._stalled:
            detail = f"The monitor has been stuck for {STALLED_AFTER_S:.0f} s and sees nothing. Restart it."
            self._announce(EventKind.MONITOR_STALLED, detail, priority=Priority.HIGH)
        elif self._stalled and not stalled:
            self._announce(EventKind.MONITOR_STALLED, "The monitor is running again.", State.END)
        self._stalled = stalled

    def _update_outputs(self) -> None:
        with self._lock:
            monitor_state = MonitorState(
                self._state(), self._last_status_s is not None and not self._stalled, self._scoring
            )
        for output in self._outputs:
            try:
                output.show(monitor_state)
                fault = output.fault
                if isinstance(output, Receiver):
                    fault = fault or self._workers[output.key].fault
            except Exception as error:  # One broken output must not silence the others.
                fault = describe_error(error)
            if not self._closing.is_set():
                fault = fault and f"{output.name} is failing. {fault}"
                self._report_fault(
                    EventKind.OUTPUT_FAILED, fault, f"{output.name} works again.", subject=output.name
                )

    def _report_fault(self, kind: EventKind, fault: str | None, recovery: str, **extra: Any) -> None:
        self._report(kind, fault or recovery, active=bool(fault), **extra)
