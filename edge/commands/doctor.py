"""edge-doctor: checks a set-up."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from edge.alerts import AlertSettings
from edge.commands.alert_flags import alert_options
from edge.commands.common import Command
from edge.commands.config import WebConfig, read_config
from edge.commands.monitoring import monitoring_options
from edge.commands.record_and_web import LIVE_PORT
from edge.doctor.check import Check, CheckVerdict
from edge.pages.access import Access
from edge.support.files import default_state_folder
from edge.support.text import printable
from firmware_bridge.errors import EegEdgeError, InputError

_COLOURS = {
    CheckVerdict.OK: "green",
    CheckVerdict.NOTE: "blue",
    CheckVerdict.WARNING: "yellow",
    CheckVerdict.FAILED: "red",
}


@click.command(cls=Command)
@monitoring_options
@alert_options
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
    alert_flags: dict[str, Any],
    test_alert: bool,
    duration: int,
    impedance: bool,
    as_json: bool,
) -> None:
    """Check the system, runtime, models, speed, storage and outputs, and list the boards that it finds.

    With a board, also make the bedtime check of each electrode. It takes edge-run's flags and file, and
    exits with 1 if a check fails.
    """
    config = read_config(config_path).with_flags(**flags)
    if "port" in flags and "ble" in flags:
        raise InputError("Name one board: give --port or --ble, not both.")
    from edge.doctor.examination import RunSetup, examine  # --help does not wait for SciPy

    setup = RunSetup(
        board=asdict(config.board),
        runtime=config.monitor.runtime,
        load_models=config.monitor.load_models,
        uses_coral=config.monitor.accelerator == "coral",
        settings=config.settings(),
        alerts=AlertSettings.from_table(config.alerts, alert_flags),
        state_folder=config.monitor.state or default_state_folder(),
        read_record_folder=lambda: config.checked_record().folder,
        read_page_address=lambda: _page_address(config.checked_web()),
    )
    checks = []
    for check in examine(setup, test_alert=test_alert, listen_s=duration, impedance=impedance):
        checks.append(check)
        if not as_json:
            click.echo(_line(check))
    failed = dict.fromkeys(check.name for check in checks if check.verdict is CheckVerdict.FAILED)
    if as_json:
        click.echo(json.dumps({"ok": not failed, "checks": [check.to_json() for check in checks]}))
    if failed:
        raise EegEdgeError(f"These checks failed, and each says what to do: {', '.join(failed)}.")


def _page_address(web: WebConfig) -> str | None:
    if not web.served:
        return None
    access = Access.parse(web.address, default_port=LIVE_PORT, token=web.token, url=web.url)
    return f"port {access.port} of {access.host}, {'with' if access.token else 'without'} a token"


def _line(check: Check) -> str:
    verdict = click.style(f"{check.verdict:<8}", fg=_COLOURS[check.verdict])
    return f"{verdict} {printable(check.name):<14} {printable(check.detail)}"
