"""Record, a false alert, mark it, retrain, convert, and run with the new model."""

import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

from convert.commands.convert import main as edge_convert
from edge.model import load_model
from edge.recordings.night_files import find_nights
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.emulators import emulate
from firmware_bridge.stream import Samples
from tests.edge.live.helpers import run_events, starts
from tests.edge.pages.browser import chromium, give_verdict, night_url, open_tab, serving
from train.commands.evaluate import main as edge_evaluate
from train.commands.train import main as edge_train
from train.training.run import load_run

HUM_S = (20, 50)
QUIET = script(("background", 80))
WITH_A_SEIZURE = script(("background", 80), ("seizure", 35))


def wear(model, phases, folder, *options, seed):
    """The seizure alerts of a wearer whose bed hums for half a minute."""
    eeg = SyntheticEeg(phases, seed=seed)
    uv = eeg.read()
    t = np.arange(uv.shape[1]) / eeg.info.rate_hz
    # Each lead wavers in its own way, since one steady source would be seen through.
    phase = 2 * np.pi * 12 * t + 4 * np.sin(np.outer(np.linspace(1, 2, 8), t))
    hum = (np.sin(phase) + 0.5 * np.sin(2 * phase)) * ((t > HUM_S[0]) & (t < HUM_S[1]))
    uv += np.array([[160, -160, 0, 0, 20, -20, -160, 160]]).T * hum
    # So that a loaded machine's hiccup is no loss of signal.
    (folder / "config.toml").write_text("[detection]\nsignal_lost_s = 15")
    with emulate("cyton", map(Samples, np.array_split(uv, 100, axis=1)), speed=60) as board:
        source = ("--port", board.options["port"], "--duration", eeg.duration_s - 2, "--model", model)
        events = run_events(
            *source, "--config", folder / "config.toml", "--state", folder / "state", *options
        )
    return starts(events, "seizure")


def succeed(command, *arguments):
    result = CliRunner().invoke(command, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def nights(synthetic_model, program, tmp_path_factory):
    """Two nights, each with one alert that was marked false in the browser."""
    folder = tmp_path_factory.mktemp("week")
    for seed in (20, 21):
        (alert,) = wear(synthetic_model, QUIET, folder, "--record", folder / "wearer", seed=seed)
        assert HUM_S[0] < alert["t"] < HUM_S[1]
    with chromium(program) as browser, open_tab(browser) as tab:
        for night in find_nights(folder / "wearer"):
            with serving("review", night) as review:
                tab.goto(night_url(review.url, night))
                give_verdict(tab, "false")
    return folder / "wearer"


def test_a_false_alert_marked_in_the_browser_goes_away_and_seizures_stay(nights, synthetic_model, tmp_path):
    run, model = tmp_path / "run", tmp_path / "model"
    report = succeed(edge_train, nights, "--from", synthetic_model, "--person", "wearer", "--out", run)
    assert "only from false alarms" in report
    assert "Better: on the later recordings it raises 0" in report
    assert "Next: edge-run" in succeed(edge_convert, run, "--out", model)

    (alert,) = wear(model, WITH_A_SEIZURE, tmp_path, seed=22)
    assert alert["t"] > 80

    card, gate = load_model(model).card, json.loads((model / "report.json").read_text())["gate"]
    assert card.thresholds.on == load_run(run).figures["personal"]["thresholds"]["on"]
    assert card.training["parent"]["split"] == load_model(synthetic_model).card.training["split"]
    assert (list(card.operating_points), card.warnings) == (["low", "standard", "high"], ())
    assert load_model(model).with_sensitivity("high").card.thresholds.on < card.thresholds.on
    assert (gate["float_auc"], gate["passed"]) == (None, True)
    assert "Better:" in (model / "report.html").read_text()
    figures = json.loads(succeed(edge_evaluate, nights, "--model", model, "--json"))
    assert (figures["overall"]["recordings"], figures["overall"]["false_alarms"]["background"]["count"]) == (
        1,
        0,
    )


def test_a_wearers_reviewed_nights_show_what_each_sensitivity_would_have_done(nights, synthetic_model):
    rows = [
        line.split("|") for line in succeed(edge_evaluate, nights, "--model", synthetic_model).splitlines()
    ]
    false_alarms = {row[1].strip(): row[2].split()[0] for row in rows if len(row) > 2 and row[2].strip()}
    assert false_alarms["standard"] == false_alarms["high"] == "2"
    assert false_alarms["low"] <= "2"


def test_a_model_that_forgets_seizures_calls_itself_worse_though_no_night_holds_one(
    nights, synthetic_model, tmp_path, monkeypatch
):
    run, model = tmp_path / "run", tmp_path / "model"
    monkeypatch.setattr("train.personal.comparison._LOGIT_SHIFTS", np.zeros(1))  # No lower threshold helps.
    unguarded = ("anchor_weight=0", "weight_pull=0", "learning_rate=0.02", "epochs=1", "epoch_steps=15")
    settings = [part for setting in unguarded for part in ("--set", setting)]
    report = succeed(edge_train, nights, "--from", synthetic_model, "--out", run, *settings)
    assert "Worse: on the later recordings it raises 0" in report
    assert "Next:" not in report + succeed(edge_convert, run, "--out", model)
    (warning,) = load_model(model).card.warnings
    assert "worse than its starting model" in warning


def test_one_night_is_enough_to_learn_from_but_not_to_claim_a_gain(nights, tmp_path, monkeypatch):
    brief = ("--epochs", 1, "--set", "epoch_steps=1", "--set", "learning_rate=0.00001")
    options = ("--from", "shipped", *brief, "--out", tmp_path / "run")
    assert "Untested" in succeed(edge_train, find_nights(nights)[0], *options)

    monkeypatch.setattr("convert.personal.MAX_MEAN_DIFFERENCE", 0)
    result = CliRunner().invoke(edge_convert, [str(tmp_path / "run"), "--out", str(tmp_path / "model")])
    assert result.exit_code == 1
    assert "no model was written" in result.stderr
    assert "untested" in result.stderr
    assert not (tmp_path / "model" / "card.json").exists()


def test_a_model_without_its_weights_is_refused(synthetic_corpus, synthetic_model, tmp_path):
    (shutil.copytree(synthetic_model, tmp_path / "model") / "weights.npz").write_bytes(b"cut short")
    arguments = (synthetic_corpus, "--from", tmp_path / "model", "--person", "00", "--out", tmp_path / "run")
    result = CliRunner().invoke(edge_train, [*map(str, arguments)])
    assert result.exit_code == 2
    assert "weights.npz" in result.stderr
