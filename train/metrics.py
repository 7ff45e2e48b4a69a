"""Window figures. Intervals resample people, since one person's windows are far from independent."""

import math

import numpy as np
from numpy.typing import NDArray

from edge.support.extras import import_extra


def auc(
    labels: NDArray[np.int64], scores: NDArray[np.float64], weights: NDArray[np.int64] | None = None
) -> float:
    """Scores are (windows,) or (windows, outputs); for several outputs, the mean of one against the rest.

    NaN where a class is absent.
    """
    scores = scores.reshape(len(labels), -1) if len(labels) else np.zeros((0, 1))
    truths = [labels == 1] if scores.shape[1] == 1 else [labels == label for label in range(scores.shape[1])]
    counted = slice(None) if weights is None else weights > 0
    if any(truth[counted].all() or not truth[counted].any() for truth in truths):
        return math.nan
    area = import_extra("sklearn.metrics", extra="train").roc_auc_score
    return float(
        np.mean([area(t, score, sample_weight=weights) for t, score in zip(truths, scores.T, strict=True)])
    )


def auc_interval(
    labels: NDArray[np.int64], scores: NDArray[np.float64], people: NDArray[np.str_], *, draws: int = 300
) -> tuple[float, float] | None:
    """A 95% bootstrap interval, or None where fewer than two people have each class."""
    names, person = np.unique(people, return_inverse=True)
    if any(len(np.unique(person[labels == label])) < 2 for label in np.unique(labels)):
        return None
    times_drawn = np.random.default_rng(0).multinomial(len(names), [1 / len(names)] * len(names), draws)
    low, high = np.nanpercentile([auc(labels, scores, drawn[person]) for drawn in times_drawn], [2.5, 97.5])
    return float(low), float(high)


def finite(value: float, digits: int = 4) -> float | None:
    """For JSON, which has no NaN."""
    return round(float(value), digits) if math.isfinite(value) else None
