"""edge-doctor: checks a set-up."""

import json
from pathlib import Path
from typing import Any

import click

from edge.app.config import LIVE_SOURCES, read_config
from edge.commands.common import Command
from edge.commands.flags import config_file, config_flags
from edge.doctor import Check, CheckVerdict
from edge.support.text import printable
from firmware_bridge.errors import EegEdgeError, InputError

_COLOURS = {
    CheckVerdict.OK: "green",
    CheckVerdict.NOTE: "blue",
    CheckVerdict.WARNING: "yellow",
    CheckVerdict.FAILED: "red",
}


@click.command(cls=Command)
@config_file()
@config_flags("board", "monitor", "alerts")
@click.option("--test-alert", is_flag=True, help="Send one test alert through every output.")
@click.option(
    "--duration",
    type=click.IntRange(1, 600),
    default=30,
    show_default=True,
    metavar="S",
    help="How long to listen to the board.",
)
@click.option("--impedance/--no-impedance", default=True, help="On a Cyton, also pass its 6 nA test current.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def main(
    *,
    flags: dict[str, Any],
    config_path: Path | None,
    test_alert: bool,
    duration: int,
    impedance: bool,
    as_json: bool,
) -> None:
    """Check the system, runtime, models, speed, storage and outputs, and list the boards that it finds.

    With a board, also make the bedtime check of each electrode. It takes edge-run's flags and file, and
    exits with 1 if a check fails.
    """
    if sum(f"board.{key}" in flags for key in LIVE_SOURCES) > 1:
        raise InputError("Name one board: give only one of --port, --ble and --lsl.")
    config = read_config(config_path, flags)
    from edge.app.examination import examine  # --help does not wait for SciPy

    checks = []
    for check in examine(config, test_alert=test_alert, listen_s=duration, impedance=impedance):
        checks.append(check)
        if not as_json:
            click.echo(_line(check))
    failed = dict.fromkeys(check.name for check in checks if check.verdict is CheckVerdict.FAILED)
    if as_json:
        click.echo(json.dumps({"ok": not failed, "checks": [check.to_json() for check in checks]}))
    if failed:
        raise EegEdgeError(f"These checks failed, and each says what to do: {', '.join(failed)}.")


def _line(check: Check) -> str:
    verdict = click.style(f"{check.verdict:<8}", fg=_COLOURS[check.verdict])
    return f"{verdict} {printable(check.name):<14} {printable(check.detail)}"
