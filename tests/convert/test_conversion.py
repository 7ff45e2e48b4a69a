import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

from convert.commands.convert import main
from convert.conversion import ParityError, convert_run
from edge.model import load_model
from firmware_bridge.errors import InputError
from train.recipe import Recipe
from train.training import train_model


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


def test_int8_keeps_the_float_auc_on_synthetic_eeg(synthetic_model):
    report = report_of(synthetic_model)
    assert report["float_auc"] > 0.95
    assert abs(report["float_auc"] - report["int8_auc"]) <= 0.005
    assert report["alarms"]["found_by_int8"] == report["alarms"]["seizures"] > 0
    assert report["streaming_difference_counts"] <= 1
    assert len(report["layers"]) >= 8


@pytest.mark.parametrize("architecture", ["sentinel", "zhu"])
def test_int8_keeps_the_float_auc_on_real_eeg(shared, tmp_path, architecture):
    for person in ("chb01", "chb03", "chb08", "PN00", "PN11", "PN13"):
        shutil.copytree(
            shared / "eeg" / f"sub-{person}",
            tmp_path / "data" / f"sub-{person}",
            copy_function=shutil.copyfile,
        )
    settings = {"epochs": 4, "epoch_windows": 1200, "batch_size": 16, "step_s": 2, "augment": False}
    train_model(tmp_path / "data", tmp_path / "run", Recipe("seizure", architecture, 0, settings))
    report = convert_run(tmp_path / "run", tmp_path / "model", edgetpu=True)
    assert report["float_auc"] > 0.6
    assert abs(report["float_auc"] - report["int8_auc"]) <= 0.005
    assert report["streaming_difference_counts"] <= 1


def test_a_bad_calibration_is_caught_and_writes_no_model(synthetic_run, tmp_path):
    in_volts = np.random.default_rng(0).normal(0, 50e-6, (8, 18, 2000)).astype(np.float32)
    with pytest.raises(ParityError, match="no model was written"):
        convert_run(synthetic_run, tmp_path, calibration_uv=in_volts)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report.html", "report.json"]
    assert not report_of(tmp_path)["gate"]["passed"]


def test_a_failed_gate_exits_1_and_spares_the_earlier_model(synthetic_run, synthetic_model, tmp_path):
    out = shutil.copytree(synthetic_model, tmp_path / "model")
    result = CliRunner().invoke(main, [str(synthetic_run), "--out", str(out), "--max-auc-drop", "-1"])
    assert result.exit_code == 1
    assert load_model(out).card == load_model(synthetic_model).card
    assert report_of(out)["gate"]["passed"]


def test_a_folder_of_other_files_is_never_replaced(synthetic_run, tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(InputError, match=r"thesis\.tex"):
        convert_run(synthetic_run, tmp_path)


def test_the_card_says_where_the_model_came_from_and_holds_no_path(synthetic_model, synthetic_corpus):
    text = (synthetic_model / "card.json").read_text()
    training = json.loads(text)["training"]
    assert {"data", "credits", "split", "seed", "libraries"} <= set(training)
    assert "tensorflow" in training["libraries"]
    assert str(synthetic_corpus) not in text


def test_the_report_needs_no_other_file(synthetic_model):
    html = (synthetic_model / "report.html").read_text()
    assert html.count("<svg") >= 2
    assert " src=" not in html
