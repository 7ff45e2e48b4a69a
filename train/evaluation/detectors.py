"""Detectors give a stream's scores and alerts: an int8 model in the monitor, or a function of windows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from edge.detection import Monitor
from edge.detection.trigger import alarm_spans
from edge.events import Event, EventKind, State
from edge.labels import Entry
from edge.model import Model
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.model.scorer import Scorer, WindowScorer
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.placements import nominal_pairs, placement_pairs
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

Floats = NDArray[np.float64]


class Predict(Protocol):
    """From the arguments of `Inputs.prepare` to a probability for each window."""

    def __call__(
        self, uv: NDArray[np.float32], line_gains: NDArray[np.float32] | None = None, /
    ) -> Floats: ...


class Alert(NamedTuple):
    onset_s: float
    """This and `end_s` are the detector's estimates."""
    decided_s: float
    end_s: float
    called_ended_s: float = -math.inf
    """When the monitor said that it had ended: inf if it left it unresolved, -inf for the trigger alone."""

    def after(self, start_s: float) -> "Alert":
        return Alert(*(round(s - start_s, 6) for s in self))


@dataclass(frozen=True, eq=False)
class Trace:
    t: Floats
    """The end of each window."""
    probability: Floats
    """The last class's probability. NaN where the monitor would not score."""
    alerts: Sequence[Alert] = ()
    by_other_rules: Sequence[Alert] = ()
    """Those of the alerts that the score did not raise, and that no threshold would prevent."""

    def with_thresholds(self, thresholds: Thresholds, inputs: Inputs) -> Self:
        """With the alerts that the monitor's trigger would raise on these scores."""
        return replace(self, alerts=self.alerts_at(thresholds, inputs))

    @cached_property
    def peak(self) -> float:
        return float(np.nanmax(self.probability, initial=0))

    def alerts_at(self, thresholds: Thresholds, inputs: Inputs) -> list[Alert]:
        spans = (
            alarm_spans(self.t, self.probability, thresholds, inputs) if self.peak >= thresholds.on else []
        )
        alerts: list[Alert] = []
        for alert in sorted([*starmap(Alert, spans), *self.by_other_rules], key=lambda each: each.decided_s):
            if alerts and alert.decided_s <= alerts[-1].end_s:
                alerts[-1] = Alert(*alerts[-1][:2], max(alert.end_s, alerts[-1].end_s))
            else:
                alerts.append(alert)
        return alerts

    def after(self, start_s: float) -> Self:
        """The part that follows a lead-in, on the recording's times. Earlier alerts have negative ones."""
        kept = slice(int(np.searchsorted(self.t, start_s + 1e-6)), None)
        alerts, others = (
            [each.after(start_s) for each in theirs] for theirs in (self.alerts, self.by_other_rules)
        )
        t = (self.t[kept] - start_s).round(6)
        return replace(self, t=t, probability=self.probability[kept], alerts=alerts, by_other_rules=others)


class Detector(ABC):
    def __init__(self, inputs: Inputs, thresholds: Thresholds, placement: str) -> None:
        self.inputs, self.thresholds, self.placement = inputs, thresholds, placement
        self._pairs: dict[tuple[str, ...], tuple[str, ...]] = {}

    def pairs_in(self, info: StreamInfo) -> tuple[str, ...]:
        if info.labels not in self._pairs:
            wiring, full = Wiring(info.labels), self.placement == "full"
            self._pairs[info.labels] = (
                self.inputs.pairs_in(wiring) if full else placement_pairs(wiring, self.placement)
            )
        if not self._pairs[info.labels]:
            raise InputError(f"It lacks electrodes of the placement {self.placement}.")
        return self._pairs[info.labels]

    def sensitivities(self, info: StreamInfo) -> Mapping[str, Thresholds]:
        """The thresholds that each sensitivity would have on this stream."""
        return {}

    def score_entry(self, entry: Entry) -> Trace:
        """The recording as it is, from a cold start."""
        recording = entry.open()
        return self.score(recording.info, recording.blocks())

    @abstractmethod
    def score(self, info: StreamInfo, stream: Iterable[Samples]) -> Trace: ...

    def _path(self, info: StreamInfo) -> SignalPath:
        return SignalPath(info, self.pairs_in(info), self.inputs.filters)


class ModelDetector(Detector):
    """An int8 model. A seizure model runs in the real `Monitor`, whose `seizure` events are the alerts."""

    def __init__(self, model: Model, placement: str = "full") -> None:
        super().__init__(model.card.inputs, model.card.thresholds, placement)
        # A stand-in for a missing electrode must not change whose thresholds a placement takes.
        self._model = model if placement == "full" else for_placement(model, placement)

    def sensitivities(self, info: StreamInfo) -> Mapping[str, Thresholds]:
        points = self._model.for_pairs(self.pairs_in(info)).card.operating_points
        return {name: point.thresholds for name, point in points.items()}

    def score(self, info: StreamInfo, stream: Iterable[Samples]) -> Trace:
        if self._model.card.task != "seizure":
            return _follow(Scorer(self._model, self._path(info)), stream)
        monitor = Monitor(info, [self._model], pairs=self.pairs_in(info))
        t, probability, events = [np.zeros(0)], [np.zeros(0)], []
        for step in map(monitor.feed, stream):
            t.append(step.t)
            probability.append(step.scores["seizure"])
            events += step.events
        trace = Trace(np.concatenate(t), np.concatenate(probability), _alerts([*events, *monitor.finish()]))
        if not trace.alerts:
            return trace
        by_score = trace.alerts_at(self._model.for_pairs(monitor.pairs).card.thresholds, self.inputs)
        others = [
            alert
            for alert in trace.alerts
            if not any(each.decided_s <= alert.decided_s <= each.end_s for each in by_score)
        ]
        return replace(trace, by_other_rules=others)


def for_placement(model: Model, placement: str) -> Model:
    """The model with the thresholds of a wearer who has this placement."""
    if placement in model.card.montages:
        return model.for_montage(placement)
    return model.for_pairs(nominal_pairs(placement))


class WindowDetector(Detector):
    """For baselines and float networks. It has the monitor's signal path, hop loop and trigger."""

    def __init__(self, predict: Predict, inputs: Inputs, thresholds: Thresholds) -> None:
        super().__init__(inputs, thresholds, "full")
        self._predict = predict

    def score(self, info: StreamInfo, stream: Iterable[Samples]) -> Trace:
        scorer = _FunctionScorer(self._predict, self.inputs, self._path(info), self.thresholds.second_look)
        return _follow(scorer, stream).with_thresholds(self.thresholds, self.inputs)


class _FunctionScorer(WindowScorer):
    def __init__(self, predict: Predict, inputs: Inputs, path: SignalPath, second_look: float | None) -> None:
        super().__init__(inputs, path, second_look=second_look)
        self._function = predict

    def predict(
        self, windows_uv: NDArray[np.float32], line_gains: NDArray[np.float32] | None = None
    ) -> Floats:
        rows = len(self.path.montage.pairs)  # Spare slots only repeat pairs.
        return self._function(windows_uv[:, :rows], None if line_gains is None else line_gains[:, :rows])[
            :, None
        ]


def _follow(scorer: WindowScorer, stream: Iterable[Samples]) -> Trace:
    next_hop, parts = scorer.first_hop, [np.zeros(0)]
    for _ in scorer.path.follow(stream):
        stop = max(next_hop, scorer.path.filtered_uv.count // scorer.hop_samples + 1)
        parts.append(scorer.score(next_hop, stop)[:, -1])
        next_hop = stop
    return Trace(np.arange(scorer.first_hop, next_hop) * scorer.hop_samples / RATE_HZ, np.concatenate(parts))


def _alerts(events: Sequence[Event]) -> list[Alert]:
    seizures = [event for event in events if event.event == EventKind.SEIZURE]
    starts, ends = ([event for event in seizures if event.state is state] for state in State)
    return [
        Alert(
            start.onset,
            start.t,
            max(start.t, start.onset + end.extra["duration_s"]),
            math.inf if end.extra.get("unresolved") else end.t,
        )
        for start, end in zip(starts, ends, strict=True)
    ]
