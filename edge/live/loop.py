"""The live loop: the one place where the pure core meets a source, the clock and the listeners."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from edge.detection import Settings
from edge.events import Event, Priority
from edge.live import blocks
from edge.live.audience import Audience
from edge.live.detector import Detector
from edge.live.lag import LagWatch
from edge.live.listener import Listener
from edge.live.reports import Reports
from edge.model import Model
from firmware_bridge.errors import InputError
from firmware_bridge.stream import LinkDown, Notice, Samples, Source, StreamInfo, StreamItem

TURN_S = 0.2
_LONGEST_BLOCK_S = 10.0
_ADVISORY_NOTICES = ("fast_source",)


@dataclass(frozen=True)
class Clock:
    """Real by default. A simulated one lets a day of signal pass in minutes."""

    now_s: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep


@dataclass(frozen=True, kw_only=True)
class LoopOptions:
    duration_s: float | None = None
    """Seconds of signal after which to end. Seconds of silence count as well."""
    live: bool = True
    """False for a source that waits for the loop: it is read without a pause, and cannot be late."""
    patient: bool = False
    """Report a first layout with too few electrodes as `signal_lost`, instead of raising."""
    mark: Callable[[Event], Event] = lambda event: event
    clock: Clock = Clock()


class LiveLoop:
    """Runs once. The caller closes the source and the listeners afterwards."""

    def __init__(
        self,
        source: Source,
        models: Sequence[Model],
        settings: Settings,
        *,
        listeners: Sequence[Listener],
        reports: Reports,
        options: LoopOptions,
    ) -> None:
        self._source, self._settings, self._reports, self._options = source, settings, reports, options
        self._clock = options.clock
        self._duration_s = options.duration_s or math.inf
        self._audience = Audience(listeners, reports, self._clock.now_s)
        self._detector = Detector(models, settings, reports)
        self._lag = LagWatch(reports, self._clock.now_s())
        self._declared: StreamInfo | None = None
        self._refused: StreamInfo | None = None
        self._cause: str | None = None
        self._heard_at_s = self._clock.now_s()
        self._latest_t = 0.0
        self._done = False

    def run(self, stop: threading.Event) -> Event:
        """Until the source ends, the duration is over or `stop` is set. Returns the summary."""
        while not (self._done or stop.is_set()):
            began_s = self._clock.now_s()
            items = self._source.read(TURN_S)
            if items is None:
                break
            self._turn(items)
            if self._options.live:
                # A turn costs much the same for one sample as for fifty.
                self._clock.sleep(max(0.0, began_s + TURN_S - self._clock.now_s()))
        self._announce(self._detector.finish())
        self._send(self._reports.finish(self._t))
        return self._send([self._detector.summary(self._t)])[0]

    @property
    def _t(self) -> float:
        return max(self._latest_t, self._detector.t)

    def _turn(self, items: list[StreamItem]) -> None:
        heard = False
        for item in blocks.joined(self._timely(items) if self._options.live else items):
            match item:
                case StreamInfo():
                    self._declared = item
                case LinkDown():
                    self._cause = item.cause
                case Notice():
                    priority = Priority.LOW if item.name in _ADVISORY_NOTICES else Priority.MEDIUM
                    self._reports(item.name, item.detail, active=item.active, priority=priority)
                case Samples() if self._can_score():
                    heard, self._cause = True, None
                    self._score(item)
        if heard:
            self._heard_at_s = self._clock.now_s()
        else:
            silent_s = self._clock.now_s() - self._heard_at_s
            self._announce(self._detector.wait(silent_s, self._cause))
            lost = silent_s >= self._settings.signal_lost_s  # anything shorter may be a burst on its way
            self._done |= lost and self._detector.t + silent_s >= self._duration_s
        self._announce([])
        self._audience.tell("on_status", self._detector.status(self._source.measured_rate_hz))

    def _timely(self, items: list[StreamItem]) -> Iterable[StreamItem]:
        rate_hz = self._declared.rate_hz if self._declared else math.inf
        count = sum(item.uv.shape[1] for item in items if isinstance(item, Samples))
        skip_s = self._lag.seconds_to_skip(self._clock.now_s(), count / rate_hz)
        return blocks.skipping(items, round(skip_s * rate_hz)) if skip_s else items

    def _can_score(self) -> bool:
        """A layout takes over only when its samples come, so that a lost signal stays lost until then."""
        info = self._declared
        if info is None or info == self._refused:
            return False
        if info != self._detector.info:
            self._announce(self._detector.finish())
            try:
                self._detector.begin(info)
            except InputError as error:
                if not (self._options.patient or self._detector.t):
                    raise
                self._refused, self._cause = info, str(error)
                return False
            self._audience.tell("on_stream", info, self._detector.t)
        return True

    def _score(self, samples: Samples) -> None:
        assert self._declared
        rate_hz = self._declared.rate_hz
        room = (self._duration_s - self._detector.t) * rate_hz
        if samples.lost_before + samples.uv.shape[1] + 0.5 > room:
            samples, self._done = blocks.first(samples, max(0, round(room))), True
        for block in blocks.parts(samples, math.ceil(_LONGEST_BLOCK_S * rate_hz)):
            self._announce([])
            step = self._detector.feed(block)
            self._audience.tell("on_samples", block, step)
            self._announce(step.events)

    def _announce(self, events: list[Event]) -> None:
        """Send the detector's events, then whatever else has been reported."""
        self._send(events)
        self._send(self._reports.take(self._t))

    def _send(self, events: list[Event]) -> list[Event]:
        stamped = [self._options.mark(event).stamped(datetime.now(UTC)) for event in events]
        for event in stamped:
            self._latest_t = max(self._latest_t, event.t)
            self._audience.tell("on_event", event)
        return stamped
