from pathlib import Path

import numpy as np
import pytest

from edge.labels import Entry
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.recordings import Annotation
from edge.support.text import markdown_table
from train.evaluation.detectors import WindowDetector
from train.evaluation.figures import break_down, poisson_interval, summarize
from train.evaluation.judging import judge

DETECTOR = WindowDetector(None, Inputs(hop_s=1.0), Thresholds(0.5, 0.5, smoothing_s=1, release_s=0))


def judged(labels, high, *, duration_s=1000, blind=(), person="a", source="here", fully_labelled=True):
    """A recording whose score is 1 from the start to the end of each span in `high`."""
    labels = tuple(Annotation(*label) for label in labels)
    entry = Entry(Path("a.edf"), person, source, labels, fully_labelled, duration_s)
    t = np.arange(10.0, duration_s + 1)
    probability = np.zeros(len(t))
    for value, spans in ((1, high), (np.nan, blind)):
        for start_s, end_s in spans:
            probability[(t >= start_s) & (t < end_s)] = value
    return judge(entry, t, probability, DETECTOR)


def test_events_are_counted_by_szcores_rules():
    seizures = [(100, 40, "sz"), (600, 10, "sz")]
    # The two alarms near 300 s are under 90 s apart, and count once.
    figures = summarize([judged(seizures, [(107, 145), (300, 320), (350, 370), (900, 920)])])
    assert figures["seizures"] == {"count": 2, "found": 1, "sensitivity": 0.5}
    assert figures["long_seizures"] == {"count": 1, "found": 1, "sensitivity": 1.0}
    assert figures["false_alarms"]["background"]["count"] == 2
    assert (figures["precision"], figures["f1"]) == (0.3333, 0.4)


def test_latency_runs_to_the_decision_and_not_to_the_estimated_onset():
    (seizure,) = judged([(100, 40, "sz")], [(107, 145)]).seizures
    assert (seizure.onset, seizure.latency_s) == ("real", 7)


def test_a_seizure_at_the_start_of_its_file_has_no_real_onset():
    (seizure,) = judged([(0, 40, "sz")], [(10, 45)]).seizures
    assert (seizure.found, seizure.onset, seizure.latency_s) == (True, None, None)


def test_hours_leave_out_blind_time_and_the_margins_in_which_no_alarm_is_false():
    recording = judged([(100, 40, "sz")], [], blind=[(500, 600)])
    assert recording.exposure_s == {"background": 991 - 100 - (30 + 40 + 60)}
    assert recording.blind_s == 100


def test_an_alarm_that_never_lets_go_shows_as_time_in_alarm():
    figures = summarize([judged([(100, 40, "sz")], [(10, 251)], duration_s=250)])
    assert figures["f1"] == 1
    assert figures["false_alarms"]["background"]["share_of_time"] == 1


def test_each_kind_of_negative_and_each_source_and_person_is_counted_apart():
    figures = break_down(
        [
            judged([(100, 40, "sz")], [(106, 140)]),
            judged([(0, 1000, "postictal")], [(10, 1001)], duration_s=200),
            judged([(0, 1000, "bckg")], [], person="b", source="there"),
        ]
    )
    rows = {(row["kind"], row["source"]): row for row in figures["by_negative"]}
    assert {key: row["count"] for key, row in rows.items()} == {
        ("background", "here"): 0,
        ("background", "there"): 0,
        ("postictal", "here"): 1,
    }
    assert rows["postictal", "here"]["window_auc"] < 0.5 < 0.9 < rows["background", "there"]["window_auc"]
    assert figures["by_person"]["b"]["window_auc"] is figures["by_source"]["there"]["f1"] is None


def test_an_alarm_in_signal_that_nobody_labelled_is_neither_true_nor_false():
    figures = summarize([judged([(95, 30, "bckg")], [(100, 120), (500, 520)], fully_labelled=False)])
    assert (figures["false_alarms"]["background"]["count"], figures["unjudged_alarms"]) == (1, 1)


def test_there_is_no_rate_a_day_from_less_than_a_day():
    hours = [judged([], [(100, 120)], duration_s=3609)] * 24
    assert summarize(hours[:23])["false_alarms"]["background"]["per_day"] is None
    assert summarize(hours)["false_alarms"]["background"]["per_day"] == 24


@pytest.mark.parametrize(("count", "interval"), [(0, (0, 3.689)), (1, (0.0253, 5.572)), (10, (4.795, 18.39))])
def test_the_poisson_interval_is_the_exact_one(count, interval):
    assert poisson_interval(count) == pytest.approx(interval, rel=1e-3)


def test_a_name_cannot_break_a_table():
    assert markdown_table(["Person"], [["a|b\n<i>"]]).splitlines()[2] == r"| a\|b \<i> |"
