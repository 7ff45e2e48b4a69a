"""The thresholds for each sensitivity, chosen by the same judge that reports their figures."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from edge.labels import Entry
from edge.model import Model
from edge.model.card import OperatingPoint, Thresholds
from train.data.kinds import BACKGROUND, PREICTAL, SEIZURE, kinds_at
from train.evaluation.detectors import ModelDetector
from train.evaluation.figures import LONG_SEIZURE_S, Figures, summarize
from train.evaluation.harness import judge_all
from train.evaluation.judging import Judged, labelled_seizures

PLACEMENTS_FOR_THRESHOLDS = ("full", "cyton", "temples")

_SMOOTHING_S = 2.0  # Longer delays the alert, and saves no more false alarms than a higher threshold does.
_SECOND_LOOK = 0.6
_SECOND_LOOK_COST = 0.1  # The most by which it may lower the mean score within seizures.
_SEIZURES_CHECKED = 12
# Of `on`. Any lower, and postictal EEG keeps many an alert on; any higher, and one seizure raises several.
_OFF_SHARE = 0.8
# What one false alarm an hour costs, as a share of the seizures.
_FALSE_ALARM_COSTS = {"low": 1.0, "standard": 0.25, "high": 0.06}
# With fewer hours, one false alarm would outweigh every seizure.
_FEWEST_HOURS = 5
_NEIGHBOUR_WEIGHTS = (1, 2, 3, 2, 1)

CANDIDATES = {
    f"{on:g}": Thresholds(on, round(_OFF_SHARE * on, 3), _SMOOTHING_S)
    for on in special.expit(np.arange(-1.5, 4.1, 0.25)).round(3).tolist()
}
"""From the most sensitive to the least. Give these to the judge as its alternatives."""


def choose_candidates(judged: Sequence[Judged]) -> dict[str, str]:
    """The name of a candidate for each sensitivity. No two are the same."""
    found, false_an_hour = np.array([_rates([each.at(name) for each in judged]) for name in CANDIDATES]).T
    low, standard, high = (_best(found - cost * false_an_hour) for cost in _FALSE_ALARM_COSTS.values())
    names = list(CANDIDATES)
    standard = min(max(standard, 1), len(names) - 2)
    places = max(low, standard + 1), standard, min(high, standard - 1)
    return {sensitivity: names[place] for sensitivity, place in zip(_FALSE_ALARM_COSTS, places, strict=True)}


def thresholds_of(candidate: str, second_look: float | None) -> Thresholds:
    """The second look changes the scores, so it must be the one with which the candidates were judged."""
    return replace(CANDIDATES[candidate], second_look=second_look)


def choose_for_model(
    model: Model, validation: Sequence[Entry], placements: Sequence[str] = PLACEMENTS_FOR_THRESHOLDS
) -> tuple[Model, dict[str, str]]:
    """The model with its standard thresholds, and the candidate for each sensitivity.

    The recordings are pooled over the placements if the model takes any pairs.
    """
    careful = _with_thresholds(model, Thresholds(second_look=_SECOND_LOOK))
    # Seizures that are as steady as a machine, as synthetic ones can be, would be taken for interference.
    if _ictal_score(careful, validation) >= _ictal_score(model, validation) - _SECOND_LOOK_COST:
        model = careful
    placements = placements if model.card.inputs.any_pairs else ("full",)
    judged = [judge_all(ModelDetector(model, name), validation, CANDIDATES)[0] for name in placements]
    chosen = choose_candidates([each for theirs in judged for each in theirs])
    standard = thresholds_of(chosen["standard"], model.card.thresholds.second_look)
    return _with_thresholds(model, standard), chosen


def operating_points(
    chosen: Mapping[str, str], second_look: float | None, figures: Mapping[str, Figures], measured_on: str
) -> dict[str, OperatingPoint]:
    """For a card. `figures` has what `brief` gives for each sensitivity."""
    return {
        sensitivity: OperatingPoint(
            thresholds_of(name, second_look), {"measured_on": measured_on, **figures[sensitivity]}
        )
        for sensitivity, name in chosen.items()
    }


def trade_off(judged: Sequence[Judged]) -> list[Figures]:
    """Seizures found against false alarms, for every candidate."""
    summaries = {name: summarize([each.at(name) for each in judged], with_auc=False) for name in CANDIDATES}
    return [
        {
            "on": CANDIDATES[name].on,
            "seizures": summary["seizures"],
            "long_seizures": summary["long_seizures"],
            "false_alarms": summary["false_alarms"][BACKGROUND],
        }
        for name, summary in summaries.items()
    ]


def _with_thresholds(model: Model, thresholds: Thresholds) -> Model:
    return replace(model, card=replace(model.card, thresholds=thresholds))


def _ictal_score(model: Model, entries: Sequence[Entry]) -> float:
    """The mean score within the seizures of a few recordings, or 0 if there are none."""
    ictal = [entry for entry in entries if labelled_seizures(entry)]
    scores: list[float] = []
    for entry in ictal[:: max(1, len(ictal) // _SEIZURES_CHECKED)]:
        trace = ModelDetector(model).score_entry(entry)
        within = (kinds_at(entry, trace.t) == SEIZURE) & ~np.isnan(trace.probability)
        scores += trace.probability[within].tolist()
    return float(np.mean(scores)) if scores else 0.0


def _rates(judged: Sequence[Judged]) -> tuple[float, float]:
    """The share of long seizures found, as a mean over people, and the false alarms an hour."""
    longest_s = max((seizure.duration_s for each in judged for seizure in each.seizures), default=0)
    found: dict[str | None, list[bool]] = defaultdict(list)
    for each in judged:
        for seizure in each.seizures:
            if seizure.duration_s >= min(LONG_SEIZURE_S, longest_s):
                found[each.person].append(seizure.found)
    kinds = (BACKGROUND, PREICTAL)
    hours = sum(each.exposure_s.get(kind, 0) for each in judged for kind in kinds) / 3600
    false_alarms = sum(each.false_alarms.get(kind, 0) for each in judged for kind in kinds)
    share = float(np.mean([np.mean(theirs) for theirs in found.values()])) if found else 0.0
    return share, false_alarms / max(hours, _FEWEST_HOURS)


def _best(merits: NDArray[np.float64]) -> int:
    """A few people give a ragged curve with wide ties, so each candidate is averaged with its neighbours."""
    reach = len(_NEIGHBOUR_WEIGHTS) // 2
    padded = np.pad(merits, reach, constant_values=(merits[0] - 1e-3, merits[-1] - 1e-3))
    averaged = np.convolve(padded, _NEIGHBOUR_WEIGHTS, "valid")
    tied = np.flatnonzero(averaged >= averaged.max() - 1e-9)
    return int(tied[len(tied) // 2])
