"""edge-run: the monitor."""

from pathlib import Path
from typing import Any

import click

from edge.app.config import LIVE_SOURCES, ONE_SOURCE, REVIEW_PORT
from edge.commands.common import Command, PositiveNumber
from edge.commands.flags import config_file, config_flags
from firmware_bridge.errors import InputError

_BOARD_ONLY = ("device", "uv_per_count", "baud")


@click.command(cls=Command)
@click.option("--demo", is_flag=True, help="Play a synthetic seizure through an emulated Cyton.")
@click.option("--replay", type=click.Path(path_type=Path), metavar="FILE", help="Play a recording.")
@config_file()
@config_flags("board", "monitor", "alerts", "web", "record")
@click.option(
    "--wait",
    is_flag=True,
    help="Run unattended: if the board, the page, a model or the file fails, alert and carry on.",
)
@click.option(
    "--unit", metavar="V|mV|uV|nV", help="The unit of an LSL stream, or of a file that states none."
)
@click.option(
    "--speed",
    type=PositiveNumber(),
    metavar="X",
    help="Times real time, for --replay (default: as fast as it can) and --demo.",
)
@click.option(
    "--duration", type=PositiveNumber(), metavar="S", help="End after S seconds of signal or silence."
)
@click.option("--json", "as_json", is_flag=True, help="Print each event as one line of JSON.")
@click.option(
    "--beside-review",
    is_flag=True,
    help=f"As a service: link the live page to the review, at port {REVIEW_PORT} unless another is set.",
)
def main(
    *,
    demo: bool,
    replay: Path | None,
    flags: dict[str, Any],
    config_path: Path | None,
    wait: bool,
    unit: str | None,
    speed: float | None,
    duration: float | None,
    as_json: bool,
    beside_review: bool,
) -> None:
    """Watch EEG for seizures and for the suppression (PGES) that may follow them.

    Give one source: --port, --ble, --lsl, --replay or --demo. Ctrl-C or SIGTERM ends the run; Enter or
    SIGUSR1 acknowledges an alarm. This is a research tool, not a medical device.
    """
    sources = sum(map(bool, (demo, replay, *(flags.get(f"board.{key}") for key in LIVE_SOURCES))))
    if sources > 1 or not (sources or config_path):
        raise InputError(ONE_SOURCE)
    if demo or replay:
        for key in _BOARD_ONLY + (("electrodes", "rate_hz") if demo else ()):
            if f"board.{key}" in flags:
                flag = "--" + key.removesuffix("_hz").replace("_", "-")
                raise InputError(
                    f"{flag} does not apply to {'--demo' if demo else '--replay'}. Leave it out."
                )
    elif speed:
        raise InputError("A board sets its own pace. Use --speed with --replay or --demo.")
    if unit and "board.uv_per_count" in flags:
        raise InputError("--unit and --uv-per-count both give the scale. Keep one.")
    if wait:
        flags["board.wait"] = True

    from edge.app.assembler import run  # --help does not wait for SciPy
    from edge.app.startup import RunRequest

    run(
        RunRequest(
            config_path=config_path,
            flags=flags,
            replay=replay,
            demo=demo,
            unit=unit,
            speed=speed,
            duration_s=duration,
            as_json=as_json,
            beside_review=beside_review,
        )
    )
