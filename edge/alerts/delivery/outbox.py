"""What one receiver is owed, and in which order. Pure: the caller gives the time."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from edge.events import Event, Priority, State

LATE_AFTER_S = 10.0
FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 30.0
LONGEST_URGENT_RETRY_S = 5.0
CAPACITY = 5_000


@dataclass(eq=False)
class Message:
    event: Event
    raised_s: float
    repeat: int = 0
    ended: bool = False
    """For a repeat: the condition is over, and only its latch remains."""
    paused: bool = False
    from_earlier_run: bool = False
    refusals: int = 0

    @property
    def urgent(self) -> bool:
        return self.event.priority is Priority.HIGH and self.event.state is State.START

    def is_late(self, now_s: float) -> bool:
        return self.from_earlier_run or (not self.repeat and now_s - self.raised_s > LATE_AFTER_S)

    def payload(self, now_s: float) -> dict[str, Any]:
        """The event's JSON, with more keys only where this is not a prompt first delivery."""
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
    def __init__(self) -> None:
        self.failures = 0
        """Failed attempts since the outbox was last empty."""
        self._messages: list[Message] = []
        self._retry_s = 0.0
        self._next_try_s = float("-inf")

    def __len__(self) -> int:
        return len(self._messages)

    def add(self, message: Message) -> Message | None:
        """Returns the message given up to make room, if any: the oldest of the lowest priority."""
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

    def next(self, now_s: float) -> Message:
        """Fresh alerts, then late ones, then the rest in order. What the receiver refused goes last."""
        return min(
            self._messages,
            key=lambda message: (
                message.refusals,
                not message.urgent,
                message.urgent and message.is_late(now_s),
            ),
        )

    def delivered(self, message: Message) -> None:
        self._remove(message)
        self.retry_now()

    def failed(self, message: Message, now_s: float, *, refused: bool) -> None:
        self.failures += 1
        message.refusals += refused
        urgent = any(waiting.urgent for waiting in self._messages)
        longest_s = LONGEST_URGENT_RETRY_S if urgent else LONGEST_RETRY_S
        self._retry_s = min(longest_s, max(FIRST_RETRY_S, 2 * self._retry_s))
        self._next_try_s = now_s + self._retry_s

    def _remove(self, message: Message) -> None:
        if message in self._messages:
            self._messages.remove(message)
        if not self._messages:
            self.failures = 0
