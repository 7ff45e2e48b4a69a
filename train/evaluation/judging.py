"""One recording's alarms against its labels, by SzCORE's rules as `timescoring` applies them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from edge.detection.trigger import alarm_spans
from edge.labels import Entry
from edge.model.inputs import Inputs
from edge.recordings import Annotation
from edge.signal.preprocessing import RATE_HZ
from edge.support.extras import import_extra
from edge.support.text import printable
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo
from train.alarms import EARLY_S, LATE_S
from train.data.windows import share_covered
from train.evaluation.altering import Alteration, Splicer
from train.evaluation.detectors import Detector
from train.scoring import Floats

SEIZURE, UNKNOWN = "seizure", "unknown"
# Later kinds win where labels overlap.
NEGATIVES = {
    "background": ("bckg", "interictal"),
    "preictal": ("preictal",),
    "postictal": ("postictal", "suppression", "attenuation"),
}
_SCORING_HZ = 10

Alarm = tuple[float, float, float]
"""Its estimated onset, the time of the decision, and its estimated end."""


@dataclass(frozen=True)
class Seizure:
    duration_s: float
    found: bool
    onset: str | None = None
    """`real` or `spliced`: how its latency was measured. None if it could not be."""
    latency_s: float | None = None
    """From the labelled onset to the decision. None if no alarm came."""


@dataclass(frozen=True)
class Judged:
    name: str
    person: str | None
    source: str
    seizures: Sequence[Seizure]
    false_alarms: Mapping[str, int]
    """By kind of negative, and `unknown` for alarms in signal that nobody has labelled."""
    exposure_s: Mapping[str, float]
    """Scored signal in which an alarm would have counted as false, by kind."""
    alarmed_s: Mapping[str, float]
    """How much of that lay under an alarm. Counts alone flatter a detector that never lets go."""
    window_scores: Mapping[str, Sequence[float]]
    """One window a second, by `seizure` or kind of negative."""
    blind_s: float

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        return cls(**{**value, "seizures": [Seizure(**seizure) for seizure in value["seizures"]]})


def judge_all(
    detector: Detector, entries: Sequence[Entry], *, alter: Alteration | None = None
) -> tuple[list[Judged], dict[str, list[str]]]:
    """Each recording that the detector can take, and the names of the others by reason."""
    judged: list[Judged] = []
    skipped: dict[str, list[str]] = {}
    usable: list[tuple[Entry, StreamInfo]] = []
    for entry in entries:
        try:
            info = entry.open().info
            detector.pairs_in(info)
            usable.append((entry, info))
        except InputError as error:
            skipped.setdefault(printable(str(error)), []).append(entry.name)
    shortest_s = detector.inputs.window_s + detector.thresholds.smoothing_s
    splicer = Splicer([entry for entry, _ in usable], shortest_s=shortest_s)
    for entry, info in usable:
        try:
            blocks = entry.open().blocks()
            t, probability = detector.score(info, alter(entry, info, blocks) if alter else blocks)
            result = judge(entry, t, probability, detector)
            judged.append(result if alter else _with_spliced_onset(result, entry, info, detector, splicer))
        except InputError as error:
            skipped.setdefault(printable(str(error)), []).append(entry.name)
    return judged, skipped


def judge(entry: Entry, t: Floats, probability: Floats, detector: Detector) -> Judged:
    inputs = detector.inputs
    alarms = alarm_spans(t, probability, detector.thresholds, inputs)
    labelled = _seizures(entry)
    duration_s = max(entry.duration_s, *t[-1:], *(seizure.end_s for seizure in labelled), 1.0)
    scoring = _score_events(labelled, alarms, duration_s)

    def credited(start_s: float, end_s: float) -> bool:
        return bool(scoring.tpMask[round(start_s * _SCORING_HZ) : round(end_s * _SCORING_HZ)].any())

    seizures = []
    for start_s, end_s in scoring.ref.events:
        near = [a for a in alarms if a[0] < end_s + LATE_S and a[2] > start_s - EARLY_S]
        seizure = Seizure(round(end_s - start_s, 3), found=credited(start_s, end_s) and bool(near))
        # timescoring cuts a seizure of over five minutes in two, and the second piece has no onset.
        if start_s >= inputs.window_s and any(start_s == each.onset_s for each in labelled):
            latency_s = _latency_s(near, start_s) if seizure.found else None
            seizure = replace(seizure, onset="real", latency_s=latency_s)
        seizures.append(seizure)

    kinds, scored = _kinds(entry, t), ~np.isnan(probability)
    false_alarms: Counter[str] = Counter()
    for start_s, end_s in scoring.hyp.events:
        if not credited(start_s, end_s):
            during = kinds[(t >= start_s) & (t <= end_s)]
            false_alarms[next((str(kind) for kind in during if kind in NEGATIVES), UNKNOWN)] += 1
    exposed = scored.copy()
    for each in labelled:
        exposed &= (t <= each.onset_s - EARLY_S) | (t > each.end_s + LATE_S)
    alarmed = np.zeros(len(t), bool)
    for onset_s, _, end_s in alarms:
        alarmed |= (t >= onset_s) & (t <= end_s)

    def seconds(hops: NDArray[np.bool_]) -> dict[str, float]:
        counts = {kind: int((hops & (kinds == kind)).sum()) for kind in NEGATIVES}
        return {kind: round(count * inputs.hop_s, 3) for kind, count in counts.items() if count}

    return Judged(
        name=entry.name,
        person=entry.person,
        source=entry.source,
        seizures=seizures,
        false_alarms=dict(false_alarms),
        exposure_s=seconds(exposed),
        alarmed_s=seconds(exposed & alarmed),
        window_scores=_window_scores(entry, t, probability, inputs),
        blind_s=round(float((~scored).sum() * inputs.hop_s), 3),
    )


def _seizures(entry: Entry) -> list[Annotation]:
    return sorted(label for label in entry.labels if label.text == "sz")


def _score_events(seizures: Iterable[Annotation], alarms: Iterable[Alarm], duration_s: float) -> Any:
    annotation = import_extra("timescoring.annotations", extra="train").Annotation
    scoring = import_extra("timescoring.scoring", extra="train").EventScoring
    length = round(duration_s * _SCORING_HZ) + 1
    return scoring(
        annotation([(s.onset_s, s.onset_s + max(s.duration_s, 0.1)) for s in seizures], _SCORING_HZ, length),
        annotation([(onset_s, end_s) for onset_s, _, end_s in alarms], _SCORING_HZ, length),
        scoring.Parameters(toleranceStart=EARLY_S, toleranceEnd=LATE_S),
    )


def _latency_s(alarms: Sequence[Alarm], onset_s: float) -> float:
    """Of the first alarm that outlasts the onset; failing that, of the last one before it."""
    return round(next((a for a in alarms if a[2] >= onset_s), alarms[-1])[1] - onset_s, 3)


def _with_spliced_onset(
    result: Judged, entry: Entry, info: StreamInfo, detector: Detector, splicer: Splicer
) -> Judged:
    labelled = _seizures(entry)
    if not labelled or result.seizures[0].onset or not (spliced := splicer.splice(entry, info, labelled[0])):
        return result
    samples, onset_s = spliced
    alarms = alarm_spans(*detector.score(info, [samples]), detector.thresholds, detector.inputs)
    alarms = [alarm for alarm in alarms if alarm[2] >= onset_s]
    if alarms and alarms[0][1] <= onset_s:
        return result  # The signal in front raised the alarm, which says nothing of the seizure.
    latency_s = _latency_s(alarms, onset_s) if alarms else None
    first = replace(result.seizures[0], onset="spliced", latency_s=latency_s)
    return replace(result, seizures=[first, *result.seizures[1:]])


def _kinds(entry: Entry, t: Floats) -> NDArray[np.str_]:
    kinds = np.full(len(t), "background" if entry.fully_labelled else UNKNOWN, "U10")
    for kind, texts in {**NEGATIVES, SEIZURE: ("sz",)}.items():
        for label in entry.labels:
            if label.text in texts:
                kinds[(t > label.onset_s) & (t <= label.end_s)] = kind
    return kinds


def _window_scores(entry: Entry, t: Floats, probability: Floats, inputs: Inputs) -> dict[str, list[float]]:
    """Seizure when more than half is, negative when none is. The filters' first second is left out."""
    every = max(1, round(1 / inputs.hop_s))
    t, probability = t[every::every], probability[every::every]
    ends = np.rint(t * RATE_HZ).astype(np.int64)
    ictal = share_covered(entry, {"sz"}, ends, inputs.window_samples)
    known = share_covered(entry, {label.text for label in entry.labels}, ends, inputs.window_samples)
    negative = (ictal == 0) & (entry.fully_labelled | (known == 1))
    kinds = np.where(ictal > 0.5, SEIZURE, np.where(negative, _kinds(entry, t), UNKNOWN))
    scores = {kind: probability[(kinds == kind) & ~np.isnan(probability)] for kind in (SEIZURE, *NEGATIVES)}
    return {kind: theirs.tolist() for kind, theirs in scores.items() if len(theirs)}
