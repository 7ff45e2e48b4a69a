import json
import random
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from edge.synthetic import script
from edge.synthetic.corpus import write_corpus
from firmware_bridge.errors import InputError
from train.commands.train import main
from train.recipe import Recipe
from train.training import train_model
from train.training.run import load_run


def test_a_run_learns_and_keeps_its_people_apart(synthetic_run):
    run = load_run(synthetic_run)
    assert run.finished
    assert run.figures["test"]["auc"] > 0.95
    assert len({*run.split.train, *run.split.validation, *run.split.test}) == 6


def test_the_seed_decides_the_weights_and_not_the_split(synthetic_corpus, tmp_path):
    settings = {"epochs": 1, "epoch_windows": 128}
    a, b, c = (
        train_model(synthetic_corpus, tmp_path / str(place), Recipe("seizure", "zhu", seed, settings))
        for place, seed in enumerate((1, 1, 2))
    )
    assert all(np.array_equal(x, y) for x, y in zip(a.weights, b.weights, strict=True))
    assert not np.array_equal(a.weights[0], c.weights[0])
    assert a.split == c.split


def test_training_stops_early_when_it_gains_no_more(synthetic_corpus, tmp_path):
    settings = {"epochs": 30, "epoch_windows": 8, "batch_size": 8, "patience": 1, "learning_rate": 0}
    assert len(train_model(synthetic_corpus, tmp_path, Recipe(settings=settings)).history) < 30


def test_ctrl_c_leaves_a_run_that_opens(synthetic_corpus, tmp_path):
    command = [
        Path(sys.executable).with_name("edge-train"),
        synthetic_corpus,
        "--out",
        tmp_path,
        "--arch",
        "zhu",
    ]
    command += ["--epochs", "9999", "--set", "patience=0", "--set", "epoch_windows=128"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as training:
        assert any(line.startswith("Epoch 2") for line in training.stderr)
        training.send_signal(signal.SIGINT)
        rest = training.stderr.read()
    assert "Interrupted" in rest
    assert "Traceback" not in rest
    run = load_run(tmp_path)
    assert run.weights
    assert not run.finished


@pytest.mark.parametrize(
    ("corpus", "arguments", "message"),
    [
        ({"people": 3, "phases": script(("background", 20))}, [], "no 10 s window of the class seizure"),
        ({"people": 2}, [], "Too few people"),
        ({"people": 1, "electrodes": ("Fp1", "C3", "O1")}, ["--arch", "zhu"], "The model needs"),
        ({"people": 1}, ["--arch", "lstm"], "Choose from"),
        ({"people": 1}, ["--set", "epoch=3"], "Did you mean epochs"),
        ({"people": 1}, ["--set", "augment=perhaps"], "true or false"),
        ({"people": 1}, ["--epochs", "0"], "a whole number from 1"),
    ],
)
def test_bad_input_gets_its_cure(tmp_path, corpus, arguments, message):
    data = write_corpus(tmp_path / "data", **corpus)
    result = CliRunner().invoke(main, [str(data), "--out", str(tmp_path / "run"), *arguments])
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert not (tmp_path / "run").exists()


def test_a_finished_run_is_not_overwritten_by_accident(synthetic_corpus, synthetic_run):
    with pytest.raises(InputError, match="--overwrite"):
        train_model(synthetic_corpus, synthetic_run)


def test_weights_of_another_network_are_refused(synthetic_run):
    run = load_run(synthetic_run)
    with pytest.raises(InputError, match="Train it again"):
        replace(run, recipe=run.recipe.with_settings(filters=8)).network()


@pytest.mark.parametrize(("stored", "message"), [({"format_version": 3}, "Upgrade"), ({}, "damaged")])
def test_a_newer_or_damaged_run_is_refused(tmp_path, stored, message):
    (tmp_path / "run.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match=message):
        load_run(tmp_path)


def test_other_users_of_the_random_module_cannot_change_the_weights():
    from train.backend import make_repeatable

    def first_kernel(draws):
        recipe = Recipe(architecture="zhu")
        make_repeatable(1)
        random.randbytes(draws)
        return recipe.architecture_spec.build(recipe.inputs(), 1, recipe.settings).get_weights()[0]

    assert np.array_equal(first_kernel(0), first_kernel(64))


def test_data_that_cannot_be_read_are_not_blamed_on_a_missing_class(tmp_path):
    next(write_corpus(tmp_path / "data", people=1).rglob("*.edf")).write_bytes(b"nonsense")
    with pytest.raises(InputError, match="no labelled recording that can be read"):
        train_model(tmp_path / "data", tmp_path / "run")
