"""Keeps a `Monitor` running: before the board answers, when its channels change, and after a defect."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from edge.detection import Monitor, Settings, Step
from edge.detection.results import Totals
from edge.detection.technical import SignalLossAlarm
from edge.events import Event, EventKind, OpenConditions, Priority
from edge.live.background_file import BackgroundFile, BackgroundState
from edge.live.listener import Status
from edge.model import Model
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)

_FAILURES_WITH_BACKGROUND = 3  # After this many with no scoring in between, it may be their cause.


class MonitorSupervisor:
    """Owns one `Monitor` at a time, and carries the time, the totals and the background to the next.

    A monitor's events are returned. The supervisor's own, which outlast a monitor, go to `conditions`.
    """

    def __init__(
        self,
        models: Sequence[Model],
        settings: Settings,
        conditions: OpenConditions,
        background_file: BackgroundFile | None,
    ) -> None:
        self.info: StreamInfo | None = None
        """The stream being scored. None until a usable one has come."""
        self._models, self._settings, self._conditions = models, settings, conditions
        self._signal_loss = SignalLossAlarm(conditions, settings)  # for the time when there is no monitor
        self._monitor: Monitor | None = None
        self._background_file = background_file
        self._earlier_background: BackgroundState | None = None
        self._failures = 0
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
        totals, t = self.totals, self.t
        try:
            step = self._monitor.feed(samples)
        except Exception as error:  # Ending the run here would also end its alarms.
            return self._restart(error, samples, totals, t)
        if len(step.t):
            self._scores = {name: p.item(-1) for name, p in step.scores.items() if math.isfinite(p[-1])}
        if self._monitor.scoring:
            self._failures = 0
            while self._interruptions:
                self._conditions(self._interruptions.pop(), "Scoring has resumed.", active=False)
            if self._background_file:
                self._background_file.on_scored(self._monitor.background_state)
        return step

    def wait(self, silent_s: float, cause: str | None) -> list[Event]:
        """As `Monitor.wait`, but at any time."""
        if self._monitor:
            return self._monitor.wait(silent_s, cause)
        self._signal_loss.on_no_stream(silent_s, cause)
        return []

    def finish(self) -> list[Event]:
        """Stop the present monitor, if there is one, and end its open conditions."""
        monitor, self._earlier_totals, self._earlier_t = self._monitor, self.totals, self.t
        self._monitor, self.info, self._scores = None, None, {}
        if monitor is None:
            return []
        self._earlier_background = monitor.background_state()
        return monitor.finish()

    def status(self, measured_rate_hz: float | None) -> Status:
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
        )

    def _new_monitor(self, info: StreamInfo) -> Monitor:
        def monitor(background: BackgroundState | None) -> Monitor:
            return Monitor(info, self._models, self._settings, start_t=self.t, background=background)

        background = self._earlier_background
        if background is None and self._background_file:
            background = self._background_file.recent()
        if background is None or self._failures >= _FAILURES_WITH_BACKGROUND:
            return monitor(None)
        try:
            return monitor(background)
        except InputError as error:
            cold = monitor(None)  # This raises again if the stream is at fault, and not the background.
            log.warning("The stored background is damaged (%r), and is learnt again.", error.__cause__)
            return cold

    def _restart(self, error: Exception, samples: Samples, totals: Totals, t: float) -> Step:
        """Replace the monitor that failed on `samples`. `totals` and `t` are from before that block."""
        assert self.info
        if EventKind.DETECTOR_FAILED not in self._interruptions:
            log.error("Detection failed. This is a defect: please report it.", exc_info=error)
        self._failures += 1
        cause = f"Detection failed with {type(error).__name__}."
        self._report_interruption(EventKind.DETECTOR_FAILED, cause, Priority.HIGH)
        info, events = self.info, self.finish()
        self._earlier_totals = totals + Totals(samples.uv.shape[1], samples.lost_before)
        self._earlier_t = t + (samples.lost_before + samples.uv.shape[1]) / info.rate_hz
        self.begin(info)
        return Step(events, np.zeros(0), {"seizure": np.zeros(0)})

    def _report_interruption(self, kind: EventKind, cause: str, priority: Priority) -> None:
        self._interruptions.add(kind)
        self._conditions(kind, f"{cause} Scoring starts afresh, and forgets any seizure.", priority=priority)
