"""What each output provides: an `Output`, and the `OutputSettings` that configure it."""

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import urlsplit

from edge.alerts.rules.state import AlarmState, Message
from edge.events import Priority, Topic
from edge.support.host import Host
from firmware_bridge.errors import EegEdgeError, InputError

TIMEOUT_S = 10.0
_MOST_ABANDONED_CALLS = 8


class OutputError(EegEdgeError):
    """An output did not work this time. The message holds no secret."""

    def __init__(self, message: str, *, client_error: bool = False, wait_s: float = 0.0) -> None:
        super().__init__(message)
        self.client_error = client_error
        """The receiver answered with an HTTP 4xx, so a prompt retry would get the same answer."""
        self.wait_s = wait_s
        """For how long the receiver wants no request at all."""


class RefusedError(OutputError):
    """The receiver is reachable but rejected this message. It may accept others."""


class FinalRefusalError(RefusedError):
    """The receiver rejected this message, and forbids sending it again."""


class WithheldError(OutputError):
    """The message was not sent and will not be, for example to save the receiver's quota."""


def describe_error(error: Exception) -> str:
    """Text that is safe to show. A library's own message is left out, as it may quote a secret address."""
    if isinstance(error, EegEdgeError):
        return str(error)
    return f"It failed with {type(error).__name__}. Check its address."


class TimeLimiter:
    """Limits a whole call. A socket's timeout does not: it misses a name lookup, and a trickling answer."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._unfinished: list[Future[None]] = []

    def run(self, call: Callable[[], None], limit_s: float) -> None:
        """Raises what `call` raises, or OutputError if it takes too long. It is then left to finish alone."""
        outcome: Future[None] = Future()

        def work() -> None:
            try:
                call()
            except Exception as error:
                outcome.set_exception(error)
            else:
                outcome.set_result(None)

        self._unfinished = [each for each in self._unfinished if not each.done()]
        if len(self._unfinished) < _MOST_ABANDONED_CALLS:
            worker = self._host.start_worker("request", work)
            is_done = self._host.wait_until(outcome.done, limit_s)
            worker.stop(0.0)
            if is_done:
                return outcome.result()
            self._unfinished.append(outcome)
        raise OutputError(f"No whole answer in {limit_s:g} s. Check the receiver and the network.")


class AlarmControls(Protocol):
    """What a person can do through an output, such as a button. `by` names the output in the journal."""

    def acknowledge(self, by: str, ids: Collection[str] | None = None) -> list[str]: ...
    def pause(self, duration_s: float | None = None, *, by: str) -> None: ...
    def resume(self, by: str) -> None: ...
    def standby(self, by: str) -> None: ...
    def night_off(self, by: str) -> None: ...
    def watch(self, by: str) -> None: ...


class PageLinks(Protocol):
    """The live page's addresses, as a phone reaches them."""

    def page_url(self) -> str:
        """It holds no secret."""

    def acknowledge_url(self, ids: Sequence[str], by: str) -> str | None:
        """A POST to it acknowledges only these alarms. None if an app cannot trust the page's certificate."""


@dataclass(frozen=True)
class MonitorState:
    """The state of the alarms and of the live loop, as outputs show it."""

    alarm: AlarmState
    alive: bool
    """Whether the live loop has started and has not stalled, and the alarms' own timer works."""
    scoring: bool

    @property
    def watching(self) -> bool:
        """False while a high-priority fault of the equipment lasts, even if it is acknowledged or paused.

        In standby such faults are expected, so only the monitor's own life counts.
        """
        if self.alarm.stopped:  # A stop ends every fault, but mends none.
            return False
        if self.alarm.standby:
            return self.alive
        return self.alive and not any(
            each.active and each.event.topic is Topic.EQUIPMENT and each.event.priority is Priority.HIGH
            for each in self.alarm.alarms
        )


class Output(ABC):
    """A way to reach a person. Its constructor sends nothing, and raises InputError if it cannot work."""

    runs_when_silent = False
    """True only for an output that never raises an alarm."""
    sounds = False
    """True for an output that makes a noise itself."""
    second_person = False
    """True for an output that is used only when nobody has answered an alarm."""

    def __init__(self, name: str, host: Host) -> None:
        self.name, self._host = name, host

    @property
    def fault(self) -> str | None:
        """The cause and the cure while the output is known to be failing, and otherwise None."""
        return None

    @property
    def limitation(self) -> str | None:
        """What the output holds back, and why, while it works only in part. Otherwise None."""
        return None

    def link_page(self, links: PageLinks) -> None:  # noqa: B027
        """Called once the live page is served, if a phone could reach it."""

    def start(self, controls: AlarmControls) -> None:  # noqa: B027
        """Start any background work. It must not block."""

    def show(self, monitor_state: MonitorState) -> None:  # noqa: B027
        """Called a few times a second. It must not block."""

    @abstractmethod
    def test(self, message: Message) -> str:
        """Send one test alert, without a call of `start`. Returns what the user should now check."""

    def close(self) -> None:  # noqa: B027
        """Release everything. It may be called without `start`."""


class Receiver(Output):
    """An output that is sent each event, from its own thread, with retries."""

    def __init__(self, name: str, host: Host, url: str) -> None:
        super().__init__(name, host)
        self.key = hashlib.sha256(f"{type(self).__name__} {url}".encode()).hexdigest()[:16]
        """Identifies the receiver in the journal. Renaming a subclass would orphan its stored backlog."""

    def wants(self, message: Message) -> bool:
        return not message.phones_only and (message.to_second or not self.second_person)

    def test(self, message: Message) -> str:
        self.send(message)
        return "It took the test alert. Check that it woke someone."

    @abstractmethod
    def send(self, message: Message) -> None:
        """Block until the receiver confirms the message. Raise OutputError to have it retried."""


OutputFactory = Callable[[str, Host], Output]
"""Makes an output, given its name and the host whose clocks and threads it is to use."""


@dataclass(frozen=True)
class OutputFlag:
    """Gives a setting a flag of the same name. Put it in the field's metadata, under "flag"."""

    help: str
    metavar: str = ""
    value_type: type = str
    """With `bool`, the flag takes no value."""
    repeatable: bool = False


class OutputSettings(ABC):
    """One kind of output's keys in `[alerts]`, as a frozen dataclass for `edge.support.settings`.

    Every field needs a default. A field with `repr=False` is a secret: no message shows it, and `${NAME}`
    in it is replaced from the environment.
    """

    @property
    @abstractmethod
    def can_wake(self) -> bool:
        """Whether these settings give an output that could wake a person."""

    @abstractmethod
    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        """A name that holds no secret, and a factory, for each output. `monitor` is the monitor's name."""


def check_url(key: str, url: str, schemes: tuple[str, str]) -> None:
    try:
        parts = urlsplit(url)
        valid = parts.scheme in schemes and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or "#" in url or not re.fullmatch(r"[!-~]+", url):
        raise InputError(
            f"The {key} address is not valid. Write {schemes[0]}://HOST[:PORT][/PATH] or {schemes[1]}://…, "
            "and percent-encode spaces, accents and any of / ? # @ in a password."
        )
