"""edge-salience"""

from pathlib import Path

import click

from edge.commands.common import Command
from firmware_bridge.errors import InputError

_MOST_WINDOWS = 2000


@click.command(cls=Command)
@click.argument("folder", metavar="RUN", type=click.Path(path_type=Path))
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="[default: RUN/salience.html]")
@click.option(
    "--each", default=2, show_default=True, type=click.IntRange(1, 50), help="Windows for each outcome."
)
@click.option(
    "--window",
    "wanted",
    multiple=True,
    metavar="NAME@SECONDS",
    help="Instead, the window that ends then, in the recording whose name holds NAME. Repeatable.",
)
@click.option("--data", type=click.Path(path_type=Path), help="Where the run's data are now, if they moved.")
@click.option("--arch", metavar="FILE.py", help="The architecture's file, if it is your own.")
def main(
    folder: Path, out: Path | None, each: int, wanted: tuple[str, ...], data: Path | None, arch: str | None
) -> None:
    """Draw gradient salience for true positives, false positives and false negatives of RUN's test people."""
    import numpy as np

    from edge.model.card import CLASSES
    from edge.support.files import write_atomically
    from train.evaluation.salience import SalienceCase, choose_cases, find_window, render
    from train.training.run import load_run

    asked = [_parse(text) for text in wanted]
    run = load_run(folder, arch)
    if len(CLASSES[run.recipe.task]) != 2:
        raise InputError(
            f"Salience needs two classes. Give a seizure or slow-onset run, not {run.recipe.task}."
        )
    dataset = run.dataset(data)
    if asked:
        windows = run.recipe.task_spec.windows(dataset.recordings, run.inputs, run.recipe.settings).labelled
        windows = windows[np.array([find_window(windows, *request) for request in asked])]
    else:
        windows = dataset.windows("test").balanced(_MOST_WINDOWS)
    from train.training.fitting import Predictor

    network = run.network()
    probabilities = Predictor(network, run.inputs).score(windows)[:, 0]
    if asked:
        cases = [SalienceCase(text, index, float(probabilities[index])) for index, text in enumerate(wanted)]
    else:
        cases = choose_cases(windows, probabilities, each)
    out = out or folder / "salience.html"
    write_atomically(out, render(folder.resolve().name, network, windows, cases, complete=not asked))
    click.echo(f"Drew {len(cases)} window{'s' * (len(cases) != 1)} in {out}")


def _parse(text: str) -> tuple[str, float]:
    name, _, seconds = text.rpartition("@")
    try:
        return name, float(seconds)
    except ValueError:
        raise InputError(f"--window takes NAME@SECONDS, such as run-02@45.5, not {text!r}.") from None
