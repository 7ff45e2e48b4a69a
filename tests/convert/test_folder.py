"""No conversion overwrites what a user has edited in a card."""

import json
import shutil

import pytest

from convert.conversion import convert_run, narrow_model
from convert.folder import check_replaceable
from convert.keras_file import convert_keras
from edge.model import load_model
from edge.model.folder import SHIPPED
from firmware_bridge.errors import InputError

FOUR = ("F7", "P7", "F8", "P8")
WRITERS = {
    "a run": lambda out: convert_run(out.with_name("run"), out),
    "a Keras file": lambda out: convert_keras(out.with_name("model.keras"), out, out.with_name("eeg")),
    "narrowing": lambda out: narrow_model("shipped", out, FOUR),
}


def edited(task, out, place="thresholds"):
    shutil.copytree(SHIPPED / task, out)
    card = holder = json.loads((out / "card.json").read_text())
    for key in place.split("."):
        holder = holder[key]
    holder["release_s"] = 9.5
    (out / "card.json").write_text(json.dumps(card))
    return out


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("task", "place"),
    [
        ("seizure", "thresholds"),
        ("seizure", "operating_points.high.thresholds"),
        ("seizure", "montages.cyton.operating_points.standard.thresholds"),
        ("slow-onset", "thresholds"),
    ],
)
def test_edited_thresholds_are_refused_by_name_before_any_work(tmp_path, writer, task, place):
    out = edited(task, tmp_path / "model", place)
    before = (out / "card.json").read_bytes()
    with pytest.raises(InputError, match=f"edited under `{place.removesuffix('.thresholds')}`"):
        WRITERS[writer](out)
    assert (out / "card.json").read_bytes() == before


def test_an_edit_that_broke_the_card_is_kept_too(tmp_path):
    out = edited("seizure", tmp_path / "model")
    (out / "card.json").write_text((out / "card.json").read_text().replace("9.5", "9,5"))
    with pytest.raises(InputError, match=r"card\.json is damaged.*delete that folder"):
        WRITERS["a run"](out)


def test_narrowing_takes_edited_thresholds_along_and_they_stay_protected(tmp_path):
    source, narrow = edited("seizure", tmp_path / "model"), tmp_path / "narrow"
    for out in (narrow, narrow, source):
        narrow_model(source, out, FOUR)
        assert load_model(out).for_channels(FOUR).card.thresholds.release_s == 9.5
        with pytest.raises(InputError, match="edited"):
            WRITERS["narrowing"](out)


@pytest.mark.parametrize("task", ["seizure", "slow-onset"])
def test_a_model_that_was_not_edited_is_replaced(tmp_path, task):
    out = shutil.copytree(SHIPPED / task, tmp_path / "model")
    narrow_model(out, out, FOUR)
    check_replaceable(out)
    narrow_model("shipped", out, ("F7", "T7"))
    assert load_model(out).card.inputs.pairs == ("F7-T7",)
