import numpy as np
import pytest

from train.metrics import auc, auc_interval


def test_the_interval_resamples_people_not_windows():
    rng = np.random.default_rng(0)
    people, labels = np.repeat(np.arange(6), 400), np.tile([0, 1], 1200)
    scores = rng.normal(size=2400) + labels * np.where(people < 3, 4, 0)
    low, high = auc_interval(labels, scores, people.astype(str))
    assert low < auc(labels, scores) - 0.1 < auc(labels, scores) + 0.1 < high
    assert auc_interval(labels, scores, np.full(2400, "one")) is None


def test_with_people_who_are_all_alike_the_interval_is_the_auc_itself():
    rng = np.random.default_rng(0)
    labels = np.tile(rng.integers(0, 2, 200), 4)
    scores = np.tile(rng.integers(0, 5, 200), 4) + labels * 1.0  # with ties
    assert auc_interval(labels, scores, np.repeat(range(4), 200)) == pytest.approx([auc(labels, scores)] * 2)
