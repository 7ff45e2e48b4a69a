import numpy as np
import pytest

from edge.recordings import ReadOptions
from train.metrics import auc
from train.recipe import Recipe
from train.training.baselines import BASELINES, AmplitudeBaseline, ForestBaseline, pair_features
from train.training.dataset import find_entries, load_dataset


@pytest.fixture(scope="module")
def parts(synthetic_corpus):
    dataset = load_dataset(find_entries(synthetic_corpus, ReadOptions()), Recipe("seizure", "zhu"))
    return dataset.windows("train"), dataset.windows("test").labelled


@pytest.mark.parametrize("kind", BASELINES.values())
def test_a_baseline_finds_synthetic_seizures_in_other_people(kind, parts):
    training, test = parts
    baseline = kind().fit(training)
    scores = baseline.score(test)
    assert scores.shape == (len(test), 1)
    assert auc(test.label, scores) > 0.9
    assert np.array_equal(baseline.predict(test.cut()), scores[:, 0])
    assert baseline.score(test[:0]).shape == (0, 1)


def test_amplitude_ranks_windows_as_their_rms_does(parts):
    training, test = parts
    by_rms = test.cut().std(axis=(1, 2)).argsort()
    assert (np.diff(AmplitudeBaseline().fit(training).score(test)[by_rms, 0]) >= 0).all()


def test_the_forest_depends_on_its_seed_alone(parts):
    training, test = parts
    first, again, other = (ForestBaseline(seed=seed).fit(training).score(test) for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_features_measure_what_they_are_named_after():
    sine = 10 * np.sin(2 * np.pi * 10 * np.arange(2000) / 200)
    noise = np.random.default_rng(0).normal(size=2000)
    [[alpha, white, flat]] = pair_features(np.array([[sine, noise, 0 * sine]], np.float32))
    assert np.exp(alpha[[2, 12]]) == pytest.approx([50, 2], rel=0.01)  # power and line length
    assert alpha[8] == pytest.approx(1, abs=0.01)  # the band's share
    assert alpha[13] < 0.2 < 0.95 < white[13]  # entropy
    assert np.isfinite(flat).all()
