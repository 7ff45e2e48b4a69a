"""Figures over windows: AUC, and each class against the rest as Wei et al. 2018 report it.

Intervals resample people, since one person's windows are far from independent.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.extras import import_extra

Matrix = NDArray[np.int64]
"""A row for each true class, a column for each predicted one."""


@dataclass(frozen=True)
class ClassRates:
    accuracy: float
    sensitivity: float
    specificity: float

    @property
    def false_negative_rate(self) -> float:
        return 1 - self.sensitivity

    @property
    def false_positive_rate(self) -> float:
        return 1 - self.specificity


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
    """The rounded value, or None for NaN and infinity, which JSON lacks."""
    return round(float(value), digits) if math.isfinite(value) else None


def confusion_matrix(labels: NDArray[np.int64], scores: NDArray[np.float64]) -> Matrix:
    """From scores of shape (windows, outputs). One output is positive above 0.5; else the highest wins."""
    classes = max(2, scores.shape[1])
    predicted = scores[:, 0] > 0.5 if scores.shape[1] == 1 else scores.argmax(axis=1)
    return np.bincount(labels * classes + predicted, minlength=classes**2).reshape(classes, classes)


def class_rates(matrix: Matrix) -> list[ClassRates]:
    """Each class against the rest. Accuracy is (TP + TN) / all, which Wei's Equation 1 misprints."""
    total = matrix.sum()
    rates = []
    for hits, actual, predicted in zip(matrix.diagonal(), matrix.sum(1), matrix.sum(0), strict=True):
        rejections = total - actual - predicted + hits
        rates.append(
            ClassRates(
                _share(hits + rejections, total), _share(hits, actual), _share(rejections, total - actual)
            )
        )
    return rates


def mean_rates(matrix: Matrix) -> ClassRates:
    """Wei's headline figures. With three classes this accuracy is higher than the plain one."""
    columns = [(each.accuracy, each.sensitivity, each.specificity) for each in class_rates(matrix)]
    return ClassRates(*np.mean(columns, axis=0).tolist())


def plain_accuracy(matrix: Matrix) -> float:
    return _share(matrix.trace(), matrix.sum())


def _share(part: int, whole: int) -> float:
    return float(part / whole) if whole else math.nan
