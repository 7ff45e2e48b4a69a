from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from edge.labels import Entry
from edge.model.card import SENSITIVITIES, Card, OperatingPoint, Thresholds
from edge.model.inputs import Inputs
from edge.recordings import Annotation, write_edf
from edge.signal.preprocessing import RATE_HZ
from edge.support.settings import read_table
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.errors import InputError
from train.evaluation.detectors import WindowDetector
from train.personal.comparison import by_sensitivity, verdict
from train.personal.learning import recordings_of, split_in_time
from train.personal.tuning import Tuning
from train.recipe import Recipe
from train.training.dataset import prepare_personal

TEXTS = {"s": "sz", "b": "bckg", "p": "postictal"}


def entry(name, text="bckg", *, person="a", day=None):
    start_time = day and datetime(2026, 1, day, tzinfo=UTC)
    return Entry(Path(name), person, "here", (Annotation(0, 30, text),), start_time=start_time)


@pytest.mark.parametrize(
    "parts", ["b||", "b||b", "s||s", "sp||", "sp|sp|sp", "bbb|b|bb", "sss|s|ss", "bbsb|bs|bbs"]
)
def test_recordings_are_cut_in_time_order_and_a_postictal_file_stays_with_its_seizure(parts):
    letters = parts.replace("|", "")
    split = split_in_time([entry(f"x/{place}", TEXTS[letter]) for place, letter in enumerate(letters)])
    assert (*split.train, *split.validation, *split.test) == tuple(f"x/{n}" for n in range(len(letters)))
    assert [len(split.train), len(split.validation), len(split.test)] == [*map(len, parts.split("|"))]


def test_time_order_is_the_clocks_or_else_the_numbers_in_the_names():
    dated = [entry("a", day=3), entry("b", day=2)]
    assert recordings_of(dated, None) == dated[::-1]
    numbered = [entry("run-10"), entry("run-9")]
    assert recordings_of(numbered, "sub-a") == numbered[::-1]


def test_nights_go_by_their_numbers_whatever_the_clock_said(tmp_path):
    nights = [entry(tmp_path / "0001_2026-01-09", day=9), entry(tmp_path / "0002_2026-01-01", day=1)]
    for night in nights:
        night.path.mkdir()
    assert recordings_of(nights[::-1], None) == nights


@pytest.mark.parametrize("person", [None, "c"])
def test_among_several_people_one_must_be_named(person):
    with pytest.raises(InputError, match="--person one of a, b"):
        recordings_of([entry("1"), entry("2", person="b")], person)


@pytest.mark.parametrize("settings", [{"epochs": 0}, {"learning_rate": "fast"}, {"filters": 8}])
def test_a_bad_setting_is_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        read_table(Tuning, settings, where="fine-tuning", from_text=True)


def figures(found, false, *, unjudged=0, seizures=2):
    return {
        "seizures": {"count": seizures, "found": found},
        "false_alarms": {"background": {"count": false}},
        "unjudged_alarms": unjudged,
    }


def personal(before, after, retained=1, *, learnt=0, lost=0):
    return {
        "before": before,
        "after": after,
        "synthetic_retention": retained,
        "training_seizures": learnt,
        "seizures_lost": lost,
    }


def no_seizure(false, **more):
    return figures(0, false, seizures=0, **more)


@pytest.mark.parametrize(
    ("result", "word"),
    [
        (personal(figures(1, 3), figures(2, 3)), "better"),
        (personal(figures(2, 3), figures(2, 1)), "better"),
        (personal(figures(2, 3), figures(2, 3)), "no better"),
        (personal(figures(1, 3), figures(2, 4)), "no better"),
        (personal(figures(2, 3), figures(2, 4)), "worse"),
        (personal(figures(2, 3), figures(1, 0), learnt=3, lost=1), "worse"),
        (personal(figures(1, 3), figures(1, 0), lost=1), "worse"),
        (personal(figures(1, 3), figures(1, 0), learnt=3, lost=1), "better"),
        (personal(figures(2, 3), figures(2, 0, unjudged=3)), "no better"),
        (personal(figures(2, 3), figures(2, 0), 0.5), "worse"),
        (personal(figures(2, 3), figures(2, 0), 0.5, learnt=3), "better"),
        (personal(no_seizure(3), no_seizure(0)), "better"),
        (personal(no_seizure(3), no_seizure(0), 0.5), "worse"),
        (personal(no_seizure(3), no_seizure(0), None), "no better"),
        (personal(no_seizure(0, unjudged=3), no_seizure(0)), "no better"),
        (personal(None, None), "untested"),
        (personal(None, None, 0.5), "worse"),
    ],
)
def test_better_means_a_gain_with_no_loss_and_a_lost_seizure_is_worse(result, word):
    given, sentences = verdict(result)
    assert given == word
    assert sentences.lower().startswith(f"{word}:")
    assert ("Keep the starting model" in sentences) == (word in ("worse", "no better"))


def test_the_operating_points_lie_as_far_apart_as_the_starting_models():
    points = {
        name: OperatingPoint(Thresholds(on, 0.1))
        for name, on in zip(SENSITIVITIES, (0.9, 0.5, 0.25), strict=True)
    }
    shifted = by_sensitivity(
        Thresholds(0.75, 0.6), Card("seizure", "sentinel", Inputs(), operating_points=points)
    )
    assert [(each.on, each.off) for each in shifted.values()] == [(0.964, 0.771), (0.75, 0.6), (0.5, 0.4)]


def test_a_partly_reviewed_night_is_scaled_as_the_monitor_scales_it(tmp_path):
    """Its only label is a loud false alert, which must not pass for the background."""
    eeg = SyntheticEeg(script(("background", 200), ("seizure", 40), ("background", 20)), seed=3)
    write_edf(tmp_path / "night.edf", eeg.info, 2 * eeg.read())
    night = Entry(tmp_path / "night.edf", "a", "here", (Annotation(200, 40, "bckg"),), False, 260)
    inputs = Recipe().inputs()
    (prepared,) = prepare_personal([night], inputs)
    seen = []

    def predict(uv, line_gains=None):
        seen.extend(uv)
        return np.full(len(uv), 0.1)

    WindowDetector(predict, replace(inputs, hop_s=10), Thresholds()).score_entry(night)
    live = seen[21]  # It ends at 220 s.
    ours = prepared.window(220 * RATE_HZ, inputs, slots=len(live))
    np.testing.assert_allclose(ours.std(axis=1), live.std(axis=1), rtol=0.05)
    assert prepared.entry.labels == (Annotation(195, 50, "bckg"),)
