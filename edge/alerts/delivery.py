"""At-least-once delivery to one receiver: the worker that sends what its outbox has due."""

import logging
import threading
from collections.abc import Collection

from edge.alerts.journal_writer import JournalWriter
from edge.alerts.outbox import Outbox, OutboxMessage
from edge.alerts.outputs.base import (
    FinalRefusalError,
    OutputError,
    Receiver,
    RefusedError,
    WithheldError,
    describe_error,
)
from edge.support.host import Host, Worker

log = logging.getLogger(__name__)

HUNG_AFTER_S = 30.0
JOURNAL_GRACE_S = 0.5
_JOURNAL_POLL_S = 0.01


class DeliveryWorker:
    """Each receiver has its own, so that a hung one delays no other output."""

    def __init__(self, receiver: Receiver, journal: JournalWriter, host: Host) -> None:
        self.receiver = receiver
        self._journal, self._host = journal, host
        self._outbox = Outbox()
        self._lock = threading.Lock()
        self._cause = ""
        self._sending_since_s: float | None = None
        self._worker: Worker | None = None

    def start(self) -> None:
        self._worker = self._host.start_worker(self.receiver.name, self._step)

    @property
    def undelivered(self) -> int:
        return len(self._outbox)

    @property
    def fault(self) -> str | None:
        with self._lock:
            since_s = self._sending_since_s
            if since_s is not None and self._host.monotonic_s() - since_s > HUNG_AFTER_S:
                return "It has hung. Check the receiver and the network."
            return self._cause if self._outbox.is_failing else None

    def add(self, message: OutboxMessage) -> None:
        with self._lock:
            dropped = self._outbox.add(message)
        self._wake()
        if dropped:
            log.warning(
                "%s is too far behind: one %s event was dropped.", self.receiver.name, dropped.event.event
            )
            self._clear_from_journal(dropped)

    def cancel_repeats(self, ids: Collection[str]) -> None:
        with self._lock:
            self._outbox.cancel_repeats(ids)

    def acknowledge(self, ids: Collection[str]) -> None:
        with self._lock:
            self._outbox.acknowledge(ids)

    def retry_now(self) -> None:
        with self._lock:
            self._outbox.retry_now()
        self._wake()

    def stop(self) -> None:
        if self._worker:
            self._worker.stop(0.0)

    def _wake(self) -> None:
        if self._worker:
            self._worker.wake()

    def _step(self) -> float | None:
        """Make at most one attempt."""
        now_s = self._host.monotonic_s()
        with self._lock:
            message = self._outbox.next(now_s)
            if message is None:
                return self._outbox.wait_s(now_s)
            # Journal the event before sending it, but let a slow disk delay it only briefly.
            if self._journal.is_writing and now_s < message.raised_s + JOURNAL_GRACE_S:
                return _JOURNAL_POLL_S
            self._sending_since_s = now_s
        try:
            self.receiver.send(message.payload(now_s))
        except WithheldError:
            self._clear_from_journal(message)
            with self._lock:
                self._sending_since_s = None
                self._outbox.withheld(message)
        except Exception as error:  # An unexpected error in a library is a failed attempt like any other.
            self._on_failure(message, error)
        else:
            self._clear_from_journal(message)
            with self._lock:
                self._sending_since_s = None
                self._outbox.delivered(message)
        return 0.0

    def _on_failure(self, message: OutboxMessage, error: Exception) -> None:
        failure = error if isinstance(error, OutputError) else OutputError(describe_error(error))
        with self._lock:
            self._sending_since_s, self._cause = None, str(failure)
            given_up = self._outbox.failed(
                message,
                self._host.monotonic_s(),
                refused=isinstance(failure, RefusedError),
                final=isinstance(failure, FinalRefusalError),
                client_error=failure.client_error,
                wait_s=failure.wait_s,
            )
        if given_up:
            name, kind = self.receiver.name, message.event.event
            log.warning("%s refuses one %s event, which is given up. %s", name, kind, self._cause)
            self._clear_from_journal(message)

    def _clear_from_journal(self, message: OutboxMessage) -> None:
        if not message.repeat:
            self._journal.submit(lambda journal: journal.clear_owed(message.event.id, self.receiver.key))
