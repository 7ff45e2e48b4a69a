"""edge-simulate at one end and edge-run at the other, for every board."""

import json

import numpy as np
import pytest

from edge.recordings import write_edf
from edge.signal.montage import PAPER_PAIRS
from edge.synthetic import TEN_TWENTY, SyntheticEeg
from firmware_bridge.boards import ON_BLE
from firmware_bridge.emulators import EMULATED
from firmware_bridge.stream import StreamInfo
from tests.edge.live.helpers import DEADLINE_S, QUIET, SEIZURE, emulated, run_events, started, starts


def through_simulator(*arguments, duration_s, flags=()):
    with started("edge-simulate", "--json", "--loop", *arguments) as simulator:
        board = json.loads(simulator.stdout.readline())
        try:
            return run_events(
                *board["arguments"], *flags, "--duration", duration_s, environment=board["environment"]
            )
        finally:
            simulator.terminate()
            assert simulator.wait(DEADLINE_S) == 0


@pytest.mark.parametrize("device", EMULATED)
def test_every_board_carries_a_seizure_to_an_alert(device, program):
    if device in ON_BLE:
        program("dbus-daemon")
    script = "background:12,seizure:40"
    flags = ("--sensitivity", "high")  # On four electrodes, `standard` takes over 30 s to alert.
    events = through_simulator(
        "--device", device, "--script", script, "--speed", 100, duration_s=42, flags=flags
    )
    assert 12 < starts(events, "seizure")[0]["t"] < 42
    assert not starts(events, "bad_electrode") + starts(events, "implausible_amplitude")
    assert events[-1]["t"] == pytest.approx(42)
    assert events[-1]["lost_samples"] < 0.01 * events[-1]["samples"]
    if device == "muse":
        assert "unvalidated" in starts(events, "monitoring")[0]["detail"]


def test_a_daisy_is_found_by_the_handshake_and_read_at_its_own_rate():
    with emulated(device="cyton-daisy") as board:
        events = run_events("--port", board.options["port"], "--duration", 12)
    assert len(starts(events, "monitoring")[0]["pairs"]) == 16
    assert events[-1]["samples"] == 12 * 125


def test_a_muse_that_falls_silent_is_reported_and_restarted_with_one_subscription(program):
    program("dbus-daemon")
    with emulated(QUIET, "stall@15+6", device="muse") as board:  # a whole number of packets
        events = run_events("--ble", board.options["ble"], "--duration", 90, environment=board.environment)
    lost, back = (event for event in events if event["event"] == "signal_lost")
    assert (lost["t"], "unresolved" in back) == (pytest.approx(17, abs=1), False)
    assert events[-1]["samples"] <= (90 - 6) * 256
    assert not starts(events, "seizure")


def test_a_ganglion_that_loses_its_level_counts_the_loss_and_raises_no_seizure(program):
    program("dbus-daemon")
    with emulated(QUIET, "drop@15.2+0.05", device="ganglion-2") as board:
        arguments = ["--ble", board.options["ble"], "--electrodes", "F7,P7,F8,P8", "--duration", 35]
        events = run_events(*arguments, environment=board.environment)
    assert 100 < events[-1]["lost_samples"] <= 201
    assert not starts(events, "seizure")


def test_a_bipolar_file_at_another_rate_plays_through_a_cyton_with_its_fault(tmp_path):
    uv = dict(zip(TEN_TWENTY, SyntheticEeg(SEIZURE, electrodes=TEN_TWENTY, rate_hz=256).read(), strict=True))
    pairs = [uv[pair.split("-")[0]] - uv[pair.split("-")[1]] for pair in PAPER_PAIRS]
    write_edf(tmp_path / "bipolar.edf", StreamInfo("edf", 256, PAPER_PAIRS), np.array(pairs))
    events = through_simulator(
        tmp_path / "bipolar.edf", "--speed", 100, "--fault", "flat@5+60:8", duration_s=50
    )
    assert "Fp1-T7" in starts(events, "monitoring")[0]["pairs"]
    assert starts(events, "bad_electrode")[0]["electrode"] == "O2"
    assert 20 < starts(events, "seizure")[0]["t"] < 50


def test_the_simulator_prints_its_port_and_ends_with_its_script():
    with started("edge-simulate", "--script", "background:12", "--speed", "inf") as simulator:
        events = run_events("--port", simulator.stdout.readline().strip(), "--duration", 14)
        assert simulator.wait(DEADLINE_S) == 0
    assert events[-1]["samples"] == 12 * 250
    assert starts(events, "signal_lost")
