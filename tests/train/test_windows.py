from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from edge.detection import Monitor
from edge.labels import Entry, find_corpus
from edge.model import load_model, load_models
from edge.model.card import Thresholds
from edge.model.folder import SHIPPED
from edge.recordings import Annotation, ReadOptions, write_edf
from edge.signal.background import BackgroundRule
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from edge.synthetic.corpus import PHASES
from firmware_bridge.stream import Samples
from train.data.augment import INTERFERENCE
from train.data.cache import SegmentLevels, known_backgrounds, prepare, prepare_all
from train.data.sampler import Miner, window_weights
from train.data.windows import UNLABELLED
from train.evaluation.detectors import ModelDetector
from train.recipe import Recipe
from train.training.dataset import load_dataset

SENTINEL = Path(__file__).parents[1] / "release" / "fixtures" / "0.2.0" / "model"


@pytest.fixture(scope="module")
def dataset(synthetic_corpus):
    return load_dataset(find_corpus(synthetic_corpus, ReadOptions()).entries, Recipe())


@pytest.mark.parametrize(("fully_labelled", "unmarked"), [(True, 0), (False, UNLABELLED)])
def test_a_window_is_a_seizure_when_more_than_half_of_it_is(fully_labelled, unmarked):
    entry = Entry(Path(), "a", "site", (Annotation(20, 20, "sz"), Annotation(60, 10, "bckg")), fully_labelled)
    recipe = Recipe()
    labels = recipe.task_spec.label(
        entry, np.array([20, 25, 26, 44, 49, 70]) * 200, recipe.inputs(), recipe.settings
    )
    assert labels.tolist() == [unmarked, UNLABELLED, 1, 1, UNLABELLED, 0]


@pytest.mark.parametrize("folder", [SHIPPED / "seizure", SENTINEL], ids=["spectrogram", "sentinel"])
def test_a_training_window_scores_as_it_does_live_with_a_dead_channel_and_a_gap(tmp_path, folder):
    eeg = SyntheticEeg(PHASES, electrodes=TEN_TWENTY)
    uv = eeg.read()
    uv[3, 10_000:] = 5.0
    uv[:, 4000:4500] = np.nan
    write_edf(tmp_path / "a.edf", eeg.info, uv)
    entry, model = Entry(tmp_path / "a.edf", "a", "site", ()), load_model(folder)
    inputs = replace(model.card.inputs, background=None)  # In training the labels decide the background.
    model = replace(model, card=replace(model.card, inputs=inputs, thresholds=Thresholds()))
    prepared = prepare(entry, inputs)
    windows = Recipe().task_spec.windows([prepared], inputs, Recipe().settings)
    trace = ModelDetector(model).score_entry(entry)
    hops = round(1 / inputs.hop_s)
    whole_seconds, t = trace.probability[hops::hops].copy(), trace.t[hops::hops]
    whole_seconds[(t > 16) & (t < 28)] = np.nan  # Training leaves out the windows that the gap is cut from.
    assert len(windows) == (~np.isnan(whole_seconds)).sum() < len(whole_seconds)
    cut = []
    for end in windows.end.tolist():
        # A network that averages its pairs gets each usable one once.
        slots = prepared.usable_at(end)[prepared.rows["full"]].sum() if inputs.averages_pairs else 0
        uv = prepared.window(end, inputs, slots=slots)
        cut.append(model.probabilities(model.window_counts(uv[None]))[0, 0])
    np.testing.assert_allclose(
        cut, whole_seconds[~np.isnan(whole_seconds)], atol=model.window.output_quantization.scale / 4
    )


def test_only_its_owner_can_read_the_cached_eeg(dataset):
    signal = dataset.recordings[0].file
    arrays = [path for path in signal.parent.glob(f"{signal.stem}.*") if path.suffix != ".json"]
    assert [path.stat().st_mode & 0o077 for path in arrays] == [0] * 4


def test_the_cache_is_reused_until_the_file_changes(tmp_path):
    entry, inputs = Entry(tmp_path / "a.edf", "a", "site", ()), Recipe().inputs()
    eeg = SyntheticEeg(PHASES)
    write_edf(entry.path, eeg.info, eeg.read())
    first = prepare(entry, inputs)
    written_ns = first.file.stat().st_mtime_ns
    assert prepare(entry, inputs).file.stat().st_mtime_ns == written_ns
    write_edf(entry.path, eeg.info, eeg.read(0, 5000))
    assert (first.samples, prepare(entry, inputs).samples) == (19_000, 4000)


def test_batches_are_seeded_balanced_and_of_eight_pairs(dataset):
    def draw(seed):
        recipe = dataset.recipe
        return list(
            islice(
                recipe.task_spec.batches(
                    dataset.windows("train"), recipe.settings, np.random.default_rng(seed)
                ),
                12,
            )
        )

    batches = draw(1)
    assert all(np.array_equal(a.uv, b.uv) for a, b in zip(batches, draw(1), strict=True))
    assert np.mean([batch.labels for batch in batches]) == pytest.approx(0.5, abs=0.1)
    assert {batch.uv.shape[1] for batch in batches} == {8}
    assert all(batch.uv.dtype == np.float32 and np.isfinite(batch.uv).all() for batch in batches)


def test_a_person_with_much_signal_does_not_outweigh_the_rest_in_proportion(dataset):
    windows = dataset.windows("train").labelled
    windows = windows[(windows.label == 1) & ((windows.recording == 0) | (windows.end % 800 == 0))]
    first = windows.recording == 0
    assert window_weights(windows)[first].sum() < 0.75 * first.mean()


@pytest.mark.parametrize("postictal", [False, True])
def test_background_that_scores_high_is_drawn_more_unless_it_follows_a_seizure(dataset, postictal):
    inputs = replace(dataset.inputs, background=None, join_pairs=False)
    windows = replace(dataset.windows("train").labelled, inputs=inputs)
    first, *others = windows.recordings
    if postictal:
        labels = (*first.entry.labels, Annotation(0, 1000, "postictal"))
        windows = replace(
            windows, recordings=[replace(first, entry=replace(first.entry, labels=labels)), *others]
        )
    miner = Miner(windows, window_weights(windows), np.random.default_rng(0))
    assert miner.draw() is None
    miner.renew(lambda indices: np.where(windows.recording[indices] == 0, 0.9, 0.01))
    drawn = [index for index in (miner.draw() for _ in range(400)) if index is not None]
    assert len(drawn) == pytest.approx(0.3 * 400, abs=35)
    assert not windows.label[drawn].any()
    hard = np.mean(windows.recording[drawn] == 0)
    assert hard == 0 if postictal else hard > 0.9


def test_a_window_is_scaled_by_the_background_that_the_monitor_would_have_learnt(tmp_path):
    eeg = SyntheticEeg(script(("background", 200), ("seizure", 60)))
    write_edf(tmp_path / "a.edf", eeg.info, 3 * eeg.read())
    entry, inputs = Entry(tmp_path / "a.edf", "a", "site", (Annotation(200, 60, "sz"),)), Recipe().inputs()
    (prepared,) = prepare_all([entry], inputs)
    monitor = Monitor(eeg.info, load_models())
    monitor.feed(Samples(3 * eeg.read(0, 200 * 250)))
    live_uv = [np.median(levels) for levels in monitor.background_state()["levels_uv"].values()]
    rows = prepared.rows["full"]
    np.testing.assert_allclose(prepared.background.at(250 * 200)[rows], live_uv, rtol=0.1)
    assert (prepared.gains_at(250 * 200, inputs)[rows] < 0.9).all()


def test_a_seizure_file_borrows_its_background_from_the_same_person_alone():
    def levels(person, text, pairs, level_uv):
        entry = Entry(Path(), person, "site", (Annotation(0, 60, text),))
        return SegmentLevels(entry, pairs, np.repeat(np.array(level_uv, float)[:, None], 6, axis=1))

    both = ("C3-P3", "F7-T7")
    recordings = [
        levels("a", "sz", both, (200, 200)),
        levels("a", "postictal", both, (20, 30)),
        levels("a", "preictal", both[:1], (40,)),
        levels("b", "sz", both, (200, 200)),
    ]
    borrowed, *_, unknown = known_backgrounds(recordings, BackgroundRule())
    assert borrowed.at(10_000).tolist() == [40, 60]
    assert np.isnan(unknown.at(10_000)).all()


@pytest.mark.parametrize("kind", INTERFERENCE.values(), ids=lambda kind: kind.__name__)
def test_interference_has_a_peak_near_one(kind):
    rng = np.random.default_rng(0)
    assert 0.3 < np.median([np.abs(kind(rng, 2000)).max() for _ in range(20)]) < 8
