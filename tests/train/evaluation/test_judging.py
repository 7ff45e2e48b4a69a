import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from edge.labels import Entry
from edge.model.card import SENSITIVITIES, Thresholds
from edge.model.inputs import Inputs
from edge.recordings import Annotation
from edge.signal.placements import nominal_pairs
from edge.support.text import markdown_table
from train.evaluation.detectors import Alert, Trace
from train.evaluation.figures import break_down, poisson_interval, summarize
from train.evaluation.judging import Judged, judge, to_json
from train.evaluation.operating_points import (
    CANDIDATES,
    FALSE_ALARMS_AN_HOUR,
    at_sensitivity,
    choose_candidates,
    choose_montages,
)

INPUTS = Inputs(hop_s=1.0)
THRESHOLDS = Thresholds(0.5, 0.5, smoothing_s=1, release_s=0)


def judged(labels, high, *, duration_s=1000, blind=(), lead_in_s=0, alternatives=None, **entry):
    """A recording whose score is high over each span in `high`: 1, or the span's third value."""
    labels = tuple(Annotation(*label) for label in labels)
    entry = Entry(
        Path("a.edf"), **{"person": "a", "source": "here"} | entry, labels=labels, duration_s=duration_s
    )
    t = np.arange(10.0, lead_in_s + duration_s + 1)
    probability = np.zeros(len(t))
    for start_s, end_s, *value in [*high, *((*span, np.nan) for span in blind)]:
        probability[(t >= lead_in_s + start_s) & (t < lead_in_s + end_s)] = value or 1
    trace = Trace(t, probability).with_thresholds(THRESHOLDS, INPUTS)
    return judge(entry, trace, INPUTS, alternatives, lead_in_s=lead_in_s)


def test_every_false_alert_counts_and_precision_merges_them_as_szcore_does():
    seizures = [(100, 40, "sz"), (600, 10, "sz")]
    figures = summarize([judged(seizures, [(107, 145), (300, 320), (350, 370), (900, 920)])])
    assert figures["seizures"] == {"count": 2, "found": 1, "sensitivity": 0.5}
    assert figures["long_seizures"] == {"count": 1, "found": 1, "sensitivity": 1.0, "mean_over_people": 1.0}
    background = figures["false_alarms"]["background"]
    assert (background["count"], background["merged"]) == (3, 2)
    assert (figures["precision"], figures["f1"]) == (0.3333, 0.4)


def test_a_false_alert_that_lasts_counts_again_every_five_minutes():
    assert judged([], [(100, 800)]).false_alarms == {"background": 3}


def test_after_a_lead_in_an_alert_that_was_already_on_finds_nothing():
    (early,) = judged([(0, 40, "sz")], [(-20, 45)], duration_s=40, lead_in_s=150).seizures
    assert (early.found, early.already_on, early.latency_s) == (False, True, None)
    (timely,) = judged([(0, 40, "sz")], [(-90, -60), (8, 45)], duration_s=40, lead_in_s=150).seizures
    assert (timely.found, timely.onset, timely.latency_s) == (True, "spliced", 8)


def test_a_lead_in_adds_no_hours_and_its_alert_counts_only_if_the_recording_keeps_it_on():
    quiet = judged([], [(-100, 3)], lead_in_s=150)
    assert (quiet.exposure_s, quiet.false_alarms) == ({"background": 1000}, {})
    assert judged([], [(-100, 60)], lead_in_s=150).false_alarms == {"background": 1}


def test_false_alarms_are_given_by_group_or_else_by_source():
    recordings = [judged([], [(100, 120)], group="asleep", person=name) for name in "ab"] + [judged([], [])]
    groups = break_down(recordings)["by_group"]
    assert {name: (row["people"], row["count"]) for name, row in groups.items()} == {
        "asleep": (2, 2),
        "here": (1, 0),
    }


def test_each_sensitivity_trades_seizures_for_false_alarms_in_its_own_way():
    def recording(height, false_heights):
        high = [(105, 135, height), *((1000 * k, 1000 * k + 30, h) for k, h in enumerate(false_heights, 1))]
        return judged([(100, 30, "sz")], high, duration_s=7200, alternatives=CANDIDATES)

    recordings = [recording(height, [0.3, 0.4, 0.5, height - 0.1]) for height in np.linspace(0.55, 0.97, 8)]
    chosen = choose_candidates(recordings)
    low, standard, high = (
        summarize([each.at(chosen[name]) for each in recordings]) for name in SENSITIVITIES
    )
    assert low["seizures"]["found"] < high["seizures"]["found"]
    counts = [each["false_alarms"]["background"]["count"] for each in (low, standard, high)]
    assert counts == sorted(counts)
    assert len(set(chosen.values())) == 3


def test_the_standard_threshold_falls_between_the_artefacts_and_the_seizures():
    recording = judged([(100, 30, "sz")], [(105, 135, 0.88), (300, 330, 0.62)], alternatives=CANDIDATES)
    thresholds = CANDIDATES[choose_candidates([recording])["standard"]]
    assert thresholds.off < thresholds.on
    assert 0.65 < thresholds.on < 0.85


def test_the_standard_threshold_finds_what_the_allowed_false_alarms_permit():
    heights = np.linspace(0.3, 0.99, 40)
    recordings = [
        judged([(100, 30, "sz")], [(105, 135, h), (900, 930, h)], duration_s=1800, alternatives=CANDIDATES)
        for h in heights
    ]
    chosen = choose_candidates(recordings)["standard"]
    rate = summarize([each.at(chosen) for each in recordings])["false_alarms"]["background"]["per_hour"]
    assert 0.7 < rate / FALSE_ALARMS_AN_HOUR["standard"] <= 1


def test_each_montage_gets_its_own_threshold_and_a_recording_with_other_pairs_the_strictest():
    def recording(placement, seizure, artefact):
        high = [(105, 135, seizure), (300, 330, artefact)]
        return replace(
            judged([(100, 30, "sz")], high, alternatives=CANDIDATES), pairs=nominal_pairs(placement)
        )

    headband = recording("TP9,AF7,AF8,TP10", 0.95, 0.7)
    swept = {"full": [recording("full", 0.95, 0.8)] * 2 + [headband], "four": [recording("four", 0.6, 0.2)]}
    montages = choose_montages(swept, None)
    full, four = (each.operating_points["standard"].thresholds.on for each in montages.values())
    assert (list(montages), 0.2 < four < 0.6, 0.8 < full < 0.95) == (["full", "four"], True, True)
    figures = summarize(at_sensitivity(swept, montages, "standard")["full"])
    assert (figures["seizures"]["found"], figures["false_alarms"]["background"]["count"]) == (3, 0)


def test_an_alert_that_the_score_did_not_raise_stays_at_every_threshold():
    t, muscle = np.arange(10.0, 500), Alert(100, 110, 150)
    trace = Trace(t, ((t >= 120) & (t < 200)) * 0.6, [muscle], [muscle])
    assert trace.alerts_at(Thresholds(0.9, 0.5), INPUTS) == [muscle]
    assert trace.alerts_at(THRESHOLDS, INPUTS) == [Alert(100, 110, 195)]


@pytest.mark.parametrize(("called_ended_s", "early"), [(150, 1), (195, 0), (np.inf, 0)])
def test_an_end_is_early_only_if_it_is_called_with_over_ten_seconds_to_go(called_ended_s, early):
    entry = Entry(
        Path("a.edf"), person="a", source="here", labels=(Annotation(100, 100, "sz"),), duration_s=500
    )
    trace = Trace(np.arange(10.0, 500), np.zeros(490), [Alert(105, 110, 140, called_ended_s)])
    assert break_down([judge(entry, trace, INPUTS)])["ended_early"] == {
        "found": 1,
        "count": early,
        "share": early,
    }


def test_szcores_figures_are_means_over_people_with_all_recorded_time():
    seizure = [(100, 40, "sz")]
    recordings = [
        judged(seizure, [(115, 135), (505, 525)], duration_s=3600),  # The alerts are dated 5 s earlier.
        *[judged(seizure, [], duration_s=1200, person="b")] * 3,
        judged([], [], duration_s=3600, person="c"),
    ]
    assert break_down(recordings)["szcore"] == {
        "event": {
            "sensitivity": 0.5,
            "precision": 0.5,
            "f1": pytest.approx(1 / 3, abs=1e-3),
            "false_per_day": 8,
        },
        "sample": {"sensitivity": 0.25, "precision": 0.5, "f1": 0.25, "false_per_day": 160},
    }


def test_a_judged_recording_survives_json_and_version_1_still_opens():
    recording = judged([(100, 30, "sz")], [(105, 135, 0.88), (300, 330)], alternatives=CANDIDATES)
    recording = replace(recording, cold_start=recording)
    stored = json.loads(json.dumps(recording, default=to_json))
    assert Judged.from_json(stored) == recording
    new = ("merged_false_alarms", "group", "lead_in", "alternatives", "cold_start", "szcore", "pairs")
    old = Judged.from_json({key: value for key, value in stored.items() if key not in new})
    assert summarize([old]) == summarize([recording])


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


def test_an_alarm_that_never_ends_finds_nothing_and_shows_as_time_in_alarm():
    figures = summarize([judged([(100, 40, "sz")], [(10, 251)], duration_s=250)])
    assert (figures["seizures"]["found"], figures["missed_while_in_alarm"]) == (0, 1)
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
