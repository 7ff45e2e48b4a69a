"""Runs edge-run and edge-scan as processes, to measure their memory, their CPU use and how a scan scales."""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edge.bench.material import CHB_MIT_CHANNELS, write_long_edf
from edge.events import EventKind
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.emulators import emulate
from firmware_bridge.errors import EegEdgeError

RUN_LIMIT_MB = 150
SCAN_LIMIT_MB = 300
LENGTH_RATIO = 10


def measure_run(model_options: Sequence[str], folder: Path, *, duration_s: float) -> dict[str, Any]:
    """edge-run on an emulated Cyton at real time, with every thread that it has by default."""
    with emulate("cyton", SyntheticEeg(script(("background", duration_s + 5))).blocks()) as board:
        source = ["--port", str(board.options["port"]), "--duration", str(duration_s)]
        report = _run_measured(
            "run", *source, *model_options, "--silent", "--state", str(folder / "state"), "--json"
        )
    events = {event["event"]: event for event in report["events"]}
    if EventKind.MONITORING not in events:
        raise EegEdgeError("edge-run scored nothing on the emulated board. Try again on a quieter machine.")
    first, last = events[EventKind.MONITORING], events[EventKind.SUMMARY]
    return {
        "peak_mb": round(report["peak_mb"], 1),
        "limit_mb": RUN_LIMIT_MB,
        "first_score_t": first["t"],
        "share_of_a_core": round((last["cpu_s"] - first["cpu_s"]) / (last["clock_s"] - first["clock_s"]), 4),
        "met": report["peak_mb"] < RUN_LIMIT_MB,
    }


def measure_size(model_options: Sequence[str], folder: Path, *, hours: float) -> dict[str, Any]:
    """edge-scan on a long file, and on a tenth of it. Times include start-up, as a user's do."""
    path, scans = folder / "long.edf", []
    for length_h in (hours / LENGTH_RATIO, hours):
        write_long_edf(path, CHB_MIT_CHANNELS, hours=length_h)
        report = _run_measured("scan", str(path), *model_options, "--out", str(folder / "scanned"), "--json")
        scans.append(
            {
                "hours": round(length_h, 3),
                "cpu_s": round(report["cpu_s"], 2),
                "peak_mb": round(report["peak_mb"]),
            }
        )
    ratio = scans[1]["cpu_s"] / scans[0]["cpu_s"]
    return {
        "channels": len(CHB_MIT_CHANNELS),
        "scans": scans,
        "time_ratio": round(ratio, 1),
        "limit_mb": SCAN_LIMIT_MB,
        "met": scans[1]["peak_mb"] < SCAN_LIMIT_MB and ratio <= LENGTH_RATIO,
    }


def _run_measured(command: str, *arguments: str) -> Any:
    done = subprocess.run(
        [sys.executable, "-m", "edge.commands.measured", command, *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or ["no message"])[-1]
        raise EegEdgeError(f"edge-{command} failed under the benchmark ({cause}). Try it on its own.")
    return json.loads(done.stdout.splitlines()[-1])
