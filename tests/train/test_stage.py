from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from edge.labels import Entry
from edge.model.inputs import Inputs
from edge.recordings import Annotation, ReadOptions
from firmware_bridge.errors import InputError
from train.data.cache import prepare_all
from train.data.windows import UNLABELLED
from train.recipe import Recipe
from train.tasks import ICTAL, INTERICTAL, PREICTAL, StageTask, across_files
from train.training.dataset import find_entries, load_dataset
from train.training.trainer import adopt_lone_channel

MIDNIGHT = datetime(2020, 1, 1, tzinfo=UTC)


def entry(*labels, person="a", start_h=0, **rest):
    labels = tuple(Annotation(*label) for label in labels)
    start_time = MIDNIGHT + timedelta(hours=start_h)
    return Entry(Path(), person, "site", labels, duration_s=3600, start_time=start_time, **rest)


def stages(entry, *ends_s):
    return StageTask().label(entry, 200 * np.array(ends_s), Inputs(), StageTask().defaults).tolist()


def test_preictal_is_the_hour_before_a_seizure_and_all_else_is_interictal():
    night = entry((5000, 60, "sz"))
    assert stages(night, 1400, 1410, 5000, 5006, 5070) == [INTERICTAL, PREICTAL, PREICTAL, ICTAL, INTERICTAL]
    assert stages(night, 1405, 5004, 5067) == [UNLABELLED] * 3


def test_a_seizure_in_the_hour_before_another_is_still_ictal():
    assert stages(entry((100, 30, "sz"), (500, 30, "sz")), 120, 200) == [ICTAL, PREICTAL]


def test_unlabelled_signal_is_not_taken_for_interictal():
    assert stages(entry((0, 20, "interictal"), fully_labelled=False), 20, 40) == [INTERICTAL, UNLABELLED]


def test_the_hour_reaches_into_the_same_persons_earlier_file():
    earlier, _, stranger = across_files([entry(), entry((600, 30, "sz"), start_h=1), entry(person="b")], 3600)
    assert stages(earlier, 600, 610, 3600) == [INTERICTAL, PREICTAL, PREICTAL]
    assert stages(stranger, 3600) == [INTERICTAL]


def test_files_that_share_a_start_time_say_nothing_of_each_other():
    assert stages(across_files([entry(), entry((600, 30, "sz"))], 3600)[0], 100) == [INTERICTAL]


def test_ictal_windows_step_by_5_s_and_others_by_10_and_batches_are_balanced(synthetic_corpus):
    recipe = Recipe("stage", "wei-2d", settings={"preictal_s": 25, "batch_size": 600})
    first = prepare_all(find_entries(synthetic_corpus, ReadOptions())[:1], recipe.inputs())
    windows = StageTask().windows(first, recipe.inputs(), recipe.settings)
    assert windows.end_s[windows.label == ICTAL].tolist() == [51, 56, 61, 66, 71, 76]
    assert windows.end_s[windows.label == PREICTAL].tolist() == [31, 41]
    batch = next(StageTask().batches(windows, recipe.settings, np.random.default_rng(0)))
    assert np.bincount(batch.labels) == pytest.approx([200] * 3, abs=40)


def test_delhi_trains_on_its_unnamed_channel_only_with_a_short_window_and_a_leaking_split(shared):
    entries = find_entries(shared / "delhi", ReadOptions(200, "uV"))
    recipe = adopt_lone_channel(Recipe("stage", "wei-2d"), entries)
    assert recipe.inputs().pairs == ("ch1",)
    with pytest.raises(InputError, match="--window"):
        load_dataset(entries, recipe)
    with pytest.raises(InputError, match="--split file"):
        load_dataset(entries, recipe.with_settings(window_s=5))
    dataset = load_dataset(entries, recipe.with_settings(window_s=5, split="file"))
    assert dataset.split.leaks
    assert np.bincount(dataset.windows("test").label).tolist() == [10, 10, 10]
