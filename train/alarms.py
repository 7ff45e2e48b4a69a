"""What thresholds make of scores, in seizures found and false alarms, and which thresholds do best."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.detection.trigger import alarm_spans
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.recordings import Annotation
from train.scoring import Trace

# An alarm this near a seizure belongs to it, as in SzCORE's scoring.
EARLY_S, LATE_S = 30, 60
_LONG_SEIZURE_S = 20
_ON = (0.4, 0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95)
_SMOOTHING_S = (2.0, 4.0)  # Longer ones delay the alert, and save no more than a higher threshold does.
# Of `on`. Any lower, and postictal EEG holds many an alarm on; any higher, and seizures fall apart.
_OFF_SHARE = 0.8
# In shares of the seizures: what one false alarm an hour costs, and one second of delay.
_FALSE_ALARM_COST, _DELAY_COST = 0.1, 0.01


@dataclass(frozen=True)
class Outcome:
    """Of one recording."""

    seizures: list[Annotation]
    found: list[bool]
    false_alarms: int
    """Not counting those in signal that is labelled postictal."""
    background_s: float


def judge(trace: Trace, thresholds: Thresholds, inputs: Inputs) -> Outcome:
    entry = trace.entry
    seizures = [label for label in entry.labels if label.text == "sz"]
    spans = []
    if (trace.probability >= thresholds.on).any():
        spans = alarm_spans(trace.t, trace.probability, thresholds, inputs)
    background = np.full(len(trace.t), entry.fully_labelled)
    for label in sorted(entry.labels, key=lambda label: label.text in ("sz", "postictal")):
        within = (trace.t > label.onset_s) & (trace.t <= label.end_s + 1e-6)
        background[within] = label.text not in ("sz", "postictal")
    for seizure in seizures:
        background[(trace.t > seizure.onset_s - EARLY_S) & (trace.t <= seizure.end_s + LATE_S)] = False
    return Outcome(
        seizures=seizures,
        found=[any(start <= s.end_s and end >= s.onset_s for start, _, end in spans) for s in seizures],
        false_alarms=sum(bool(background[np.searchsorted(trace.t, decided)]) for _, decided, _ in spans),
        background_s=float((background & ~np.isnan(trace.probability)).sum() * inputs.hop_s),
    )


def choose_thresholds(traces: Sequence[Trace], inputs: Inputs) -> Thresholds:
    """Smoothing and `on` by seizures found against false alarms."""
    candidates = [
        [Thresholds(on, round(_OFF_SHARE * on, 3), smoothing_s) for on in _ON] for smoothing_s in _SMOOTHING_S
    ]
    merits = np.array([[_merit(traces, thresholds, inputs) for thresholds in row] for row in candidates])
    # A few people give a ragged curve with wide ties, so a threshold is judged with its neighbours.
    padded = np.pad(merits, ((0, 0), (2, 2)), mode="edge")
    padded[:, :2] -= 1e-3
    padded[:, -2:] -= 1e-3
    evened = np.array([np.convolve(row, [1, 2, 3, 2, 1], "valid") for row in padded])
    row = int(evened.max(axis=1).argmax())
    tied = np.flatnonzero(evened[row] >= evened[row].max() - 1e-9)
    return candidates[row][int(tied[len(tied) // 2])]


def _merit(traces: Sequence[Trace], thresholds: Thresholds, inputs: Inputs) -> float:
    outcomes = [judge(trace, thresholds, inputs) for trace in traces]
    longest_s = max((seizure.duration_s for outcome in outcomes for seizure in outcome.seizures), default=0)
    found: dict[str | None, list[bool]] = defaultdict(list)
    for trace, outcome in zip(traces, outcomes, strict=True):
        for seizure, hit in zip(outcome.seizures, outcome.found, strict=True):
            if seizure.duration_s >= min(_LONG_SEIZURE_S, longest_s):
                found[trace.entry.person].append(hit)
    sensitivity = float(np.mean([np.mean(hits) for hits in found.values()])) if found else 0.0
    hours = max(sum(outcome.background_s for outcome in outcomes), 60) / 3600
    false_alarms = sum(outcome.false_alarms for outcome in outcomes)
    return sensitivity - _FALSE_ALARM_COST * false_alarms / hours - _DELAY_COST * thresholds.smoothing_s / 2
