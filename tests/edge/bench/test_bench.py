"""That the benchmarks measure the right things. No test here asserts a speed."""

import json

import numpy as np
from click.testing import CliRunner

from edge.bench.comparisons import CHB_MIT_CHANNELS, PlainScript, cyton_bytes, write_long_edf
from edge.bench.suite import describe
from edge.commands.bench import main
from edge.model import load_models
from edge.recordings import open_recording
from edge.signal import filters
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.protocols.cyton import UV_PER_COUNT, CytonDecoder


def test_every_row_is_measured_and_streaming_gives_the_baselines_scores():
    parts = [f"--only={part}" for part in ("windows", "scan", "live", "run", "size")]
    result = CliRunner().invoke(main, ["--quick", "--json", *parts], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    report = json.loads(result.stdout)

    assert [race["target_ratio"] for race in report["races"]] == [100, 30, 30, 0.5, 5]
    assert all(race["ours_s"] > 0 and race["baseline_s"] > 0 for race in report["races"])
    assert all(race["details"]["largest_difference_counts"] <= 1 for race in report["races"][1:3])
    assert report["run"]["first_score_t"] == load_models()[0].card.inputs.window_s
    assert 20 < report["run"]["peak_mb"] < 150
    assert [scan["hours"] for scan in report["size"]["scans"]] == [0.1, 1]
    assert "99th percentile" in describe(report)


def test_the_cyton_bytes_decode_to_the_signal_and_the_plain_script_decides_each_hop():
    data = cyton_bytes(2)
    decoded = np.hstack([samples.uv for samples in CytonDecoder().feed(data)])
    np.testing.assert_allclose(decoded, SyntheticEeg(script(("background", 2))).read(), atol=UV_PER_COUNT)
    model = load_models()[0]
    plain = PlainScript(model)
    plain.feed(data)
    assert len(plain.decisions) == 2 / model.card.inputs.hop_s


def test_the_long_file_is_a_sound_edf_of_the_length_asked_for(tmp_path):
    write_long_edf(tmp_path / "long.edf", CHB_MIT_CHANNELS, hours=0.25)
    recording = open_recording(tmp_path / "long.edf")
    assert (recording.duration_s, len(recording.info.labels), list(recording.warnings)) == (900, 23, [])


def test_without_scipys_inner_loop_the_public_filter_is_used(monkeypatch):
    monkeypatch.setattr("scipy.signal._sosfilt._sosfilt", lambda *arguments: None)
    assert filters._fastest() is filters._checked
