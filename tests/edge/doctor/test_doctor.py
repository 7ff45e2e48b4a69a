import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import ModuleType

import numpy as np
import pytest
from click.testing import CliRunner

from edge.commands.doctor import main
from edge.detection import Settings
from edge.doctor import machine
from edge.doctor.bedtime import check_electrode
from firmware_bridge.discovery import Port
from tests.edge.live.helpers import QUIET, emulated, finished


@pytest.fixture(autouse=True)
def _no_bluetooth(monkeypatch, tmp_path):
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/no-bus")


def examine(*arguments):
    result = CliRunner().invoke(main, ["--json", *map(str, arguments)], catch_exceptions=False)
    report = json.loads(result.stdout)
    assert result.exit_code == (not report["ok"])
    return report["ok"], {check["name"]: check for check in report["checks"]}


def test_a_machine_with_no_board_passes_and_is_told_that_nobody_would_wake():
    result = finished("edge-doctor")
    assert result.returncode == 0
    assert {"runtime", "model", "speed", "state", "bluetooth"} <= set(result.stdout.split())
    assert {"rfkill", "wi-fi", "journal", "watchdog", "lgpio"} <= set(result.stdout.split())
    assert "No output could wake a person" in result.stdout


def test_the_bedtime_check_judges_each_electrode():
    with emulated(QUIET, "rail@0+600:3", "mains@0+600:5") as board:
        ok, checks = examine("--port", board.options["port"])
    assert not ok
    assert checks["board"]["samples"] == 30 * 250
    assert (checks["electrode C3"]["fault"], checks["electrode P7"]["fault"]) == ("railed", "mains")
    assert checks["electrode O2"]["verdict"] == "ok"
    assert checks["electrode O2"]["impedance_kohm"] > 0
    assert not board.streaming


def test_a_bluetooth_board_is_listed_and_checked(program, monkeypatch):
    program("dbus-daemon")
    with emulated(device="muse") as board:
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", board.environment["DBUS_SYSTEM_BUS_ADDRESS"])
        ok, checks = examine("--ble", board.options["ble"], "--duration", 12)
    assert ok
    assert checks["bluetooth"]["ble"] == board.options["ble"]
    assert checks["electrode TP9"]["verdict"] == "ok"
    assert checks["scoring"]["verdict"] == "warning"


def test_offset_hum_and_noise_are_measured_in_microvolts():
    t = np.arange(2500) / 250
    uv = 30_000 + np.sqrt(2) * (80 * np.sin(2 * np.pi * 61.2 * t) + 20 * np.sin(2 * np.pi * 10 * t))
    check = check_electrode("C3", uv, rate_hz=250, rails_uv=(-187_500, 187_500), settings=Settings())
    measured = [check.values[key] for key in ("offset_uv", "mains_uv", "noise_uv")]
    assert measured == pytest.approx([30_000, 80, 20], rel=0.02)
    assert check.verdict == "warning"


def test_each_failure_is_named_and_does_not_hide_the_next(tmp_path):
    (tmp_path / "file").touch()
    ok, checks = examine("--port", tmp_path / "none", "--state", tmp_path / "file" / "state")
    assert not ok
    assert [name for name, check in checks.items() if check["verdict"] == "failed"] == ["state", "board"]
    assert "edge-convert" in examine("--model", tmp_path)[1]["model"]["detail"]


def test_the_clash_of_tflite_runtime_with_numpy_2_gets_its_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "tflite_runtime.interpreter", ModuleType("interpreter"))
    monkeypatch.setattr(np, "__version__", "2.0.0")
    ok, checks = examine("--runtime", "tflite-runtime")
    assert not ok
    assert "numpy<2" in checks["runtime"]["detail"]


@pytest.mark.parametrize(
    ("text", "status", "cure"),
    [
        ('[record]\nfoldr = "nights"', 2, "Did you mean folder"),
        ('[web]\ntokn = "x"', 2, "Did you mean token"),
        ('[web]\naddress = "0.0.0.0:8765"', 1, "needs a token"),
    ],
)
def test_it_fails_a_configuration_that_edge_run_would_refuse(text, status, cure, tmp_path, monkeypatch):
    monkeypatch.delenv("EEG_EDGE_TOKEN", raising=False)
    (tmp_path / "config.toml").write_text(text)
    result = CliRunner().invoke(main, ["--config", str(tmp_path / "config.toml")])
    assert (result.exit_code, cure in result.output) == (status, True)


def test_a_cyton_that_does_not_answer_may_be_on_another_radio_channel():
    with emulated(QUIET) as board:
        board.firmware.receive = board.firmware.answer_when_off
        checks = examine("--port", board.options["port"])[1]
    assert "another radio channel" in checks["board"]["detail"]


def test_a_ports_permission_and_latency_get_their_cures(monkeypatch):
    ports = [Port("/dev/ttyUSB0", "", True, False, 1), Port("/dev/ttyUSB1", "", True, True, 16)]
    monkeypatch.setattr(machine, "list_ports", lambda: ports)
    locked, slow = machine.check_ports("/dev/ttyUSB0")
    assert (locked.verdict, slow.verdict) == ("failed", "warning")
    assert "dialout" in locked.detail
    assert "ttyUSB1/latency_timer" in slow.detail


def test_a_test_alert_reaches_a_webhook_and_fails_without_one():
    received = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        assert examine("--test-alert", "--webhook", f"http://127.0.0.1:{server.server_port}/")[0]
    assert [event["event"] for event in received] == ["test_alert"]
    assert not examine("--test-alert")[0]


@pytest.mark.parametrize(
    ("plain_http", "verdict", "text"), [("false", "ok", "fingerprint"), ("true", "warning", "can read")]
)
def test_it_gives_the_pages_fingerprint_or_warns_of_plain_http(plain_http, verdict, text, tmp_path, program):
    program("openssl")
    web = f'[web]\naddress = "pi.example"\ntoken = "sixteen-characters"\nplain_http = {plain_http}'
    (tmp_path / "config.toml").write_text(web)
    page = examine("--config", tmp_path / "config.toml", "--model", tmp_path)[1]["page"]
    assert (page["verdict"], text in page["detail"]) == (verdict, True)
