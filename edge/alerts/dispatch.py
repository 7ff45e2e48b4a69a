"""Who gets each event: the journal, the receivers, and the second person's while they are being called."""

from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import timedelta

from edge.alerts.alarm import AlarmRepeat
from edge.alerts.journal import RECENT_EVENTS
from edge.alerts.journal_writer import JournalWriter
from edge.alerts.outbox import OutboxMessage
from edge.alerts.output_set import OutputSet
from edge.alerts.outputs.phone import Phone
from edge.events import Event, Priority
from edge.support.host import Host

ONE_NIGHT = timedelta(hours=18)


class Dispatcher:
    """No method blocks. The caller holds a lock."""

    def __init__(self, journal: JournalWriter, outputs: OutputSet, host: Host) -> None:
        self._journal, self._host = journal, host
        self._first, self._workers = outputs.first_workers, outputs.workers
        self._began_s = host.monotonic_s()
        self._recent: deque[tuple[float, Event]] = deque(maxlen=RECENT_EVENTS)
        self._earlier: list[Event] = []
        self._repeated: Event | None = None

    def send(self, event: Event, priority: Priority, *, muted: bool, latched: bool, to_second: bool) -> None:
        """Journal an event, and queue it for each receiver that wants its `priority`. All get the news."""
        now_s = self._host.monotonic_s()
        self._recent.append((now_s, event))
        owed_to = [
            key
            for key, worker in (self._workers if to_second else self._first).items()
            if event.extra.get("news") or worker.receiver.wants(priority, paused=muted)
        ]
        self._journal.submit(
            lambda journal: journal.add(
                event,
                run=self._journal.run,
                elapsed_s=now_s - self._began_s,
                latched=latched,
                owed_to=() if event.extra.get("test") else owed_to,
            ),
            vital=latched,
        )
        for key in owed_to:
            self._workers[key].add(OutboxMessage(event, now_s, paused=muted))

    def send_to_phones_only(self, event: Event) -> None:
        for worker in self._first.values():
            if isinstance(worker.receiver, Phone):
                worker.add(OutboxMessage(event, self._host.monotonic_s()))

    def repeat(self, due: AlarmRepeat, *, from_earlier_run: bool, to_second: bool) -> None:
        """It replaces a waiting repeat that says something else. An outbox drops one that says the same."""
        if due.event != self._repeated:
            self.cancel_repeat()
        self._repeated = due.event
        for worker in (self._workers if to_second else self._first).values():
            if worker.receiver.wants(due.event.priority, paused=False):
                message = OutboxMessage(
                    due.event,
                    due.raised_s,
                    repeat=due.number,
                    ended=due.ended,
                    unresolved=due.unresolved,
                    from_earlier_run=from_earlier_run,
                )
                worker.add(message)

    def cancel_repeat(self, *, unless_for: Collection[str] = ()) -> None:
        """Drop the latest repeat wherever it still waits, unless it stands for one of these starts."""
        if self._repeated and not any(id_ in unless_for for id_ in self._repeated.extra["ids"]):
            for worker in self._workers.values():
                worker.cancel_repeats([self._repeated.id])

    def acknowledge(self, ids: Collection[str]) -> None:
        for worker in self._workers.values():
            worker.acknowledge(ids)

    def resend(self, key: str, event: Event, *, acknowledged: bool) -> None:
        """Queue what an earlier run still owed to a receiver, if this run has that receiver too."""
        if key in self._workers:
            raised_s = self.raised_s(event)
            self._workers[key].add(
                OutboxMessage(event, raised_s, from_earlier_run=True, acknowledged=acknowledged)
            )

    def raised_s(self, earlier: Event) -> float:
        """When an earlier run's event was raised, on this run's monotonic clock."""
        age_s = (self._host.now() - earlier.time).total_seconds() if earlier.time else 0.0
        return min(self._began_s, self._host.monotonic_s() - age_s)

    def remember_earlier(self, events: Iterable[Event]) -> None:
        self._earlier = [replace(event, extra={**event.extra, "earlier_run": True}) for event in events]

    def recent_events(self) -> list[Event]:
        since, since_s = self._host.now() - ONE_NIGHT, self._host.monotonic_s() - ONE_NIGHT.total_seconds()
        earlier = [event for event in self._earlier if event.time and event.time >= since]
        return [*earlier, *(event for at_s, event in self._recent if at_s >= since_s)][-RECENT_EVENTS:]
