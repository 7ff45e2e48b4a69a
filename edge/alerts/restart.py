"""What one run leaves in the journal for the next: unanswered alarms, an open call, and the night's count."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from edge.alerts.alarm import AlarmManager
from edge.alerts.dispatch import Dispatcher
from edge.alerts.escalation import Escalation
from edge.alerts.journal import JournalBacklog
from edge.alerts.journal_writer import JournalWriter
from edge.alerts.routine import DailyRoutine
from edge.alerts.settings import AlertSettings
from edge.events import Event, Priority, State, Topic
from edge.support.host import Host, Instant

log = logging.getLogger(__name__)

RESTART_WITHIN_S = 30 * 60.0
"""An unacknowledged alarm about the wearer outlasts a deliberate stop by this long."""
NOT_LIVE = ("demo", "replay")
"""The keys that mark an event as not being about a wearer now."""


class RestartState:
    """Saves the rules' state, and restores it. No method blocks. The caller holds a lock."""

    def __init__(
        self,
        settings: AlertSettings,
        journal: JournalWriter,
        host: Host,
        *,
        alarms: AlarmManager,
        escalation: Escalation,
        routine: DailyRoutine,
        dispatcher: Dispatcher,
    ) -> None:
        self._settings, self._journal, self._host = settings, journal, host
        self._alarms, self._escalation, self._routine = alarms, escalation, routine
        self._dispatcher = dispatcher
        self.inherited: set[str] = set()
        """The ids of the alarms that came from an earlier run."""

    def outlasts_the_run(self, event: Event) -> bool:
        """Whether a later run should sound this event again, if nobody acknowledges it in this one."""
        is_alarm = event.state is State.START and event.priority is Priority.HIGH
        is_live = not any(event.extra.get(key) for key in NOT_LIVE)
        # With no output that can wake anyone, nobody is expected to answer an alarm about the equipment.
        is_fault = event.topic is Topic.EQUIPMENT and self._settings.can_wake and not self._routine.standby
        return (
            is_alarm and is_live and (event.topic is Topic.WEARER or is_fault) and not self._settings.silent
        )

    def latch(self, starts: Sequence[Event]) -> None:
        if ids := [start.id for start in starts if self.outlasts_the_run(start)]:
            self._journal.submit(lambda journal: journal.latch(ids), vital=True)

    def unlatch_equipment(self) -> None:
        ids = [id_ for id_, topic in self._alarms.unacknowledged().items() if topic is not Topic.WEARER]
        self._journal.submit(lambda journal: journal.unlatch(ids), vital=True)

    def record_deliberate_stop(self) -> None:
        """Let go of the equipment's alarms, and start the time for which the wearer's are kept."""
        now = self._host.instant()
        kept = [id_ for id_, topic in self._alarms.unacknowledged().items() if topic is Topic.WEARER]
        self.unlatch_equipment()
        self._journal.submit(lambda journal: journal.mark_stopped(kept, now), vital=True)

    def save_call(self) -> None:
        ids = sorted(self._escalation.called)
        self._journal.submit(lambda journal: journal.keep_state("escalation", ids), vital=True)

    def save_night(self) -> None:
        night = self._routine.to_json() | {"at": asdict(self._host.instant())}
        self._journal.submit(lambda journal: journal.keep_state("night", night))

    def restore(self, backlog: JournalBacklog, *, has_second_person: bool) -> None:
        self._dispatcher.remember_earlier(backlog.recent)
        if not self._settings.silent:
            self._restore_alarms(backlog, has_second_person=has_second_person)
            for key, event in backlog.owed:
                self._dispatcher.resend(key, event, acknowledged=event.id not in self.inherited)
        if night := backlog.states.get("night"):
            self._restore_night(night)

    def _restore_alarms(self, backlog: JournalBacklog, *, has_second_person: bool) -> None:
        now, now_s, expired = self._host.instant(), self._host.monotonic_s(), []
        for alarm in backlog.latched:
            # If the time since the stop is unknown, the alarm sounds.
            stopped_s = now.seconds_since(alarm.stopped_at) if alarm.stopped_at else None
            if stopped_s is not None and stopped_s > RESTART_WITHIN_S:
                expired.append(alarm.event.id)
                continue
            raised_s = self._dispatcher.raised_s(alarm.event)
            self.inherited.add(alarm.event.id)
            self._alarms.restore(alarm.event, raised_s=raised_s, ended=alarm.ended)
            if now_s - raised_s > RESTART_WITHIN_S:  # Old news: let the first person answer it.
                self._escalation.wait_afresh(alarm.event.id, now_s)
        if expired:
            log.warning("%d alarm(s) of an earlier run were never acknowledged.", len(expired))
            self._journal.submit(lambda journal: journal.unlatch(expired))
        if self.inherited:
            log.warning("%d alarm(s) of an earlier run still await acknowledgement.", len(self.inherited))
            self._journal.submit(lambda journal: journal.mark_stopped(self.inherited, None), vital=True)
        if has_second_person and isinstance(called := backlog.states.get("escalation"), list):
            self._escalation.add(id_ for id_ in self.inherited if id_ in called)

    def _restore_night(self, night: Mapping[str, Any]) -> None:
        try:
            self._routine.restore(night, down_s=self._host.instant().seconds_since(Instant(**night["at"])))
        except (KeyError, TypeError, ValueError, AttributeError):
            log.warning("The count of the night so far is damaged, and begins again.")
