"""The flags and tables of `edge-run` that belong to the live page, the recorder and the clips."""

import functools
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge.commands.config import refuse_unknown
from firmware_bridge.errors import InputError

if TYPE_CHECKING:
    from edge.alerts import Alerts
    from edge.live.listener import Listener, Report

log = logging.getLogger(__name__)

LIVE_PORT = 8765
RECORD_CAP_GB = 8.0
CLIPS_CAP_MB = 200.0


@dataclass(frozen=True)
class PageOptions:
    """What the flags said. None leaves it to the configuration file."""

    web: bool | None = None
    web_address: str | None = None
    record: Path | None = None
    record_cap_gb: float | None = None


def page_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the flags to a click command, which gets them as one argument, `pages`."""

    @click.option("--web/--no-web", default=None, help=f"Serve the live page on 127.0.0.1:{LIVE_PORT}.")
    @click.option(
        "--web-address",
        metavar="HOST:PORT",
        help="Serve the live page there. Any address but loopback needs a token in $EEG_EDGE_TOKEN.",
    )
    @click.option(
        "--record",
        metavar="DIR",
        type=click.Path(path_type=Path),
        help="Record every night into DIR as hourly BDF+ files, for edge-review.",
    )
    @click.option(
        "--record-cap-gb",
        metavar="GB",
        type=float,
        help=f"Past this size the oldest unreviewed nights are deleted.  [default: {RECORD_CAP_GB:g}]",
    )
    @functools.wraps(command)
    def with_pages(*arguments: Any, **flags: Any) -> Any:
        ours = {name: flags.pop(name) for name in PageOptions.__dataclass_fields__}
        return command(*arguments, pages=PageOptions(**ours), **flags)

    return with_pages


def build_page_listeners(
    pages: PageOptions,
    *,
    web: Mapping[str, Any],
    record: Mapping[str, Any],
    state: Path,
    report: "Report",
    alarms: "Alerts | None" = None,
    thresholds: Mapping[str, float] | None = None,
    silent: bool = False,
    source: str = "",
) -> list["Listener"]:
    """Clips always; the recorder and the live page where flags or the tables `web` and `record` ask."""
    from edge.nights.writing.clips import ClipRecorder
    from edge.nights.writing.recorder import Recorder
    from edge.pages.web.access import Access
    from edge.pages.web.live import LivePage

    _check_table("web", web, {"enabled": bool, "address": str, "token": str})
    _check_table("record", record, {"folder": str, "cap_gb": float, "clips_cap_mb": float})
    cap_gb = record.get("cap_gb", RECORD_CAP_GB) if pages.record_cap_gb is None else pages.record_cap_gb
    cap_bytes = _size_bytes(cap_gb, 1e9, "The cap on recordings (--record-cap-gb, cap_gb)")
    clips_cap_bytes = _size_bytes(record.get("clips_cap_mb", CLIPS_CAP_MB), 1e6, "clips_cap_mb")
    folder, address = pages.record or record.get("folder"), pages.web_address or web.get("address", "")
    serve = bool(pages.web_address or web.get("enabled", address)) if pages.web is None else pages.web
    access = Access.parse(address, default_port=LIVE_PORT, token=web.get("token")) if serve else None

    listeners: list[Listener] = []
    try:
        if folder:
            listeners.append(Recorder(Path(folder), report, cap_bytes=cap_bytes, silent=silent, state=state))
        if access:
            live = LivePage(access, report, alarms=alarms, thresholds=thresholds, source=source)
            listeners.append(live)
            log.info("The live page is at %s", live.server.url_to_log)
    except InputError:
        for listener in listeners:
            listener.close()
        raise
    return [*listeners, ClipRecorder(state / "clips", report, cap_bytes=clips_cap_bytes)]


def _check_table(name: str, table: Mapping[str, Any], types: Mapping[str, type]) -> None:
    refuse_unknown(table, types, f"a key of [{name}]")
    wanted: dict[type, str] = {bool: "true or false", str: "text in quotes", float: "a number"}
    for key, value in table.items():
        if (float if type(value) is int else type(value)) is not types[key]:
            raise InputError(f"{key} in [{name}] must be {wanted[types[key]]}.")


def _size_bytes(value: float, unit_bytes: float, name: str) -> int:
    if not 0 < value * unit_bytes < math.inf:
        raise InputError(f"{name} is {value:g}. Give a size above 0.")
    return round(value * unit_bytes)
