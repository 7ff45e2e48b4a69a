"""edge-episodes"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge.commands.common import Command, reading_options

if TYPE_CHECKING:
    from edge.recordings import ReadOptions


@click.command(cls=Command)
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="A new folder.")
@click.option(
    "--per-person",
    default=8,
    show_default=True,
    type=click.IntRange(1, 999),
    help="Episodes for each person.",
)
@click.option("--exclude", default="", metavar="A,B", help="People to leave out, even as donors of artefact.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0))
@reading_options
def main(
    data: Path, out: Path, per_person: int, exclude: str, seed: int, read_options: "ReadOptions"
) -> None:
    """Build semi-synthetic episodes (seizure, PGES, slow activity) from the real EEG in DATA.

    People who have real suppression labels are left out, so that they remain an independent test.
    """
    from train.postictal.episodes import build_episodes
    from train.postictal.labels import suppressions
    from train.training.dataset import find_entries

    entries = find_entries(data, read_options, exclude=exclude)
    kept_back = {entry.person for entry in entries if suppressions(entry, after_onset_s=0)}
    if names := sorted(filter(None, kept_back)):
        click.echo(f"Left out, since they have labelled suppression: {', '.join(names)}.", err=True)
    count = build_episodes(
        [e for e in entries if e.person not in kept_back], out, per_person=per_person, seed=seed
    )
    click.echo(f"Wrote {count} semi-synthetic episodes to {out}.")
    click.echo(f"Next: edge-train {out} --task slow-onset --out RUN")
