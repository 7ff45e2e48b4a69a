"""edge-train"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from edge.commands.common import Command, reading_options
from edge.support.settings import given_flags, read_table
from firmware_bridge.errors import InputError

if TYPE_CHECKING:
    from edge.recordings import ReadOptions
    from train.training.run import Run


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--task", default="seizure", show_default=True, help="seizure, slow-onset or stage.")
@click.option(
    "--arch",
    default="",
    help="spectrogram, sentinel, zhu, zhu-rgb, zhu-resnet, vance, wei-2d, wei-3d, or your own FILE.py.  "
    "[default: spectrogram for seizures, else sentinel]",
)
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), metavar="RUN", help="The run's folder."
)
@click.option("--epochs", type=int, help="At most this many. The setting patience can stop it sooner.")
@click.option(
    "--seed", default=0, show_default=True, help="For the weights and batches. split_seed is the split's."
)
@click.option("--split", type=click.Choice(["person", "file"]), help="By file only where people are unknown.")
@click.option("--window", "window_s", type=float, metavar="S", help="The window's length.  [default: 10]")
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Any setting; repeatable.")
@click.option("--credit", "credits", multiple=True, help="A credit for the data, kept in the model's card.")
@click.option("--from", "parent", metavar="MODEL", help="Fine-tune this model's folder, or 'shipped'.")
@click.option("--person", metavar="P", help="With --from: whose recordings, if DATA holds several people's.")
@click.option("--overwrite", is_flag=True, help="Replace a finished run.")
@reading_options
def main(
    data: tuple[Path, ...],
    task: str,
    arch: str,
    out: Path,
    seed: int,
    assignments: tuple[str, ...],
    credits: tuple[str, ...],
    parent: str | None,
    person: str | None,
    overwrite: bool,
    read_options: "ReadOptions",
    **flags: Any,
) -> None:
    """Train a network on the labelled recordings in DATA. docs/reference/training.md lists the settings.

    DATA may be several folders. People of the same name in them are one person.

    With --from, fine-tune a model on one person instead, as docs/reference/personal.md describes.
    """
    from train.recipe import Recipe
    from train.training import train_model

    settings = parse_assignments(assignments) | given_flags(flags)
    options: dict[str, Any] = {"read_options": read_options, "credits": credits, "overwrite": overwrite}
    if parent is not None:
        _fine_tune(data, out, parent, settings, person=person, seed=seed, **options)
    elif person is not None:
        raise InputError("--person is for fine-tuning. Add --from MODEL, or --from shipped.")
    else:
        _print_result(train_model(data, out, Recipe(task, arch, seed, settings), **options))
        click.echo(f"Next: edge-convert {out} --out MODEL")


def _fine_tune(
    data: tuple[Path, ...], out: Path, parent: str, settings: dict[str, Any], **options: Any
) -> None:
    from edge.model import load_model
    from train.architectures import NAMES
    from train.personal.comparison import describe
    from train.personal.learning import fine_tune
    from train.personal.tuning import Tuning

    model = load_model(parent)
    context = click.get_current_context()
    decided = {"task": model.card.task, "arch": model.card.architecture}
    given = {
        name: context.params[name]
        for name in decided
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }
    if model.card.architecture not in NAMES:
        options["architecture"] = given.pop("arch", None)
    for name, value in given.items():
        if value != decided[name]:
            raise InputError(
                f"With --from, the model decides --{name}, which is {decided[name]}. Leave it out."
            )
    tuning = read_table(Tuning, settings, where="fine-tuning", from_text=True)
    personal = fine_tune(data, out, model, tuning=tuning, **options).figures["personal"]
    click.echo(describe(personal))
    lead = "Next" if personal["verdict"] == "better" else "To use it all the same"
    click.echo(f"{lead}: edge-convert {out} --out MODEL")


def parse_assignments(assignments: tuple[str, ...]) -> dict[str, str]:
    if bad := [text for text in assignments if "=" not in text]:
        raise InputError(f"--set takes NAME=VALUE, not {bad[0]!r}.")
    return {name.strip(): value for name, _, value in (text.partition("=") for text in assignments)}


def _print_result(run: "Run") -> None:
    test = run.figures["test"]
    whom = "test files (the split leaks)" if run.split.leaks else "test people"
    click.echo(f"{run.recipe.architecture}, {run.figures['parameters']:,} parameters")
    click.echo(f"Float AUC on {len(run.split.test)} {whom}: {test['auc']} ({test['windows']} windows)")
    if len(test["auc_by_source"]) > 1:
        within = ", ".join(f"{source} {area}" for source, area in test["auc_by_source"].items())
        click.echo(f"Within sources that have each class: {test['auc_in_those_sources']} ({within})")
