"""Each montage's thresholds for each sensitivity, chosen by the same judge that reports their figures.

Of the candidates that keep within the allowed false alarms, those that find the most seizures are kept, then
those with the fewest false alarms, and the middle one of them is taken.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from edge.labels import Entry
from edge.model import Model
from edge.model.card import SENSITIVITIES, Card, MontagePoints, OperatingPoint, Thresholds, montage_for
from edge.signal.placements import PLACEMENTS, nominal_pairs, placement_of
from train.data.kinds import BACKGROUND, PREICTAL, SEIZURE, kinds_at
from train.evaluation.detectors import Detector, ModelDetector
from train.evaluation.figures import LONG_SEIZURE_S, Figures, brief, summarize
from train.evaluation.harness import ByPlacement, judge_placements
from train.evaluation.judging import Judged, labelled_seizures

# The rule's numbers. A cross-validation applies new ones with --tables-only.
FALSE_ALARMS_AN_HOUR = {"low": 0.2, "standard": 0.8, "high": 2.0}
"""Allowed on the recordings that have the montage, which are mostly short ones of restless children."""
SINGLE_PAIR_FALSE_ALARMS_AN_HOUR = {"low": 0.012, "standard": 0.048, "high": 0.5}
"""Lower, since unmeasured headbands take these thresholds too, and raise far more than one clinical pair."""
_NEIGHBOUR_WEIGHTS = (1, 2, 3, 2, 1)  # A few alarms give a ragged curve, so each count is averaged.
_FEWEST_HOURS = 1.5  # Less signal counts as this much, so that `standard` may always have one false alarm.

# The candidates. A cross-validation must measure its folds again to apply new ones.
_LOGITS = np.linspace(-2, 6, 41)
_SMOOTHING_S = 5.0  # Most false alarms are brief, so this finds more than 2 s does, a second later.
# Of `on`. Any lower, and postictal EEG keeps many an alert on; any higher, and one seizure raises several.
_OFF_SHARE = 0.8

_SECOND_LOOK = 0.6
_SECOND_LOOK_COST = 0.1  # The most by which it may lower the mean score within seizures.
_SEIZURES_CHECKED = 12

Candidates = Mapping[str, Thresholds]
"""By `candidate_name`, from the most sensitive to the least."""
Montages = Mapping[str, MontagePoints]
"""By name. The first is the montage of most of the recordings that hold seizures."""


def candidate_name(thresholds: Thresholds) -> str:
    return f"{thresholds.on:g}"


CANDIDATES: Candidates = {
    candidate_name(thresholds): thresholds
    for on in special.expit(_LOGITS).round(4).tolist()
    for thresholds in [Thresholds(on, round(_OFF_SHARE * on, 4), _SMOOTHING_S)]
}
"""Give these to the judge as its alternatives."""


def choose_candidates(
    judged: Sequence[Judged], names: Collection[str] = CANDIDATES.keys(), *, single: bool = False
) -> dict[str, str]:
    """The name of a candidate for each sensitivity. No two are the same."""
    found, false = np.array([found_and_false(judged, name) for name in names]).T
    hours, rates = hours_counted(judged), SINGLE_PAIR_FALSE_ALARMS_AN_HOUR if single else FALSE_ALARMS_AN_HOUR
    return in_order(names, *(_best(found, false, rates[name] * hours) for name in SENSITIVITIES))


def in_order(names: Collection[str], low: int, standard: int, high: int) -> dict[str, str]:
    """The candidates at these places, moved apart where they would be the same or out of order."""
    standard = min(max(standard, 1), len(names) - 2)
    places = max(low, standard + 1), standard, min(high, standard - 1)
    return {name: list(names)[place] for name, place in zip(SENSITIVITIES, places, strict=True)}


def hours_counted(judged: Sequence[Judged]) -> float:
    exposure_s = sum(each.exposure_s.get(kind, 0) for each in judged for kind in (BACKGROUND, PREICTAL))
    return max(exposure_s / 3600, _FEWEST_HOURS)


def found_and_false(judged: Sequence[Judged], candidate: str) -> tuple[float, int]:
    """The share of long seizures found, as a mean over people, and the false alarms."""
    outcomes = [(each.person, each.alternatives[candidate]) for each in judged]
    seizures = [(person, seizure) for person, outcome in outcomes for seizure in outcome.seizures]
    long_s = min(LONG_SEIZURE_S, max((seizure.duration_s for _, seizure in seizures), default=0))
    found: dict[str | None, list[bool]] = defaultdict(list)
    for person, seizure in seizures:
        if seizure.duration_s >= long_s:
            found[person].append(seizure.found)
    share = sum(sum(theirs) / len(theirs) for theirs in found.values()) / max(1, len(found))
    return share, sum(
        each.false_alarms.get(kind, 0) for _, each in outcomes for kind in (BACKGROUND, PREICTAL)
    )


def _best(found: NDArray[np.float64], false: NDArray[np.float64], allowed: float) -> int:
    # At the lowest thresholds alerts run together and the count falls again, so it is held at its peak.
    held = np.maximum.accumulate(false[::-1])[::-1]
    padded = np.pad(held, len(_NEIGHBOUR_WEIGHTS) // 2, "edge")
    expected = np.convolve(padded, _NEIGHBOUR_WEIGHTS, "valid") / sum(_NEIGHBOUR_WEIGHTS)
    kept = np.flatnonzero(expected <= max(allowed, expected[-1]))
    kept = kept[found[kept] >= found[kept].max() - 1e-9]
    kept = kept[held[kept] == held[kept].min()]
    return int(kept[len(kept) // 2])


def by_montage(judged: ByPlacement) -> dict[str, Sequence[Judged]]:
    """The recordings on which each montage is measured.

    The placement `full` is each recording's own pairs. Only the commonest such montage is measured, and it
    comes first. Any other placement needs a seizure.
    """
    (first, own), *others = judged.items()
    if first == "full" and own:
        with_seizures = [each for each in own if each.seizures] or own
        first = Counter(map(_montage_name, with_seizures)).most_common(1)[0][0]
    names = [first, *(name for name, theirs in others if any(each.seizures for each in theirs))]
    return {name: with_montage(judged, name) for name in names}


def with_montage(judged: ByPlacement, name: str) -> Sequence[Judged]:
    if name != "full" and name in judged:
        return judged[name]
    return [each for each in judged.get("full", ()) if _montage_name(each) == name]


def _montage_name(recording: Judged) -> str:
    pairs = _pairs_of(recording, "full")
    return placement_of(pairs) or ",".join(pairs)


def _pairs_of(recording: Judged, placement: str) -> tuple[str, ...]:
    """Results that were stored before version 3 do not name their pairs."""
    return recording.pairs if placement == "full" and recording.pairs else nominal_pairs(placement)


def choose_montages(
    judged: ByPlacement, second_look: float | None, candidates: Candidates = CANDIDATES
) -> dict[str, MontagePoints]:
    """Thresholds, with no figures yet. `second_look` must be the one with which the scores were made."""
    montages = {}
    for name, theirs in by_montage(judged).items():
        chosen = choose_candidates(theirs, candidates, single=name == "single")
        points = {
            sensitivity: OperatingPoint(replace(candidates[candidate], second_look=second_look))
            for sensitivity, candidate in chosen.items()
        }
        pairs = nominal_pairs(name) if name in (*PLACEMENTS, *judged) else theirs[0].pairs
        montages[name] = MontagePoints(pairs, points)
    return montages


def thresholds_for(recording: Judged, placement: str, montages: Montages, sensitivity: str) -> Thresholds:
    """Those that the monitor would take, had the recording been made with this placement."""
    if placement == "full" or placement not in montages:
        placement = montage_for(_pairs_of(recording, placement), montages)
    return montages[placement].operating_points[sensitivity].thresholds


def at_sensitivity(judged: ByPlacement, montages: Montages, sensitivity: str) -> dict[str, list[Judged]]:
    """Recordings that were judged with the candidates, each at its own montage's thresholds."""
    return {
        placement: [
            each.at(candidate_name(thresholds_for(each, placement, montages, sensitivity))) for each in theirs
        ]
        for placement, theirs in judged.items()
    }


def with_figures(
    montages: Montages, by_sensitivity: Mapping[str, ByPlacement], measured_on: str
) -> dict[str, MontagePoints]:
    """Each montage with its figures on the recordings that have it. One that none has gets no figures."""

    def point(name: str, sensitivity: str, thresholds: Thresholds) -> OperatingPoint:
        theirs = with_montage(by_sensitivity[sensitivity], name)
        return OperatingPoint(thresholds, {"measured_on": measured_on, **brief(theirs)} if theirs else {})

    return {
        name: replace(
            montage,
            operating_points={
                sensitivity: point(name, sensitivity, each.thresholds)
                for sensitivity, each in montage.operating_points.items()
            },
        )
        for name, montage in montages.items()
    }


def card_with(card: Card, montages: Montages) -> Card:
    """A model with fixed pairs has one montage, so its card lists none."""
    card = card.with_montages(montages, next(iter(montages)))
    return card if card.inputs.any_pairs else replace(card, montages={}, montage=None)


def detectors_for(model: Model, placements: Sequence[str]) -> dict[str, Detector]:
    """A model with fixed pairs has those alone. They go by the name of the usual ones, `ten`."""
    if not model.card.inputs.any_pairs:
        return {"ten": ModelDetector(model)}
    return {name: ModelDetector(model, name) for name in placements}


def never_alerting(model: Model, second_look: float | None) -> Model:
    """The model with thresholds that no score reaches, for a sweep.

    The monitor then raises only the alerts that do not depend on the thresholds, and stays on its fast path.
    """
    return replace(model, card=replace(model.card, thresholds=Thresholds(1.0, 1.0, second_look=second_look)))


def for_sweeping(model: Model, validation: Sequence[Entry]) -> Model:
    """As `never_alerting`, with the second look if it does the validation people's seizures no harm."""
    plain, careful = never_alerting(model, None), never_alerting(model, _SECOND_LOOK)
    if model.card.inputs.spectrogram:  # It divides steady lines out, and is trained on new ones.
        return plain
    # Seizures that are as steady as a machine, as synthetic ones can be, would be taken for interference.
    harmless = _ictal_score(careful, validation) >= _ictal_score(plain, validation) - _SECOND_LOOK_COST
    return careful if harmless else plain


def choose_for_model(
    model: Model, validation: Sequence[Entry], placements: Sequence[str] = PLACEMENTS
) -> tuple[Model, dict[str, MontagePoints]]:
    """The model with each montage's thresholds, and those with their figures on the validation people."""
    model = for_sweeping(model, validation)
    judged = judge_placements(detectors_for(model, placements), validation, CANDIDATES)
    montages = choose_montages(judged, model.card.thresholds.second_look)
    by_sensitivity = {name: at_sensitivity(judged, montages, name) for name in SENSITIVITIES}
    measured = with_figures(montages, by_sensitivity, "the validation people")
    return replace(model, card=card_with(model.card, montages)), measured


def trade_off(judged: Sequence[Judged], candidates: Candidates = CANDIDATES) -> list[Figures]:
    """Seizures found against false alarms, for every candidate."""
    steady = [replace(each, cold_start=None) for each in judged]
    summaries = {name: summarize([each.at(name) for each in steady], with_auc=False) for name in candidates}
    return [
        {
            "on": candidates[name].on,
            "seizures": summary["seizures"],
            "long_seizures": summary["long_seizures"],
            "false_alarms": summary["false_alarms"][BACKGROUND],
        }
        for name, summary in summaries.items()
    ]


def _ictal_score(model: Model, entries: Sequence[Entry]) -> float:
    """The mean score within the seizures of a few recordings, or 0 if there are none."""
    ictal = [entry for entry in entries if labelled_seizures(entry)]
    scores: list[float] = []
    for entry in ictal[:: max(1, len(ictal) // _SEIZURES_CHECKED)]:
        trace = ModelDetector(model).score_entry(entry)
        within = (kinds_at(entry, trace.t) == SEIZURE) & ~np.isnan(trace.probability)
        scores += trace.probability[within].tolist()
    return float(np.mean(scores)) if scores else 0.0
