"""The thresholds of a cross-validation that release 0.2.0 stored, so that it keeps its figures.

Its results do not say which pairs each recording had, so all montages share one choice.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from edge.model.card import MontagePoints, OperatingPoint
from edge.signal.placements import nominal_pairs
from train.evaluation.harness import ByPlacement
from train.evaluation.operating_points import Candidates, Montages, found_and_false, hours_counted, in_order

_PLACEMENTS = ("full", "cyton", "temples")
_FALSE_ALARM_COSTS = (1.0, 0.25, 0.06)
"""For `low`, `standard` and `high`: what one false alarm an hour costs, as a share of the seizures."""
_NEIGHBOUR_WEIGHTS = (1, 2, 3, 2, 1)


def choose_shared(judged: ByPlacement, second_look: float | None, candidates: Candidates) -> Montages:
    swept = [
        each for name, theirs in judged.items() if name in _PLACEMENTS or len(judged) == 1 for each in theirs
    ]
    found, false = np.array([found_and_false(swept, name) for name in candidates]).T
    places = (_best(found - cost * (false / hours_counted(swept))) for cost in _FALSE_ALARM_COSTS)
    points = {
        sensitivity: OperatingPoint(replace(candidates[name], second_look=second_look))
        for sensitivity, name in in_order(candidates, *places).items()
    }
    return {name: MontagePoints(nominal_pairs(name), points) for name in judged}


def _best(merits: NDArray[np.float64]) -> int:
    padded = np.pad(
        merits, len(_NEIGHBOUR_WEIGHTS) // 2, constant_values=(merits[0] - 1e-3, merits[-1] - 1e-3)
    )
    averaged = np.convolve(padded, _NEIGHBOUR_WEIGHTS, "valid")
    tied = np.flatnonzero(averaged >= averaged.max() - 1e-9)
    return int(tied[len(tied) // 2])
