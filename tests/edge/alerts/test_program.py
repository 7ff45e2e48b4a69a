import json
import shlex
import sys
from pathlib import Path

import pytest

from edge.alerts import check_outputs, send_test_alert
from edge.alerts.outputs import program
from edge.app.config import read_config
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import eventually, settings_of, start


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return shlex.quote(str(path))


def test_the_program_gets_each_event_on_stdin_and_no_shell_reads_anything(alerts_with, tmp_path, capfd):
    got, trap = tmp_path / "got", tmp_path / "trap"
    code = f"import sys; print('noise'); open({str(got)!r}, 'w').write(repr(sys.argv[1:]) + sys.stdin.read())"
    hook = script(tmp_path / "my hook", f"#!{sys.executable}\n{code}")
    alerts = alerts_with(program=f"{hook} 'a b' $HOME * ; touch {trap}")
    alerts.on_event(event := start(subject=f"$(touch {trap})"))
    arguments, _, line = eventually(lambda: got.exists() and got.read_text()).partition("]")
    assert f"{arguments}]" == repr(["a b", "$HOME", "*", ";", "touch", str(trap)])
    assert json.loads(line).items() >= event.to_json().items()
    assert not trap.exists()
    assert "noise" not in capfd.readouterr().out
    assert alerts.alarm_state().can_wake


def test_a_failing_program_is_a_fault_and_is_tried_again(alerts_with, tmp_path, reports):
    alerts_with(program=f"test -e {tmp_path}/mended").on_event(start())
    assert "program test is failing. It ended with status 1" in eventually(lambda: reports)[0][2]
    (tmp_path / "mended").touch()
    eventually(lambda: len(reports) == 2)


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_a_hung_program_is_ended_with_its_children(tmp_path, monkeypatch):
    monkeypatch.setattr(program, "TIMEOUT_S", 1.0)
    hook = script(tmp_path / "hook", f"#!/bin/sh\nsleep 300 &\necho $! >{tmp_path}/pid\nwait")
    assert "still running after 1 s" in send_test_alert(settings_of(program=hook))[0].detail
    command_line = Path(f"/proc/{(tmp_path / 'pid').read_text().strip()}/cmdline")
    eventually(lambda: not (command_line.exists() and command_line.read_text()))


def test_what_cannot_run_is_named(tmp_path):
    assert "missing or not executable" in check_outputs(settings_of(program=f"{tmp_path}/none"))[0].detail
    no_interpreter = script(tmp_path / "hook", "echo a shell would run this")
    assert "#!" in send_test_alert(settings_of(program=no_interpreter))[0].detail
    for command in " ", "''", "lamp 'on", "lamp\0", ["lamp", "on"]:
        with pytest.raises(InputError, match="program"):
            settings_of(program=command)


def test_a_relative_path_starts_at_the_configuration(tmp_path):
    (file := tmp_path / "config.toml").write_text("[alerts]\nprogram = \"./hook 'a b'\"")
    [command] = [each.program for each in read_config(file).alerts.outputs if hasattr(each, "program")]
    assert shlex.split(command) == [str(tmp_path / "hook"), "a b"]
