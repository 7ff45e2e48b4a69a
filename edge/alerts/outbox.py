"""What to send to one receiver next, and when. It does no I/O and reads no clock.

- Alarms go first, then warnings, then the rest in order. Each new alarm or warning is tried at once.
- A message that fails backs off by itself, so one that the receiver refuses delays no other.
- While nothing gets through, the whole outbox backs off too, so that a backlog is not tried in a burst.
- A refused message is given up only after the receiver has taken another, which shows that the message is
  at fault. An alarm that nobody has acknowledged is never given up, unless the receiver forbids retries.
- A client error (HTTP 4xx) backs off further, and from the second only a new alarm skips the wait.
- A wait that the receiver asks for holds everything, though a new alarm for a minute at most.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from edge.events import Event, Priority, State

LATE_AFTER_S = 10.0
FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 30.0
LONGEST_URGENT_RETRY_S = 5.0
FIRST_CLIENT_ERROR_RETRY_S = 5.0
LONGEST_CLIENT_ERROR_RETRY_S = 300.0
LONGEST_URGENT_CLIENT_ERROR_RETRY_S = 60.0
CAPACITY = 5_000
FAILURES_FOR_A_FAULT = 4
REFUSALS_TO_GIVE_UP_LOW = 3
REFUSALS_TO_GIVE_UP = 10


@dataclass(eq=False)
class OutboxMessage:
    """An event on its way to one receiver."""

    event: Event
    raised_s: float
    repeat: int = 0
    """0 for the first delivery, and from 1 for the repeats of an unacknowledged alarm."""
    ended: bool = False
    """For a repeat: the condition was seen to end, but the alarm is still latched."""
    unresolved: bool = False
    """For a repeat: monitoring was interrupted during the condition, so nobody knows whether it ended."""
    paused: bool = False
    from_earlier_run: bool = False
    acknowledged: bool = False
    """Nobody is waited for: it has been answered, or its alarm did not outlast an earlier run."""
    answered: bool = False
    """Somebody acknowledged it while it waited here."""
    failures: int = 0
    refusals: int = 0
    overtaken: bool = False
    """The receiver has taken another message since this one first failed."""
    retry_at_s: float = float("-inf")

    @property
    def priority(self) -> Priority:
        return self.event.priority if self.event.state is State.START else Priority.LOW

    @property
    def urgent(self) -> bool:
        return self.priority is Priority.HIGH

    @property
    def is_new_alarm(self) -> bool:
        return self.urgent and not (self.failures or self.repeat or self.from_earlier_run)

    def is_late(self, now_s: float) -> bool:
        return self.from_earlier_run or (not self.repeat and now_s - self.raised_s > LATE_AFTER_S)

    def payload(self, now_s: float) -> dict[str, Any]:
        """The event's JSON. Keys are added only if the message is late, repeated, paused or answered."""
        marks = {
            "late": self.is_late(now_s),
            "repeat": self.repeat,
            "ended": self.ended,
            "unresolved": self.unresolved,
            "paused": self.paused,
            "acknowledged": self.answered,
        }
        payload = self.event.to_json() | {key: value for key, value in marks.items() if value}
        if marks["late"] or self.repeat:
            payload["age_s"] = round(now_s - self.raised_s, 1)
        return payload


class Outbox:
    def __init__(self) -> None:
        self._messages: list[OutboxMessage] = []
        self._has_delivered = False
        self._failures = 0  # Since the last delivery, leaving out what may be one message's own fault.
        self._last_failed: OutboxMessage | None = None
        self._last_failed_s = float("-inf")
        self._client_error = False  # This and the next two describe the latest attempt.
        self._asked_wait_s = 0.0
        self._asked_at_s = float("-inf")

    def __len__(self) -> int:
        return len(self._messages)

    @property
    def is_failing(self) -> bool:
        """Whether nothing gets through, or the receiver keeps refusing an alarm or a warning."""
        if self._is_turned_away or self._asked_wait_s > LONGEST_RETRY_S:
            return True
        return self._failures >= FAILURES_FOR_A_FAULT or any(
            message.priority is not Priority.LOW or not self._has_delivered
            for message in self._messages
            if message.refusals >= FAILURES_FOR_A_FAULT
        )

    def add(self, message: OutboxMessage) -> OutboxMessage | None:
        """If the outbox is full, drop and return the oldest message of the lowest priority."""
        if message.repeat and any(waiting.event.id == message.event.id for waiting in self._messages):
            return None
        self._messages.append(message)
        if len(self._messages) <= CAPACITY:
            return None
        dropped = min(self._messages, key=lambda waiting: (waiting.priority.rank, waiting.event.severity))
        self._messages.remove(dropped)
        return dropped

    def cancel_repeats(self, ids: Collection[str]) -> None:
        self._messages = [each for each in self._messages if not (each.repeat and each.event.id in ids)]

    def acknowledge(self, ids: Collection[str]) -> None:
        self.cancel_repeats(ids)
        for message in self._messages:
            if message.event.id in ids:
                message.acknowledged = message.answered = True

    def retry_now(self) -> None:
        if self._client_error:
            return
        self._last_failed_s = float("-inf")
        for message in self._messages:
            message.retry_at_s = float("-inf")

    def wait_s(self, now_s: float) -> float | None:
        """How long until a message is due. None while there is nothing to send."""
        due_s = min((due_s for _, due_s in self._schedule()), default=None)
        return None if due_s is None else max(0.0, due_s - now_s)

    def next(self, now_s: float) -> OutboxMessage | None:
        """The most urgent message that is due."""

        def order(message: OutboxMessage) -> tuple[int, bool, int]:
            # While nothing gets through, take turns: the message that failed may be the cause.
            failures = message.failures if self._failures else 0
            return -message.priority.rank, message.urgent and message.is_late(now_s), failures

        return min((each for each, due_s in self._schedule() if due_s <= now_s), key=order, default=None)

    def delivered(self, message: OutboxMessage) -> None:
        self._remove(message)
        self._has_delivered = True
        self._forget_failures()
        for waiting in self._messages:
            if waiting.failures and not (waiting.overtaken and waiting.refusals):
                waiting.overtaken, waiting.retry_at_s = True, float("-inf")

    def withheld(self, message: OutboxMessage) -> None:
        """Drop a message that was not tried, to save the receiver's quota."""
        self._remove(message)
        if self._client_error and not self._messages:  # No retry is left to show that the quota is back.
            self._forget_failures()

    def failed(
        self,
        message: OutboxMessage,
        now_s: float,
        *,
        refused: bool,
        final: bool = False,
        client_error: bool = False,
        wait_s: float = 0.0,
    ) -> bool:
        """Returns True if the message is given up.

        `refused` means that the receiver answered this message with a no, and `final` that it forbids a
        retry. `client_error` and `wait_s` are those of `OutputError`.
        """
        self._client_error, self._asked_wait_s, self._asked_at_s = client_error, wait_s, now_s
        message.failures += 1
        message.refusals += refused
        message.retry_at_s = now_s + self._delay_s(message.failures, urgent=message.urgent)
        self._failures += not refused or message.failures == 1
        if not (refused and (message.overtaken or message is self._last_failed)):
            self._last_failed, self._last_failed_s = message, now_s
        limit = REFUSALS_TO_GIVE_UP_LOW if message.priority is Priority.LOW else REFUSALS_TO_GIVE_UP
        hopeless = refused and message.overtaken and message.refusals >= limit
        if final or (hopeless and (message.acknowledged or not message.urgent)):
            self._remove(message)
            return True
        return False

    @property
    def _is_turned_away(self) -> bool:
        """Whether client errors are the receiver's answer to everything, as with a wrong token."""
        return self._client_error and self._failures >= 2

    def _forget_failures(self) -> None:
        self._failures, self._client_error, self._asked_wait_s = 0, False, 0.0
        self._last_failed, self._last_failed_s = None, float("-inf")

    def _schedule(self) -> list[tuple[OutboxMessage, float]]:
        """The messages, each with the time from which it may be sent."""
        held_until_s = {
            urgent: self._last_failed_s + self._delay_s(self._failures, urgent=urgent)
            for urgent in (False, True)
        }
        schedule, unsent_starts = [], set()
        for message in self._messages:
            if message.event.state is State.END:
                if message.event.condition in unsent_starts:
                    continue  # An end that overtook its start would leave the receiver with an open alarm.
            elif not message.repeat and message.refusals < FAILURES_FOR_A_FAULT:
                unsent_starts.add(message.event.condition)
            held = message.failures or message.priority is Priority.LOW
            asked_s = self._asked_wait_s
            if message.is_new_alarm:
                asked_s = min(asked_s, LONGEST_URGENT_CLIENT_ERROR_RETRY_S)
            elif self._is_turned_away:
                held = True
            due_s = max(message.retry_at_s, held_until_s[message.urgent]) if held else message.retry_at_s
            schedule.append((message, max(due_s, self._asked_at_s + asked_s)))
        return schedule

    def _remove(self, message: OutboxMessage) -> None:
        if message in self._messages:  # It may have been cancelled or dropped while it was being sent.
            self._messages.remove(message)

    def _delay_s(self, failures: int, *, urgent: bool) -> float:
        if self._client_error:
            first_s = FIRST_CLIENT_ERROR_RETRY_S
            longest_s = LONGEST_URGENT_CLIENT_ERROR_RETRY_S if urgent else LONGEST_CLIENT_ERROR_RETRY_S
        else:
            first_s, longest_s = FIRST_RETRY_S, LONGEST_URGENT_RETRY_S if urgent else LONGEST_RETRY_S
        return min(longest_s, first_s * 2.0 ** min(failures - 1, 16))
