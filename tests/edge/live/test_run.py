"""edge-run as a user runs it."""

import json
import os
import select
import signal
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

import pytest

from edge.alerts import read_journal
from edge.recordings import write_edf
from edge.support.files import default_state_folder
from edge.synthetic import SyntheticEeg
from firmware_bridge.board import open_board
from tests.edge.live.helpers import (
    BIN,
    DEADLINE_S,
    QUIET,
    SEIZURE,
    emulated,
    finished,
    read_until,
    run_events,
    started,
    starts,
    wait_for,
)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path, eeg = tmp_path_factory.mktemp("replay") / "seizure.edf", SyntheticEeg(SEIZURE)
    write_edf(path, eeg.info, eeg.read())
    return path


def journalled(state):
    return [entry.event.event for entry in read_journal(state)]


def check_demo(events):
    chain_s = {"seizure": 40, "suppression": 90, "prolonged_suppression": 135, "slow_activity": 160}
    for name, earliest_s in chain_s.items():
        (event,) = starts(events, name)
        assert earliest_s < event["t"] < earliest_s + 30
    assert events[0]["event"] == "monitoring"
    assert (events[-1]["event"], events[-1]["lost_samples"]) == ("summary", 0)
    assert not starts(events, "signal_lost") + starts(events, "bad_electrode") + starts(events, "fast_source")
    assert all(event["demo"] for event in events)


def test_the_demo_shows_the_whole_chain_and_leaves_the_wearers_folders_alone(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text('[board]\nport = "none"\n[monitor]\nstate = "state"\n[record]\nfolder = "nights"')
    began = datetime.now(UTC).replace(microsecond=0)
    events = run_events("--demo", "--config", config)
    check_demo(events)
    assert all(began <= datetime.fromisoformat(event["time"]) <= datetime.now(UTC) for event in events)
    assert list(tmp_path.iterdir()) == [config]
    assert not default_state_folder().exists()


def test_the_demo_works_under_tflite_runtime(tflite_runtime_bin):
    check_demo(run_events("--demo", "--speed", 100, "--runtime", "tflite-runtime", folder=tflite_runtime_bin))


def test_a_replay_has_a_journal_of_its_own_and_can_be_recorded(recording, tmp_path):
    events = run_events("--replay", recording, "--record", tmp_path, "--duration", 50)
    assert starts(events, "seizure")[0]["replay"]
    assert events[-1]["samples"] == 50 * 250
    assert journalled(default_state_folder() / "replay") == [event["event"] for event in events]
    assert journalled(default_state_folder()) == []
    assert list(tmp_path.glob("*/*.bdf"))


def test_a_missing_coral_is_told_and_the_cpu_alerts(recording):
    result = finished("edge-run", "--replay", recording, "--accelerator", "coral")
    assert result.returncode == 0
    assert "Accelerator failed" in result.stdout
    assert "ALARM SEIZURE" in result.stdout
    assert "\x1b" not in result.stdout
    assert "No output could wake a person" in result.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_the_board_and_the_summary_comes_last(number):
    with emulated() as board, started("edge-run", "--port", board.options["port"], "--json") as process:
        read_until(process, "monitoring")
        process.send_signal(number)
        assert json.loads(process.stdout.readlines()[-1])["event"] == "summary"
        assert process.wait(DEADLINE_S) == 0
        wait_for(lambda: not board.streaming)


def test_a_board_left_streaming_by_a_killed_run_is_taken_over():
    with emulated() as board:
        with started("edge-run", "--port", board.options["port"], "--json") as process:
            read_until(process, "monitoring")
        assert board.streaming
        summary = run_events("--port", board.options["port"], "--duration", 15)[-1]
    assert (summary["samples"], summary["lost_samples"]) == (15 * 250, 0)


def test_the_file_alone_sets_up_a_run_that_waits_for_its_board_and_outlives_its_port(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text(f'version = 1\n[board]\nport = "{tmp_path}/port"\nwait = true')
    with started("edge-run", "--config", config, "--state", tmp_path, "--json") as process:
        assert "port" in read_until(process, "signal_lost")[-1]["cause"]
        with emulated(QUIET, "unplug@20+2.5", port=tmp_path / "port"):
            read_until(process, "monitoring")
            read_until(process, "signal_lost")
            assert "unresolved" not in read_until(process, "signal_lost", "end")[-1]


def test_a_run_that_waits_becomes_a_rehearsal_if_its_board_turns_out_to_be_emulated(tmp_path):
    with started("edge-run", "--port", tmp_path / "port", "--wait", "--json") as process:
        read_until(process, "signal_lost")
        with emulated(port=tmp_path / "port"):
            assert read_until(process, "monitoring")[-1]["emulated"]
    assert "monitoring" not in journalled(default_state_folder())
    assert not (default_state_folder() / "checkpoint.json").exists()


def test_an_emulated_board_leaves_the_wearers_journal_background_and_nights_alone(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text('[monitor]\nstate = "state"\n[record]\nfolder = "nights"')
    with emulated(SEIZURE) as board:
        events = run_events("--config", config, "--port", board.options["port"], "--duration", 50)
    assert starts(events, "seizure")[0]["emulated"]
    assert {path.name for path in tmp_path.iterdir()} == {"config.toml", "state"}
    assert [path.name for path in (tmp_path / "state").iterdir()] == ["emulated"]


@pytest.mark.parametrize("reader", ["blocked", "gone"])
def test_monitoring_outlives_stdout_and_stderr(reader, tmp_path):
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writing, bytes(4096))
    os.set_blocking(writing, True)
    with open(reading) as unread, open(writing, "w") as full, emulated(SEIZURE) as board:  # noqa: PTH123
        if reader == "gone":
            unread.close()
        arguments = ["--port", board.options["port"], "--state", tmp_path, "--json"]
        with started("edge-run", *arguments, stdout=full, stderr=full) as process:
            wait_for(
                lambda: board.position_s > 50 and {"seizure", "output_failed"} <= {*journalled(tmp_path)}
            )
            process.terminate()
            assert process.wait(DEADLINE_S) == 0


def test_sigusr1_acknowledges(tmp_path):
    with emulated(SEIZURE) as board:
        arguments = ["--port", board.options["port"], "--state", tmp_path, "--json"]
        with started("edge-run", *arguments) as process:
            read_until(process, "seizure")
            process.send_signal(signal.SIGUSR1)
            wait_for(lambda: "acknowledged" in journalled(tmp_path))


def test_a_terminal_shows_the_status_rings_and_takes_enter_as_acknowledgement(program):
    master, slave = os.openpty()
    shown = bytearray()

    def shows(text):
        if select.select([master], [], [], 0)[0]:
            shown.extend(os.read(master, 65536))
        return text.encode() in shown

    with open(master), open(slave), emulated(SEIZURE, speed=15) as board:  # noqa: PTH123
        line = ["--ctty", BIN / "edge-run", "--port", board.options["port"]]
        options = {"stdin": slave, "stdout": slave, "stderr": slave, "environment": {"TERM": "xterm"}}
        with started("setsid", *line, folder=Path(program("setsid")).parent, **options):
            for text in ("NOT SCORING", "seizure 0.", "8/8 pairs", " Hz", "ALARM SEIZURE", "\a"):
                wait_for(lambda text=text: shows(text))
            os.write(master, b"\n")
            wait_for(lambda: shows("Acknowledged by terminal"))


def test_a_busy_port_is_refused():
    with emulated() as board, closing(open_board(**board.options)):
        result = finished("edge-run", "--port", board.options["port"])
    assert result.returncode
    assert "busy" in result.stderr or "in use" in result.stderr
    assert len(result.stderr.splitlines()) == 1
