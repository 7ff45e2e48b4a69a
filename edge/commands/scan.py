"""edge-scan"""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge.commands.common import Command
from edge.commands.reading import reading_options
from edge.events import Event
from firmware_bridge.errors import InputError

if TYPE_CHECKING:
    from edge.recordings import ReadOptions


@click.command(cls=Command)
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--model",
    "model_folders",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Replaces the shipped model of its task; repeatable.",
)
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Write events and scores here.")
@click.option("--report", is_flag=True, help="Also write a page for each recording, to --out or here.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@click.option("--runtime", type=click.Choice(["litert", "tflite-runtime"]), help="The TFLite runtime.")
@click.option(
    "--config", type=click.Path(path_type=Path), metavar="FILE", help="Use its detection and models."
)
@click.option(
    "--jobs", type=click.IntRange(1), metavar="N", help="Local processes.  [default: one a core, if worth it]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Scan on this Dask cluster instead.")
@reading_options
def main(
    files: tuple[Path, ...],
    model_folders: tuple[Path, ...],
    out: Path | None,
    report: bool,
    as_json: bool,
    runtime: str | None,
    config: Path | None,
    jobs: int | None,
    scheduler: str | None,
    read_options: "ReadOptions",
) -> None:
    """Run the monitor's detection over recordings, as fast as possible. A folder stands for all in it."""
    from edge.commands.config import read_config
    from edge.model import load_models
    from edge.scan_archive import scan_archive
    from edge.scan_files import ScanJob, find_recordings, output_name

    configured = read_config(config)
    settings = configured.settings()
    paths = find_recordings(files)
    out = out or (Path() if report else None)
    if out is not None:
        name, count = Counter(map(output_name, paths)).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{count} of the files would write {name}_events.tsv. Scan them to separate folders."
            )
    models = load_models(
        model_folders or configured.monitor.models, runtime=runtime or configured.monitor.runtime
    )
    exit_status = 0
    wanted = [ScanJob(path, read_options, settings, out, report) for path in paths]
    outcomes = scan_archive(wanted, models, processes=jobs, scheduler=scheduler)
    for outcome, path in zip(outcomes, paths, strict=True):
        for warning in outcome.warnings:
            click.echo(f"Warning: {path}: {warning}", err=True)
        for event in outcome.events:
            click.echo(json.dumps({**event.to_json(), "file": str(path)}) if as_json else _line(path, event))
        if outcome.error:
            click.echo(f"Error: {outcome.error}", err=True)
            exit_status = max(exit_status, outcome.error.exit_status)
    sys.exit(exit_status)


def _line(path: Path, event: Event) -> str:
    return f"{path.name}  {event.t:8.1f} s  {event.event} {event.state}: {event.detail}"
