"""edge-study"""

import math
from pathlib import Path

import click

from edge.commands.common import Command
from firmware_bridge.errors import EegEdgeError


@click.command(cls=Command)
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="For runs, tables and plots.  [default: runs/FILE-BUDGET]",
)
@click.option("--budget", metavar="NAME", help="One of the file's budgets.  [default: its first]")
@click.option("--data", type=click.Path(path_type=Path), metavar="DIR", help="Replaces the file's data.")
@click.option("--jobs", type=click.IntRange(1), metavar="N", help="Local processes.  [default: one a core]")
@click.option("--threads", type=click.IntRange(1), default=1, metavar="N", help="For each run.  [default: 1]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@click.option("--time-limit", type=click.FloatRange(0), metavar="S", help="Start no run after this long.")
@click.option("--tables-only", is_flag=True, help="Train nothing: tabulate the results that --out holds.")
def main(
    file: Path,
    out: Path | None,
    budget: str | None,
    data: Path | None,
    jobs: int | None,
    threads: int,
    scheduler: str | None,
    time_limit: float | None,
    tables_only: bool,
) -> None:
    """Train, quantize and compare the variants in the TOML file FILE. Run it again to resume."""
    from convert.experiments.study import run_study
    from convert.experiments.study_file import read_study

    study = read_study(file, budget=budget, data=data)
    out = out or Path("runs", "-".join(filter(None, (file.stem, Path(study.budget).name))))
    time_limit_s = math.inf if time_limit is None else time_limit
    progress = run_study(
        study,
        out,
        processes=jobs,
        threads=threads,
        scheduler=scheduler,
        time_limit_s=time_limit_s,
        tables_only=tables_only,
    )
    click.echo(progress.table, nl=False)
    rest = " Run the same command again for the rest." * (progress.done < progress.total)
    click.echo(f"{progress.done} of {progress.total} runs are done.{rest} Tables and plots: {out}", err=True)
    if progress.failures:
        raise EegEdgeError(f"{len(progress.failures)} of the runs failed. {progress.failures[0]}")
