"""The listener that runs the alarm rules, and passes their messages to the journal and the outputs."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from edge.alerts.delivery import Delivery, TestOutcome
from edge.alerts.journal import RECENT_EVENTS, JournalBacklog, JournalWriter
from edge.alerts.outputs.base import MonitorState, Output, PageLinks, Receiver, describe_error
from edge.alerts.rules.machine import SCHEDULE, AlarmRules
from edge.alerts.rules.night import ClockReading, NightCount, QuietMessage, WatchHours
from edge.alerts.rules.state import AlarmState, Message
from edge.alerts.settings import NOBODY_WOKEN, AlertSettings, IntervalSeconds
from edge.events import Event, EventKind, Priority, State
from edge.live.listener import Listener, Report, Status
from edge.support.host import HOST, Host, Instant
from edge.support.settings import check_table
from edge.support.text import duration

log = logging.getLogger(__name__)

TICK_S = 0.25
STALLED_AFTER_S = 30.0
FINISH_S = 4.0
SAVE_NIGHT_EVERY_S = 60.0
RESTART_WITHIN_S = 30 * 60.0
"""An unacknowledged alarm about the wearer outlasts a deliberate stop by this long."""
ONE_NIGHT = timedelta(hours=18)
_SCORING_STALE_S = 5.0


@dataclass(frozen=True)
class OutputState:
    name: str
    fault: str | None
    undelivered: int
    second_person: bool
    test: TestOutcome | None = None
    """Of the latest test alarm. None if there has been none, or this output is not given one."""
    test_error: str | None = None


def open_alerts(
    settings: AlertSettings, state_folder: Path, report: Report, *, wait: bool = False, host: Host = HOST
) -> "Alerts":
    """Raises InputError for a missing library, and as `JournalWriter` does. Later faults go to `report`."""
    outputs = [make(name, host) for name, make in settings.output_factories().items()]
    journal = JournalWriter(state_folder, silent=settings.silent, wait=wait, host=host)
    if settings.silent:
        log.warning("Silent: events are scored and journalled, but no alarm will sound or be sent.")
        outputs = [output for output in outputs if output.runs_when_silent]
    elif not settings.can_wake:
        log.warning(NOBODY_WOKEN)
    if settings.watch_hours and host.synchronized() is False:
        log.warning("The clock is not synchronized. Until it is, every hour counts as a watch hour.")
    return Alerts(settings, journal, outputs, report, host)


class Alerts(Listener):
    """Every method is thread-safe, and only `flush` and `close` block. No control is a toggle."""

    def __init__(
        self,
        settings: AlertSettings,
        journal: JournalWriter,
        outputs: Sequence[Output],
        report: Report,
        host: Host = HOST,
    ) -> None:
        self._settings, self._journal, self._report, self._host = settings, journal, report, host
        self._outputs = outputs
        self._deliveries = {
            each: Delivery(each, journal, host) for each in outputs if isinstance(each, Receiver)
        }
        self._has_second_person = any(output.second_person for output in outputs)
        hours = WatchHours.from_text(settings.watch_hours) if settings.watch_hours else None
        now = self._read_clock()
        self._night = NightCount(hours, now)
        self._rules = AlarmRules(
            now,
            repeat_s=settings.repeat_s,
            remind_s=settings.remind_s,
            escalate_after_s=settings.escalate_after_s if self._has_second_person else math.inf,
            hours=hours,
            can_wake=settings.can_wake,
            silent=settings.silent,
        )
        self._lock = threading.Lock()
        self._began_s = self._night_saved_s = now.monotonic_s
        self._recent: deque[Message] = deque(maxlen=RECENT_EVENTS)
        self._earlier: list[Event] = []
        self._saved_latches: dict[str, bool] = {}
        self._saved_call: set[str] = set()
        self._defective_parts: set[str] = set()
        self._last_status_s: float | None = None
        self._scoring = self._stalled = self._closing = self._has_tested = False
        # Before the deliveries start, so that an outbox drops the repeat of an alarm that it still holds.
        self._run_rules()
        for output in outputs:
            output.start(self)
        for delivery in self._deliveries.values():
            delivery.start()
        # A worker of its own, so that an alarm keeps sounding even if the live loop is stuck.
        self._ticker = host.start_worker("alerts", self._tick)

    def on_event(self, event: Event) -> None:
        is_stop = event.event == EventKind.SUMMARY
        if is_stop:
            self._run_part("night", self._count_time)
        with self._turn() as rules:
            rules.observe(event)
            if is_stop:
                self._mark_stopped(rules.latched(), self._host.instant())

    def on_status(self, status: Status) -> None:
        self._rules.t, self._scoring, self._last_status_s = status.t, status.scoring, self._host.monotonic_s()
        self._rules.after_seizure = status.after_seizure
        if status.scoring and self._night.is_watching_due:
            with self._turn():
                self._say(self._night.say_watching(status))

    def acknowledge(self, by: str = "page", ids: Collection[str] | None = None) -> list[str]:
        """Stop the present alarms from sounding, or only those in `ids`. Returns the ids that it answered."""
        with self._turn() as rules:
            if waited_s := rules.acknowledge(by, ids):
                self._journal.submit(lambda journal: journal.acknowledge(waited_s, by=by), vital=True)
                for delivery in self._deliveries.values():
                    with delivery.outbox() as outbox:
                        outbox.acknowledge(waited_s)
        return [*waited_s]

    def pause(
        self, duration_s: float | None = None, by: str = "page", ids: Collection[str] | None = None
    ) -> None:
        """For a time, mute equipment alarms and the present alarms about the wearer, or those in `ids`."""
        duration_s = self._settings.pause_s if duration_s is None else duration_s
        check_table({"duration_s": duration_s}, {"duration_s": IntervalSeconds}, where="a pause")
        with self._turn() as rules:
            rules.pause(duration_s, by, ids)

    def resume(self, by: str = "page") -> None:
        with self._turn() as rules:
            rules.resume(by)

    def standby(self, by: str = "page") -> None:
        """Mute equipment alarms until the EEG returns: at night for an hour at most, by day until night."""
        with self._turn() as rules:
            rules.begin_standby(by)

    def night_off(self, by: str = "page") -> None:
        """Begin a standby that lasts through the present or coming night, and the day after it."""
        with self._turn() as rules:
            rules.begin_night_off(by)

    def watch(self, by: str = "page") -> None:
        """End standby."""
        with self._turn() as rules:
            rules.end_standby(by)

    def test_alarm(self, by: str = "page") -> bool:
        """Sound every output but the second person's, briefly or until acknowledged. False if silent."""
        with self._turn() as rules:
            rules.begin_test(by)
        self._has_tested = True
        return not self._settings.silent

    def link_page(self, links: PageLinks) -> None:
        for output in self._outputs:
            output.link_page(links)

    def alarm_state(self) -> AlarmState:
        with self._lock:
            self._rules.now = self._read_clock()
            state = self._rules.state()
        return replace(state, alarms=(), paused_for_s=0.0, silent=True) if self._settings.silent else state

    def output_states(self) -> list[OutputState]:
        return [self._state_of(output) for output in self._outputs]

    def recent_events(self) -> list[Event]:
        """The night's events, oldest first. Those from the journal have the key `earlier_run`."""
        since, since_s = self._host.now() - ONE_NIGHT, self._host.monotonic_s() - ONE_NIGHT.total_seconds()
        with self._lock:
            events = [event for event in self._earlier if event.time and event.time >= since]
            events += [message.event for message in self._recent if message.raised_s >= since_s]
        return events[-RECENT_EVENTS:]

    def flush(self, timeout_s: float) -> bool:
        """Wait until the events so far would survive a power cut."""
        return self._journal.flush(timeout_s)

    def close(self) -> None:
        """Keep delivering for a few seconds. What is left stays in the journal for the next run."""
        if self._closing:
            return
        self._closing = True
        self._ticker.stop(1.0)
        self._scoring, deliveries = False, self._deliveries.values()
        for delivery in deliveries:
            with delivery.outbox() as outbox:
                outbox.retry_now()
        self._host.wait_until(lambda: not any(each.undelivered for each in deliveries), FINISH_S)
        for delivery in deliveries:
            delivery.stop()
        with ExitStack() as stack:  # Each is closed even if another fails to.
            stack.callback(self._journal.close, 2.0)
            for output in self._outputs:
                stack.callback(output.close)
            self._show_outputs()
        outcome = (
            "and the journal could not keep them" if self._journal.fault else "and wait for the next run"
        )
        for delivery in deliveries:
            if count := delivery.undelivered:
                log.warning("%d event(s) did not reach %s, %s.", count, delivery.receiver.name, outcome)

    # From the rules to the journal and the receivers

    def _read_clock(self) -> ClockReading:
        host = self._host
        return ClockReading(
            host.monotonic_s(), host.elapsed_s(), host.now(), host.synchronized() is not False
        )

    @contextmanager
    def _turn(self) -> Iterator[AlarmRules]:
        """Lock the rules and give them the time. Afterwards, send what they have to say and save them."""
        with self._lock:
            self._rules.now = self._read_clock()
            yield self._rules
            messages = self._rules.take()
            for message in messages:
                self._run_part("count", partial(self._count, message))
                self._send(message)
            self._save_rules()
            if messages:
                for delivery in self._deliveries.values():
                    with delivery.outbox() as outbox:
                        outbox.drop_needless_repeat(self._rules.unanswered())

    def _count(self, message: Message) -> None:
        if not message.repeat:
            standby = self._rules.standby
            self._say(
                self._night.observe(message.event, by_schedule=bool(standby and standby.by == SCHEDULE))
            )
            if message.priority is not Priority.LOW or message.event.event in (
                EventKind.STANDBY,
                EventKind.STOPPED,
            ):
                self._save_night()

    def _say(self, quiet: QuietMessage | None) -> None:
        if quiet:
            self._rules.announce(quiet.kind, quiet.detail, quiet=True, **quiet.extra)
            for message in self._rules.take():
                self._send(message)
            self._save_night()

    def _send(self, message: Message) -> None:
        event = message.event
        deliveries = [delivery for receiver, delivery in self._deliveries.items() if receiver.wants(message)]
        if not (message.repeat or message.phones_only):
            self._recent.append(message)
            latched, elapsed_s = event.id in self._rules.latched(), message.raised_s - self._began_s
            keys = [each.receiver.key for each in deliveries if event.event != EventKind.TEST_ALERT]
            self._journal.submit(
                lambda journal: journal.add(
                    event, run=self._journal.run, elapsed_s=elapsed_s, latched=latched, receivers=keys
                ),
                vital=latched,
            )
            if message.is_own:
                log.info(event.detail)
        for delivery in deliveries:
            delivery.add(message)

    # What outlasts the run

    def _save_rules(self) -> None:
        before, latches = self._saved_latches, self._rules.latched()
        if latches != before:
            changed, gone = dict(latches.items() - before.items()), before.keys() - latches.keys()
            self._journal.submit(lambda journal: journal.set_latches(changed, cleared=gone), vital=True)
            self._saved_latches = latches
        if self._rules.called != self._saved_call:
            self._saved_call = call = set(self._rules.called)
            self._journal.submit(lambda journal: journal.keep_state("escalation", sorted(call)), vital=True)

    def _save_night(self) -> None:
        """A standby is left out: after a restart, it is safer to alarm."""
        rules, self._night_saved_s = self._rules, self._host.monotonic_s()
        if not rules.playback:
            skipped_day = rules.skipped_day.isoformat() if rules.skipped_day and not rules.stopped else None
            night = self._night.to_json() | {"skipped_day": skipped_day, "at": asdict(self._host.instant())}
            self._journal.submit(lambda journal: journal.keep_state("night", night))

    def _mark_stopped(self, ids: Collection[str], at: Instant | None) -> None:
        self._journal.submit(lambda journal: journal.mark_stopped(ids, at), vital=True)

    def _restore(self) -> None:
        if backlog := self._journal.take_backlog():
            with self._turn():
                self._earlier = [
                    replace(each, extra={**each.extra, "earlier_run": True}) for each in backlog.recent
                ]
                if not self._settings.silent:
                    self._restore_alarms(backlog)
                down_s = self._restore_night(backlog)
                if backlog.crashed:
                    detail = "The monitor has started again after a crash or a power cut. Nobody was watched"
                    length = "an unknown time" if down_s is None else f"up to {duration(down_s, rough=True)}"
                    self._rules.announce(EventKind.RESTARTED, f"{detail} for {length}.", quiet=True)

    def _restore_alarms(self, backlog: JournalBacklog) -> None:
        now, now_s, kept = self._host.instant(), self._host.monotonic_s(), []
        for alarm in backlog.latched:
            self._saved_latches[alarm.event.id] = alarm.ended
            # If the time since the stop is unknown, the alarm sounds.
            stopped_s = now.seconds_since(alarm.stopped_at) if alarm.stopped_at else None
            if stopped_s is None or stopped_s <= RESTART_WITHIN_S:
                kept.append(alarm.event.id)
                raised_s = self._raised_s(alarm.event)
                # For an old alarm, the first person gets the whole time to answer again.
                since_s = raised_s if now_s - raised_s <= RESTART_WITHIN_S else now_s
                self._rules.restore(
                    alarm.event, raised_s=raised_s, waiting_since_s=since_s, ended=alarm.ended
                )
        if expired := len(backlog.latched) - len(kept):
            log.warning("%d alarm(s) of an earlier run were never acknowledged.", expired)
        if kept:
            log.warning("%d alarm(s) of an earlier run still await acknowledgement.", len(kept))
            self._mark_stopped(kept, None)
        if self._has_second_person and isinstance(called := backlog.states.get("escalation"), list):
            self._rules.called.update(id_ for id_ in kept if id_ in called)
        deliveries = {receiver.key: delivery for receiver, delivery in self._deliveries.items()}
        for key, event in backlog.undelivered:
            if key in deliveries:
                deliveries[key].add(
                    Message(event, self._raised_s(event), event.priority, from_earlier_run=True)
                )

    def _restore_night(self, backlog: JournalBacklog) -> float | None:
        """Returns the seconds since the count was last saved, if they are known."""
        try:
            if night := backlog.states.get("night"):
                if night["skipped_day"]:
                    self._rules.skipped_day = date.fromisoformat(night["skipped_day"])
                down_s = self._host.instant().seconds_since(Instant(**night["at"]))
                self._night.restore(night, down_s=down_s)
                return down_s
        except (KeyError, TypeError, ValueError, AttributeError):
            log.warning("The count of the night so far is damaged, and begins again.")
        return None

    def _raised_s(self, earlier: Event) -> float:
        """When an earlier run's event was raised, on this run's monotonic clock."""
        age_s = (self._host.now() - earlier.time).total_seconds() if earlier.time else 0.0
        return min(self._began_s, self._host.monotonic_s() - age_s)

    # The timer

    def _tick(self) -> float:
        self._run_part("stall", self._check_for_stall)
        self._run_rules()
        self._run_part("outputs", self._show_outputs)
        fault = self._journal.fault
        self._report(EventKind.JOURNAL_FAILED, fault or "The journal works again.", active=bool(fault))
        return TICK_S

    def _run_rules(self) -> None:
        self._run_part("restore", self._restore)
        self._run_part("night", self._count_time)
        self._run_part("standby", self._follow_clock)
        self._run_part("repeats", self._repeat)

    def _run_part(self, name: str, part: Callable[[], None]) -> None:
        """A defect in one part must not stop the others. It is reported until the part next works."""
        subject = f"Alerts.{name}"
        try:
            part()
        except Exception as error:
            if name not in self._defective_parts:
                self._defective_parts.add(name)
                log.exception("%s failed. This is a defect: please report it.", subject)
                detail = f"{subject} failed with {type(error).__name__}, so an alarm may be missed. Restart."
                self._report(EventKind.LISTENER_FAILED, detail, subject=subject)
        else:
            if name in self._defective_parts:
                self._defective_parts.discard(name)
                self._report(
                    EventKind.LISTENER_FAILED, f"{subject} works again.", active=False, subject=subject
                )

    def _idle_s(self) -> float:
        """Since the live loop's last turn, or 0 before its first."""
        last_s = self._last_status_s
        return 0.0 if last_s is None else self._host.monotonic_s() - last_s

    def _is_scoring(self) -> bool:
        return self._scoring and self._idle_s() < _SCORING_STALE_S

    def _check_for_stall(self) -> None:
        stalled = self._idle_s() > STALLED_AFTER_S
        if stalled != self._stalled:
            with self._turn() as rules:
                if stalled:
                    detail = f"The monitor has been stuck for {STALLED_AFTER_S:.0f} s and sees nothing."
                    rules.announce(EventKind.MONITOR_STALLED, f"{detail} Restart it.", priority=Priority.HIGH)
                else:
                    rules.announce(EventKind.MONITOR_STALLED, "The monitor is running again.", State.END)
                self._stalled = stalled

    def _count_time(self) -> None:
        count = sum(each.event.about_wearer and not each.acknowledged for each in self.alarm_state().alarms)
        with self._turn() as rules:
            self._say(self._night.follow_clock(rules.now, scoring=self._is_scoring(), unacknowledged=count))
            if rules.now.monotonic_s - self._night_saved_s >= SAVE_NIGHT_EVERY_S and not rules.stopped:
                self._save_night()

    def _follow_clock(self) -> None:
        with self._turn() as rules:
            rules.follow_clock(scoring=self._is_scoring())

    def _repeat(self) -> None:
        with self._turn() as rules:
            rules.repeat_if_due()

    def _show_outputs(self) -> None:
        with self._lock:
            alive = self._last_status_s is not None and not (self._stalled or self._defective_parts)
            monitor_state = MonitorState(self._rules.state(), alive, self._scoring)
        for output in self._outputs:
            try:
                output.show(monitor_state)
                fault = self._state_of(output).fault
            except Exception as error:  # One broken output must not silence the others.
                fault = describe_error(error)
            if not self._closing:
                name = output.name
                self._report_fault(name, fault and f"{name} is failing. {fault}", f"{name} works again.")
                # A subject of its own, so that it does not hide a later fault.
                self._report_fault(f"{name} quota", output.limitation, f"{name} has its quota again.")

    def _state_of(self, output: Output) -> OutputState:
        fault, undelivered = output.fault, 0
        test: TestOutcome | None = "sounded" if output.sounds and self._has_tested else None
        error = None
        if isinstance(output, Receiver):
            delivery = self._deliveries[output]
            fault, undelivered, (test, error) = fault or delivery.fault, delivery.undelivered, delivery.test
        if fault and test in ("sending", "sounded"):
            test, error = "failed", fault
        return OutputState(output.name, fault, undelivered, output.second_person, test, error)

    def _report_fault(self, subject: str, fault: str | None, recovery: str) -> None:
        self._report(EventKind.OUTPUT_FAILED, fault or recovery, active=bool(fault), subject=subject)
