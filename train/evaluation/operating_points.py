"""The thresholds for each sensitivity, chosen by the same judge that reports their figures."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from edge.labels import Entry
from edge.model import Model
from edge.model.card import OperatingPoint, Thresholds
from train.data.kinds import BACKGROUND, PREICTAL
from train.evaluation.detectors import ModelDetector
from train.evaluation.figures import LONG_SEIZURE_S, Figures, brief, summarize
from train.evaluation.harness import judge_all
from train.evaluation.judging import Judged

PLACEMENTS_FOR_THRESHOLDS = ("full", "cyton", "temples")

_SMOOTHING_S = 4.0
# Of `on`. Any lower, and postictal EEG keeps many an alert on; any higher, and one seizure raises several.
_OFF_SHARE = 0.8
# What one false alarm an hour costs, as a share of the seizures.
_FALSE_ALARM_COSTS = {"low": 1.2, "standard": 0.4, "high": 0.1}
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


def choose_for_model(model: Model, validation: Sequence[Entry]) -> dict[str, str]:
    """The same from these recordings, pooled over a few placements if the model takes any pairs."""
    placements = PLACEMENTS_FOR_THRESHOLDS if model.card.inputs.any_pairs else ("full",)
    judged = [judge_all(ModelDetector(model, name), validation, CANDIDATES)[0] for name in placements]
    return choose_candidates([each for theirs in judged for each in theirs])


def operating_points(
    chosen: Mapping[str, str], measured: Mapping[str, Sequence[Judged]], measured_on: str
) -> dict[str, OperatingPoint]:
    """For a card. `measured` has the test people's recordings as judged at each sensitivity."""
    return {
        sensitivity: OperatingPoint(
            CANDIDATES[name], {"measured_on": measured_on, **brief(measured[sensitivity])}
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
