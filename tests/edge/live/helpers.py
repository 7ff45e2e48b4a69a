import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from edge.synthetic import SyntheticEeg, script
from firmware_bridge.emulators import emulate, layout, parse_fault

BIN = Path(sys.executable).parent
DEADLINE_S = 120
SEIZURE = script(("background", 20), ("seizure", 35), ("slow", 10))
QUIET = script(("background", 600))


@contextmanager
def started(command, *arguments, folder=BIN, environment=None, **streams):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    line = [folder / command, *map(str, arguments)]
    with subprocess.Popen(line, text=True, env=os.environ | (environment or {}), **streams) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(command, *arguments, **options):
    with started(command, *arguments, **options) as process:
        stdout, stderr = process.communicate(timeout=DEADLINE_S)
    assert "Traceback" not in stderr
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_events(*arguments, **options):
    result = finished("edge-run", "--json", *arguments, **options)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def read_until(process, name, state="start"):
    events = []
    for line in process.stdout:
        events.append(json.loads(line))
        if (events[-1]["event"], events[-1]["state"]) == (name, state):
            return events
    raise AssertionError(f"No {name} {state} in {events}")


def starts(events, name):
    return [event for event in events if (event["event"], event["state"]) == (name, "start")]


def wait_for(condition):
    deadline_s = time.monotonic() + DEADLINE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.05)


def emulated(phases=QUIET, *faults, device="cyton", speed=30, **options):
    info = layout(device)
    eeg = SyntheticEeg(phases, electrodes=info.labels, rate_hz=info.rate_hz)
    return emulate(device, eeg.blocks(), speed=speed, faults=map(parse_fault, faults), **options)
