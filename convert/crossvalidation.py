"""python -m convert.crossvalidation"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge.commands.common import Command, reading_options
from edge.support.files import write_atomically, write_json
from edge.support.settings import refuse_unknown
from firmware_bridge.errors import InputError
from train.commands.train import parse_assignments

if TYPE_CHECKING:
    from edge.recordings import ReadOptions


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--out", required=True, type=click.Path(file_okay=False, path_type=Path), metavar="DIR")
@click.option(
    "--arch",
    "methods",
    multiple=True,
    default=("spectrogram", "zhu", "forest", "amplitude"),
    show_default=True,
    help="An architecture or a baseline; repeatable.",
)
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="A setting of the networks.")
@click.option("--seed", "seeds", type=int, multiple=True, default=(0,), show_default=True, help="Repeatable.")
@click.option(
    "--jobs", type=click.IntRange(1), default=1, show_default=True, help="Processes to share the work."
)
@click.option("--only-fold", type=click.IntRange(0), multiple=True, metavar="N", help="From 0; repeatable.")
@click.option(
    "--leave-out",
    multiple=True,
    metavar="SOURCE",
    help="Also train without this source, and test on all of it, for the first seed; repeatable, or 'each'.",
)
@click.option("--tables-only", is_flag=True, help="Train nothing: pool the folds that are done.")
@click.option(
    "--card",
    type=click.Path(path_type=Path),
    metavar="MODEL",
    help="Put the figures, and thresholds chosen on all folds, in its card and its report.",
)
@reading_options
def main(
    data: tuple[Path, ...],
    out: Path,
    methods: tuple[str, ...],
    assignments: tuple[str, ...],
    seeds: tuple[int, ...],
    jobs: int,
    only_fold: tuple[int, ...],
    leave_out: tuple[str, ...],
    tables_only: bool,
    card: Path | None,
    read_options: "ReadOptions",
) -> None:
    """Cross-validate seizure detectors by person. Run it again to resume."""
    from convert.experiments.crossfitting import read_methods, run_monitors
    from convert.experiments.fold_tables import describe, describe_main_figures
    from convert.experiments.folds import CrossValidation, read_splits
    from convert.experiments.pooling import card_to_update, pool, write_into_card
    from convert.experiments.runner import complete
    from train.architectures import find_architecture
    from train.recipe import COMMON_SETTINGS, Recipe
    from train.training.baselines import BASELINES
    from train.training.dataset import find_entries

    settings = parse_assignments(assignments)
    if "fold" in settings or "split" in settings:
        raise InputError(
            "The split is always by person, and --only-fold chooses folds. Leave that --set out."
        )
    for name in sorted(set(methods) - set(BASELINES)):
        find_architecture(name)  # The folds' folders go by name, so a file is refused.
    common = Recipe(settings={name: settings[name] for name in settings if name in COMMON_SETTINGS})
    recipes = {m: common if m in BASELINES else Recipe("seizure", m, settings=settings) for m in methods}
    if any(fold >= common["folds"] for fold in only_fold):
        raise InputError(f"--only-fold takes 0 to {common['folds'] - 1}.")
    if card:
        card_to_update(card)  # A model that cannot take the figures is refused before the folds are trained.
    entries = find_entries(data, read_options, exclude=common["exclude"])
    if not tables_only:
        sources = sorted({entry.source for entry in entries})
        if "each" not in leave_out:
            refuse_unknown(leave_out, sources, "a source of these data")
            sources = list(leave_out)
        folds = only_fold or range(common["folds"])
        plan = CrossValidation(data, entries, read_options, out)
        complete(plan.trials(recipes, list(dict.fromkeys(seeds)), folds, sources), processes=jobs)
    if only_fold and not (card or tables_only):
        click.echo("Done. Leave out --only-fold, or add --tables-only, to pool the folds.")
        return
    done = read_methods(out)
    run_monitors([seed for theirs in done.values() for seed in theirs], entries, jobs)
    figures = pool(done, len(read_splits(out)))
    write_json(out / "figures.json", figures)
    write_atomically(out / "figures.md", describe(figures))
    click.echo(describe_main_figures(figures))
    if card:
        for warning in write_into_card(figures, done, card).warnings:
            click.echo(f"Warning: {warning}")
    click.echo(f"Wrote {out / 'figures.md'} and figures.json" + (f", and updated {card}." if card else "."))


if __name__ == "__main__":
    main()
