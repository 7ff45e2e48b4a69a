import configparser
import json
import re
import shlex
import socket
import subprocess
import sys
import tomllib
import uuid
from pathlib import Path

import pytest

from edge.alerts import AlertSettings
from edge.alerts.service import STALLED_AFTER_S

DEPLOY = Path(__file__).parents[2] / "deploy"
UNIT = (DEPLOY / "eeg-edge.service").read_text()


def service():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string(UNIT)
    return unit["Service"]


@pytest.mark.parametrize("name", ["eeg-edge.service", "eeg-edge-review.service"])
def test_systemd_finds_no_fault_in_the_unit(name, program, tmp_path):
    unit = tmp_path / name
    unit.write_text(
        (DEPLOY / name).read_text().replace("/opt/eeg-edge/bin", str(Path(sys.executable).parent))
    )
    run = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    # An unknown key is only a warning, so the status is not enough.
    assert (run.returncode, [line for line in run.stderr.splitlines() if "eeg-edge" in line]) == (0, [])


def test_the_service_is_not_root_and_raises_its_own_alarm_before_the_watchdog_bites():
    assert service()["User"] != "root"
    assert service()["Restart"] == "always"
    assert int(service()["WatchdogSec"]) >= 2 * STALLED_AFTER_S


def test_every_line_that_the_example_offers_is_valid(monkeypatch):
    for name in "PHONE_URL", "SECOND_PHONE_URL", "WEBHOOK_URL", "HEARTBEAT_URL":
        monkeypatch.setenv(name, f"http://127.0.0.1/{name}")
    monkeypatch.setenv("MQTT_PASSWORD", "word")
    text = re.sub(r"^# (\w+ = )", r"\1", (DEPLOY / "config.toml").read_text(), flags=re.MULTILINE)
    settings = AlertSettings.from_table(tomllib.loads(text)["alerts"])
    configured = {name.split()[0] for name in settings.output_factories()}
    assert configured == {"gpio", "notify", "mqtt", "webhook", "heartbeat", "speaker", "program", "escalate"}
    assert any(getattr(output, "buzzer_pin", None) for output in settings.outputs)


def test_the_units_command_turns_an_absent_board_into_an_alert_and_feeds_the_watchdog(tmp_path, monkeypatch):
    config = tmp_path / "config.toml"
    text = (DEPLOY / "config.toml").read_text().replace("/dev/eeg-board", f"{tmp_path}/absent")
    config.write_text(text.replace("0.0.0.0:8765", "127.0.0.1:0").replace("/var/lib/eeg-edge", str(tmp_path)))
    here = {
        "/opt/eeg-edge/bin/edge-run": Path(sys.executable).with_name("edge-run"),
        "/etc/eeg-edge/config.toml": config,
        "/var/lib/eeg-edge": tmp_path / "state",
    }
    command = [here.get(word, word) for word in shlex.split(service()["ExecStart"])]
    monkeypatch.setenv("NOTIFY_SOCKET", name := f"@{uuid.uuid4().hex}")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name.replace("@", "\0"))
        systemd.settimeout(120)
        with subprocess.Popen(command, stdout=subprocess.PIPE) as monitor:
            try:
                assert any(json.loads(line)["event"] == "signal_lost" for line in monitor.stdout)
                assert b"READY=1\nWATCHDOG=1" in systemd.recv(100)
            finally:
                monitor.terminate()
                monitor.communicate()
    assert monitor.returncode == 0


def test_the_check_runs_in_the_services_sandbox_with_its_drop_ins(tmp_path):
    """systemd does not run here, so stand-ins give the unit and print what they are asked to run."""
    drop_in = "# override.conf\n[Service]\n  ReadWritePaths = -/mnt/a \\\n-/mnt/b\n[Unit]\nAfter=mnt.mount\n"
    (tmp_path / "unit").write_text(UNIT + drop_in)
    stand_ins = {
        "id": "echo 0",
        "systemctl": f'[ "$1" = cat ] && cat {tmp_path}/unit',
        "systemd-run": 'printf "%s\\n" "$@"',
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    command = ["bash", DEPLOY / "eeg-edge-check", "--test-alert"]
    lines = subprocess.check_output(
        command, env={"PATH": f"{tmp_path}:/usr/bin:/bin"}, text=True
    ).splitlines()
    given = dict(line.split("=", 2)[1:] for line in lines if line.startswith("--property="))
    assert given.pop("ReadWritePaths").split() == ["-/mnt/a", "-/mnt/b"]
    of_the_run = ("type", "exec", "restart", "timeout", "watchdog")
    expected = {key: value for key, value in service().items() if not key.startswith(of_the_run)}
    assert {key.lower(): value for key, value in given.items()} == expected
    assert (given["ProtectSystem"], lines[-1]) == ("strict", "--test-alert")
