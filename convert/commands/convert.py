"""edge-convert"""

from pathlib import Path

import click

from edge.commands.common import Command


@click.command(cls=Command)
@click.argument("run", type=click.Path(path_type=Path))
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="The model's folder."
)
@click.option(
    "--data",
    multiple=True,
    type=click.Path(path_type=Path),
    help="Where the run's data are now, if they moved; once for each folder.",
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
def main(run: Path, out: Path, data: tuple[Path, ...], max_auc_drop: float, edgetpu: bool) -> None:
    """Quantize the training run RUN to a full-int8 model folder, with a report on what that changed."""
    from convert.conversion import convert_run
    from convert.report import REPORT_PAGE, describe_conversion

    report = convert_run(run, out, data=data, max_auc_drop=max_auc_drop, edgetpu=edgetpu)
    click.echo(describe_conversion(report))
    click.echo(f"Report: {out / REPORT_PAGE}")
    if not report["warnings"]:
        click.echo(f"Next: edge-run --demo --model {out}")
    elif "personal" in report:
        click.echo("Do not rely on this model. Review more nights, and fine-tune again.")
    else:
        click.echo("Do not rely on this model. Train for more epochs, or on more people.")
