"""With --wait, what would stop the start becomes an alert through the outputs."""

import json
import shutil
import socket
import subprocess
from contextlib import closing

import pytest
from click.testing import CliRunner

from edge.alerts import AlertSettings, open_alerts, read_journal
from edge.app import startup
from edge.commands import run
from edge.events import OpenConditions
from edge.live import Replay
from edge.model import loading as model_loading
from edge.model.folder import SHIPPED
from edge.recordings import write_edf
from edge.support.files import default_state_folder
from edge.synthetic import SyntheticEeg, script
from tests.edge.alerts.helpers import WebServer
from tests.edge.live.helpers import BIN, DEADLINE_S, emulated


@pytest.fixture
def web():
    with closing(WebServer()) as server:
        yield server


@pytest.fixture
def board():
    with emulated(speed=100) as board:
        yield board


@pytest.fixture
def config(tmp_path, board, web):
    path = tmp_path / "config.toml"
    path.write_text(f'[board]\nport = "{board.options["port"]}"\n[alerts]\nwebhook = ["{web.url}"]\n')
    return path


def invoke(*arguments):
    return CliRunner().invoke(run.main, ["--json", *map(str, arguments)], catch_exceptions=False)


def monitor(*arguments, duration_s=12):
    """The events of a short run, by name. Of each kind, the first is kept."""
    result = invoke("--duration", duration_s, *arguments)
    assert result.exit_code == 0, result.stderr
    return {event["event"]: event for event in map(json.loads, reversed(result.stdout.splitlines()))}


def started(web, name):
    return [event for event in web.events(name) if event["state"] == "start"]


def test_an_unusable_record_folder_a_taken_port_and_a_damaged_model_each_raise_an_alert(
    config, web, tmp_path
):
    model = shutil.copytree(SHIPPED / "seizure", tmp_path / "own")
    (model / "window.tflite").write_bytes(b"torn")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = ["--record", config / "nights", "--web-address", taken.getsockname()[1], "--model", model]
        assert monitor("--config", config, "--wait", *flags)["summary"]["hops"] > 0
    assert "Cannot record" in started(web, "recording_failed")[0]["detail"]
    assert started(web, "output_failed")[0]["subject"] == "page"
    detail = started(web, "model_failed")[0]["detail"]
    assert "is damaged" in detail
    assert "(seizure, shipped)" in detail


def test_an_unusable_record_folder_does_not_stop_a_run_without_wait_either(config):
    assert {"recording_failed", "monitoring"} <= monitor("--config", config, "--record", config).keys()


def test_with_no_model_at_all_it_sounds_an_alarm(config, web, tmp_path, monkeypatch):
    monkeypatch.setattr(model_loading, "SHIPPED", tmp_path / "gone")
    assert "no model" in monitor("--config", config, "--wait", duration_s=1)["signal_lost"]["cause"]
    assert started(web, "model_failed")[0]["priority"] == "high"


def test_a_configuration_that_stops_working_gives_way_to_the_last_that_did(config, web):
    good = config.read_text()
    assert "config_failed" not in monitor("--config", config, "--wait", duration_s=1)
    broken = {
        good + "name = bedroom": "not valid TOML",
        good + "repeat = 5": "repeat_s",
        good + "[record]\ncap_gb = 0": "above 0",
        good + "[detection]\nnonsense = 1": "nonsense",
        good.replace("[alerts]", 'electrodes = ["C3", "C3"]\n[alerts]'): "twice",
        "": "Give one source",
        None: "Cannot read",
    }
    for text, cause in broken.items():
        config.unlink() if text is None else config.write_text(text)
        assert monitor("--config", config, "--wait", duration_s=1)["summary"]["samples"] == 250
        assert cause in started(web, "config_failed")[-1]["detail"]
        assert invoke("--config", config).exit_code == 2
    (copy,) = default_state_folder().glob("last-good-config-*")
    assert copy.stat().st_mode & 0o077 == 0


def test_no_text_in_the_file_gets_past_the_last_good_configuration(config):
    good = config.read_text()
    monitor("--config", config, "--wait", duration_s=1)
    for text in (
        "x = " + "[" * 500,
        "program = " + "[" * 400 + "]" * 400,
        "program" + ".a" * 100_000 + " = 1",
        "program" + ".'a'" * 1500 + " = 1",
        f"[detection]\nprolonged_seizure_s = {10**400}",
        '[monitor]\nstate = "\\u0000"',
    ):
        config.write_text(good + text)
        assert "config_failed" in monitor("--config", config, "--wait", duration_s=1), text[:40]


def test_wait_in_the_last_good_file_counts_too(config):
    config.write_text(config.read_text().replace("[alerts]", "wait = true\n[alerts]"))
    monitor("--config", config, duration_s=1)
    config.write_text("[board")
    assert "config_failed" in monitor("--config", config, duration_s=1)


def test_a_file_that_never_worked_and_a_wrong_flag_are_still_refused(config):
    monitor("--config", config, "--wait", duration_s=1)
    (other := config.with_name("other.toml")).write_text("[board")
    assert invoke("--config", other, "--wait").exit_code == 2
    assert invoke("--config", config, "--wait", "--webhook", "example").exit_code == 2


@pytest.mark.parametrize(("other_output", "priority"), [(True, "medium"), (False, "high")])
def test_an_output_that_has_lost_its_secret_is_left_out(config, web, monkeypatch, other_output, priority):
    other = f', "{web.url}"' if other_output else ""
    config.write_text(config.read_text().replace(f'"{web.url}"', f'"${{HOOK}}"{other}'))
    monkeypatch.setenv("HOOK", f"{web.url}/s3cret")
    monitor("--config", config, "--wait", duration_s=1)
    assert "s3cret" not in next(default_state_folder().glob("last-good-config-*")).read_text()
    monkeypatch.delenv("HOOK")
    failure = monitor("--config", config, "--wait", duration_s=1)["config_failed"]
    assert (failure["priority"], "HOOK" in failure["detail"]) == (priority, True)
    assert bool(web.events("config_failed")) == other_output


def test_unit_gives_the_scale_of_a_stream_that_the_file_names(tmp_path, monkeypatch):
    asked = []

    def open_board(**options):
        asked.append((options["lsl"], options["uv_per_count"]))
        return Replay(SyntheticEeg(script(("background", 1))))

    monkeypatch.setattr(startup, "open_board", open_board)
    (config := tmp_path / "config.toml").write_text('[board]\nlsl = "EEG"\nuv_per_count = 2')
    monitor("--config", config, "--unit", "mV")
    refused = invoke("--config", config, "--unit", "mV", "--port", tmp_path / "board")
    assert (refused.exit_code, "--unit goes with" in refused.stderr) == (2, True)
    assert asked == [("EEG", 1000)]


@pytest.fixture
def recording(tmp_path):
    eeg = SyntheticEeg(script(("background", 12)))
    write_edf(path := tmp_path / "quiet.edf", eeg.info, eeg.read())
    return path


def test_a_second_monitor_is_refused_but_a_second_replay_takes_the_next_folder(config, recording):
    def holding(folder):
        return closing(open_alerts(AlertSettings(), folder, OpenConditions()))

    with holding(default_state_folder()), holding(default_state_folder() / "replay"):
        refused = invoke("--config", config, "--wait", "--state", default_state_folder())
        monitor("--replay", recording)
    assert (refused.exit_code, "Another monitor" in refused.stderr) == (2, True)
    assert read_journal(default_state_folder() / "replay-2")[-1].event.event == "summary"


def test_it_runs_with_its_standard_streams_closed(recording, tmp_path):
    command = [
        "sh",
        "-c",
        '"$@" <&- >&- 2>&-',
        "sh",
        BIN / "edge-run",
        "--replay",
        recording,
        "--state",
        tmp_path,
    ]
    assert subprocess.run(command, timeout=DEADLINE_S).returncode == 0
    assert [entry.event.event for entry in read_journal(tmp_path)] == [
        "monitoring",
        "settling",
        "settling",
        "summary",
    ]
