"""edge-convert --electrodes"""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from convert.commands.convert import main
from convert.conversion import narrow_model
from convert.montage import inputs_for
from edge.detection import Monitor
from edge.model import load_model, load_models
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from firmware_bridge.errors import InputError
from train.recipe import Recipe

FOUR = ("F7", "P7", "F8", "P8")


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    out = tmp_path_factory.mktemp("narrow") / "model"
    result = CliRunner().invoke(
        main, ["shipped", "--electrodes", ",".join(FOUR), "--edgetpu", "--out", str(out)]
    )
    assert result.exit_code == 0, result.output
    return out


def watched(folder, electrodes):
    eeg = SyntheticEeg(script(("background", 12), ("seizure", 8)), electrodes=electrodes, seed=1)
    monitor = Monitor(eeg.info, load_models([folder]))
    steps = [monitor.feed(block) for block in eeg.blocks()]
    monitoring = next(event for step in steps for event in step.events if event.event == "monitoring")
    return np.concatenate([step.scores["seizure"] for step in steps]), monitoring


def test_two_pairs_take_a_ninth_of_the_work(narrow):
    whole, model = load_model("shipped"), load_model(narrow)
    assert model.card.inputs.pairs == ("F7-P7", "F8-P8")
    assert model.input_shape == (1, 2, *whole.input_shape[2:])
    assert np.load(narrow / "probe.npy").shape == model.input_shape
    assert model.card.thresholds == whole.for_channels(FOUR).card.thresholds
    report = json.loads((narrow / "report.json").read_text())
    all_slots = narrow_model("shipped", narrow.with_name("whole"), TEN_TWENTY)
    head = 2 * 48 * 24 + 24  # It follows the pooling, so it is the same for any number of pairs.
    assert all_slots["macs_per_window"] - head == 9 * (report["macs_per_window"] - head)
    assert "edgetpu" in report


@pytest.mark.parametrize("electrodes", [FOUR, ("C3", "P3", "C4", "P4"), ("F7", "T7")])
def test_any_montage_that_fits_gets_the_whole_models_scores(narrow, electrodes):
    np.testing.assert_array_equal(watched(narrow, electrodes)[0], watched("shipped", electrodes)[0])


def test_one_pair_still_streams(tmp_path):
    assert narrow_model("shipped", tmp_path, ("F7", "T7"))["streaming"]
    np.testing.assert_array_equal(watched(tmp_path, ("F7", "T7"))[0], watched("shipped", ("F7", "T7"))[0])


def test_of_more_electrodes_it_takes_its_own_pairs_and_says_so(narrow):
    monitoring = watched(narrow, TEN_TWENTY)[1]
    assert monitoring.extra["pairs"] == ["F7-P7", "F8-P8"]
    assert "slots for 2 of the 18 pairs" in monitoring.detail


def test_another_montage_that_does_not_fit_is_refused(narrow):
    with pytest.raises(InputError, match="exported for F7-P7, F8-P8, and has too few slots"):
        watched(narrow, ("Fp1", "C3", "O1", "Fp2", "C4", "O2"))


@pytest.mark.parametrize(
    ("architecture", "electrodes", "message"),
    [
        ("sentinel", ("F7", "left"), "No electrode is called left"),
        ("sentinel", ("F7",), "no pair"),
        ("zhu", FOUR, "no other pairs"),
    ],
)
def test_electrodes_that_cannot_serve_are_refused(architecture, electrodes, message):
    with pytest.raises(InputError, match=message):
        inputs_for(Recipe("seizure", architecture).inputs(), electrodes)


def test_slots_that_are_gone_do_not_come_back(narrow, tmp_path):
    with pytest.raises(InputError, match="slots for 2"):
        narrow_model(narrow, tmp_path, TEN_TWENTY)
