from pathlib import Path

import numpy as np

from edge.labels import Entry
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.recordings import Annotation
from train.alarms import choose_thresholds, judge
from train.metrics import auc, auc_interval
from train.scoring import Trace

T = np.arange(100, 6001) / 10


def trace(labels, *bumps):
    probability = np.full(len(T), 0.05)
    for start_s, stop_s, height in bumps:
        probability[(start_s <= T) & (stop_s > T)] = height
    return Trace(Entry(Path(), "a", "site", tuple(labels)), T, probability)


def test_alarms_are_sorted_into_found_missed_and_false():
    seizures = [Annotation(100, 30, "sz"), Annotation(400, 30, "sz")]
    outcome = judge(
        trace(seizures, (105, 135, 0.9), (160, 170, 0.9), (300, 310, 0.9)), Thresholds(), Inputs()
    )
    assert (outcome.found, outcome.false_alarms) == ([True, False], 1)
    assert round(outcome.background_s) == 590 - 2 * (30 + 30 + 60)


def test_thresholds_fall_between_the_artefacts_and_the_seizures():
    traces = [trace([Annotation(100, 30, "sz")], (105, 135, 0.88), (300, 330, 0.62))]
    thresholds = choose_thresholds(traces, Inputs())
    assert 0.65 < thresholds.on < 0.85
    assert thresholds.off < thresholds.on


def test_the_interval_resamples_people_not_windows():
    rng = np.random.default_rng(0)
    people, labels = np.repeat(np.arange(6), 400), np.tile([0, 1], 1200)
    scores = rng.normal(size=2400) + labels * np.where(people < 3, 4, 0)
    low, high = auc_interval(labels, scores, people.astype(str))
    assert low < auc(labels, scores) - 0.1 < auc(labels, scores) + 0.1 < high
    assert auc_interval(labels, scores, np.full(2400, "one")) is None
