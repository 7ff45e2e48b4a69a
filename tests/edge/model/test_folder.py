import json
import shutil

import numpy as np
import pytest

from edge.model import load_model, load_models
from edge.model.folder import SHIPPED, sha256
from firmware_bridge.errors import InputError


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SHIPPED / "seizure", tmp_path / "mine")


def edit_card(folder, **changes):
    card = json.loads((folder / "card.json").read_text())
    (folder / "card.json").write_text(json.dumps(card | changes))


@pytest.mark.parametrize("shipped", sorted(SHIPPED.iterdir()), ids=lambda path: path.name)
def test_a_shipped_model_is_small_whole_and_int8(shipped):
    model = load_model(shipped)
    assert {name: sha256((shipped / name).read_bytes()) for name in model.card.files} == model.card.files
    assert model.card.training["credits"]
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


def test_a_newer_format_is_refused(folder):
    edit_card(folder, format_version=4)
    with pytest.raises(InputError, match="Upgrade"):
        load_model(folder)


def test_a_given_model_replaces_the_shipped_one_of_its_task(folder):
    assert [model.folder for model in load_models([folder]) if model.card.task == "seizure"] == [folder]
    with pytest.raises(InputError, match="one for each task"):
        load_models([folder, folder])
