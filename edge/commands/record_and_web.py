"""edge-run's recorder, clips and live page: their flags, and how they are opened."""

import functools
import logging
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge.commands.common import PositiveNumber
from edge.commands.config import RecordConfig, WebConfig
from edge.events import EventKind
from edge.live.listener import Listener, Report
from edge.support.host import HOST
from edge.support.settings import read_table
from firmware_bridge.errors import InputError

if TYPE_CHECKING:
    from edge.alerts import Alerts
    from edge.detection import Settings
    from edge.model import Model
    from edge.pages.banners import Playback

log = logging.getLogger(__name__)

LIVE_PORT = 8765
PAGE_RETRY_S = 10.0


@dataclass(frozen=True)
class RecordAndWebFlags:
    """None means that the flag was not given, so the configuration file decides."""

    web: bool | None = None
    web_address: str | None = None
    review_port: int | None = None
    record: Path | None = None
    record_cap_gb: float | None = None

    def web_settings(self, table: Mapping[str, Any]) -> WebConfig:
        enabled = True if self.web is None and self.web_address else self.web
        flags = {"enabled": enabled, "address": self.web_address or None, "review_port": self.review_port}
        return read_table(WebConfig, table, flags, where="[web]")

    def record_settings(self, table: Mapping[str, Any]) -> RecordConfig:
        flags = {"folder": self.record, "cap_gb": self.record_cap_gb}
        return read_table(RecordConfig, table, flags, where="[record]")


def record_and_web_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a click command, which receives them as one `RecordAndWebFlags` named `pages`."""

    @click.option("--web/--no-web", default=None, help=f"Serve the live page on 127.0.0.1:{LIVE_PORT}.")
    @click.option(
        "--web-address",
        metavar="HOST:PORT",
        help="Serve the live page there. Any address but loopback needs a token in $EEG_EDGE_TOKEN.",
    )
    @click.option("--review-port", metavar="PORT", type=int, help="Link the live page to edge-review there.")
    @click.option(
        "--record",
        metavar="DIR",
        type=click.Path(path_type=Path),
        help="Record every night into DIR as hourly BDF+ files, for edge-review.",
    )
    @click.option(
        "--record-cap-gb",
        metavar="GB",
        type=PositiveNumber(),
        help=f"Past this size unreviewed nights are deleted, first those without alerts.  "
        f"[default: {RecordConfig.cap_gb:g}]",
    )
    @functools.wraps(command)
    def with_flags(*arguments: Any, **flags: Any) -> Any:
        ours = {item.name: flags.pop(item.name) for item in fields(RecordAndWebFlags)}
        return command(*arguments, pages=RecordAndWebFlags(**ours), **flags)

    return with_flags


def open_recorders_and_page(
    flags: RecordAndWebFlags,
    *,
    web: Mapping[str, Any],
    record: Mapping[str, Any],
    state: Path,
    report: Report,
    alarms: "Alerts | None" = None,
    models: Sequence["Model"] = (),
    silent: bool = False,
    source: str = "",
    live: bool = True,
    patient: bool = False,
    demo: bool = False,
    settings: "Settings | None" = None,
) -> list[Listener]:
    """Open the clip recorder, and also the night recorder and the live page if they are asked for.

    `web` and `record` are the configuration's tables. An unusable folder is only reported if the run is
    `live`, and so is a page that cannot be served if it is `patient`. If this raises, nothing is left open.
    """
    # Imported here so that --help does not wait for SciPy.
    from edge.doctor.running import RunningCheck
    from edge.nights.clips import ClipRecorder
    from edge.nights.recorder import Recorder
    from edge.nights.writer import describe_disk_error, prepare_root
    from edge.pages.access import Access
    from edge.pages.acknowledge import offer_to_phones
    from edge.pages.live import LivePage

    web_settings, recording = flags.web_settings(web), flags.record_settings(record)
    if recording.folder and not live:
        try:
            prepare_root(recording.folder)
        except OSError as error:
            raise InputError(f"Cannot record to {recording.folder}: {describe_disk_error(error)}") from error

    listeners: list[Listener] = []
    with ExitStack() as on_failure:
        if recording.folder:
            cap_bytes = _bytes(recording.cap_gb * 1e9)
            recorder = Recorder(
                recording.folder, report, cap_bytes=cap_bytes, models=models, silent=silent, state=state
            )
            listeners.append(on_failure.enter_context(closing(recorder)))
        if web_settings.served:
            playback: Playback | None = None if live else "demo" if demo else "replay"
            check = RunningCheck(settings, alarms, record_folder=recording.folder)
            page = LivePage(
                None,
                report,
                alarms=alarms,
                models=models,
                source=source,
                playback=playback,
                recording=bool(recording.folder),
                review_port=web_settings.review_port,
                bedtime_check=check.report,
            )
            listeners += [check, on_failure.enter_context(closing(page))]

            def serve() -> None:
                access = Access.parse(
                    web_settings.address,
                    default_port=LIVE_PORT,
                    token=web_settings.token,
                    url=web_settings.url,
                )
                server = page.serve(access)
                log.info("The live page is at %s", server.url_to_log)
                if alarms:
                    offer_to_phones(server, alarms)

            if patient:
                listeners.append(on_failure.enter_context(closing(_PageRetry(serve, report))))
            else:
                serve()
        listeners.append(
            ClipRecorder(state / "clips", report, cap_bytes=_bytes(recording.clips_cap_mb * 1e6))
        )
        on_failure.pop_all()
    return listeners


class _PageRetry(Listener):
    """Tries until the page is served: its port may be freed, or its address come up after the boot."""

    def __init__(self, serve: Callable[[], None], report: Report) -> None:
        self._serve, self._report = serve, report
        self._worker = HOST.start_worker("opening the page", self._step)

    def close(self) -> None:
        self._worker.stop(1.0)

    def _step(self) -> float | None:
        try:
            self._serve()
        except InputError as error:
            self._report(EventKind.OUTPUT_FAILED, f"{error} Monitoring goes on.", subject="page")
            return PAGE_RETRY_S
        self._report(EventKind.OUTPUT_FAILED, "The live page is being served.", active=False, subject="page")
        return None


def _bytes(size: float) -> int:
    return round(min(size, sys.maxsize))
