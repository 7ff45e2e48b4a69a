"""edge-evaluate"""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge.commands.common import Command
from edge.commands.reading import reading_options

if TYPE_CHECKING:
    from edge.recordings import ReadOptions


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--model", type=click.Path(path_type=Path), metavar="DIR", help="A model's folder.  [default: shipped]"
)
@click.option(
    "--sensitivity",
    type=click.Choice(["low", "standard", "high"]),
    default="standard",
    show_default=True,
    help="The operating point to report in full. The others get a row each.",
)
@click.option(
    "--placement",
    default="full",
    show_default=True,
    help="Use only these electrodes: full, ten, cyton, temples or four.",
)
@click.option("--everyone", is_flag=True, help="Also score the people whom the model has learnt from.")
@click.option("--interference", is_flag=True, help="Score again with each kind of interference added.")
@click.option("--amplifiers", is_flag=True, help="Score again as through other gains and filters.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@reading_options
def main(
    data: tuple[Path, ...],
    model: Path | None,
    sensitivity: str,
    placement: str,
    everyone: bool,
    interference: bool,
    amplifiers: bool,
    as_json: bool,
    read_options: "ReadOptions",
) -> None:
    """Score a model on the labelled recordings in DATA: events, false alarms, latency and window AUC.

    DATA may be several folders. People of the same name in them are one person.
    """
    from edge.model.folder import SHIPPED, load_model
    from train.evaluation.evaluating import describe, evaluate_model

    figures = evaluate_model(
        data,
        load_model(model or SHIPPED / "seizure").with_sensitivity(sensitivity),
        placement=placement,
        everyone=everyone,
        interference=interference,
        amplifiers=amplifiers,
        read_options=read_options,
    )
    click.echo(json.dumps(figures, allow_nan=False) if as_json else describe(figures))
