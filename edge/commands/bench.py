"""edge-bench: measures speed and memory on this machine."""

import json
from typing import Any

import click

from edge.app.config import read_config
from edge.commands.common import Command
from edge.commands.flags import config_flags

_DEFAULT_PARTS = ("windows", "scan", "live", "run")


@click.command(cls=Command)
@click.option(
    "--only",
    "parts",
    multiple=True,
    type=click.Choice([*_DEFAULT_PARTS, "size"]),
    help="Repeatable. size, which runs only when named, scans 24 h and needs 1.1 GB in TMPDIR.",
)
@config_flags("monitor.models", "monitor.sensitivity", "monitor.runtime")
@click.option("--quick", is_flag=True, help="About a tenth of the work.")
@click.option("--no-keras", is_flag=True, help="Leave out Keras and zhu, even where TensorFlow is installed.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def main(parts: tuple[str, ...], flags: dict[str, Any], quick: bool, no_keras: bool, as_json: bool) -> None:
    """Time scoring, scanning and monitoring against simple baselines, on synthetic EEG."""
    from edge.bench.suite import describe, run_benchmarks  # --help does not wait for SciPy

    monitor = read_config(None, flags).monitor
    report = run_benchmarks(
        parts or _DEFAULT_PARTS,
        monitor.models,
        runtime=monitor.runtime,
        sensitivity=monitor.sensitivity,
        quick=quick,
        keras=not no_keras,
    )
    click.echo(json.dumps(report) if as_json else describe(report))
