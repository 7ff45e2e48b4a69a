"""The real library, in a network of its own. Never import mne_lsl in pytest's process."""

import json
from itertools import pairwise

import numpy as np
import pytest

from edge.recordings import open_recording
from tests.edge.live.helpers import DEADLINE_S, starts
from tests.firmware_bridge.lsl.network import isolated


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("laboratory")


@pytest.fixture(scope="module")
def results(folder, program):
    tools = {name: program(name) for name in ("unshare", "ip")}
    with isolated("tests.firmware_bridge.lsl.laboratory", folder, **tools) as process:
        assert process.wait(2 * DEADLINE_S) == 0
    return json.loads((folder / "results.json").read_text())


def test_labels_units_and_rate_come_from_the_stream(results):
    read = results["described"]
    assert (read["labels"], read["rate_hz"]) == (["C3", "C4"], 250)
    millivolts, microvolts = read["blocks"][-1][2]
    assert millivolts == -1000 * microvolts > 0


def test_flags_describe_a_bare_stream_that_is_named_by_its_source_id(results):
    read = results["flags"]
    assert read["labels"] == ["O1", "O2", "ch3"]
    for (_, _, last), (lost, first, _) in pairwise(read["blocks"]):
        assert first[0] - last[0] == 2 * (lost + 1)


def test_the_stamps_give_each_loss_to_the_sample(results):
    blocks = results["described"]["blocks"]
    assert {lost for lost, _, _ in blocks} == {0, 25}
    for (_, _, last), (lost, first, _) in pairwise(blocks):
        assert last[1] - first[1] == lost + 1


@pytest.mark.parametrize(
    ("name", "status", "told"),
    [("Bare", 2, "--electrodes"), ("ExG", 2, "2 LSL streams match"), ("Absent", 1, "'Ramp' (type 'ExG'")],
)
def test_a_refusal_gives_the_cure(results, name, status, told):
    assert results[name][0] == status
    assert told in results[name][1]


def test_edge_run_waits_for_the_stream_alerts_when_it_goes_and_reconnects(results):
    run = results["command"]
    assert run["status"] == 0
    _, gone = starts(run["events"], "signal_lost")
    assert "The LSL stream 'Bedside'" in gone["cause"]
    assert run["events"][-1]["lost_samples"] / 250 >= run["outage_s"] - 0.5


def test_the_night_is_recorded_in_microvolts(results, folder):
    (night,) = (folder / "nights").iterdir()
    uv = np.concatenate([block.uv for block in open_recording(night).blocks()], axis=1)
    assert 3 < np.nanmedian(np.nanstd(uv, axis=1)) < 200
