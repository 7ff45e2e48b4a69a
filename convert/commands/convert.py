"""edge-convert"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge.commands.common import Command, split_commas
from edge.support.settings import given_flags
from firmware_bridge.errors import InputError
from train.commands.train import parse_assignments

if TYPE_CHECKING:
    from convert.report import Report

_KERAS_SUFFIXES = (".keras", ".h5", ".hdf5")


@click.command(cls=Command)
@click.argument("run", type=click.Path(path_type=Path))
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="The model's folder."
)
@click.option(
    "--data",
    multiple=True,
    type=click.Path(path_type=Path),
    help="Labelled recordings for a Keras model, or where a run's are now; once for each folder.",
)
@click.option(
    "--electrodes",
    metavar="A,B,...",
    help="Narrow the model to the pairs of these electrodes. A data file's channels go in --channels.",
)
@click.option(
    "--max-auc-drop",
    default=0.005,
    show_default=True,
    help="Fail if int8 loses more AUC than this on the validation people.",
)
@click.option(
    "--edgetpu", is_flag=True, help="Check for a Coral, and compile where the compiler is installed."
)
@click.option(
    "--pairs", "montage", metavar="A-B,...", help="Keras: its pairs, in order.  [default: the papers' ten]"
)
@click.option(
    "--window", "window_s", type=float, metavar="S", help="Keras: its window's length.  [default: 10]"
)
@click.option(
    "--scaling",
    type=click.Choice(["linear", "asinh", "zscore"]),
    help="Keras: µV / scale, the asinh of that, or each window's z-score.  [default: linear]",
)
@click.option(
    "--scale-uv", type=float, metavar="UV", help="Keras: the µV that are an input of 1.  [default: 1]"
)
@click.option("--limit-uv", type=float, metavar="UV", help="Keras: clip the signal here.  [default: 500]")
@click.option("--task", help="Keras: seizure, slow-onset or stage.  [default: seizure]")
@click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="NAME=VALUE",
    help="Keras: any setting, such as lowpass_hz.",
)
@click.option("--credit", "credits", multiple=True, help="Keras: a credit, kept in the model's card.")
@click.option("--rate", type=float, metavar="HZ", help="Keras: the rate of data files that do not state it.")
@click.option("--unit", metavar="V|mV|uV|nV", help="Keras: the unit of data files that do not state it.")
@click.option("--channels", metavar="A,B,...", help="Keras: the channels of data files that name none.")
def main(
    run: Path,
    out: Path,
    data: tuple[Path, ...],
    electrodes: str | None,
    max_auc_drop: float,
    edgetpu: bool,
    **keras: Any,
) -> None:
    """Quantize RUN to a full-int8 model folder, with a report on what that changed.

    RUN is a training run, or a model.keras that was trained elsewhere (docs/your-own-network.md).
    With --electrodes it may also be a finished model's folder, or 'shipped'.
    """
    from convert.conversion import convert_run, narrow_model
    from convert.folder import REPORT_PAGE
    from convert.summary import describe_conversion
    from edge.model.folder import CARD_FILE

    leads = split_commas(electrodes)
    if run.suffix in _KERAS_SUFFIXES and not run.is_dir():
        if leads is not None:
            raise InputError(
                "A Keras model has fixed pairs. Name them with --pairs, and leave out --electrodes."
            )
        report = _convert_keras(run, out, data, max_auc_drop=max_auc_drop, edgetpu=edgetpu, **keras)
    elif given := [each.opts[0] for each in main.params if keras.get(each.name or "") not in (None, ())]:
        raise InputError(f"{given[0]} is for a Keras file. A run or a model knows its own, so leave it out.")
    elif (run / CARD_FILE).exists() or (run == Path("shipped") and not run.exists()):
        if leads is None:
            raise InputError(f"{run} is a model already. Add --electrodes to narrow it, or give a run.")
        report = narrow_model(run, out, leads, edgetpu=edgetpu)
    else:
        report = convert_run(
            run, out, data=data, max_auc_drop=max_auc_drop, edgetpu=edgetpu, electrodes=leads
        )
    click.echo(describe_conversion(report))
    click.echo(f"Report: {out / REPORT_PAGE}")
    if not report["warnings"]:
        source = f"--port PORT --electrodes {','.join(leads)}" if leads else "--demo"
        click.echo(f"Next: edge-run {source} --model {out}")
    elif "personal" in report:
        click.echo("Do not rely on this model. Review more nights, and fine-tune again.")
    elif "trained_elsewhere" in report:
        click.echo(
            "Do not rely on this model. Check that its pairs, window, band and scaling are as in training."
        )
    else:
        click.echo("Do not rely on this model. Train for more epochs, or on more people.")


def _convert_keras(
    file: Path,
    out: Path,
    data: tuple[Path, ...],
    *,
    max_auc_drop: float,
    edgetpu: bool,
    task: str | None,
    assignments: tuple[str, ...],
    credits: tuple[str, ...],
    rate: float | None,
    unit: str | None,
    channels: str | None,
    **flags: Any,
) -> "Report":
    from convert.keras_file import convert_keras
    from edge.recordings import ReadOptions

    return convert_keras(
        file,
        out,
        data,
        task=task or "seizure",
        settings=parse_assignments(assignments) | given_flags(flags),
        read_options=ReadOptions(rate, unit, split_commas(channels)),
        credits=credits,
        max_auc_drop=max_auc_drop,
        edgetpu=edgetpu,
    )
