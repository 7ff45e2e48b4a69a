"""From edge-run's arguments to checked settings, loaded models and an open source.

A patient run (`--wait`) has nobody at the terminal, and a service manager would only restart it into the
same error. So it falls back on what still works, and reports that through the outputs.
"""

import logging
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from edge.alerts import AlertSettings, check_outputs
from edge.commands.config import ONE_SOURCE, Config, MonitorConfig, parse_config, read_config_document
from edge.commands.last_good_config import LastGoodConfig
from edge.commands.record_and_web import RecordAndWebFlags
from edge.detection import Settings
from edge.events import EventKind, Priority
from edge.live.listener import Report
from edge.live.replay import Replay
from edge.live.sources import open_live_source
from edge.model import Model
from edge.recordings import ReadOptions, open_recording
from edge.support.files import default_state_folder
from edge.support.text import printable
from edge.synthetic import demo
from firmware_bridge.errors import EegEdgeError, InputError
from firmware_bridge.stream import LinkDown, Source, StreamItem

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    """edge-run's arguments."""

    config_path: Path | None
    flags: Mapping[str, Any]
    """Those for the keys of `[board]` and `[monitor]`."""
    alert_flags: Mapping[str, Any]
    pages: RecordAndWebFlags
    replay: Path | None
    read_options: ReadOptions
    demo: bool
    speed: float | None
    duration_s: float | None
    as_json: bool

    @property
    def live(self) -> bool:
        return not (self.demo or self.replay)

    @property
    def state(self) -> Path | None:
        return self.flags.get("state")


@dataclass(frozen=True)
class Startup:
    config: Config
    """With the flags applied."""
    patient: bool
    settings: Settings
    alert_settings: AlertSettings
    models: tuple[Model, ...]
    """Empty only in a patient run for which no model loads. Its source then gives no samples."""
    source: Source


def start_up(request: RunRequest, report: Report, stack: ExitStack) -> Startup:
    """`stack` closes the source. A configuration that has never worked is refused, even in a patient run."""
    path, config = request.config_path, None
    # The file cannot say where its own copy is, since it may be unreadable when the copy is needed.
    copy = LastGoodConfig(path, request.state or default_state_folder()) if path and request.live else None
    try:
        document = read_config_document(path)
        config = parse_config(document, path).with_flags(**request.flags)
        startup = _start_with(config, request, report, stack)
    except InputError as error:
        if not copy or (earlier_document := copy.read()) is None:
            raise
        earlier = parse_config(earlier_document, path).with_flags(**request.flags)
        if not (config or earlier).board.wait:
            raise
        return _start_with_earlier(earlier.with_flags(wait=True), error, request, report, stack)
    if copy and (startup.patient or copy.read() is not None):
        copy.save(document)
    return startup


def _start_with(config: Config, request: RunRequest, report: Report, stack: ExitStack) -> Startup:
    if request.live and not config.board.source:
        raise InputError(ONE_SOURCE)
    patient, settings = request.live and config.board.wait, config.settings()
    alert_settings = AlertSettings.from_table(config.alerts, request.alert_flags)
    request.pages.web_settings(config.web)
    request.pages.record_settings(config.record)
    if not patient:
        models = config.monitor.load_models()
        return Startup(config, False, settings, alert_settings, models, _open_source(config, request, stack))
    _check_outputs(alert_settings)
    models, problem = _models_that_load(config.monitor)
    source = _open_source(config, request, stack) if models else _NoSource()
    if problem and models:
        seizure = next(model for model in models if model.card.task == "seizure")
        detail = f"{problem} Monitoring goes on with {seizure.name}, at {seizure.sensitivity} sensitivity."
        report(EventKind.MODEL_FAILED, detail)
    elif problem:
        report(EventKind.MODEL_FAILED, f"Nothing is being monitored. {problem}", priority=Priority.HIGH)
    return Startup(config, True, settings, alert_settings, models, source)


def _start_with_earlier(
    earlier: Config, error: InputError, request: RunRequest, report: Report, stack: ExitStack
) -> Startup:
    """An output that has lost its secret or its library since is left out, so that the others still work."""
    alerts, left_out = {}, []
    for key, value in earlier.alerts.items():
        given = value if isinstance(value, list) else [value]
        working = [each for each in given if _is_usable({key: each})]
        if working:
            alerts[key] = working if isinstance(value, list) else value
        if working != given and key not in request.alert_flags:
            left_out.append(key)
    startup = _start_with(replace(earlier, alerts=alerts), request, report, stack)
    without = f", leaving out what fails of: {', '.join(left_out)}" if left_out else ""
    detail = f"{error} Monitoring goes on with the last configuration that worked{without}."
    unheard = left_out and not (startup.alert_settings.can_wake or startup.alert_settings.silent)
    report(EventKind.CONFIG_FAILED, detail, priority=Priority.HIGH if unheard else Priority.MEDIUM)
    return startup


def _check_outputs(settings: AlertSettings) -> None:
    for check in check_outputs(settings):
        if not check.ok:
            raise InputError(check.detail)


def _is_usable(alerts_table: Mapping[str, Any]) -> bool:
    try:
        _check_outputs(AlertSettings.from_table(alerts_table))
    except InputError:
        return False
    return True


def _models_that_load(wanted: MonitorConfig) -> tuple[tuple[Model, ...], str | None]:
    """The models closest to those wanted, and why those themselves do not load."""
    try:
        return wanted.load_models(), None
    except EegEdgeError as error:
        for fallback in _fallbacks(wanted):
            with suppress(EegEdgeError):
                return fallback.load_models(), str(error)
        return (), str(error)


def _fallbacks(wanted: MonitorConfig) -> Iterator[MonitorConfig]:
    any_runtime = replace(wanted, runtime=None)
    yield any_runtime
    for damaged in wanted.models:
        yield replace(any_runtime, models=tuple(each for each in wanted.models if each != damaged))
    yield replace(any_runtime, models=())
    yield replace(any_runtime, sensitivity="standard")
    yield replace(any_runtime, models=(), sensitivity="standard")


def _open_source(config: Config, request: RunRequest, stack: ExitStack) -> Source:
    if request.demo:
        speed = request.speed or demo.SPEED
        log.info(
            "Demo: synthetic EEG through an emulated Cyton, at %g times real time. "
            "eeg-edge is a research tool, not a medical device.",
            speed,
        )
        return stack.enter_context(demo.demo_board(speed))
    if request.replay:
        recording = open_recording(request.replay, request.read_options)
        source = Replay(recording, speed=request.speed or math.inf)
        for warning in recording.warnings:
            log.warning("%s", printable(warning))
        return source
    return stack.enter_context(closing(open_live_source(**asdict(config.board))))


class _NoSource:
    """Stands in for the board when nothing could score it, so that the loop and the alarms still run."""

    measured_rate_hz: float | None = None

    def read(self, timeout_s: float) -> list[StreamItem]:
        time.sleep(timeout_s)
        return [LinkDown("no model could be loaded")]

    def close(self) -> None:
        pass
