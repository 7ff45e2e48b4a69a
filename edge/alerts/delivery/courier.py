"""One thread for each receiver, so that a hung one delays nothing else."""

import logging
import threading
import time
from collections.abc import Collection

from edge.alerts.delivery.outbox import Message, Outbox
from edge.alerts.journal.writer import JournalWriter
from edge.alerts.outputs.base import Receiver, RefusedError, describe

log = logging.getLogger(__name__)

FAILURES_FOR_A_FAULT = 4
HUNG_AFTER_S = 30.0
JOURNAL_GRACE_S = 0.5


class Courier:
    def __init__(self, receiver: Receiver, journal: JournalWriter) -> None:
        self.receiver = receiver
        self._journal = journal
        self._outbox = Outbox()
        self._changed = threading.Condition()
        self._cause = ""
        self._sending_since_s: float | None = None
        self._stopped = False
        self._thread = threading.Thread(target=self._work, name=receiver.name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    @property
    def fault(self) -> str | None:
        with self._changed:
            if self._sending_since_s and time.monotonic() - self._sending_since_s > HUNG_AFTER_S:
                return "It has hung. Check the receiver and the network."
            return self._cause if self._outbox.failures >= FAILURES_FOR_A_FAULT else None

    def add(self, message: Message) -> None:
        with self._changed:
            dropped = self._outbox.add(message)
            self._changed.notify_all()
        if dropped:
            log.warning("%s is too far behind: one %s is given up.", self.receiver.name, dropped.event.event)
            self._settle(dropped)

    def cancel_repeats(self, ids: Collection[str]) -> None:
        with self._changed:
            self._outbox.cancel_repeats(ids)

    def hurry(self) -> None:
        with self._changed:
            self._outbox.retry_now()
            self._changed.notify_all()

    def finish(self, deadline_s: float) -> int:
        """Go on until nothing is owed or the deadline has come. Returns how many messages are left."""
        with self._changed:
            self._changed.wait_for(lambda: not self._outbox, deadline_s - time.monotonic())
            self._stopped = True
            self._changed.notify_all()
            return len(self._outbox)

    def _work(self) -> None:
        while message := self._take():
            # The journal comes first, but a slow disk may cost an alert only this much.
            self._journal.flush(max(0.0, message.raised_s + JOURNAL_GRACE_S - time.monotonic()))
            try:
                self.receiver.send(message.payload(time.monotonic()))
            except Exception as error:  # a library's surprise must not end this thread
                with self._changed:
                    self._cause = describe(error)
                    self._outbox.failed(message, time.monotonic(), refused=isinstance(error, RefusedError))
            else:
                self._settle(message)
                with self._changed:
                    self._outbox.delivered(message)
                    self._changed.notify_all()

    def _take(self) -> Message | None:
        with self._changed:
            self._sending_since_s = None
            while not self._stopped:
                wait_s = self._outbox.wait_s(now_s := time.monotonic())
                if wait_s == 0:
                    self._sending_since_s = now_s
                    return self._outbox.next(now_s)
                self._changed.wait(wait_s)
            return None

    def _settle(self, message: Message) -> None:
        if not message.repeat:
            self._journal.submit(lambda journal: journal.settle(message.event.id, self.receiver.key))
