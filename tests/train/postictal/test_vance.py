import numpy as np
import pytest

from convert.conversion import convert_run
from edge.model import load_model
from train.recipe import Recipe
from train.training import train_model


def vance(**settings):
    recipe = Recipe("slow-onset", "vance", 0, settings)
    return recipe.architecture_spec, recipe.inputs(), recipe.settings


@pytest.mark.parametrize(("settings", "penalties"), [({}, 14), ({"blur_pool": False, "l2": 0}, 0)])
def test_it_has_the_papers_165664_parameters(settings, penalties):
    design, inputs, settings = vance(**settings)
    network = design.build(inputs, 1, settings)
    assert sum(np.prod(weight.shape) for weight in network.trainable_weights) == 165_664
    assert network.layers[-2].input.shape == (None, 1, 250, 128)
    assert len(network.losses) == penalties


def test_z_scoring_is_by_batch_in_training_and_by_the_training_set_after():
    uv = np.random.default_rng(0).normal(7, 1, (4, 10, 2000)).astype(np.float32)
    uv *= np.float32([1, 2, 3, 4])[:, None, None]
    design, inputs, settings = vance()
    batch = design.training_batch(inputs, uv, settings)
    assert (batch.mean(), batch.std()) == pytest.approx((0, 1), abs=1e-3)
    assert batch[0].mean() < -1
    assert np.allclose(design.fit_inputs(inputs, uv, settings).prepare(uv[:1]), batch[:1], atol=1e-4)
    design, inputs, settings = vance(zscore="window")
    assert design.training_batch(inputs, uv, settings).std(axis=(1, 2, 3)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("halving_epochs", "later"), [(15, 5e-5), (0, 1e-4)])
def test_the_rate_halves_every_15_epochs(halving_epochs, later):
    design, _, settings = vance(halving_epochs=halving_epochs)
    optimizer = design.optimizer(settings, 10)
    for step, rate in ((149, 1e-4), (150, later)):
        optimizer.iterations.assign(step)
        assert float(optimizer.learning_rate) == pytest.approx(rate)


def test_it_learns_from_the_papers_table_and_converts_with_parity(tmp_path):
    rng, (_, inputs, _) = np.random.default_rng(0), vance()
    rows = []
    for pid, onset in enumerate((2600, 3000, 2400, 3400, 2800)):
        slow = np.arange(onset + 2000) >= onset
        waves = 60 * np.sin(np.arange(len(slow))[:, None] / 20 + rng.uniform(0, 7, 10)) * slow[:, None]
        rows.append(np.column_stack([np.full(len(slow), pid), slow, waves + rng.normal(0, 3, waves.shape)]))
    header = ",".join(["PID", "label", *inputs.pairs])
    np.savetxt(tmp_path / "train.csv", np.vstack(rows), "%.4g", ",", header=header, comments="")
    settings = {"epochs": 1, "epoch_windows": 480, "learning_rate": 0.001, "hann_samples": 5, "step_s": 0.5}
    run = train_model(tmp_path / "train.csv", tmp_path / "run", Recipe("slow-onset", "vance", 0, settings))
    report = convert_run(tmp_path / "run", tmp_path / "model")
    assert report["float_auc"] > 0.9
    assert report["int8_auc"] >= report["float_auc"] - 0.005
    stored = load_model(tmp_path / "model").card.inputs
    assert (stored.scaling, stored.filters.hann_samples) == (run.inputs.scaling, 5)
