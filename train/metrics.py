"""Window figures. Intervals resample people, since one person's windows are far from independent."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.support.extras import import_extra


def auc(labels: NDArray[np.int64], scores: NDArray[np.float64]) -> float:
    """Scores are (windows,) or (windows, outputs); for several outputs, the mean of one against the rest.

    NaN where a class is absent.
    """
    scores = scores.reshape(len(labels), -1) if len(labels) else np.zeros((0, 1))
    truths = [labels == 1] if scores.shape[1] == 1 else [labels == label for label in range(scores.shape[1])]
    if any(truth.all() or not truth.any() for truth in truths):
        return math.nan
    area = import_extra("sklearn.metrics", extra="train").roc_auc_score
    return float(np.mean([area(t, score) for t, score in zip(truths, scores.T, strict=True)]))


def auc_interval(
    labels: NDArray[np.int64], scores: NDArray[np.float64], people: NDArray[Any], *, draws: int = 300
) -> tuple[float, float] | None:
    """A 95% bootstrap interval, or None where fewer than two people have each class."""
    names, person = np.unique(people, return_inverse=True)
    if any(len(np.unique(person[labels == label])) < 2 for label in np.unique(labels)):
        return None
    times_drawn = np.random.default_rng(0).multinomial(len(names), [1 / len(names)] * len(names), draws)
    scores = scores.reshape(len(labels), -1)
    truths = [labels == 1] if scores.shape[1] == 1 else [labels == label for label in range(scores.shape[1])]
    areas = [
        _resampled_aucs(t, score, person, times_drawn) for t, score in zip(truths, scores.T, strict=True)
    ]
    low, high = np.nanpercentile(np.mean(areas, axis=0), [2.5, 97.5])
    return float(low), float(high)


def _resampled_aucs(
    truth: NDArray[np.bool_], scores: NDArray[np.float64], person: NDArray[np.intp], times_drawn: NDArray[Any]
) -> list[float]:
    """An AUC for each row of `times_drawn`, which weighs the people. The scores are sorted only once."""
    values, rank = np.unique(scores, return_inverse=True)
    classes = [(rank[members], person[members]) for members in (truth, ~truth)]
    areas = []
    for drawn in times_drawn:
        high, low = (np.bincount(ranks, drawn[people], len(values)) for ranks, people in classes)
        pairs = high.sum() * low.sum()
        areas.append(float(high @ (np.cumsum(low) - low / 2) / pairs) if pairs else math.nan)
    return areas


def finite(value: float, digits: int = 4) -> float | None:
    """For JSON, which has no NaN."""
    return round(float(value), digits) if math.isfinite(value) else None
