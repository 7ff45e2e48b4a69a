"""How outputs, recorders and pages attach to the live loop."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from edge.events import Event, EventKind, Priority

if TYPE_CHECKING:  # so that --help does not wait for SciPy
    from edge.detection.monitor import Snapshot, Step
    from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)

_LISTENER_RECOVERY_S = 30.0
SAMPLES_STOPPED_AFTER_S = 3.0
"""A person is then shown that the board is silent, although `signal_lost` may be set to wait for longer."""


@dataclass(frozen=True)
class Status:
    """The monitor's state, which the listeners get on each turn of the loop."""

    t: float
    scoring: bool
    """False before the first window and whenever the signal is unusable."""
    scores: Mapping[str, float]
    good_pairs: int
    pairs: int
    measured_rate_hz: float | None
    lost_samples: int
    snapshot: Callable[[], Snapshot | None]
    """Costs about a millisecond. Call it only within `on_status`, and only if it will be shown."""
    battery_percent: float | None = None
    """None if the board does not report it."""
    silence_cause: str | None = None
    """Why no samples come, if the link says. None while they do."""
    after_seizure: bool = False
    """Whether a seizure or a suppression is going on, or was within `detection.after_seizure_s`."""


class Report(Protocol):
    """Starts a technical event, or ends it with `active=False`. Any thread may call it.

    Reporting an open condition again does nothing, unless the priority is higher.
    """

    def __call__(
        self,
        event: str,
        detail: str,
        *,
        active: bool = True,
        priority: Priority = Priority.MEDIUM,
        **extra: Any,
    ) -> None: ...


class Listener:
    """Called on the sample path: no method may wait for a disk, a network or a person."""

    def on_stream(self, info: StreamInfo, t: float) -> None:
        """A stream begins at second `t`: once at 0, and again only if the channels or the rate change."""

    def on_samples(self, samples: Samples, step: Step) -> None:
        """Raw samples and their scores. The step's events then come through `on_event`, with ids."""

    def on_event(self, event: Event) -> None:
        """Every event, technical ones and the summary too."""

    def on_status(self, status: Status) -> None:
        """Every turn of the loop, several times a second, also while no samples come."""

    def close(self) -> None:
        """Finish within a few seconds."""


class ListenerGroup(Listener):
    """Calls every listener. One that raises is reported as `listener_failed`, and is still called later."""

    def __init__(self, listeners: Sequence[Listener], report: Report, now_s: Callable[[], float]) -> None:
        self._listeners, self._report, self._now_s = listeners, report, now_s
        self._failed_at_s: dict[tuple[int, str], float] = {}

    def on_stream(self, info: StreamInfo, t: float) -> None:
        self._call_each(lambda listener: listener.on_stream(info, t), label="on_stream")

    def on_samples(self, samples: Samples, step: Step) -> None:
        self._call_each(lambda listener: listener.on_samples(samples, step), label="on_samples")

    def on_event(self, event: Event) -> None:
        self._call_each(lambda listener: listener.on_event(event), label="on_event")

    def on_status(self, status: Status) -> None:
        self._call_each(lambda listener: listener.on_status(status), label="on_status")

    def _call_each(self, call: Callable[[Listener], None], *, label: str) -> None:
        """`label` names the method in the event's `subject`."""
        for index, listener in enumerate(self._listeners):
            key, subject = (index, label), f"{type(listener).__name__}.{label}"
            try:
                call(listener)
            except Exception as error:
                if key not in self._failed_at_s:
                    log.exception("%s failed. This is a defect: please report it.", subject)
                    detail = f"{subject} failed with {type(error).__name__}. Monitoring goes on."
                    self._report(EventKind.LISTENER_FAILED, detail, subject=subject)
                self._failed_at_s[key] = self._now_s()
            else:
                if key in self._failed_at_s and self._now_s() - self._failed_at_s[key] > _LISTENER_RECOVERY_S:
                    del self._failed_at_s[key]
                    detail = f"{subject} works again."
                    self._report(EventKind.LISTENER_FAILED, detail, active=False, subject=subject)
