"""The live loop: reads a source, keeps a `Monitor` running on it, and passes everything to the listeners."""

import logging
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from edge.detection import Monitor, Settings, Step
from edge.detection.monitor import Totals
from edge.detection.technical import SignalLossAlarm
from edge.events import Event, EventKind, OpenConditions, Priority, kind_of
from edge.live.checkpoint import Checkpoint, CheckpointFile
from edge.live.listener import Listener, ListenerGroup, Report, Status
from edge.model import Model
from edge.support.host import HOST, Host
from firmware_bridge.errors import InputError
from firmware_bridge.stream import LinkDown, Notice, Samples, Source, StreamInfo, StreamItem

log = logging.getLogger(__name__)

TURN_S = 0.2
"""The time from one read of a live source to the next."""
_LONGEST_BLOCK_S = 10.0

_FAILING_WITH_BACKGROUND_S = 30.0  # If detection fails for this long, the background may be the cause.
_CONNECTING_S = 15.0  # A board may take this long to answer, so until then its silence is only a warning.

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
    """None for a rehearsal, which must not change the wearer's background. The caller closes it."""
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
        self._listeners = ListenerGroup(listeners, conditions, self._now_s)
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
        rate_hz = self._source.measured_rate_hz
        self._listeners.on_status(
            self._supervisor.status(rate_hz, self._battery_percent, self._silence_cause)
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
        if events and self._supervisor.after_seizure:
            events = [event.during_or_after_seizure() for event in events]
        stamped = [self._options.mark(event).stamped(self._options.host.now()) for event in events]
        for event in stamped:
            self._latest_event_t = max(self._latest_event_t, event.t)
            self._listeners.on_event(event)
        return stamped


class MonitorSupervisor:
    """Owns one `Monitor` at a time, and carries the time, the totals and a `Checkpoint` to the next.

    A monitor's events are returned. The supervisor's own, which outlast a monitor, go to `conditions`.
    """

    def __init__(
        self,
        models: Sequence[Model],
        settings: Settings,
        conditions: OpenConditions,
        checkpoint_file: CheckpointFile | None,
    ) -> None:
        self.info: StreamInfo | None = None
        """The stream being scored. None until a usable one has come."""
        self._models, self._settings, self._conditions = models, settings, conditions
        self._signal_loss = SignalLossAlarm(conditions, settings)  # for the time when there is no monitor
        self._monitor: Monitor | None = None
        self._checkpoint_file = checkpoint_file
        self._earlier_checkpoint: Checkpoint | None = None  # the last monitor's, as of its last sample
        self._unfed_s = 0.0  # the silence or the failed block since that sample
        self._failing_since_t = math.inf
        self._earlier_totals = Totals()
        self._earlier_t = 0.0
        self._scores: dict[str, float] = {}
        self._interruptions: set[EventKind] = set()  # These end when scoring resumes.

    @property
    def t(self) -> float:
        return self._monitor.t if self._monitor else self._earlier_t

    @property
    def totals(self) -> Totals:
        return self._earlier_totals + self._monitor.totals if self._monitor else self._earlier_totals

    @property
    def after_seizure(self) -> bool:
        """Whether a seizure or a suppression is going on or recent, also if an earlier monitor saw it."""
        episode = self._monitor.episode_memory() if self._monitor else self._inherited().episode
        return episode is not None and episode.is_recent(0.0, self._settings)

    def begin(self, info: StreamInfo) -> None:
        """Score a new stream, after `finish`. Raises InputError if it has too few usable electrodes."""
        self._monitor = self._new_monitor(info)
        self.info = info
        self._signal_loss.on_stream()
        if self.t and not self._interruptions:
            cause = f"The board now sends {len(info.labels)} channels at {info.rate_hz:g} Hz."
            self._report_interruption(EventKind.STREAM_CHANGED, cause, Priority.MEDIUM)

    def feed(self, samples: Samples) -> Step:
        """As `Monitor.feed`, after `begin`. If the monitor raises, a new one replaces it."""
        assert self._monitor
        totals, t, self._unfed_s = self.totals, self.t, 0.0
        try:
            step = self._monitor.feed(samples)
        except Exception as error:  # Ending the run here would also end its alarms.
            return self._restart(error, samples, totals, t)
        if len(step.t):
            self._scores = {name: p.item(-1) for name, p in step.scores.items() if math.isfinite(p[-1])}
        if self._monitor.scoring:
            self._failing_since_t = math.inf
            while self._interruptions:
                self._conditions(self._interruptions.pop(), "Scoring has resumed.", active=False)
        if self._checkpoint_file:
            take, state = partial(_checkpoint_of, self._monitor), self._monitor.episode_state
            self._checkpoint_file.on_block(take, state, scoring=self._monitor.scoring)
        return step

    def wait(self, silent_s: float, cause: str | None) -> list[Event]:
        """As `Monitor.wait`, but at any time."""
        self._unfed_s = silent_s
        if self._monitor:
            return self._monitor.wait(silent_s, cause)
        after_seizure = silent_s >= _CONNECTING_S and self.after_seizure
        self._signal_loss.on_no_stream(silent_s, cause, after_seizure=after_seizure)
        return []

    def finish(self) -> list[Event]:
        """Stop the present monitor, if there is one, and end its open conditions."""
        monitor, self._earlier_totals, self._earlier_t = self._monitor, self.totals, self.t
        self._monitor, self.info, self._scores = None, None, {}
        if monitor is None:
            return []
        self._earlier_checkpoint = _checkpoint_of(monitor)
        return monitor.finish()

    def status(
        self, measured_rate_hz: float | None, battery_percent: float | None, silence_cause: str | None
    ) -> Status:
        monitor = self._monitor
        scoring = monitor is not None and monitor.scoring
        return Status(
            t=self.t,
            scoring=scoring,
            scores=self._scores if scoring else {},
            good_pairs=monitor.good_pairs if monitor else 0,
            pairs=len(monitor.pairs) if monitor else 0,
            measured_rate_hz=measured_rate_hz,
            lost_samples=self._earlier_totals.lost_samples + (monitor.lost_samples if monitor else 0),
            snapshot=monitor.snapshot if monitor else lambda: None,
            battery_percent=battery_percent,
            silence_cause=silence_cause,
            after_seizure=self.after_seizure,
        )

    def _inherited(self) -> Checkpoint:
        """What the last monitor of this run or of an earlier one has left, as of now."""
        if self._earlier_checkpoint:
            return self._earlier_checkpoint.after(self._unfed_s)
        return self._checkpoint_file.recall() if self._checkpoint_file else Checkpoint()

    def _new_monitor(self, info: StreamInfo) -> Monitor:
        build = partial(Monitor, info, self._models, self._settings, start_t=self.t)
        inherited = self._inherited()
        suspect = self.t - self._failing_since_t >= _FAILING_WITH_BACKGROUND_S
        try:
            monitor = build(background=None if suspect else inherited.background)
        except InputError as error:
            monitor = build()  # This raises again if the stream is at fault, and not the background.
            log.warning("The stored background is damaged (%r), and is learnt again.", error.__cause__)
        if inherited.episode:
            monitor.resume_episode(inherited.episode)
        return monitor

    def _restart(self, error: Exception, samples: Samples, totals: Totals, t: float) -> Step:
        """Replace the monitor that failed on `samples`. `totals` and `t` are from before that block."""
        assert self.info
        if EventKind.DETECTOR_FAILED not in self._interruptions:
            log.error("Detection failed. This is a defect: please report it.", exc_info=error)
        self._failing_since_t = min(self._failing_since_t, t)
        cause = f"Detection failed with {type(error).__name__}."
        self._report_interruption(EventKind.DETECTOR_FAILED, cause, Priority.HIGH)
        info, failed_t, events = self.info, self.t, self.finish()
        self._earlier_totals = totals + Totals(samples.uv.shape[1], samples.lost_before)
        self._earlier_t = t + (samples.lost_before + samples.uv.shape[1]) / info.rate_hz
        self._unfed_s = self._earlier_t - failed_t
        self.begin(info)
        return Step(events, np.zeros(0), {"seizure": np.zeros(0)})

    def _report_interruption(self, kind: EventKind, cause: str, priority: Priority) -> None:
        self._interruptions.add(kind)
        self._conditions(
            kind, f"{cause} Scoring starts again, and any seizure is remembered.", priority=priority
        )


def _checkpoint_of(monitor: Monitor) -> Checkpoint:
    return Checkpoint(monitor.background_state(), monitor.episode_memory())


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
