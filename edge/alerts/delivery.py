"""At-least-once delivery to one receiver: its outbox, and the worker that sends what is due.

Alarms, warnings and quiet messages each have a lane, and the loudest lane that is due goes first. After a
failure that lane waits, twice as long each time, until a new message joins it or any message gets through.
A refused message goes to the back of its lane. It is given up if it is still refused after others got
through, unless it is an unacknowledged alarm. An end waits for its start.
"""

import logging
import math
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal

from edge.alerts.journal import JournalWriter
from edge.alerts.outputs.base import (
    FinalRefusalError,
    OutputError,
    Receiver,
    RefusedError,
    WithheldError,
    describe_error,
)
from edge.alerts.rules.machine import TEST_ALARM_S
from edge.alerts.rules.state import Message
from edge.events import EventKind, Priority, State
from edge.support.host import Host, Worker

log = logging.getLogger(__name__)

RETRY_S = 0.5, 5.0, 30.0
"""The first wait after a failure, the longest for an alarm, and the longest for any other message."""
CLIENT_ERROR_RETRY_S = 5.0, 60.0, 300.0
"""The same after an HTTP 4xx. Services ban a sender that keeps asking."""
LONGEST_ALARM_WAIT_S = 60.0
"""Whatever wait the receiver asks for."""
REFUSALS_TO_GIVE_UP = {Priority.LOW: 3, Priority.MEDIUM: 10, Priority.HIGH: 10}
CAPACITY = 5_000
FAILURES_FOR_A_FAULT = 4
HUNG_AFTER_S = 30.0
JOURNAL_GRACE_S = 0.5
_JOURNAL_POLL_S = 0.01

TestOutcome = Literal["sending", "arrived", "failed", "sounded"]


@dataclass(eq=False)
class Queued:
    message: Message
    failures: int = 0
    refusals: int = 0
    last_refusal: float = math.inf
    """The refusal at which it is given up. It is set once another message gets through."""


class Outbox:
    """What to send next, and when. It does no I/O and reads no clock."""

    def __init__(self) -> None:
        self._queue: list[Queued] = []
        self._retry_at_s: dict[Priority, float] = {}  # Of the lanes that wait, by their loudness.
        self._has_delivered = False
        self._error, self._failed_s = OutputError(""), -math.inf

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def fault(self) -> str | None:
        """The latest error, once the waiting messages have failed several times or face a long wait."""
        failures = sum(
            # A receiver that works may still refuse one quiet message, however often it is tried.
            1
            if self._has_delivered and each.refusals and each.message.loudness is Priority.LOW
            else each.failures
            for each in self._queue
        )
        is_failing = failures >= FAILURES_FOR_A_FAULT or (failures and self._error.wait_s > RETRY_S[-1])
        return str(self._error) if is_failing else None

    def add(self, message: Message) -> Message | None:
        """If the outbox is full, drop and return the oldest message of the lowest priority."""
        queued = Queued(message)
        if message.repeat:
            if waiting := next((each for each in self._queue if each.message.repeat), None):
                self._queue.remove(waiting)
                queued = replace(waiting, message=message)
            if {each.message.event.id for each in self._queue}.issuperset(message.repeat.ids):
                return None  # All that it stands for is still waiting to be announced.
        else:
            self._retry_at_s.pop(message.loudness, None)
        self._queue.append(queued)
        if len(self._queue) <= CAPACITY:
            return None
        dropped = min(
            self._queue, key=lambda each: (each.message.loudness.rank, each.message.event.about_wearer)
        )
        self._queue.remove(dropped)
        return dropped.message

    def drop_needless_repeat(self, unanswered: Mapping[str, Priority]) -> None:
        """A waiting repeat is needless once all that made it so loud has been answered."""
        for queued in list(self._queue):
            message = queued.message
            if message.repeat and message.priority not in map(unanswered.get, message.repeat.ids):
                self._queue.remove(queued)

    def acknowledge(self, ids: Collection[str]) -> None:
        for queued in self._queue:
            if queued.message.event.id in ids and not queued.message.repeat:
                queued.message = replace(queued.message, acknowledged=True)

    def retry_now(self) -> None:
        if not self._error.client_error:
            self._retry_at_s.clear()

    def wait_s(self, now_s: float) -> float | None:
        """How long until a message is due. None while there is nothing to send."""
        due_s = min((due_s for _, due_s in self._schedule()), default=None)
        return None if due_s is None else max(0.0, due_s - now_s)

    def next(self, now_s: float) -> Queued | None:
        """The most urgent message that is due. Of alarms the newest goes first, and otherwise the oldest."""

        def order(queued: Queued) -> tuple[int, int, float]:
            loudness, raised_s = queued.message.loudness, queued.message.raised_s
            return -loudness.rank, queued.refusals, -raised_s if loudness is Priority.HIGH else 0.0

        return min((each for each, due_s in self._schedule() if due_s <= now_s), key=order, default=None)

    def settle(self, queued: Queued, error: OutputError | None, now_s: float) -> bool:
        """Take the outcome of an attempt. Returns True if the message is done with, delivered or not."""
        if error is None:
            self._has_delivered, self._failed_s = True, -math.inf
            self._retry_at_s.clear()
            for each in self._queue:
                if each.refusals and each.last_refusal == math.inf:
                    each.last_refusal = each.refusals + REFUSALS_TO_GIVE_UP[each.message.loudness]
        elif not isinstance(error, WithheldError):
            self._error, self._failed_s = error, now_s
            queued.failures += 1
            queued.refusals += isinstance(error, RefusedError)
            self._retry_at_s[queued.message.loudness] = now_s + self._backoff_s(queued.message.loudness)
            if not (isinstance(error, FinalRefusalError) or _is_given_up(queued)):
                return False
        if queued in self._queue:  # It may have been replaced or dropped while it was being sent.
            self._queue.remove(queued)
        return True

    def _schedule(self) -> Iterator[tuple[Queued, float]]:
        """The messages that may be sent, each with the time from which it may."""
        unsent_starts = set()
        for queued in self._queue:
            message, asked_s = queued.message, self._error.wait_s
            if message.event.state is State.END and message.event.condition in unsent_starts:
                continue
            if message.event.state is State.START and not message.repeat:
                unsent_starts.add(message.event.condition)
            if message.loudness is Priority.HIGH:
                asked_s = min(asked_s, LONGEST_ALARM_WAIT_S)
            yield queued, max(self._retry_at_s.get(message.loudness, -math.inf), self._failed_s + asked_s)

    def _backoff_s(self, loudness: Priority) -> float:
        """It doubles with each failure in this lane or a louder one."""
        failures = sum(each.failures for each in self._queue if each.message.loudness.rank >= loudness.rank)
        first_s, for_alarm_s, for_others_s = CLIENT_ERROR_RETRY_S if self._error.client_error else RETRY_S
        longest_s = for_alarm_s if loudness is Priority.HIGH else for_others_s
        return min(longest_s, first_s * 2.0 ** min(failures - 1, 16))


def _is_given_up(queued: Queued) -> bool:
    message = queued.message
    # An earlier run's alarm may have been dropped at the restart. If not, its repeats stand for it.
    is_awaited = message.loudness is Priority.HIGH and (message.repeat or not message.from_earlier_run)
    return queued.refusals >= queued.last_refusal and not is_awaited


class Delivery:
    """Each receiver has its own worker, so that a hung one delays no other output."""

    def __init__(self, receiver: Receiver, journal: JournalWriter, host: Host) -> None:
        self.receiver = receiver
        self._journal, self._host = journal, host
        self.test: tuple[TestOutcome | None, str | None] = None, None
        """What became of the latest test alarm, and the error if it failed."""
        self._test_id: str | None = None
        self._outbox = Outbox()
        self._lock = threading.Lock()
        self._sending_since_s: float | None = None
        self._worker: Worker | None = None

    def start(self) -> None:
        self._worker = self._host.start_worker(self.receiver.name, self._step)

    def stop(self) -> None:
        if self._worker:
            self._worker.stop(0.0)

    @property
    def undelivered(self) -> int:
        return len(self._outbox)

    @property
    def fault(self) -> str | None:
        with self._lock:
            since_s = self._sending_since_s
            if since_s is not None and self._host.monotonic_s() - since_s > HUNG_AFTER_S:
                return "It has hung. Check the receiver and the network."
            return self._outbox.fault

    @contextmanager
    def outbox(self) -> Iterator[Outbox]:
        """The outbox, to change. The worker looks at it again afterwards."""
        with self._lock:
            yield self._outbox
        if self._worker:
            self._worker.wake()

    def add(self, message: Message) -> None:
        with self.outbox() as outbox:
            dropped = outbox.add(message)
            if message.event.event == EventKind.TEST_ALERT:
                self._test_id, self.test = message.event.id, ("sending", None)
        if dropped:
            log.warning(
                "%s is too far behind: one %s event was dropped.", self.receiver.name, dropped.event.event
            )
            self._clear_from_journal(dropped)

    def _step(self) -> float | None:
        """Make at most one attempt."""
        now_s = self._host.monotonic_s()
        with self._lock:
            queued = self._outbox.next(now_s)
            if queued is None:
                return self._outbox.wait_s(now_s)
            message = replace(queued.message, age_s=now_s - queued.message.raised_s)
            # Journal the event before sending it, but let a slow disk delay it only briefly.
            if self._journal.is_writing and message.age_s < JOURNAL_GRACE_S:
                return _JOURNAL_POLL_S
            self._sending_since_s = now_s
        failure = None
        try:
            if message.event.event == EventKind.TEST_ALERT and message.age_s > TEST_ALARM_S:
                # It would ring whenever the receiver came back, perhaps in the night.
                raise WithheldError(self.test[1] or f"It did not get through in {TEST_ALARM_S:.0f} s.")
            self.receiver.send(message)
        except Exception as error:  # An unexpected error in a library is a failed attempt like any other.
            failure = error if isinstance(error, OutputError) else OutputError(describe_error(error))
        with self._lock:
            self._sending_since_s = None
            if message.event.id == self._test_id:
                self.test = ("failed", str(failure)) if failure else ("arrived", None)
            # Within the lock, so that a run which ends on an empty outbox has this in its journal.
            if is_done := self._outbox.settle(queued, failure, self._host.monotonic_s()):
                self._clear_from_journal(message)
        if is_done and isinstance(failure, RefusedError):
            name, kind = self.receiver.name, message.event.event
            log.warning("%s refuses one %s event, which is given up. %s", name, kind, failure)
        return 0.0

    def _clear_from_journal(self, message: Message) -> None:
        if not message.repeat:
            self._journal.submit(lambda journal: journal.mark_delivered(message.event.id, self.receiver.key))
