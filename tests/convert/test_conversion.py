import json
import math
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from convert.commands.convert import main
from convert.conversion import ParityError, convert_run
from convert.graphs.measures import network_cost
from convert.report import warnings_for
from convert.report_page import render_report
from convert.summary import describe_conversion
from edge.model import load_model
from firmware_bridge.errors import InputError
from train.recipe import Recipe
from train.training import train_model
from train.training.run import load_run


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


@pytest.fixture
def quick_run(synthetic_run, tmp_path_factory):
    """The same network with a hop of 1 s, which is judged in a fraction of the time."""
    run, out = load_run(synthetic_run), tmp_path_factory.mktemp("quick")
    replace(run, inputs=replace(run.inputs, hop_s=1)).save(out)
    return out


def test_int8_keeps_the_float_auc_on_synthetic_eeg(synthetic_model):
    report = report_of(synthetic_model)
    assert report["float_auc"] > 0.95
    assert abs(report["float_auc"] - report["int8_auc"]) <= 0.005
    assert report["alarms"]["found_by_int8"] == report["alarms"]["seizures"] > 0
    assert report["streaming_difference_counts"] <= 1
    assert len(report["layers"]) >= 8
    assert "remedy" not in report


def test_the_report_counts_the_cost_of_a_window_and_of_a_hop(synthetic_model):
    report, slots = report_of(synthetic_model), 18
    frames_and_weights = [(17, 24 * 32), (15, 3 * 32 * 24), (1, 24 * 48)]
    head = 2 * 48 * 24 + 24
    assert report["macs_per_window"] == slots * sum(map(math.prod, frames_and_weights)) + head
    assert report["ram_bytes"] == slots * (17 * 24 + 17 * 32)
    assert report["flash_bytes"] == (synthetic_model / "window.tflite").stat().st_size
    hop = report["streaming"]
    assert hop["macs_per_hop"] == slots * sum(weights for _, weights in frames_and_weights) + head
    assert slots * 14 * 24 < hop["ram_bytes"] < report["ram_bytes"]
    assert f"{hop['macs_per_hop']:,}" in (synthetic_model / "report.html").read_text()


def test_the_cost_of_dilated_convolutions_is_counted():
    sentinel = load_model(Path(__file__).parents[1] / "release" / "fixtures" / "0.2.0" / "model")
    report, slots = network_cost(sentinel.card, sentinel.graphs), 18
    frames_and_weights = [
        (97, 4 * 10 * 32),
        (95, 3 * 32 * 24),
        (91, 3 * 24 * 24),
        (83, 3 * 24 * 24),
        (1, 24 * 48),
    ]
    head = 48 * 24 + 24
    assert report["macs_per_window"] == slots * sum(map(math.prod, frames_and_weights)) + head
    assert report["ram_bytes"] == slots * (97 * 32 + 95 * 24)
    hop = report["streaming"]
    assert hop["macs_per_hop"] == slots * sum(weights for _, weights in frames_and_weights) + head
    assert slots * 82 * 24 < hop["ram_bytes"] < report["ram_bytes"]


def test_the_report_says_when_it_shows_a_sample(synthetic_model):
    report = report_of(synthetic_model) | {"windows": 4000, "labelled_windows": 5056}
    html = render_report(report, load_model(synthetic_model).card)
    assert "4,000 of the 5,056 labelled windows" in html
    assert f"Scores of {len(report['plots']['scores'][0])} of these 4,000 windows" in html


@pytest.mark.parametrize("architecture", ["spectrogram", "sentinel", "zhu"])
def test_int8_keeps_the_float_auc_on_real_eeg(shared, tmp_path, monkeypatch, architecture):
    monkeypatch.setattr("convert.conversion.PLACEMENTS", ())  # Other montages' alarms take most of the time.
    if architecture != "spectrogram":  # Thresholds are chosen by the same code for every network.
        monkeypatch.setattr("convert.conversion._with_operating_points", lambda model, *_: (model, {}, {}))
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


def test_a_bad_calibration_is_caught_and_spares_the_earlier_model(
    synthetic_corpus, synthetic_model, tmp_path
):
    """With a network that is linear in its input. A spectrogram's logarithm survives the wrong unit."""
    settings = {"epochs": 1, "epoch_windows": 768, "batch_size": 4, "hop_s": 1}
    train_model(synthetic_corpus, tmp_path / "run", Recipe("seizure", "zhu", settings=settings))
    out = shutil.copytree(synthetic_model, tmp_path / "model")
    in_volts = np.random.default_rng(0).normal(0, 50e-6, (8, 10, 2000)).astype(np.float32)
    with pytest.raises(ParityError, match=r"(?s)no model was written.*ways to quantize better") as failure:
        convert_run(tmp_path / "run", out, calibration_uv=in_volts)
    assert failure.value.exit_status == 1
    rejected = tmp_path / "model-rejected"
    assert sorted(path.name for path in rejected.iterdir()) == ["report.html", "report.json"]
    assert not report_of(rejected)["gate"]["passed"]
    assert "What was tried" in (rejected / "report.html").read_text()
    assert load_model(out).card == load_model(synthetic_model).card
    assert report_of(out)["gate"]["passed"]


def test_a_run_converts_for_one_montage_and_is_measured_on_it(quick_run, tmp_path):
    report = convert_run(quick_run, tmp_path, electrodes=("F7", "P7", "Fp2", "T8"))
    model = load_model(tmp_path)
    assert model.input_shape[1] == 2
    assert (report["montage"]["pairs"], report["montage"]["windows"] > 0) == (["F7-P7", "Fp2-T8"], True)
    assert [model.card.montage] == list(report["montages"]) == ["F7,P7,Fp2,T8"]
    assert model.card.has_figures_for(model.card.inputs.pairs)
    assert "int8_auc" not in {*report, *model.card.figures}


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


def test_a_good_model_gets_no_warning_and_its_report_shows_each_operating_point(synthetic_model):
    html, report = (synthetic_model / "report.html").read_text(), report_of(synthetic_model)
    assert load_model(synthetic_model).card.warnings == ()
    assert "Passed" in html
    for name, point in report["operating_points"].items():
        assert f"{name}: 100% at 0.00 an hour" in html
        assert re.search(rf"\| {name} +\| {point['thresholds']['on']} ", describe_conversion(report))


def test_a_model_that_finds_no_seizure_says_so_everywhere(quick_run, tmp_path):
    run = load_run(quick_run)
    replace(run, weights=[*run.weights[:-1], run.weights[-1] - 300]).save(tmp_path / "run")
    out = tmp_path / "model"
    result = CliRunner().invoke(main, [str(tmp_path / "run"), "--out", str(out), "--max-auc-drop", "1"])
    assert result.exit_code == 0
    warning, html = load_model(out).card.warnings[0], (out / "report.html").read_text()
    assert re.search("found 0 of . seizures", warning)
    assert report_of(out)["warnings"][0] == warning
    assert f"Warning: {warning}" in result.stdout
    assert html.index(warning) < html.index("<section")
    assert not re.search("Passed|Next:", result.stdout + html)


def measured(found, seizures, false, hours, *, in_alarm=0.0):
    counts = {"count": seizures, "found": found}
    false_alarms = {"count": false, "hours": hours, "per_hour": false / hours, "share_of_time": in_alarm}
    return {"seizures": counts, "long_seizures": counts, "false_alarms": false_alarms}


@pytest.mark.parametrize(
    ("figures", "auc", "fault"),
    [
        (measured(15, 20, 5, 10), 0.9, None),
        (measured(3, 4, 1, 0.1), 0.9, None),
        (measured(4, 10, 0, 10), 0.9, "found 4 of 10 seizures"),
        (measured(10, 10, 70, 10), 0.9, "7.0 false alarms an hour"),
        (measured(10, 10, 1, 0.05, in_alarm=0.9), 0.9, "in alarm for 90%"),
        (measured(15, 20, 5, 10), 0.55, "chance"),
        (None, 0.5, "chance"),
        (None, 0.8, None),
    ],
)
def test_only_a_useless_model_gets_a_warning(figures, auc, fault):
    people = {"the test people": measured(9, 10, 0, 1), "the validation people": figures} if figures else {}
    warnings = warnings_for({"int8_auc": auc, "gate": {"int8_auc": 0.9}}, people)
    assert [fault in warning for warning in warnings] == ([True] if fault else [])
