"""edge-bench"""

import json
from pathlib import Path

import click

from edge.commands.common import Command

_USUAL_PARTS = ("windows", "scan", "live", "run")


@click.command(cls=Command)
@click.option(
    "--only",
    "parts",
    multiple=True,
    type=click.Choice([*_USUAL_PARTS, "size"]),
    help="Repeatable. size, which runs only when named, scans 24 h and needs 1.1 GB in TMPDIR.",
)
@click.option(
    "--model",
    "models",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Replaces the shipped model of its task; repeatable.",
)
@click.option("--runtime", metavar="litert|tflite-runtime", help="[default: the first that is installed]")
@click.option("--quick", is_flag=True, help="About a tenth of the work.")
@click.option("--no-keras", is_flag=True, help="Leave out Keras and zhu, even where TensorFlow is installed.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def main(
    parts: tuple[str, ...],
    models: tuple[Path, ...],
    runtime: str | None,
    quick: bool,
    no_keras: bool,
    as_json: bool,
) -> None:
    """Time scoring, scanning and monitoring beside plain baselines, on synthetic EEG."""
    from edge.bench.suite import describe, run_benchmarks

    report = run_benchmarks(parts or _USUAL_PARTS, models, runtime=runtime, quick=quick, keras=not no_keras)
    click.echo(json.dumps(report) if as_json else describe(report))
