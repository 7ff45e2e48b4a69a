import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

from edge.model import load_model, load_models
from edge.model.folder import SHIPPED, sha256
from edge.model.loading import with_known_answer
from edge.support.files import write_json
from firmware_bridge.errors import InputError

RELEASED = Path(__file__).parents[2] / "release" / "fixtures"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SHIPPED / "seizure", tmp_path / "mine")


def edit_card(folder, **changes):
    card = json.loads((folder / "card.json").read_text())
    (folder / "card.json").write_text(json.dumps(card | changes))


def copy_with_answer(task, tmp_path):
    folder = shutil.copytree(SHIPPED / task, tmp_path / task)
    write_json(folder / "card.json", with_known_answer(load_model(folder)).card.to_json())
    return folder


def change(folder, key, value):
    """`key` is a path with dots, in which `mean` stands for that stage. `value` may be a function."""
    card = part = json.loads((folder / "card.json").read_text())
    *outer, last = key.split(".")
    for name in outer:
        part = next(s for s in part["stages"] if s["kind"] == name) if name == "mean" else part[name]
    part[last] = value(part[last]) if callable(value) else value
    (folder / "card.json").write_text(json.dumps(card))


@pytest.mark.parametrize("shipped", sorted(SHIPPED.iterdir()), ids=lambda path: path.name)
def test_a_shipped_model_is_small_whole_and_int8(shipped):
    model = load_model(shipped)
    assert {name: sha256((shipped / name).read_bytes()) for name in model.card.files} == model.card.files
    assert model.card.training["credits"]
    assert model.card.known_answer
    assert {"cyton", "temples", "full"} <= set(model.card.figures["placements"])
    for content in model.graphs.values():
        assert len(content) <= 100_000
        tensors = model.runtime.module.Interpreter(model_content=content).get_tensor_details()
        assert {tensor["dtype"] for tensor in tensors} <= {np.int8, np.int32}


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: (folder / "window.tflite").write_bytes((folder / "window.tflite").read_bytes()[:-9]),
        lambda folder: (folder / "stream-1.tflite").unlink(),
        lambda folder: (folder / "card.json").write_text("{"),
        lambda folder: (folder / "card.json").write_text("[]"),
        lambda folder: (folder / "card.json").write_text('{"format_version": 1}'),
        lambda folder: edit_card(folder, window_s=12),
        lambda folder: edit_card(folder, task="stage"),
    ],
)
def test_a_damaged_model_is_refused_with_the_cure(folder, damage):
    damage(folder)
    with pytest.raises(InputError, match=r"damaged.*edge-convert"):
        load_model(folder)


@pytest.mark.parametrize(
    ("task", "key", "value"),
    [
        ("slow-onset", "preprocessing.scaling.scale_uv", lambda uv: uv * 1.02),
        ("slow-onset", "preprocessing.scaling.mean_uv", 1),
        ("slow-onset", "preprocessing.scaling.limit_uv", 500),
        ("slow-onset", "preprocessing.scaling.compress", False),
        ("slow-onset", "preprocessing.layout.standardize", True),
        ("slow-onset", "preprocessing.filters.hann_samples", 5),
        ("slow-onset", "any_pairs", False),
        ("slow-onset", "streaming.mean.multiplier", lambda factor: factor * 1.01),
        ("slow-onset", "streaming.stages", lambda stages: stages[:1] + stages[2:]),
        ("seizure", "preprocessing.filters.highpass_hz", 0.6),
        ("seizure", "preprocessing.filters.lowpass_hz", 20),
        ("seizure", "preprocessing.spectrogram.highest_log", lambda log: log + 0.5),
        ("seizure", "preprocessing.spectrogram.line_excess", 5),
        ("seizure", "background.cold_uv", lambda uv: uv * 1.1),
        ("seizure", "background.logit_share", 1),
        ("seizure", "join_pairs", lambda flag: not flag),
        ("seizure", "averages_pairs", lambda flag: not flag),
        ("seizure", "pairs", lambda pairs: pairs[::-1]),
        ("seizure", "hop_s", lambda hop_s: 2 * hop_s),
        ("seizure", "task", "slow-onset"),
        ("seizure", "streaming.mean.input_zero_point", lambda count: count + 1),
        ("seizure", "streaming.mean.extent", 10**9),
        ("seizure", "streaming.unread_samples", 100),
        ("seizure", "known_answer.logits", lambda logits: [logits[0] + 1]),
    ],
)
def test_a_card_that_would_change_the_scores_is_refused(task, key, value, tmp_path):
    folder = copy_with_answer(task, tmp_path)
    change(folder, key, value)
    with pytest.raises(InputError, match=r"damaged.*edge-convert"):
        load_model(folder)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
@pytest.mark.parametrize("key", ["preprocessing.scaling.scale_uv", "streaming.mean.multiplier"])
def test_a_released_card_has_no_known_answer_but_is_checked_too(release, key, tmp_path):
    folder = shutil.copytree(RELEASED / release / "model", tmp_path / "model")
    assert load_model(folder).card.known_answer is None
    change(folder, key, lambda value: value * 1.1)
    with pytest.raises(InputError, match="damaged"):
        load_model(folder)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("release_s", math.inf),
        ("release_s", 1e300),
        ("smoothing_s", math.nan),
        ("on", True),
        ("on", "0.9"),
        ("relase_s", 5),
    ],
)
def test_a_wrong_threshold_is_refused_by_name(folder, key, value):
    change(folder, f"thresholds.{key}", value)
    with pytest.raises(InputError, match=rf"card\.json.*{key}"):
        load_model(folder)


def test_thresholds_can_be_edited_and_a_runtime_may_round_differently(tmp_path):
    folder = copy_with_answer("seizure", tmp_path)
    scale = load_model(folder).window.output_quantization.scale
    change(folder, "thresholds", {"on": 0.6, "off": 0.4, "smoothing_s": 2, "release_s": 20})
    change(folder, "known_answer.logits", lambda logits: [logits[0] + 4 * scale])
    assert load_model(folder).card.thresholds.release_s == 20


def test_a_newer_format_is_refused(folder):
    edit_card(folder, format_version=4)
    with pytest.raises(InputError, match="Upgrade"):
        load_model(folder)


def test_a_given_model_replaces_the_shipped_one_of_its_task(folder):
    assert [model.folder for model in load_models([folder]) if model.card.task == "seizure"] == [folder]
    with pytest.raises(InputError, match="one for each task"):
        load_models([folder, folder])
