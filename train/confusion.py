"""Each class against the rest, as Wei et al. 2018 report them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.int64]
"""A row for each true class, a column for each predicted one."""


@dataclass(frozen=True)
class Rates:
    accuracy: float
    sensitivity: float
    specificity: float

    @property
    def false_negative_rate(self) -> float:
        return 1 - self.sensitivity

    @property
    def false_positive_rate(self) -> float:
        return 1 - self.specificity


def confusion_matrix(labels: NDArray[np.int64], scores: NDArray[np.float64]) -> Matrix:
    """From scores of shape (windows, outputs). One output is positive above 0.5; else the highest wins."""
    classes = max(2, scores.shape[1])
    predicted = scores[:, 0] > 0.5 if scores.shape[1] == 1 else scores.argmax(axis=1)
    return np.bincount(labels * classes + predicted, minlength=classes**2).reshape(classes, classes)


def class_rates(matrix: Matrix) -> list[Rates]:
    """The paper's Equation 1 is misprinted: accuracy is (TP + TN) / all."""
    total = matrix.sum()
    rates = []
    for hits, actual, predicted in zip(matrix.diagonal(), matrix.sum(1), matrix.sum(0), strict=True):
        rejections = total - actual - predicted + hits
        rates.append(
            Rates(_share(hits + rejections, total), _share(hits, actual), _share(rejections, total - actual))
        )
    return rates


def mean_rates(matrix: Matrix) -> Rates:
    """The paper's headline figures. With three classes this accuracy is higher than the plain one."""
    columns = [(each.accuracy, each.sensitivity, each.specificity) for each in class_rates(matrix)]
    return Rates(*np.mean(columns, axis=0).tolist())


def plain_accuracy(matrix: Matrix) -> float:
    return _share(matrix.trace(), matrix.sum())


def _share(part: int, whole: int) -> float:
    return float(part / whole) if whole else math.nan
