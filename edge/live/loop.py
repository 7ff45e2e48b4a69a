"""The live loop: reads a source, feeds the monitor, and passes everything on to the listeners."""

import logging
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge.detection import Settings, Step
from edge.events import Event, EventKind, OpenConditions, Priority, kind_of
from edge.live.checkpoint import CheckpointFile
from edge.live.listener import Listener, Report, Status
from edge.live.supervisor import MonitorSupervisor
from edge.model import Model
from edge.support.host import HOST, Host
from firmware_bridge.errors import InputError
from firmware_bridge.stream import LinkDown, Notice, Samples, Source, StreamInfo, StreamItem

log = logging.getLogger(__name__)

TURN_S = 0.2
"""The time from one read of a live source to the next."""
_LONGEST_BLOCK_S = 10.0

_LISTENER_RECOVERY_S = 30.0

_BEHIND_S = 3.0
_CAUGHT_UP_S = 1.5
_CAUGHT_UP_FOR_S = 5.0
_LONGEST_BACKLOG_S = 25.0
_KEPT_BACKLOG_S = 15.0


@dataclass(frozen=True, kw_only=True)
class LoopOptions:
    duration_s: float | None = None
    """Seconds of signal after which to end. Seconds of silence count as well."""
    live: bool = True
    """False for a source that waits for the loop: it is read without a pause, and cannot be late."""
    wait: bool = False
    """If the first stream has too few electrodes, report `signal_lost` instead of raising InputError."""
    mark: Callable[[Event], Event] = lambda event: event
    """Applied to each event before the listeners get it, for example to label it as a demo's."""
    checkpoint: CheckpointFile | None = None
    """None for a demo or a replay, which must not change the wearer's background. The caller closes it."""
    host: Host = HOST
    """Replace it to simulate time, so that a day of signal passes in minutes."""


class LiveLoop:
    """Runs once. The caller closes the source and the listeners afterwards.

    `conditions` is the `Report` that the listeners were given. The loop sends on what they report to it.
    """

    def __init__(
        self,
        source: Source,
        models: Sequence[Model],
        settings: Settings,
        *,
        listeners: Sequence[Listener],
        conditions: OpenConditions,
        options: LoopOptions,
    ) -> None:
        self._source, self._settings, self._conditions, self._options = source, settings, conditions, options
        self._now_s = options.host.monotonic_s
        self._duration_s = options.duration_s or math.inf
        self._listeners = _ListenerGroup(listeners, conditions, self._now_s)
        self._supervisor = MonitorSupervisor(models, settings, conditions, options.checkpoint)
        self._lag = _LagAlarm(conditions, self._now_s())
        self._declared: StreamInfo | None = None  # the latest that the source has announced
        self._refused: StreamInfo | None = None  # one with too few electrodes
        self._silence_cause: str | None = None
        self._received_at_s = self._now_s()
        self._battery_percent: float | None = None
        self._latest_event_t = 0.0
        self._done = False

    def run(self, stop: threading.Event) -> Event:
        """Until the source ends, the duration is over or `stop` is set. Returns the summary."""
        while not (self._done or stop.is_set()):
            began_s = self._now_s()
            items = self._source.read(TURN_S)
            if items is None:
                break
            self._turn(items)
            if self._options.live:
                # Let samples accumulate: a turn costs much the same for one sample as for fifty.
                self._options.host.sleep(max(0.0, began_s + TURN_S - self._now_s()))
        self._send_with_reports(self._supervisor.finish())
        self._send(self._conditions.finish(self._t))
        return self._send([self._supervisor.totals.summary(0.0, self._t)])[0]

    @property
    def _t(self) -> float:
        return max(self._latest_event_t, self._supervisor.t)

    def _turn(self, items: list[StreamItem]) -> None:
        received = False
        for item in _joined(self._without_backlog(items) if self._options.live else items):
            match item:
                case StreamInfo():
                    self._declared = item
                case LinkDown():
                    self._silence_cause = item.cause
                case Notice():
                    kind = kind_of(item.name)
                    priority = kind.priorities[0] if kind else Priority.MEDIUM
                    self._conditions(
                        item.name, item.detail, active=item.active, priority=priority, **item.extra
                    )
                    if item.battery_percent is not None:
                        self._battery_percent = item.battery_percent
                case Samples() if self._accept_stream():
                    received, self._silence_cause = True, None
                    self._score(item)
        if received:
            self._received_at_s = self._now_s()
        else:
            silent_s = self._now_s() - self._received_at_s
            self._send_with_reports(self._supervisor.wait(silent_s, self._silence_cause))
            lost = silent_s >= self._settings.signal_lost_s  # After a shorter pause, samples may still come.
            self._done |= lost and self._supervisor.t + silent_s >= self._duration_s
        self._send_with_reports([])
        self._listeners.on_status(
            self._supervisor.status(self._source.measured_rate_hz, self._battery_percent)
        )

    def _without_backlog(self, items: list[StreamItem]) -> Iterable[StreamItem]:
        rate_hz = self._declared.rate_hz if self._declared else math.inf
        count = sum(item.uv.shape[1] for item in items if isinstance(item, Samples))
        skip_s = self._lag.seconds_to_skip(self._now_s(), count / rate_hz)
        return _skipping(items, round(skip_s * rate_hz)) if skip_s else items

    def _accept_stream(self) -> bool:
        """Start a monitor for the declared stream if it is new. Returns whether its samples can be scored.

        This waits for the stream's first samples, so that `signal_lost` does not end before they come.
        """
        info = self._declared
        if info is None or info == self._refused:
            return False
        if info != self._supervisor.info:
            self._send_with_reports(self._supervisor.finish())
            try:
                self._supervisor.begin(info)
            except InputError as error:
                if not (self._options.wait or self._supervisor.t):
                    raise
                self._refused, self._silence_cause = info, str(error)
                return False
            self._listeners.on_stream(info, self._supervisor.t)
        return True

    def _score(self, samples: Samples) -> None:
        assert self._declared
        rate_hz = self._declared.rate_hz
        remaining = (self._duration_s - self._supervisor.t) * rate_hz
        if samples.lost_before + samples.uv.shape[1] + 0.5 > remaining:
            samples, self._done = _first(samples, max(0, round(remaining))), True
        for block in _parts(samples, math.ceil(_LONGEST_BLOCK_S * rate_hz)):
            self._send_with_reports([])
            step = self._supervisor.feed(block)
            self._listeners.on_samples(block, step)
            self._send_with_reports(step.events)

    def _send_with_reports(self, events: list[Event]) -> None:
        """Send the monitor's events, and then whatever has been reported to `conditions`."""
        self._send(events)
        self._send(self._conditions.take(self._t))

    def _send(self, events: list[Event]) -> list[Event]:
        stamped = [self._options.mark(event).stamped(self._options.host.now()) for event in events]
        for event in stamped:
            self._latest_event_t = max(self._latest_event_t, event.t)
            self._listeners.on_event(event)
        return stamped


class _ListenerGroup(Listener):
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


class _LagAlarm:
    """Raises `falling_behind` when the loop cannot keep up with a live source."""

    def __init__(self, report: Report, now_s: float) -> None:
        self._report = report
        self._read_at_s = self._late_at_s = now_s
        self._last_signal_s = 0.0

    def seconds_to_skip(self, now_s: float, signal_s: float) -> float:
        """Call after each read, with the seconds of signal that it brought.

        A large block costs less per sample, so a backlog is normally scored whole. Its older part is
        skipped only if scoring is slower than real time, because the alerts would then come ever later.
        """
        waited_s, scored_s = now_s - self._read_at_s, self._last_signal_s
        if waited_s > _CAUGHT_UP_S:
            self._late_at_s = now_s
        if waited_s > _BEHIND_S:
            detail = (
                f"Scoring is {waited_s:.0f} s behind, and is catching up. Check the load and the cooling."
            )
            self._report(EventKind.FALLING_BEHIND, detail, lag_s=round(waited_s, 1))
        elif now_s - self._late_at_s > _CAUGHT_UP_FOR_S:
            self._report(EventKind.FALLING_BEHIND, "Scoring has caught up.", active=False)
        too_slow = signal_s > _LONGEST_BACKLOG_S and waited_s > scored_s > _BEHIND_S
        skip_s = signal_s - _KEPT_BACKLOG_S if too_slow else 0.0
        self._read_at_s, self._last_signal_s = now_s, signal_s - skip_s
        return skip_s


def _joined(items: Iterable[StreamItem]) -> Iterator[StreamItem]:
    """The same items, with each unbroken run of samples as one block."""
    run: list[Samples] = []
    for item in items:
        if run and not (isinstance(item, Samples) and _continues(run[-1], item)):
            yield _join(run)
            run = []
        if isinstance(item, Samples):
            run.append(item)
        else:
            yield item
    if run:
        yield _join(run)


def _parts(samples: Samples, size: int) -> Iterator[Samples]:
    for start in range(0, max(samples.uv.shape[1], 1), size):
        yield samples.part(start, start + size)


def _first(samples: Samples, count: int) -> Samples:
    """As much of a block and the gap before it as fits into `count` sample periods."""
    kept = samples.part(0, max(count - samples.lost_before, 0))
    return Samples(kept.uv, min(samples.lost_before, count), kept.acceleration_g)


def _skipping(items: Iterable[StreamItem], count: int) -> Iterator[StreamItem]:
    """The same items, with the first `count` samples turned into a gap."""
    for item in items:
        if isinstance(item, Samples) and count:
            skipped = min(count, item.uv.shape[1])
            count -= skipped
            yield replace(item.part(skipped, item.uv.shape[1]), lost_before=item.lost_before + skipped)
        else:
            yield item


def _continues(earlier: Samples, later: Samples) -> bool:
    return not later.lost_before and (earlier.acceleration_g is None) == (later.acceleration_g is None)


def _join(run: list[Samples]) -> Samples:
    if len(run) == 1:
        return run[0]
    moves = [block.acceleration_g for block in run if block.acceleration_g is not None]
    uv = np.concatenate([block.uv for block in run], axis=1)
    return Samples(uv, run[0].lost_before, np.concatenate(moves, axis=1) if moves else None)
