"""Labels and samples, against the papers' own numbers. The signal is each sample's own index."""

from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from edge.labels import Entry
from edge.model.inputs import Inputs
from edge.recordings import Annotation
from firmware_bridge.errors import InputError
from train.data.cache import Prepared
from train.postictal.labels import Suppression, suppressions
from train.postictal.sampling import Crops, loss_discount, vance_starts, zhu_crops
from train.recipe import Recipe
from train.tasks import SlowOnsetTask

TASK = SlowOnsetTask()
ONSET = 8000  # suppressed from 10 to 40 s


def entry_of(*labels, duration_s=60):
    return Entry(Path("a.edf"), "a", "test", tuple(Annotation(*label) for label in labels), True, duration_s)


ENTRY = entry_of((0, 10, "sz"), (10, 30, "suppression"))


@pytest.fixture
def draw(tmp_path):
    np.repeat(np.arange(12000, dtype=np.float32), 10).tofile(tmp_path / "signal")
    prepared = Prepared(
        ENTRY,
        Inputs().pairs,
        {"full": np.arange(10)},
        np.ones((10, 60), bool),
        np.zeros(600, np.int8),
        12000,
        "",
        tmp_path / "signal",
        np.ones((10, 6)),
    )

    def batches(**given):
        settings = Recipe("slow-onset", "zhu", 0, given).settings
        drawn = list(
            islice(
                TASK.batches(
                    TASK.windows([prepared], Inputs(), settings), settings, np.random.default_rng(0)
                ),
                12,
            )
        )
        weights = None if drawn[0].weights is None else np.concatenate([batch.weights for batch in drawn])
        return np.concatenate([b.uv[:, 0] for b in drawn]), np.concatenate([b.labels for b in drawn]), weights

    return batches


def labels(ends, **given):
    return TASK.label(ENTRY, np.array(ends), Inputs(), {**TASK.defaults, **given}).tolist()


def test_zhus_rule_needs_more_than_half_and_vances_one_sample():
    ends = [ONSET, ONSET + 1, ONSET + 1000, ONSET + 1001]
    assert labels(ends) == [0, 0, 0, 1]
    assert labels(ends, label_rule="contains") == [0, 1, 1, 1]


def test_windows_that_hold_seizure_or_lie_long_after_the_onset_have_no_label():
    assert labels([3999, 4000, ONSET + 2000, ONSET + 2001], after_onset_s=10) == [-1, 0, 1, -1]
    assert labels([2999, 3000], seizure_share=0.5) == [-1, 0]


def test_slow_activity_stops_at_the_next_event_and_touching_labels_are_one():
    entry = entry_of((0, 5, "attenuation"), (5, 5, "suppression"), (20, 10, "sz"), (30, 30, "suppression"))
    assert suppressions(entry, after_onset_s=30) == [
        Suppression(0, 2000, 4000),
        Suppression(6000, 12000, 12000),
    ]


def test_zhus_ranges_are_the_papers_to_the_sample():
    assert zhu_crops(Suppression(0, 5000, 7000), 2000) == [
        Crops(range(4050, 5001), 2000, True),
        Crops(range(3901), 2000, False),
        Crops(range(4510, 5001), 1000, True),
        Crops(range(4000, 4481), 1000, False),
    ]


def test_an_onset_within_5_s_gives_zhu_only_positives():
    assert zhu_crops(Suppression(0, 884, 2884), 2000) == [
        Crops(range(885), 2000, True),
        Crops(range(394, 885), 1000, True),
    ]


@pytest.mark.parametrize(("off", "repeats"), [("zhu_short_crops", 1), ("zhu_crops", 2)])
def test_zhus_clips_are_balanced_labelled_by_majority_and_upsampled_by_repeating(draw, off, repeats):
    clips, classes, _ = draw(**{off: False})
    assert np.array_equal(clips - clips[:, :1], np.tile(np.arange(2000) // repeats, (len(clips), 1)))
    assert np.array_equal(classes, (clips >= ONSET).mean(axis=1) > 0.5)
    assert 0.4 < classes.mean() < 0.6
    assert clips.min() >= 2000


def test_vances_positives_step_by_5_over_the_onset_with_as_many_negatives():
    suppression, rng = Suppression(0, 9000, 11000), np.random.default_rng(0)
    positives, negatives = vance_starts(suppression, 2000, rng)
    assert np.array_equal(positives, np.arange(7001, 9001, 5))
    assert len(negatives) == 400
    assert negatives.max() <= 7000
    assert len(vance_starts(suppression, 2000, rng, balanced=False)[1]) == 1401
    assert not len(vance_starts(Suppression(0, 900, 2900), 2000, rng)[1])


def test_vances_discount():
    assert loss_discount(np.array([0, 0.01, 0.05, 0.1, 0.7])) == pytest.approx([0.95, 0.1, 0.5, 1, 1])


def test_vance_resamples_half_of_the_sequences_by_up_to_a_tenth(draw):
    clips, classes, weights = draw(sampling="vance", label_rule="contains")
    lengths = clips[:, -1] - clips[:, 0] + 1
    assert 0.4 < (lengths == 2000).mean() < 0.6
    assert (lengths.min(), lengths.max()) == pytest.approx((1800, 2200), abs=10)
    assert np.array_equal(classes, clips[:, -1] >= ONSET)
    assert weights == pytest.approx(loss_discount((clips >= ONSET).mean(axis=1)), abs=0.01)


def test_vances_techniques_can_be_switched_off(draw):
    clips, _, weights = draw(sampling="vance", resample=False, loss_discount=False)
    assert (np.ptp(clips, axis=1) == 1999).all()
    assert weights is None


def test_balanced_sampling_keeps_its_labels(draw):
    clips, classes, _ = draw(sampling="balanced")
    assert np.array_equal(classes, (clips >= ONSET).mean(axis=1) > 0.5)
    assert 0.4 < classes.mean() < 0.65


@pytest.mark.parametrize(
    "given",
    [
        {"sampling": "wei"},
        {"label_rule": "most"},
        {"stride_samples": 0},
        {"seizure_share": 0.9},
        {"zhu_crops": False, "zhu_short_crops": False},
    ],
)
def test_senseless_settings_are_refused(draw, given):
    with pytest.raises(InputError, match=next(iter(given))):
        draw(**given)
