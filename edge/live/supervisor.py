"""Keeps a `Monitor` running: before the board answers, when its channels change, and after a defect."""

import logging
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from edge.detection import Monitor, Settings, Step
from edge.detection.monitor import Totals
from edge.detection.technical import SignalLossAlarm
from edge.events import Event, EventKind, OpenConditions, Priority
from edge.live.checkpoint import Checkpoint, CheckpointFile
from edge.live.listener import Status
from edge.model import Model
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)

_FAILING_WITH_BACKGROUND_S = 30.0  # If detection fails for this long, the background may be the cause.
_CONNECTING_S = 15.0  # A board may take this long to answer, so until then its silence is only a warning.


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
        episode = self._inherited().episode if silent_s >= _CONNECTING_S else None
        after_seizure = episode is not None and episode.is_recent(0.0, self._settings)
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

    def status(self, measured_rate_hz: float | None, battery_percent: float | None) -> Status:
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
