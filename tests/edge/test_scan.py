import csv
import json
import subprocess

import pytest
from click.testing import CliRunner

from edge.commands.scan import main
from edge.labels import read_events
from edge.recordings import write_edf
from edge.synthetic import SyntheticEeg, script
from edge.synthetic.corpus import PHASES, write_recording


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return write_recording(tmp_path_factory.mktemp("scan") / "night_eeg.edf", SyntheticEeg(PHASES))


def scan(*arguments):
    result = CliRunner().invoke(main, [*map(str, arguments), "--json"])
    return result, [json.loads(line) for line in result.stdout.splitlines()]


def test_a_scan_prints_events_and_writes_tables(recording, tmp_path):
    result, events = scan(recording, "--out", tmp_path, "--report")
    assert result.exit_code == 0
    assert [event["event"] for event in (events[0], events[-1])] == ["monitoring", "summary"]
    assert {event["file"] for event in events} == {str(recording)}
    assert (events[-1]["samples"], events[-1]["hops"]) == (95 * 250, 171)
    rows = list(csv.DictReader((tmp_path / "night_scores.csv").read_text().splitlines()))
    assert (len(rows), rows[0]["t"], rows[-1]["t"], rows[0]["slow_activity"]) == (171, "10.0", "95.0", "")
    [seizure] = read_events(tmp_path / "night_events.tsv")
    assert (seizure.text, seizure.onset_s, seizure.end_s) == (
        "sz",
        pytest.approx(45, abs=10),
        pytest.approx(75, abs=10),
    )
    assert "<svg" in (tmp_path / "night_report.html").read_text()


@pytest.mark.parametrize(
    ("dead_s", "watched_s"), [((0, 0), [0, 240]), ((60, 180), [0, 60, 190, 240]), ((0, 240), [0, 0])]
)
def test_only_what_was_watched_is_written_as_background(tmp_path, dead_s, watched_s):
    eeg = SyntheticEeg(script(("background", 240)))
    uv = eeg.read()
    uv[:, dead_s[0] * 250 : dead_s[1] * 250] = 0
    write_edf(tmp_path / "dead.edf", eeg.info, uv)
    scan(tmp_path / "dead.edf", "--out", tmp_path)
    rows = read_events(tmp_path / "dead_events.tsv")
    assert {row.text for row in rows} == {"bckg"}
    assert [edge for row in rows for edge in (row.onset_s, row.end_s)] == pytest.approx(watched_s, abs=2)


def test_one_bad_file_is_reported_and_the_rest_are_done(recording, tmp_path):
    (tmp_path / "broken.edf").write_bytes(b"0       nonsense")
    result, events = scan(tmp_path / "broken.edf", tmp_path / "absent.edf", recording)
    assert result.exit_code == 2
    assert "broken.edf" in result.stderr
    assert "absent.edf" in result.stderr
    assert events[-1]["event"] == "summary"


def test_files_of_one_name_cannot_overwrite_each_others_tables(recording, tmp_path):
    result, _ = scan(recording, tmp_path / "night.edf", "--out", tmp_path)
    assert (result.exit_code, "separate folders" in result.stderr) == (2, True)


def test_a_recording_shorter_than_a_window_does_not_pass_for_scanned(tmp_path):
    result, _ = scan(write_recording(tmp_path / "short_eeg.edf", SyntheticEeg(script(("background", 4)))))
    assert "Nothing was scored" in result.stderr


def test_both_runtimes_give_the_same_events(recording, tflite_runtime_bin):
    command = [tflite_runtime_bin / "edge-scan", recording, "--json", "--runtime", "tflite-runtime"]
    theirs = [json.loads(line) for line in subprocess.check_output(command).splitlines()]
    ours = scan(recording)[1]
    assert [event["event"] for event in theirs] == [event["event"] for event in ours]
    assert [event["t"] for event in theirs] == pytest.approx([event["t"] for event in ours], abs=0.3)
