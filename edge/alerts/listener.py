"""Joins the alarm rules, the journal and the outputs to the live loop."""

import logging
import threading
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from edge.alerts.alarm import AlarmBoard, AlarmState
from edge.alerts.delivery.courier import Courier
from edge.alerts.delivery.outbox import Message
from edge.alerts.journal.writer import JournalWriter
from edge.alerts.outputs import output_makers
from edge.alerts.outputs.base import Output, Receiver, Standing, describe
from edge.alerts.outputs.http import Heartbeat
from edge.alerts.settings import AlertSettings, check_seconds
from edge.events import Event, Priority, State
from edge.live.listener import Listener, Report, Status

log = logging.getLogger(__name__)

NOBODY_WOKEN = (
    "No output could wake a person: alerts appear only on screen and in the journal. "
    "Set --notify, --buzzer-pin, --mqtt or --webhook."
)
TICK_S = 0.25
STALLED_AFTER_S = 30.0
FINISH_S = 4.0


def open_alerts(settings: AlertSettings, state_folder: Path, report: Report) -> "Alerts":
    """Raises InputError for a missing library or a newer journal. Later trouble goes to `report`."""
    outputs = [make(name) for name, make in output_makers(settings).items()]
    if settings.silent:
        log.warning("Silent: events are scored and journalled, but no alarm will sound or be sent.")
        outputs = [output for output in outputs if isinstance(output, Heartbeat)]
    elif not settings.can_wake:
        log.warning(NOBODY_WOKEN)
    return Alerts(settings, JournalWriter(state_folder, silent=settings.silent), outputs, report)


class Alerts(Listener):
    """Every method is thread-safe, and only `flush` and `close` wait for anything."""

    def __init__(
        self, settings: AlertSettings, journal: JournalWriter, outputs: Sequence[Output], report: Report
    ) -> None:
        self._settings = settings
        self._journal = journal
        self._outputs = outputs
        self._report = report
        self._couriers = {each.key: Courier(each, journal) for each in outputs if isinstance(each, Receiver)}
        self._board = AlarmBoard(repeat_s=settings.repeat_s)
        self._lock = threading.RLock()
        self._began_s = time.monotonic()
        self._t = 0.0
        self._scoring = False
        self._turned_s: float | None = None
        self._paused = self._stalled = False
        self._faults: set[tuple[str, str]] = set()
        self._inherited = {event.id for event in journal.leftovers.latched}
        self._closing = threading.Event()
        if not settings.silent:
            self._take_up_leftovers()
        for output in outputs:
            output.start(self)
        for courier in self._couriers.values():
            courier.start()
        # A thread of its own, so that an alarm goes on sounding when the live loop is stuck.
        self._ticker = threading.Thread(target=self._tick_until_closed, name="alerts", daemon=True)
        self._ticker.start()

    def on_event(self, event: Event) -> None:
        with self._lock:
            self._take(event)
            if event.event == "summary":  # stopped on purpose, so the next run need not sound these
                unanswered = self._board.unanswered()
                self._journal.submit(lambda journal: journal.release(unanswered))

    def on_status(self, status: Status) -> None:
        self._t, self._scoring, self._turned_s = status.t, status.scoring, time.monotonic()

    def acknowledge(self, by: str = "page") -> None:
        """Stop the present alarms from sounding. A new or worse one sounds again."""
        with self._lock:
            names = dict.fromkeys(each.event.event for each in self._state().alarms if not each.acknowledged)
            waited_s = self._board.acknowledge(time.monotonic())
            if not waited_s:
                return
            self._journal.submit(lambda journal: journal.acknowledge(waited_s, by=by))
            for courier in self._couriers.values():
                courier.cancel_repeats(waited_s)
            self._announce(
                "acknowledged", f"Acknowledged by {by}: {', '.join(names)}.", by=by, ids=[*waited_s]
            )

    def pause(self, duration_s: float | None = None, by: str = "page") -> None:
        """Hold back, for a time, equipment alarms and any that are no worse than the present ones."""
        duration_s = self._settings.pause_s if duration_s is None else duration_s
        check_seconds("The pause", duration_s)
        with self._lock:
            self._end_pause(f"The pause was renewed by {by}.")
            self._board.pause(duration_s, time.monotonic())
            self._paused = True
            for courier in self._couriers.values():
                courier.cancel_repeats(self._board.unanswered())
            detail = f"Alarms paused for {duration_s:.0f} s by {by}. A worse one still sounds."
            self._announce("paused", detail, by=by, duration_s=duration_s)

    def resume(self, by: str = "page") -> None:
        with self._lock:
            self._board.pause(0.0, time.monotonic())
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
        """Give the deliveries still owed a few seconds. The rest wait in the journal for the next run."""
        if self._closing.is_set():
            return
        self._closing.set()
        self._ticker.join(1.0)
        self._scoring = False
        deadline_s = time.monotonic() + FINISH_S
        for courier in self._couriers.values():
            courier.hurry()
        left = {each.receiver.name: each.finish(deadline_s) for each in self._couriers.values()}
        self._show()
        for output in self._outputs:
            output.close()
        self._journal.close(2.0)
        fate = "and the journal could not keep them" if self._journal.fault else "and wait for the next run"
        for name, count in left.items():
            if count:
                log.warning("%d event(s) did not reach %s, %s.", count, name, fate)

    def _state(self) -> AlarmState:
        now_s = time.monotonic()
        return AlarmState(
            self._board.alarms(now_s), self._board.paused_for_s(now_s), can_wake=self._settings.can_wake
        )

    def _take(self, event: Event) -> None:
        now_s = time.monotonic()
        weight = self._board.observe(event, now_s)
        paused = weight is not Priority.LOW and self._board.is_paused(event, now_s)
        owed_to = [key for key, each in self._couriers.items() if each.receiver.wants(weight, paused=paused)]
        # Where nothing could sound it, nothing could acknowledge it, and a later run should not inherit it.
        latched = Message(event, now_s).urgent and self._settings.can_wake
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
            self._couriers[key].add(Message(event, now_s, paused=paused))

    def _announce(
        self,
        name: str,
        detail: str,
        state: State = State.START,
        priority: Priority = Priority.LOW,
        **extra: Any,
    ) -> None:
        """An event about the alarms themselves. It does not pass through the live loop."""
        self._take(Event(name, state, priority, self._t, self._t, detail, extra).stamped(datetime.now(UTC)))
        log.info(detail)

    def _end_pause(self, detail: str) -> None:
        if self._paused:
            self._paused = False
            self._announce("paused", detail, State.END)

    def _take_up_leftovers(self) -> None:
        def raised_s(event: Event) -> float:
            age_s = (datetime.now(UTC) - event.time).total_seconds() if event.time else 0.0
            return self._began_s - max(0.0, age_s)

        for event in self._journal.leftovers.latched:
            self._board.restore(event, raised_s=raised_s(event))
        if self._inherited:
            log.warning(
                "%d alert(s) of an interrupted run still await acknowledgement.", len(self._inherited)
            )
        for key, event in self._journal.leftovers.owed:
            if key in self._couriers:
                self._couriers[key].add(Message(event, raised_s(event), from_earlier_run=True))
        self._send_repeats()  # before the couriers start, so that none doubles an alert that is still owed

    def _tick_until_closed(self) -> None:
        while not self._closing.wait(TICK_S):
            with self._lock:
                if not self._board.paused_for_s(time.monotonic()):
                    self._end_pause("The pause is over.")
                self._watch_the_loop()
                self._send_repeats()
            self._show()
            self._note_fault("journal_failed", "", self._journal.fault)

    def _send_repeats(self) -> None:
        for due in self._board.due_repeats(time.monotonic()):
            inherited = due.event.id in self._inherited
            ended = due.ended and not inherited  # nobody saw how an interrupted one went on
            for courier in self._couriers.values():
                if courier.receiver.wants(due.event.priority, paused=False):
                    courier.add(
                        Message(due.event, due.raised_s, due.number, ended, from_earlier_run=inherited)
                    )

    def _watch_the_loop(self) -> None:
        stalled = self._turned_s is not None and time.monotonic() - self._turned_s > STALLED_AFTER_S
        if stalled and not self._stalled:
            detail = f"The monitor has been stuck for {STALLED_AFTER_S:.0f} s and sees nothing. Restart it."
            self._announce("monitor_stalled", detail, priority=Priority.HIGH)
        elif self._stalled and not stalled:
            self._announce("monitor_stalled", "The monitor is running again.", State.END)
        self._stalled = stalled

    def _show(self) -> None:
        with self._lock:
            standing = Standing(
                self._state(), self._turned_s is not None and not self._stalled, self._scoring
            )
        for output in self._outputs:
            try:
                output.show(standing)
                fault = output.fault
                if isinstance(output, Receiver):
                    fault = fault or self._couriers[output.key].fault
            except Exception as error:  # one broken output must not silence the others
                fault = describe(error)
            if not self._closing.is_set():
                self._note_fault("output_failed", output.name, fault and f"{output.name} is failing. {fault}")

    def _note_fault(self, event: str, subject: str, fault: str | None) -> None:
        extra: dict[str, Any] = {"subject": subject} if subject else {}
        if fault and (event, subject) not in self._faults:
            self._faults.add((event, subject))
            self._report(event, fault, **extra)
        elif not fault and (event, subject) in self._faults:
            self._faults.remove((event, subject))
            self._report(event, f"{subject or 'The journal'} works again.", active=False, **extra)
