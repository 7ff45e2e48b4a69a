"""The runs, model folders and studies of release 0.1.0 still open, convert and fine-tune."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from convert.commands.convert import main as edge_convert
from convert.commands.study import main as edge_study
from convert.conversion import convert_run
from convert.experiments.study_file import read_study
from edge.model import load_model, load_models
from edge.recordings import open_recording
from edge.scan import scan_recording
from tests.release import material
from tests.release.checks import assert_run_opens_whole
from train.commands.train import main as edge_train
from train.training.run import load_run


def assert_tells_the_nights_seizure_from_its_background(model_folder, night):
    scan = scan_recording(open_recording(night), load_models([model_folder]))
    seizure, on = scan.scores["seizure"], load_model(model_folder).card.thresholds.on
    assert seizure[(scan.t > 20) & (scan.t < 55)].max() < on < seizure[(scan.t > 70) & (scan.t < 85)].min()


@pytest.mark.parametrize("name", ["run", "personal-run", "study/out/runs/smoothed_seed0_fold0"])
def test_a_run_opens_with_every_stored_value_and_weight(released, name):
    assert_run_opens_whole(released / name)


def test_the_run_converts_to_the_same_network(released, tmp_path):
    data, out = material.write_training_data(tmp_path / "moved"), tmp_path / "model"
    result = CliRunner().invoke(edge_convert, [str(released / "run"), "--out", str(out), "--data", str(data)])
    assert result.exit_code == 0, result.output
    assert json.loads((out / "report.json").read_text())["int8_auc"] == 1
    old, new = load_model(released / "model"), load_model(out)
    assert new.card.inputs == old.card.inputs
    shape = (8, len(old.card.inputs.pairs), old.card.inputs.window_samples)
    uv = (np.random.default_rng(0).normal(size=shape) * np.geomspace(5, 200, 8)[:, None, None]).astype("f4")
    old_scores, new_scores = (model.probabilities(model.window_counts(uv)) for model in (old, new))
    np.testing.assert_allclose(new_scores, old_scores, atol=0.1)


def test_the_model_folder_fine_tunes_on_the_night_and_the_result_converts(released, night, tmp_path):
    run, out = tmp_path / "run", tmp_path / "model"
    flags = ["--from", str(released / "model"), "--out", str(run), "--epochs", "1", "--set", "epoch_steps=4"]
    result = CliRunner().invoke(edge_train, [str(night.parent), *flags])
    assert result.exit_code == 0, result.output
    assert load_run(run).figures["personal"]["person"] == "anna"
    assert convert_run(run, out)["gate"]["passed"]
    assert_tells_the_nights_seizure_from_its_background(out, night)


def test_the_fine_tuned_run_converts_with_its_own_thresholds(released, night, tmp_path):
    out = tmp_path / "model"
    report = convert_run(released / "personal-run", out, data=night.parent)
    assert (report["personal"]["verdict"], load_model(out).card.thresholds.on) == ("untested", 0.7)
    high, low = (load_model(out).with_sensitivity(name).card.thresholds.on for name in ("high", "low"))
    assert high < 0.7 < low
    assert_tells_the_nights_seizure_from_its_background(out, night)


def test_the_studys_plan_and_results_give_its_tables_again(released):
    folder = released / "study"
    study = read_study(folder / "study.toml")
    smoothed, amplitude = study.variants
    assert (study.data, study.repeats, study.test_windows) == (released / "eeg", ((0, 0),), 40)
    assert (smoothed.recipe.architecture, smoothed.recipe["hann_samples"]) == ("zhu", 11)
    assert amplitude.baseline == "amplitude"
    out = folder / "out"
    tables = {name: (out / name).read_text() for name in ("table.md", "runs.csv")}
    for name in tables:
        (out / name).unlink()
    result = CliRunner().invoke(edge_study, [str(folder / "study.toml"), "--out", str(out), "--tables-only"])
    assert result.exit_code == 0, result.output
    assert {name: (out / name).read_text() for name in tables} == tables
