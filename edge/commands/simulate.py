"""edge-simulate: a board without hardware."""

import itertools
import json
import logging
import shlex
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from edge.commands.common import Command, PositiveNumber, split_commas
from edge.synthetic import EPISODE, PhaseKind, ScriptPhase, SyntheticEeg
from firmware_bridge.channels import parse_label
from firmware_bridge.emulators import (
    EMULATED,
    EMULATORS,
    FAULT_HELP,
    EmulatedBoard,
    emulate,
    layout,
    parse_fault,
)
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)

_FOUR_LEADS = ("F7", "P7", "F8", "P8")
_DEFAULT_SCRIPT = (*EPISODE, ScriptPhase(PhaseKind.BACKGROUND, 390))
_LINGER_S = 1.0

_PlayBlocks = Callable[[], Iterator[Samples]]


@click.command(cls=Command)
@click.argument("file", required=False, type=click.Path(path_type=Path))
@click.option(
    "--device", type=click.Choice(EMULATED, case_sensitive=False), default="cyton", show_default=True
)
@click.option("--port", type=click.Path(path_type=Path), help="Where to put a serial board's port.")
@click.option(
    "--electrodes", metavar="A,B,...", help="The electrode to play on each of the board's channels."
)
@click.option("--speed", type=PositiveNumber(), default=1.0, metavar="X", help="Times real time, or inf.")
@click.option("--fault", "faults", multiple=True, metavar="FAULT", help=f"{FAULT_HELP} Repeatable.")
@click.option(
    "--script",
    metavar="KIND:S,...",
    help=f"The synthetic EEG, as in background:60,seizure:45. KIND is one of {', '.join(PhaseKind)}.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Chooses the synthetic person."
)
@click.option("--loop", is_flag=True, help="Play the file or the script again and again.")
@click.option(
    "--rate", type=PositiveNumber(), metavar="HZ", help="The rate of FILE, or else of a text or frames board."
)
@click.option("--unit", metavar="V|mV|uV|nV", help="The unit of a FILE that does not state it.")
@click.option(
    "--corpus",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Play nothing, and write labelled synthetic recordings for trying edge-train.",
)
@click.option("--json", "as_json", is_flag=True, help="Print how to connect as one JSON object.")
def main(
    *,
    file: Path | None,
    device: str,
    port: Path | None,
    electrodes: str | None,
    speed: float,
    faults: tuple[str, ...],
    script: str | None,
    seed: int,
    loop: bool,
    rate: float | None,
    unit: str | None,
    corpus: Path | None,
    as_json: bool,
) -> None:
    """Play FILE, or synthetic EEG, through an emulated board in its real wire format.

    The first line on stdout is the port, or the Bluetooth name. Playing begins when a host starts the
    stream. With neither FILE nor --script, a seizure, PGES and recovery come every ten minutes until Ctrl-C.
    """
    if corpus:
        _write_corpus(corpus)
        return
    if file and script:
        raise InputError("--script describes synthetic EEG. Leave out either it or the file.")
    parsed_faults = [parse_fault(fault) for fault in faults]
    leads = split_commas(electrodes)
    if file:
        options, leads, play = _from_file(file, device, leads, rate, unit)
    else:
        options = _layout_options(device, leads, rate, strict=True)
        info = layout(device, **options)
        leads = _check_lead_count(leads or _default_leads(info), info)
        phases = _parse_script(script) if script else _DEFAULT_SCRIPT
        play = SyntheticEeg(phases, electrodes=leads, rate_hz=info.rate_hz, seed=seed).blocks
    rounds = itertools.count() if loop or not (file or script) else range(1)
    blocks = (block for _ in rounds for block in play())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        emulate(device, blocks, speed=speed, faults=parsed_faults, seed=seed, port=port, **options) as board,
    ):
        _tell_how_to_connect(board, leads, as_json=as_json)
        board.wait()
        time.sleep(_LINGER_S)  # Lets a host with --duration stop the board before its port disappears.
        log.info("Played %.0f s of signal.", board.position_s)


def _write_corpus(folder: Path) -> None:
    from edge.synthetic.corpus import write_example_corpus

    context = click.get_current_context()
    sources = {context.get_parameter_source(name) for name in context.params if name != "corpus"}
    if sources != {ParameterSource.DEFAULT}:
        raise InputError("--corpus writes recordings and plays nothing. Give it alone.")
    write_example_corpus(folder)
    click.echo(f"Wrote synthetic recordings. Next: edge-train {shlex.quote(str(folder))} --out RUN")


def _layout_options(
    device: str, leads: Sequence[str] | None, rate_hz: float | None, *, strict: bool
) -> dict[str, Any]:
    """The arguments of `layout`. Only a home-made board takes any rate and channels.

    With `strict`, the rate is passed for the other boards too, so that `layout` refuses a wrong one.
    """
    if EMULATORS[device].takes_layout:
        return {"rate_hz": rate_hz, "labels": leads}
    return {"rate_hz": rate_hz} if strict else {}


def _default_leads(info: StreamInfo) -> tuple[str, ...]:
    return info.labels if all(map(parse_label, info.labels)) else _FOUR_LEADS


def _check_lead_count(leads: tuple[str, ...], info: StreamInfo) -> tuple[str, ...]:
    if len(leads) != len(info.labels):
        raise InputError(
            f"This board has {len(info.labels)} channels, but --electrodes names {len(leads)}. "
            "Name each in order, with - for one that is not in use."
        )
    return leads


def _from_file(
    file: Path, device: str, leads: tuple[str, ...] | None, rate_hz: float | None, unit: str | None
) -> tuple[dict[str, Any], tuple[str, ...], _PlayBlocks]:
    from edge.recordings import ReadOptions, open_recording
    from edge.support.text import printable
    from edge.synthetic.playback import choose_electrodes, fit_to_board, lead_weights

    recording = open_recording(file, ReadOptions(rate_hz, unit))
    source = recording.info
    if leads is None:
        leads = _default_leads(layout(device))
        if any(map(parse_label, source.labels)):
            leads = choose_electrodes(source.labels, leads)
    if not any(map(parse_label, source.labels)):
        log.warning("The file does not name its electrodes, so its channels are played in order.")
    else:
        for warning in recording.warnings:
            log.warning("%s", printable(warning))
    options = _layout_options(device, leads, source.rate_hz, strict=False)
    info = layout(device, **options)
    weights = lead_weights(source.labels, _check_lead_count(leads, info))
    return (
        options,
        leads,
        lambda: fit_to_board(recording.blocks(10.0), weights, from_hz=source.rate_hz, to_hz=info.rate_hz),
    )


def _parse_script(text: str) -> list[ScriptPhase]:
    try:
        pieces = [piece.split(":") for piece in text.split(",")]
        return [ScriptPhase(PhaseKind(kind.strip().lower()), float(seconds)) for kind, seconds in pieces]
    except ValueError as error:
        raise InputError(
            f"Cannot read the script {text!r}. Write KIND:SECONDS,... with the kinds {', '.join(PhaseKind)}."
        ) from error


def _tell_how_to_connect(board: EmulatedBoard, leads: tuple[str, ...], *, as_json: bool) -> None:
    options = dict(board.options)
    if leads != board.firmware.info.labels:
        options["electrodes"] = leads
    arguments = []
    for key, value in options.items():
        text = ",".join(value) if isinstance(value, tuple) else str(value)
        arguments += [f"--{key.removesuffix('_hz').replace('_', '-')}", text]
    variables = [f"{name}={shlex.quote(value)}" for name, value in board.environment.items()]
    if as_json:
        click.echo(json.dumps({**options, "environment": board.environment, "arguments": arguments}))
    else:
        click.echo("\n".join([options.get("port") or options["ble"], *variables]))
    log.info("Connect with: %s", " ".join([*variables, "edge-run", shlex.join(arguments)]))
