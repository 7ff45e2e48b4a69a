"""Runs the chosen benchmarks, and writes their report. edge-run and edge-scan are measured as processes."""

import importlib.util
import json
import logging
import os
import platform
import re
import subprocess
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from edge.bench.comparisons import (
    CHB_MIT_CHANNELS,
    ZHU_WINDOWS,
    SpeedComparison,
    against_a_plain_script,
    against_filtering,
    against_invoking,
    make_zhu_and_time_keras,
    write_long_edf,
)
from edge.events import EventKind
from edge.model import Model, load_model, load_models
from edge.support.text import markdown_table
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.emulators import emulate
from firmware_bridge.errors import EegEdgeError

FORMAT_VERSION = 1
log = logging.getLogger(__name__)
RUN_LIMIT_MB = 150
SCAN_LIMIT_MB = 300
LENGTH_RATIO = 10


def run_benchmarks(
    parts: Collection[str],
    model_folders: Sequence[Path] = (),
    *,
    runtime: str | None = None,
    sensitivity: str = "standard",
    quick: bool = False,
    keras: bool = True,
) -> dict[str, Any]:
    """What `edge-bench --json` prints. The parts are `windows`, `scan`, `live`, `run` and `size`."""
    models = load_models(model_folders, runtime=runtime, sensitivity=sensitivity)
    seizure = next(model for model in models if model.card.task == "seizure")
    options = [f"--model={folder}" for folder in model_folders] + [f"--runtime={runtime}"] * bool(runtime)
    options.append(f"--sensitivity={sensitivity}")
    report: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "data": "synthetic",
        "quick": quick,
        "machine": _machine(seizure),
        "models": [model.name for model in models],
        "sensitivity": sensitivity,
        "notes": [],
    }
    comparisons, rounds = [], 3 if quick else 5
    with TemporaryDirectory(prefix="edge-bench-") as name:
        folder = Path(name)
        if "windows" in parts:
            log.info("Timing windows.")
            windows = ZHU_WINDOWS // 10 if quick else ZHU_WINDOWS
            if keras and importlib.util.find_spec("tensorflow"):
                comparisons += _compare_zhu(folder / "zhu", windows, runtime)
            else:
                report["notes"].append("Keras and zhu were left out. They need the [train] extra.")
            comparisons.append(against_invoking(seizure, windows))
        if "scan" in parts:
            log.info("Timing a scan.")
            comparisons.append(against_filtering(models, folder, hours=0.2 if quick else 2, rounds=rounds))
        if "live" in parts:
            log.info("Timing the live loop.")
            comparisons.append(against_a_plain_script(models, duration_s=10 if quick else 60, rounds=rounds))
        if "run" in parts:
            log.info("Watching edge-run at real time.")
            duration_s = seizure.card.inputs.window_s + (3 if quick else 20)
            report["run"] = measure_run(options, folder, duration_s=duration_s)
        if "size" in parts:
            log.info("Scanning long files.")
            report["size"] = measure_size(options, folder, hours=1 if quick else 24)
    return report | {"races": [comparison.to_json() for comparison in comparisons]}


def _compare_zhu(folder: Path, windows: int, runtime: str | None) -> list[SpeedComparison]:
    keras_s = make_zhu_and_time_keras(folder, windows)
    comparison = against_invoking(load_model(folder, runtime=runtime), windows)
    return [
        replace(
            comparison, baseline="Keras predict, batch 64", baseline_s=keras_s, target_ratio=100, details={}
        ),
        comparison,
    ]


def _machine(model: Model) -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(
        r"^(?:model name|Model)\s*: (.+)$", cpuinfo.read_text() if cpuinfo.exists() else "", re.M
    )
    return {
        "processor": names[-1] if names else platform.processor(),
        "architecture": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "runtime": f"{model.runtime.name} {model.runtime.version}",
    }


def describe(report: Mapping[str, Any]) -> str:
    """The report as text for a terminal."""
    machine = "{processor} ({architecture}, {cores} cores), Python {python}, {runtime}".format(
        **report["machine"]
    )
    parts = [f"{machine}\n{', '.join(report['models'])}\nMedian CPU time on one thread, on synthetic EEG."]
    rows = [
        (
            comparison["work"],
            _duration(comparison["ours_s"]),
            comparison["baseline"],
            _duration(comparison["baseline_s"]),
            _ratio(comparison["ratio"]),
            f"{_ratio(comparison['target_ratio'])}: {_verdict(comparison)}",
        )
        for comparison in report["races"]
    ]
    if rows:
        parts.append(markdown_table(("Work", "Ours", "Baseline", "Its time", "Ratio", "Target"), rows))
    lines = [line for comparison in report["races"] for line in _details(comparison)]
    if run := report.get("run"):
        lines.append(
            f"edge-run on an emulated Cyton: {run['peak_mb']:.0f} MB at its peak (under {run['limit_mb']}: "
            f"{_verdict(run)}), {run['share_of_a_core']:.1%} of a core, "
            f"first score at {run['first_score_t']:g} s."
        )
    if size := report.get("size"):
        scans = "; ".join(
            "{hours:g} h in {cpu_s} s and {peak_mb} MB".format(**scan) for scan in size["scans"]
        )
        lines.append(
            f"edge-scan of {size['channels']} channels: {scans}. That is {size['time_ratio']}× the time "
            f"(at most {LENGTH_RATIO}×, under {size['limit_mb']} MB: {_verdict(size)})."
        )
    if report["quick"]:
        lines.append(
            "--quick shrinks the work, so fixed costs weigh more. The targets are for the full sizes."
        )
    return "\n\n".join(filter(None, [*parts, "\n".join([*lines, *report["notes"]])]))


def _details(comparison: Mapping[str, Any]) -> list[str]:
    details = comparison["details"]
    if "p99_turn_ms" in details:
        turn = "A live turn of {turn_s} s: median {median_turn_ms} ms, 99th percentile {p99_turn_ms} ms."
        return [turn.format(**details)]
    if "largest_difference_counts" in details:
        return [
            f"{comparison['work']}: the two ways differ by {details['largest_difference_counts']} counts."
        ]
    return []


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def _ratio(ratio: float) -> str:
    return f"{ratio:.3g}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× its time"


def _verdict(result: Mapping[str, Any]) -> str:
    return "met" if result["met"] else "missed"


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
