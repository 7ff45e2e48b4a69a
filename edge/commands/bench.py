"""edge-bench: measures speed and memory on this machine."""

import json
from pathlib import Path

import click

from edge.commands.common import Command
from edge.commands.monitoring import config_option

_DEFAULT_PARTS = ("windows", "scan", "live", "run")


@click.command(cls=Command)
@click.option(
    "--only",
    "parts",
    multiple=True,
    type=click.Choice([*_DEFAULT_PARTS, "size"]),
    help="Repeatable. size, which runs only when named, scans 24 h and needs 1.1 GB in TMPDIR.",
)
@config_option("models")
@config_option("sensitivity")
@config_option("runtime")
@click.option("--quick", is_flag=True, help="About a tenth of the work.")
@click.option("--no-keras", is_flag=True, help="Leave out Keras and zhu, even where TensorFlow is installed.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def main(
    parts: tuple[str, ...],
    models: tuple[Path, ...],
    sensitivity: str | None,
    runtime: str | None,
    quick: bool,
    no_keras: bool,
    as_json: bool,
) -> None:
    """Time scoring, scanning and monitoring against simple baselines, on synthetic EEG."""
    from edge.bench.suite import describe, run_benchmarks  # --help does not wait for SciPy

    report = run_benchmarks(
        parts or _DEFAULT_PARTS,
        models,
        runtime=runtime,
        sensitivity=sensitivity or "standard",
        quick=quick,
        keras=not no_keras,
    )
    click.echo(json.dumps(report) if as_json else describe(report))
