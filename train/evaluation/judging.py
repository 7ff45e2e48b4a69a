"""The one judge of alerts: a recording's alerts against its labels.

Seizures are matched by SzCORE's rules, as `timescoring` applies them. Two rules are stricter. An alert that
was already on when a seizure began has not found it, and every false alert counts, however near the last.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.recordings import Annotation
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.extras import import_extra
from train.data.kinds import NEGATIVES, SEIZURE, UNKNOWN, kinds_at, window_kinds
from train.evaluation.detectors import Alert, Trace

# An alert this near a seizure belongs to it.
EARLY_S, LATE_S = 30, 60
_LONGEST_ALERT_S = 300  # A false alert that lasts counts again after this long, as in SzCORE.
_SCORING_HZ = 10
EARLY_END_S = 10


@dataclass(frozen=True)
class JudgedSeizure:
    duration_s: float
    found: bool
    onset: str | None = None
    """`real`, or `spliced` onto a lead-in. None if too little signal precedes it to measure a latency."""
    latency_s: float | None = None
    """From the labelled onset to the decision. None if it was not found."""
    already_on: bool = False
    """It was not found, and an earlier alert was still on when it began."""
    ended_early: bool | None = None
    """It was called ended with over `EARLY_END_S` to go. None if it was not found, or that is not known."""


class SzcoreCounts(NamedTuple):
    """As `timescoring` gives them, in events or in seconds."""

    true: int = 0
    false: int = 0
    reference: int = 0


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What one set of thresholds makes of one recording."""

    seizures: Sequence[JudgedSeizure] = ()
    false_alarms: Mapping[str, int] = field(default_factory=dict)
    """By kind of negative, and `unknown` for alerts in signal that nobody has labelled."""
    merged_false_alarms: Mapping[str, int] = field(default_factory=dict)
    """The same as SzCORE counts them, with alerts less than 90 s apart as one."""
    alarmed_s: Mapping[str, float] = field(default_factory=dict)
    """The exposure that lay under an alert. Counts alone favour a detector whose alerts never end."""
    szcore: Mapping[str, SzcoreCounts] = field(default_factory=dict)
    """By `event` and by `sample`. Empty if there is neither a seizure nor an alert."""


_NOTHING = Outcome()


@dataclass(frozen=True, kw_only=True)
class Judged(Outcome):
    name: str
    person: str | None
    source: str
    exposure_s: Mapping[str, float]
    """Scored signal in which an alert would have counted as false, by kind."""
    window_scores: Mapping[str, Sequence[float]]
    """One window a second, by `seizure` or kind of negative."""
    blind_s: float
    group: str | None = None
    lead_in: str | None = None
    """The origin of the lead-in, if there was one."""
    alternatives: Mapping[str, Outcome] = field(default_factory=dict)
    """With other thresholds, by name."""
    cold_start: "Judged | None" = None
    """The recording's beginning without a lead-in."""
    pairs: tuple[str, ...] = ()
    labelled_s: float = 0.0
    """The recording's length if it is fully labelled, as SzCORE's figures require."""
    peak: float = 1.0
    """The highest score, in the lead-in too, or 1 if there was an alert. Higher thresholds change nothing."""

    def at(self, alternative: str) -> Self:
        """As it would have been with those thresholds."""
        outcome = vars(self.alternatives[alternative])
        return replace(self, **outcome, cold_start=self.cold_start and self.cold_start.at(alternative))

    def with_outcome(self, outcome: Outcome) -> Self:
        return replace(self, **{each.name: getattr(outcome, each.name) for each in fields(Outcome)})

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        def parsed(outcome: Mapping[str, Any]) -> dict[str, Any]:
            seizures = [JudgedSeizure(**seizure) for seizure in outcome["seizures"]]
            szcore = {unit: SzcoreCounts(*counts) for unit, counts in outcome.get("szcore", {}).items()}
            # Version 1 counted only as SzCORE does.
            merged = outcome["false_alarms"]
            return {"merged_false_alarms": merged, **outcome, "seizures": seizures, "szcore": szcore}

        alternatives = {
            name: Outcome(**parsed(each)) if each else _NOTHING
            for name, each in value.get("alternatives", {}).items()
        }
        cold_start = cls.from_json(value["cold_start"]) if value.get("cold_start") else None
        pairs = tuple(value.get("pairs", ()))
        return replace(cls(**parsed(value)), alternatives=alternatives, cold_start=cold_start, pairs=pairs)


def to_json(value: object) -> dict[str, Any]:
    """The `default` with which `json.dumps` stores a `Judged`. Most of its alternatives hold nothing."""
    return {} if value == _NOTHING else vars(value)


def judge(
    entry: Entry,
    trace: Trace,
    inputs: Inputs,
    alternatives: Mapping[str, Thresholds] | None = None,
    *,
    lead_in_s: float = 0,
) -> Judged:
    """Judge the trace's own alerts, and those that each alternative's thresholds would raise."""
    own = trace.after(lead_in_s)
    rules = _Rules(entry, own, inputs, spliced=lead_in_s > 0)
    others = {
        name: rules.outcome([alert.after(lead_in_s) for alert in trace.alerts_at(thresholds, inputs)])
        for name, thresholds in (alternatives or {}).items()
    }
    blind = np.isnan(own.probability) & (own.t >= inputs.window_s)
    return Judged(
        **vars(rules.outcome(own.alerts)),
        name=entry.name,
        person=entry.person,
        source=entry.source,
        group=entry.group,
        exposure_s=rules.exposure_s(),
        window_scores=_window_scores(entry, own, inputs),
        blind_s=round(float(blind.sum() * inputs.hop_s), 3),
        alternatives=others,
        labelled_s=entry.duration_s if entry.fully_labelled else 0.0,
        peak=1.0 if trace.alerts else trace.peak,
    )


def labelled_seizures(entry: Entry) -> list[Annotation]:
    return sorted(label for label in entry.labels if label.text == "sz")


class _Rules:
    """All that the labels say of one trace, worked out once for many sets of alerts."""

    def __init__(self, entry: Entry, trace: Trace, inputs: Inputs, *, spliced: bool) -> None:
        self._t, self._inputs, self._spliced = trace.t, inputs, spliced
        self._seizures = labelled_seizures(entry)
        self._duration_s = max(entry.duration_s, *trace.t[-1:], *(s.end_s for s in self._seizures), 1.0)
        self._kinds = kinds_at(entry, trace.t)
        exposed = ~np.isnan(trace.probability)
        for seizure in self._seizures:
            exposed[self._hops(seizure.onset_s - EARLY_S, seizure.end_s + LATE_S)] = False
        self._exposed = {kind: exposed & (self._kinds == kind) for kind in (*NEGATIVES, UNKNOWN)}
        self._outcomes: dict[tuple[Alert, ...], Outcome] = {}

    def exposure_s(self, spans: Iterable[slice] = (slice(None),)) -> dict[str, float]:
        hops: Counter[str] = Counter()
        for span in spans:
            for kind, exposed in self._exposed.items():
                hops[kind] += int(np.count_nonzero(exposed[span]))
        return {kind: round(count * self._inputs.hop_s, 3) for kind, count in hops.items() if count}

    def outcome(self, alerts: Sequence[Alert]) -> Outcome:
        key = tuple(alert for alert in alerts if alert.end_s > 0)
        if key not in self._outcomes:
            self._outcomes[key] = self._judge(key) if key or self._seizures else _NOTHING
        return self._outcomes[key]

    def _judge(self, alerts: Sequence[Alert]) -> Outcome:
        # An alert from the lead-in counts against the recording only if the recording keeps it on.
        counted = [a for a in alerts if a.decided_s > 0 or a.end_s > self._inputs.window_s]
        scoring, by_sample = self._score(counted)
        false_alarms, merged = Counter[str](), Counter[str]()
        for alert in counted:
            start_s = max(0.0, alert.decided_s)
            for piece_s in np.arange(start_s, max(alert.end_s, start_s + 0.1), _LONGEST_ALERT_S):
                end_s = min(alert.end_s, piece_s + _LONGEST_ALERT_S)
                if not any(_belongs_to(s, piece_s) for s in self._seizures):
                    false_alarms[self._kind(max(0.0, alert.onset_s, piece_s - EARLY_S), end_s)] += 1
        for start_s, end_s in scoring.hyp.events:
            if not scoring.tpMask[round(start_s * _SCORING_HZ) : round(end_s * _SCORING_HZ)].any():
                merged[self._kind(start_s, end_s)] += 1
        return Outcome(
            seizures=[self._seizure(start_s, end_s, alerts) for start_s, end_s in scoring.ref.events],
            false_alarms=dict(false_alarms),
            merged_false_alarms=dict(merged),
            alarmed_s=self.exposure_s(self._hops(alert.onset_s, alert.end_s) for alert in counted),
            szcore={
                unit: SzcoreCounts(int(each.tp), int(each.fp), int(each.refTrue))
                for unit, each in (("event", scoring), ("sample", by_sample))
            },
        )

    def _seizure(self, start_s: float, end_s: float, alerts: Sequence[Alert]) -> JudgedSeizure:
        duration_s = round(end_s - start_s, 3)
        near = [a for a in alerts if a.onset_s < end_s + LATE_S and a.end_s > start_s - EARLY_S]
        # timescoring cuts a seizure of over five minutes in pieces, and only the first has an onset.
        if all(start_s != seizure.onset_s for seizure in self._seizures):
            return JudgedSeizure(duration_s, found=bool(near))
        onset = "real" if start_s >= self._inputs.window_s else "spliced" if self._spliced else None
        new = [alert for alert in near if alert.decided_s > max(0.0, start_s - EARLY_S)]
        if not new:
            already_on = any(alert.end_s >= start_s for alert in near)
            return JudgedSeizure(duration_s, False, onset, already_on=already_on)
        first = next((alert for alert in new if alert.end_s >= start_s), new[-1])
        latency_s = round(first.decided_s - start_s, 3) if onset else None
        if first.called_ended_s == -math.inf:
            return JudgedSeizure(duration_s, True, onset, latency_s)
        # By the labels themselves, since timescoring joins seizures that lie close together.
        ended_early = any(
            seizure.onset_s < alert.called_ended_s < seizure.end_s - EARLY_END_S
            for seizure in self._seizures
            if start_s <= seizure.onset_s < end_s
            for alert in new
        )
        return JudgedSeizure(duration_s, True, onset, latency_s, ended_early=ended_early)

    def _kind(self, start_s: float, end_s: float) -> str:
        during = self._kinds[self._hops(start_s, end_s)]
        return next((str(kind) for kind in during if kind in NEGATIVES), UNKNOWN)

    def _hops(self, start_s: float, end_s: float) -> slice:
        return slice(*np.searchsorted(self._t, (start_s, end_s), "right"))

    def _score(self, alerts: Iterable[Alert]) -> tuple[Any, Any]:
        """timescoring's results by event and by sample."""
        annotation = import_extra("timescoring.annotations", extra="train").Annotation
        scoring = import_extra("timescoring.scoring", extra="train")
        length = math.ceil(self._duration_s * _SCORING_HZ) + 1
        seizures = [(s.onset_s, s.onset_s + max(s.duration_s, 0.1)) for s in self._seizures]
        spans = [(max(0.0, alert.onset_s), alert.end_s) for alert in alerts]
        reference, hypothesis = (annotation(events, _SCORING_HZ, length) for events in (seizures, spans))
        margins = scoring.EventScoring.Parameters(toleranceStart=EARLY_S, toleranceEnd=LATE_S)
        return scoring.EventScoring(reference, hypothesis, margins), scoring.SampleScoring(
            reference, hypothesis
        )


def _belongs_to(seizure: Annotation, decided_s: float) -> bool:
    return seizure.onset_s - EARLY_S < decided_s <= seizure.end_s + LATE_S


def _window_scores(entry: Entry, trace: Trace, inputs: Inputs) -> dict[str, list[float]]:
    """Of windows that lie wholly within the recording, after its first second."""
    every = max(1, round(1 / inputs.hop_s))
    chosen = slice(int(np.searchsorted(trace.t, inputs.window_s - 1e-6)) + every, None, every)
    probability: NDArray[np.float64] = trace.probability[chosen]
    kinds = window_kinds(entry, np.rint(trace.t[chosen] * RATE_HZ).astype(np.int64), inputs.window_samples)
    scores = {kind: probability[(kinds == kind) & ~np.isnan(probability)] for kind in (SEIZURE, *NEGATIVES)}
    return {kind: theirs.round(6).tolist() for kind, theirs in scores.items() if len(theirs)}
