"""edge-scan: runs the monitor's detection over recordings."""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge.app.config import read_config
from edge.commands.common import Command, reading_options
from edge.commands.flags import config_file, config_flags
from edge.events import Event
from firmware_bridge.errors import InputError

if TYPE_CHECKING:
    from edge.recordings import ReadOptions


@click.command(cls=Command)
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@config_flags("monitor.models", "monitor.sensitivity", "monitor.runtime")
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Write events and scores here.")
@click.option("--report", is_flag=True, help="Also write a page for each recording, to --out or here.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@config_file("Use its [detection] and [monitor] tables.")
@click.option(
    "--jobs", type=click.IntRange(1), metavar="N", help="Local processes.  [default: up to one per core]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Scan on this Dask cluster instead.")
@reading_options
def main(
    files: tuple[Path, ...],
    flags: dict[str, Any],
    out: Path | None,
    report: bool,
    as_json: bool,
    config_path: Path | None,
    jobs: int | None,
    scheduler: str | None,
    read_options: "ReadOptions",
) -> None:
    """Run the monitor's detection over recordings, as fast as possible.

    A folder stands for every recording under it.
    """
    # Imported here so that --help does not wait for SciPy.
    from edge.scan import ScanJob, find_recordings, output_name, scan_archive

    config = read_config(config_path, flags, only=["monitor", "detection"])
    paths = find_recordings(files)
    out = out or (Path() if report else None)
    if out is not None:
        name, count = Counter(map(output_name, paths)).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{count} of the files would write {name}_events.tsv. Scan them to separate folders."
            )
    exit_status = 0
    wanted = [ScanJob(path, read_options, config.detection, out, report) for path in paths]
    outcomes = scan_archive(wanted, config.monitor.load_models(), processes=jobs, scheduler=scheduler)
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
