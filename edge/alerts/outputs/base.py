"""What all outputs have in common."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from edge.alerts.alarm import AlarmState
from edge.events import Priority
from firmware_bridge.errors import EegEdgeError

TIMEOUT_S = 10.0


class OutputError(EegEdgeError):
    """An output did not work this time. The message holds no secret."""


class RefusedError(OutputError):
    """The receiver is there but would not take this message. It may take others."""


def describe(error: Exception) -> str:
    """Only our own messages are shown: a library's may quote an address."""
    if isinstance(error, EegEdgeError):
        return str(error)
    return f"It failed with {type(error).__name__}. Check its address."


class Controls(Protocol):
    def acknowledge(self, by: str) -> None: ...
    def pause(self, duration_s: float | None = None, *, by: str) -> None: ...
    def resume(self, by: str) -> None: ...


@dataclass(frozen=True)
class Standing:
    """How the monitor stands."""

    alarm: AlarmState
    alive: bool
    """Whether the live loop is turning."""
    scoring: bool


class Output(ABC):
    def __init__(self, name: str) -> None:
        self.name = name

    @property
    def fault(self) -> str | None:
        """Cause and cure, while the output is known not to work."""
        return None

    def start(self, controls: Controls) -> None:  # noqa: B027
        """Begin whatever runs all the time. Does not wait."""

    def show(self, standing: Standing) -> None:  # noqa: B027
        """Called a few times a second. Does not wait."""

    @abstractmethod
    def test(self, payload: Mapping[str, Any]) -> str:
        """Without `start`, pass one test alert. Returns what the user should now check."""

    def close(self) -> None:  # noqa: B027
        """Release all. Safe without `start`."""


class Receiver(Output):
    """An output that takes events one by one."""

    def __init__(self, name: str, url: str) -> None:
        super().__init__(name)
        self.key = hashlib.sha256(f"{type(self).__name__} {url}".encode()).hexdigest()[:16]
        """Stands for the address in the journal, so that a backlog goes to no other receiver."""

    def wants(self, priority: Priority, *, paused: bool) -> bool:
        return True

    @abstractmethod
    def send(self, payload: Mapping[str, Any]) -> None:
        """Returns once the receiver has confirmed the message."""
