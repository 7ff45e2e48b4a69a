"""edge-run: the monitor."""

from pathlib import Path
from typing import Any

import click

from edge.commands.alert_flags import alert_options
from edge.commands.common import Command, PositiveNumber
from edge.commands.config import LIVE_SOURCES, ONE_SOURCE
from edge.commands.monitoring import monitoring_options
from edge.commands.record_and_web import RecordAndWebFlags, record_and_web_options
from firmware_bridge.errors import InputError

_BOARD_ONLY = ("device", "uv_per_count", "baud")


@click.command(cls=Command)
@click.option("--demo", is_flag=True, help="Play a synthetic seizure through an emulated Cyton.")
@click.option("--replay", type=click.Path(path_type=Path), metavar="FILE", help="Play a recording.")
@monitoring_options
@click.option(
    "--wait",
    is_flag=True,
    default=None,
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
@alert_options
@record_and_web_options
def main(
    *,
    demo: bool,
    replay: Path | None,
    flags: dict[str, Any],
    config_path: Path | None,
    wait: bool | None,
    unit: str | None,
    speed: float | None,
    duration: float | None,
    as_json: bool,
    alert_flags: dict[str, Any],
    pages: RecordAndWebFlags,
) -> None:
    """Watch EEG for seizures and for the suppression (PGES) that may follow them.

    Give one source: --port, --ble, --lsl, --replay or --demo. Ctrl-C or SIGTERM ends the run; Enter or
    SIGUSR1 acknowledges an alarm. This is a research tool, not a medical device.
    """
    sources = sum(map(bool, (demo, replay, *map(flags.get, LIVE_SOURCES))))
    if sources > 1 or not (sources or config_path):
        raise InputError(ONE_SOURCE)
    if demo or replay:
        unused = [key for key in _BOARD_ONLY + (("electrodes", "rate_hz") if demo else ()) if key in flags]
        if unused:
            flag = "--" + unused[0].removesuffix("_hz").replace("_", "-")
            raise InputError(f"{flag} does not apply to {'--demo' if demo else '--replay'}. Leave it out.")
    elif speed:
        raise InputError("A board sets its own pace. Use --speed with --replay or --demo.")
    if unit and not (replay or flags.get("lsl")):
        raise InputError("--unit goes with --replay or --lsl. Otherwise give --uv-per-count.")
    if unit and "uv_per_count" in flags:
        raise InputError("--unit and --uv-per-count both give the scale. Keep one.")

    from edge.commands.session import run  # --help does not wait for SciPy
    from edge.commands.startup import RunRequest
    from edge.recordings import ReadOptions
    from edge.recordings.recording import uv_per_unit

    if unit and not replay:
        ReadOptions(unit=unit)  # It refuses what is no unit.
        flags["uv_per_count"] = uv_per_unit(unit)
    read_options = (
        ReadOptions(flags.get("rate_hz"), unit, flags.get("electrodes")) if replay else ReadOptions()
    )
    run(
        RunRequest(
            config_path=config_path,
            flags={**flags, "wait": wait},
            alert_flags=alert_flags,
            pages=pages,
            replay=replay,
            read_options=read_options,
            demo=demo,
            speed=speed,
            duration_s=duration,
            as_json=as_json,
        )
    )
