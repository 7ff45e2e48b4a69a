"""The README's first screen, run as a newcomer would paste it."""

import json
import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.edge.live.helpers import BIN, starts

README = (Path(__file__).resolve().parents[1] / "README.md").read_text()


def test_the_readmes_commands_make_a_model_that_alerts_on_the_emulated_board(tmp_path):
    commands = re.search(r"```sh\n(edge-simulate --corpus .*?)```", README, re.DOTALL)[1]
    line = ["bash", "-ec", commands.replace("edge-run ", "edge-run --json ")]
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    options = {"cwd": tmp_path, "env": environment, "stdin": subprocess.DEVNULL, "start_new_session": True}
    with (tmp_path / "stdout").open("w") as stdout, subprocess.Popen(line, stdout=stdout, **options) as shell:
        try:
            assert shell.wait() == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)  # A failed command leaves the emulator running.

    lines = (tmp_path / "stdout").read_text().splitlines()
    events = [json.loads(line) for line in lines if line.startswith("{")]
    (seizure,) = starts(events, "seizure")
    assert seizure["evidence"] == "network"
    assert 40 < seizure["t"] < 90
    assert starts(events, "prolonged_suppression")
    report = json.loads((tmp_path / "runs/toy/model/report.json").read_text())
    assert (report["gate"]["passed"], report["warnings"]) == (True, [])
    assert (tmp_path / "runs/toy/model/report.html").is_file()
