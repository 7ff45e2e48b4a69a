"""At-least-once delivery to one receiver: the queue that decides what to send next, and its thread."""

import logging
import threading
import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from edge.alerts.journal import JournalWriter
from edge.alerts.outputs.base import Receiver, RefusedError, describe_error
from edge.events import Event, Priority, State

log = logging.getLogger(__name__)

LATE_AFTER_S = 10.0
FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 30.0
LONGEST_URGENT_RETRY_S = 5.0
CAPACITY = 5_000
FAILURES_FOR_A_FAULT = 4
HUNG_AFTER_S = 30.0
JOURNAL_GRACE_S = 0.5


@dataclass(eq=False)
class OutboxMessage:
    """An event on its way to one receiver."""

    event: Event
    raised_s: float
    repeat: int = 0
    """0 for the first delivery, and from 1 for the repeats of an unacknowledged alarm."""
    ended: bool = False
    """For a repeat: the condition has ended, but the alarm is still latched."""
    paused: bool = False
    from_earlier_run: bool = False
    refusals: int = 0

    @property
    def urgent(self) -> bool:
        return self.event.priority is Priority.HIGH and self.event.state is State.START

    def is_late(self, now_s: float) -> bool:
        return self.from_earlier_run or (not self.repeat and now_s - self.raised_s > LATE_AFTER_S)

    def payload(self, now_s: float) -> dict[str, Any]:
        """The event's JSON. Keys are added only if the message is late, repeated or paused."""
        marks = {
            "late": self.is_late(now_s),
            "repeat": self.repeat,
            "ended": self.ended,
            "paused": self.paused,
        }
        payload = self.event.to_json() | {key: value for key, value in marks.items() if value}
        if marks["late"] or self.repeat:
            payload["age_s"] = round(now_s - self.raised_s, 1)
        return payload


class Outbox:
    """The undelivered messages, their order and the retry delay. It reads no clock and does no I/O."""

    def __init__(self) -> None:
        self.failures = 0
        """Failed attempts since the outbox was last empty."""
        self._messages: list[OutboxMessage] = []
        self._retry_s = 0.0
        self._next_try_s = float("-inf")

    def __len__(self) -> int:
        return len(self._messages)

    def add(self, message: OutboxMessage) -> OutboxMessage | None:
        """If the outbox is full, drop and return the oldest message of the lowest priority."""
        if message.repeat and any(waiting.event.id == message.event.id for waiting in self._messages):
            return None
        self._messages.append(message)
        if message.urgent:
            self.retry_now()
        if len(self._messages) <= CAPACITY:
            return None
        dropped = min(self._messages, key=lambda waiting: (waiting.urgent, waiting.event.priority.rank))
        self._messages.remove(dropped)
        return dropped

    def cancel_repeats(self, ids: Collection[str]) -> None:
        for message in [each for each in self._messages if each.repeat and each.event.id in ids]:
            self._remove(message)

    def retry_now(self) -> None:
        self._retry_s, self._next_try_s = 0.0, float("-inf")

    def wait_s(self, now_s: float) -> float | None:
        """How long until the next attempt. None while there is nothing to send."""
        return max(0.0, self._next_try_s - now_s) if self._messages else None

    def next(self, now_s: float) -> OutboxMessage:
        """New high-priority starts, then late ones, then the rest in order. Refused messages go last."""
        return min(
            self._messages,
            key=lambda message: (
                message.refusals,
                not message.urgent,
                message.urgent and message.is_late(now_s),
            ),
        )

    def delivered(self, message: OutboxMessage) -> None:
        self._remove(message)
        self.retry_now()

    def failed(self, message: OutboxMessage, now_s: float, *, refused: bool) -> None:
        self.failures += 1
        message.refusals += refused
        urgent = any(waiting.urgent for waiting in self._messages)
        longest_s = LONGEST_URGENT_RETRY_S if urgent else LONGEST_RETRY_S
        self._retry_s = min(longest_s, max(FIRST_RETRY_S, 2 * self._retry_s))
        self._next_try_s = now_s + self._retry_s

    def _remove(self, message: OutboxMessage) -> None:
        if message in self._messages:
            self._messages.remove(message)
        if not self._messages:
            self.failures = 0


class DeliveryWorker:
    """Sends an outbox's messages on its own thread, so that a hung receiver delays no other output."""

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

    def add(self, message: OutboxMessage) -> None:
        with self._changed:
            dropped = self._outbox.add(message)
            self._changed.notify_all()
        if dropped:
            log.warning(
                "%s is too far behind: one %s event was dropped.", self.receiver.name, dropped.event.event
            )
            self._clear_from_journal(dropped)

    def cancel_repeats(self, ids: Collection[str]) -> None:
        with self._changed:
            self._outbox.cancel_repeats(ids)

    def retry_now(self) -> None:
        with self._changed:
            self._outbox.retry_now()
            self._changed.notify_all()

    def finish(self, deadline_s: float) -> int:
        """Keep sending until the outbox is empty or the deadline passes. Returns the number left."""
        with self._changed:
            self._changed.wait_for(lambda: not self._outbox, deadline_s - time.monotonic())
            self._stopped = True
            self._changed.notify_all()
            return len(self._outbox)

    def _work(self) -> None:
        while message := self._wait_for_next():
            # Journal the event before sending it, but let a slow disk delay it only briefly.
            self._journal.flush(max(0.0, message.raised_s + JOURNAL_GRACE_S - time.monotonic()))
            try:
                self.receiver.send(message.payload(time.monotonic()))
            except Exception as error:  # An unexpected error in a library must not end this thread.
                with self._changed:
                    self._cause = describe_error(error)
                    self._outbox.failed(message, time.monotonic(), refused=isinstance(error, RefusedError))
            else:
                self._clear_from_journal(message)
                with self._changed:
                    self._outbox.delivered(message)
                    self._changed.notify_all()

    def _wait_for_next(self) -> OutboxMessage | None:
        with self._changed:
            self._sending_since_s = None
            while not self._stopped:
                wait_s = self._outbox.wait_s(now_s := time.monotonic())
                if wait_s == 0:
                    self._sending_since_s = now_s
                    return self._outbox.next(now_s)
                self._changed.wait(wait_s)
            return None

    def _clear_from_journal(self, message: OutboxMessage) -> None:
        if not message.repeat:
            self._journal.submit(lambda journal: journal.clear_owed(message.event.id, self.receiver.key))
