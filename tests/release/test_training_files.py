"""The runs, model folders and studies of release 0.1.0 still open, convert and fine-tune."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from convert.commands.convert import main as edge_convert
from convert.conversion import convert_run
from convert.studies import read_study, run_study
from convert.studies.tables import summarize, write_tables
from edge.model import load_model, load_models
from edge.recordings import open_recording
from edge.scan import scan_recording
from tests.release import material
from tests.release.checks import assert_run_opens_whole
from train.commands.train import main as edge_train
from train.training.run import load_run

SENTINEL_FINGERPRINT = "93f5e336ec0f06558ef5659f9334c37833a7f8ffe6aeafa499fd4558ddc925f7"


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


def test_the_studys_plan_and_results_give_its_tables_again(released, tmp_path):
    folder = released / "study"
    study = read_study(folder / "study.toml")
    smoothed, amplitude = study.variants
    assert (study.data, study.repeats, study.test_windows) == (released / "eeg", ((0, 0),), 40)
    assert (smoothed.recipe.architecture, smoothed.recipe["hann_samples"]) == ("zhu", 11)
    assert amplitude.baseline == "amplitude"
    results = {path.stem: json.loads(path.read_text()) for path in folder.glob("out/results/*.json")}
    write_tables(tmp_path, study, summarize(study, results))
    for name in ("table.md", "runs.csv"):
        assert (tmp_path / name).read_text() == (folder / "out" / name).read_text()


def test_the_study_resumes_with_nothing_left_to_train(released):
    material.write_training_data(released / "eeg")
    out = released / "study" / "out"
    table = (out / "table.md").read_text()
    progress = run_study(read_study(released / "study" / "study.toml"), out, time_limit_s=0)
    assert (progress.done, progress.total, progress.table) == (2, 2, table)


def test_a_study_of_sentinel_that_the_release_began_goes_on_without_a_background(released):
    """The fixture's baseline, with the fingerprint that the release gives it under `sentinel`'s recipe."""
    material.write_training_data(released / "eeg")
    file, out = released / "study" / "study.toml", released / "study" / "out"
    file.write_text(file.read_text().replace('"zhu"', '"sentinel"'))
    result = out / "results" / "amplitude-alone_seed0_fold0.json"
    result.write_text(json.dumps(json.loads(result.read_text()) | {"fingerprint": SENTINEL_FINGERPRINT}))
    assert run_study(read_study(file), out, time_limit_s=0).done == 1
    file.write_text(file.read_text().replace("epochs = 2", "epochs = 2, background = true"))
    assert run_study(read_study(file), out, time_limit_s=0).done == 0
