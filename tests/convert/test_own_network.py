"""An architecture from outside the package, and a Keras model that was trained elsewhere."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from convert.commands.convert import main as edge_convert
from convert.conversion import convert_run
from convert.keras_file import convert_keras
from edge.model import load_model, load_models
from edge.model.card import Card
from edge.recordings import open_recording
from edge.scan import scan_recording
from firmware_bridge.errors import InputError
from train.backend import keras, layers
from train.commands.train import main as edge_train
from train.personal.learning import fine_tune
from train.recipe import Recipe
from train.training.run import load_run, recipe_of
from train.training.trainer import train_model

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "your-own-network.md").read_text()
EXAMPLE = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
NOTES_EACH_RUN = "\nimport pathlib\npathlib.Path(__file__).with_name('ran').touch()\n"
QUICK = {"epochs": 1, "epoch_windows": 400, "batch_size": 8, "step_s": 3, "hop_s": 1}
PAIRS = "F7-T7,F8-T8"


def succeed(command, *arguments):
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(scope="module")
def own(synthetic_corpus, tmp_path_factory):
    """A folder with the guide's example as tiny.py, and its run."""
    folder = tmp_path_factory.mktemp("own")
    (folder / "tiny.py").write_text(EXAMPLE + NOTES_EACH_RUN)
    settings = [f"--set={name}={value}" for name, value in (QUICK | {"filters": 6}).items()]
    succeed(edge_train, synthetic_corpus, "--arch", folder / "tiny.py", *settings, "--out", folder / "run")
    (folder / "ran").unlink()
    return folder


def test_its_run_converts_and_its_model_scans_without_its_code(own, synthetic_corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(own)  # The stored name now also names the file.
    succeed(edge_convert, own / "run", "--out", tmp_path)
    card = load_model(tmp_path).card
    assert (card.architecture, recipe_of(card)["filters"]) == ("tiny.py", 6)
    assert str(own) not in (tmp_path / "card.json").read_text()
    scan = scan_recording(open_recording(next(synthetic_corpus.rglob("*.edf"))), load_models([tmp_path]))
    assert np.nanstd(scan.scores["seizure"]) > 0
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["float_auc"] == load_run(own / "run").figures["test"]["auc"]
    assert not (own / "ran").exists()


def test_the_keras_model_is_rebuilt_only_from_code_that_is_named(own, tmp_path, caplog):
    with pytest.raises(InputError, match="Name its Python file with --arch"):
        load_run(own / "run").network()
    (tmp_path / "moved.py").write_text(EXAMPLE)
    assert load_run(own / "run", tmp_path / "moved.py").network().layers[1].filters == 6
    assert "has changed" in caplog.text


def test_fine_tuning_asks_for_the_code(own, synthetic_corpus, tmp_path):
    parent = replace(load_model("shipped"), card=Card("seizure", "tiny.py", load_run(own / "run").inputs))
    with pytest.raises(InputError, match="--arch"):
        fine_tune(synthetic_corpus / "sub-00", tmp_path, parent)


def test_a_path_written_into_a_run_is_not_run(own, tmp_path):
    file = shutil.copytree(own / "run", tmp_path / "run") / "run.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"architecture": str(own / "tiny.py")}))
    assert load_run(file.parent).finished
    assert not (own / "ran").exists()


def test_a_damaged_graph_is_refused(own, tmp_path):
    (shutil.copytree(own / "run", tmp_path / "run") / "network.tflite").write_bytes(b"TFL3")
    with pytest.raises(InputError, match="damaged"):
        convert_run(tmp_path / "run", tmp_path / "model")


@pytest.mark.parametrize(
    ("source", "message"),
    [(None, "cannot be read"), ("x = 1", "must set ARCHITECTURE"), ("\n1 / 0", "line 2. ZeroDivisionError")],
)
def test_a_file_without_an_architecture_is_refused(tmp_path, source, message):
    if source:
        (tmp_path / "net.py").write_text(source)
    with pytest.raises(InputError, match=message):
        Recipe("seizure", tmp_path / "net.py")


@pytest.mark.parametrize(
    ("ending", "message"), [("Dense(outputs, 'sigmoid')", "end in logits"), ("Dense(7)", "the task needs")]
)
def test_a_wrong_ending_is_refused_before_training(synthetic_corpus, tmp_path, ending, message):
    names = {}
    exec(EXAMPLE.replace("Dense(outputs)", ending), names)
    recipe = Recipe("seizure", names["ARCHITECTURE"], settings=QUICK)
    assert recipe.with_settings(filters=2).architecture == "TinyNet"
    with pytest.raises(InputError, match=message):
        train_model(synthetic_corpus, tmp_path, recipe)
    assert not list(tmp_path.iterdir())


def saved(folder, shape, *stack):
    keras.Sequential([keras.Input(shape), *stack]).save(folder / "model.keras")
    return folder / "model.keras"


def amplitude_model(folder, samples, *, unused_gain=0):
    """The softmax of two pairs' mean absolute value. A fifth channel is computed, and not used."""
    convolution, dense = layers.Conv1D(5, 1, activation="relu"), layers.Dense(2, "softmax")
    model = keras.Sequential([keras.Input((samples, 2)), convolution, layers.GlobalAveragePooling1D(), dense])
    convolution.kernel.assign([[[1, -1, 0, 0, unused_gain], [0, 0, 1, -1, 0]]])
    dense.set_weights([np.array([[-1, 1]] * 4 + [[0, 0]]), np.array([2, 0])])
    model.save(folder / "model.keras")
    return folder / "model.keras"


def test_a_model_that_fails_the_gate_is_quantized_better_and_passes(synthetic_corpus, tmp_path):
    file, settings = (
        amplitude_model(tmp_path, 2000, unused_gain=500),
        {"montage": PAIRS, "step_s": 3, "hop_s": 1},
    )
    report = convert_keras(file, tmp_path / "model", synthetic_corpus, settings=settings | {"scale_uv": 50})
    assert (report["remedy"]["first_gate"]["passed"], report["gate"]["passed"]) == (False, True)
    assert "Channels equalized" in [each["step"] for each in report["remedy"]["tried"] if each["kept"]]
    assert "What was tried" in (tmp_path / "model" / "report.html").read_text()


def test_a_keras_model_at_its_own_rate_keeps_its_scores(synthetic_corpus, tmp_path):
    file = amplitude_model(tmp_path, 4 * 256)
    options = ("--pairs", PAIRS, "--window", 4, "--scale-uv", 50, "--set", "step_s=3", "--set", "hop_s=1")
    printed = succeed(edge_convert, file, "--data", synthetic_corpus, *options, "--out", tmp_path / "model")
    assert "trained elsewhere" in printed
    report, model = (
        json.loads((tmp_path / "model" / "report.json").read_text()),
        load_model(tmp_path / "model"),
    )
    assert report["gate"]["passed"]
    assert report["int8_auc"] > 0.9
    assert (report["parameters"], report["macs_per_window"]) == (27, 1024 * 10 + 10 + 2)

    def waves_uv(rate_hz):
        return (np.sin(2 * np.pi * 5 * np.arange(4 * rate_hz) / rate_hz) * [[40], [60]]).astype(np.float32)

    wanted = keras.saving.load_model(file)(waves_uv(256).T[None] / 50).numpy()[0, 1]
    assert model.probabilities(model.window_counts(waves_uv(200)[None]))[0, 0] == pytest.approx(
        wanted, abs=0.02
    )


@pytest.mark.parametrize(
    ("shape", "last", "message"),
    [
        ((2, 2000), lambda: layers.Lambda(lambda x: x[:, :1]), "safe mode"),
        ((2, 2000), lambda: layers.Dense(5), "has 5 outputs"),
        ((3, 2000), lambda: layers.Dense(1), "--pairs"),
        ((2, 512, 1), lambda: layers.Dense(1), "--window"),
    ],
)
def test_a_keras_model_that_does_not_fit_is_refused(synthetic_corpus, tmp_path, shape, last, message):
    file = saved(tmp_path, shape, layers.Flatten(), last())
    with pytest.raises(InputError, match=message):
        convert_keras(file, tmp_path / "model", synthetic_corpus, settings={"montage": PAIRS})


def test_a_recurrent_model_is_refused(synthetic_corpus, tmp_path):
    file = saved(tmp_path, (2000, 2), layers.LSTM(2), layers.Dense(1))
    with pytest.raises(InputError, match="LSTM"):
        convert_keras(file, tmp_path / "model", synthetic_corpus, settings={"montage": PAIRS})


def test_the_older_format_is_refused_since_it_has_no_safe_mode(synthetic_corpus, tmp_path):
    (tmp_path / "model.h5").write_bytes(b"\x89HDF")
    with pytest.raises(InputError, match="loads safely"):
        convert_keras(tmp_path / "model.h5", tmp_path / "model", synthetic_corpus)
