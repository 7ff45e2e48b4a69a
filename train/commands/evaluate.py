"""edge-evaluate"""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge.commands.common import Command, reading_options
from firmware_bridge.errors import InputError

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
    help="Use only these electrodes: a montage's name, such as cyton or best-four, or a list: F7,T7,…",
)
@click.option("--search", type=int, metavar="N", help="Rank the montages of N electrodes instead.")
@click.option(
    "--folds",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="For --search: a cross-validation's OUT/ARCH. Each person gets the fold that never saw them.",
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
    search: int | None,
    folds: Path | None,
    everyone: bool,
    interference: bool,
    amplifiers: bool,
    as_json: bool,
    read_options: "ReadOptions",
) -> None:
    """Score a model on the labelled recordings in DATA: events, false alarms, latency and window AUC.

    DATA may be several folders. People of the same name in them are one person.
    """
    from edge.model import load_model
    from edge.model.folder import SHIPPED
    from train.evaluation.evaluating import describe, evaluate_model
    from train.evaluation.search import describe_search, search_montages

    if folds and (model or search is None):
        raise InputError("--folds goes with --search, in place of --model.")
    if search is not None:
        if placement != "full" or interference or amplifiers:
            raise InputError("--search takes no --placement, --interference or --amplifiers. Leave them out.")
        folders = sorted(folds.glob("fold-*/model")) if folds else [model or SHIPPED / "seizure"]
        if not folders:
            raise InputError(f"{folds} has no fold-N/model. Give --folds a cross-validation's OUT/ARCH.")
        figures = search_montages(
            data,
            [*map(load_model, folders)],
            search,
            sensitivity=sensitivity,
            everyone=everyone,
            read_options=read_options,
        )
        click.echo(json.dumps(figures, allow_nan=False) if as_json else describe_search(figures))
        return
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
