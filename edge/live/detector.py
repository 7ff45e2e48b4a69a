"""Keeps a `Monitor` going for a whole run: before the board answers, across layouts, and after a defect."""

import logging
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from edge.detection import Monitor, Settings, Step
from edge.events import Event, Priority, State
from edge.live.listener import Report, Status
from edge.model import Model
from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)

_COUNTS = ("samples", "lost_samples", "hops")


class Detector:
    def __init__(self, models: Sequence[Model], settings: Settings, report: Report) -> None:
        self.info: StreamInfo | None = None
        """The layout being scored. None until a usable one has come."""
        self._models, self._settings, self._report = models, settings, report
        self._monitor: Monitor | None = None
        self._earlier: Counter[str] = Counter()
        self._earlier_t = 0.0
        self._scores: dict[str, float] = {}
        self._recovering: set[str] = set()

    @property
    def t(self) -> float:
        return self._monitor.t if self._monitor else self._earlier_t

    def begin(self, info: StreamInfo) -> None:
        """Score a new layout, after `finish`. Raises InputError if it has too few usable electrodes."""
        self._monitor = Monitor(info, self._models, self._settings, start_t=self.t)
        self.info = info
        self._report("signal_lost", "Samples are arriving.", active=False)
        if self.t and not self._recovering:
            detail = f"The board now sends {len(info.labels)} channels at {info.rate_hz:g} Hz."
            self._interrupted("stream_changed", detail, Priority.MEDIUM)

    def feed(self, samples: Samples) -> Step:
        assert self._monitor
        assert self.info
        counts, t = self._counts(), self.t
        try:
            step = self._monitor.feed(samples)
        except Exception as error:
            # Ending here would also end the alarms, so start afresh and wake someone.
            if "detector_failed" not in self._recovering:
                log.exception("Detection failed. This is a defect: please report it.")
            detail = f"Detection failed with {type(error).__name__}."
            self._interrupted("detector_failed", detail, Priority.HIGH)
            info, events = self.info, self.finish()
            counts.update(samples=samples.uv.shape[1], lost_samples=samples.lost_before)
            self._earlier = counts
            self._earlier_t = t + (samples.lost_before + samples.uv.shape[1]) / info.rate_hz
            self.begin(info)
            return Step(events, np.zeros(0), {"seizure": np.zeros(0)})
        if len(step.t):
            self._scores = {name: p.item(-1) for name, p in step.scores.items() if math.isfinite(p[-1])}
        while self._recovering and self._monitor.scoring:
            self._report(self._recovering.pop(), "Scoring has resumed.", active=False)
        return step

    def wait(self, silent_s: float, cause: str | None) -> list[Event]:
        if self._monitor:
            return self._monitor.wait(silent_s, cause)
        if silent_s >= self._settings.signal_lost_s:
            cause = cause or "no samples are arriving"
            urgent = silent_s >= self._settings.signal_lost_urgent_s
            self._report(
                "signal_lost",
                f"No usable signal for {silent_s:.0f} s: {cause.rstrip('.')}.",
                priority=Priority.HIGH if urgent else Priority.MEDIUM,
                cause=cause,
            )
        return []

    def finish(self) -> list[Event]:
        """End what is open in the present layout, and keep its counts."""
        monitor, self._earlier, self._earlier_t = self._monitor, self._counts(), self.t
        self._monitor, self.info, self._scores = None, None, {}
        return monitor.finish() if monitor else []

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
            lost_samples=self._earlier["lost_samples"] + (monitor.lost_samples if monitor else 0),
            snapshot=monitor.snapshot if monitor else lambda: None,
        )

    def summary(self, t: float) -> Event:
        counts = {name: self._counts()[name] for name in _COUNTS}
        detail = "{samples} samples, {lost_samples} lost, {hops} hops scored.".format(**counts)
        return Event("summary", State.END, Priority.LOW, t, 0.0, detail, counts)

    def _counts(self) -> Counter[str]:
        present = {name: getattr(self._monitor, name) for name in _COUNTS} if self._monitor else {}
        return self._earlier + Counter(present)

    def _interrupted(self, event: str, cause: str, priority: Priority) -> None:
        self._recovering.add(event)
        self._report(event, f"{cause} Scoring starts afresh, and forgets any seizure.", priority=priority)
