"""Bad input gets its cause and cure in a line or two, and starts nothing."""

import os
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

from edge.commands import run, simulate
from edge.model.folder import SHIPPED
from edge.support.files import default_state_folder
from tests.edge.live.helpers import BIN, QUIET, emulated, finished


def refusal(*arguments, command=run.main, status=2):
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (status, "")
    assert len(result.stderr.splitlines()) <= 2
    assert not default_state_folder().exists()
    return result.stderr


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("", "Give one source"),
        ("--demo --port x", "Give one source"),
        ("--port no-such-port", "no-such-port"),
        ("--port x --device text", "--uv-per-count"),
        ("--port x --device muse", "--ble"),
        ("--port x --speed 2", "its own pace"),
        ("--port x --unit uV", "--uv-per-count"),
        ("--demo --rate 200", "--rate does not apply"),
        ("--demo --duration 0", "above 0"),
        ("--demo --duration nan", "above 0"),
        ("--demo --runtime onnx", "litert"),
        ("--demo --webhook example", "http://"),
        ("--demo --model no-such-folder", "edge-convert"),
        ("--replay no-such-file.edf", "no-such-file.edf"),
        ("--config no-such-file.toml", "Check --config"),
    ],
)
def test_wrong_arguments(arguments, told):
    assert told in refusal(*arguments.split())


def test_a_damaged_model(tmp_path):
    shutil.copytree(SHIPPED / "seizure", tmp_path, dirs_exist_ok=True)
    graph = tmp_path / "window.tflite"
    graph.write_bytes(graph.read_bytes()[:-100])
    assert "is damaged" in refusal("--demo", "--model", tmp_path)


def test_a_board_that_is_off():
    with emulated(QUIET, "restart@0+600") as board:
        board.firmware.streaming = True  # the signal, and so the fault, starts with the stream
        assert "switch" in refusal("--port", board.options["port"], status=1).lower()


def test_too_few_electrodes_also_stop_the_board():
    with emulated() as board:
        assert "Too few usable" in refusal(
            "--port", board.options["port"], "--electrodes", "Fp1,-,-,-,-,-,-,-"
        )
    assert board.commands.endswith(b"s")


def test_no_permission_names_the_dialout_group(program):
    # Root may open anything, unless it gives up that capability.
    unprivileged = [program("setpriv"), "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    with emulated() as board:
        os.chmod(board.options["port"], 0)  # noqa: PTH101
        result = finished(*unprivileged, BIN / "edge-run", "--port", board.options["port"])
    assert result.returncode
    assert "dialout" in result.stderr
    assert len(result.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("--fault smoke@3", "no fault"),
        ("--script seizure", "KIND:SECONDS"),
        ("--script seizure:-3", "above 0"),
        ("--electrodes F7,P7", "8 channels"),
        ("--rate 200", "a fixed rate"),
        ("no-such-file.edf", "no-such-file.edf"),
    ],
)
def test_wrong_arguments_to_the_simulator(arguments, told):
    assert told in refusal(*arguments.split(), command=simulate.main)


def test_help_does_not_wait_for_scipy_or_a_runtime():
    commands = "bench, doctor, inspect, review, run, scan, simulate"
    code = f"import sys; from edge.commands import {commands}; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"scipy", "ai_edge_litert", "tensorflow", "bleak"} & set(modules.split())
