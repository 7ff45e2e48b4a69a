"""edge-embed: writes the seizure detector as a C library for a microcontroller."""

import shlex
from pathlib import Path

import click

from edge.app.config import Flags, read_config
from edge.commands.common import Command, PositiveNumber
from edge.commands.flags import config_flags
from firmware_bridge.errors import InputError
from firmware_bridge.extras import is_absent


@click.command(cls=Command)
@click.argument("model", default="shipped", type=click.Path(path_type=Path))
@click.option(
    "--electrodes",
    required=True,
    metavar="A,B,…",
    help="Each channel in order: an electrode, a pair such as Fp1-F7, or - if it is not EEG.",
)
@click.option("--rate", "rate_hz", required=True, type=PositiveNumber(), metavar="HZ", help="100 to 1000.")
@click.option("--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="The library.")
@config_flags("monitor.sensitivity")
@click.option(
    "--config",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Use its [detection] table and its sensitivity.",
)
@click.option(
    "--no-second-look",
    is_flag=True,
    help="For a model that takes one, as sentinel does: a steadier load, but more false alarms from tremor.",
)
def main(
    model: Path,
    electrodes: str,
    rate_hz: float,
    out: Path,
    flags: Flags,
    config: Path | None,
    no_second_look: bool,
) -> None:
    """Write a seizure detector for one montage as a C99, Arduino and PlatformIO library.

    MODEL is a model folder of spectrogram, sentinel or zhu. Without it, the shipped seizure model is used.
    """
    from edge.model import load_model  # --help does not wait for SciPy

    try:
        from convert.embed.folder import design_library, warnings_of, write_library
    except ModuleNotFoundError as error:
        if not is_absent("ai_edge_litert", error):
            raise
        raise InputError("This needs ai-edge-litert. Install that, on a 64-bit computer.") from error

    configured = read_config(config, flags, only=["monitor", "detection"])
    loaded = load_model(model).with_sensitivity(configured.monitor.sensitivity)
    design = design_library(
        loaded, electrodes.split(","), rate_hz, settings=configured.detection, second_look=not no_second_look
    )
    for note in write_library(design, out):
        click.echo(note, err=True)
    for warning in warnings_of(design):
        click.echo(f"Warning: {warning}", err=True)
    click.echo(f"{out} scores {', '.join(design.montage.pairs)} with {loaded.name}.")
    click.echo(f"Read its README.md, or try it on this computer: make -C {shlex.quote(str(out))} host")
