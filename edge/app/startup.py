"""From edge-run's arguments to a checked configuration, loaded models and an open source.

With `--wait` nobody is at the terminal, and a service manager would only restart the monitor into the same
error. So such a run falls back on what still works, and reports the fault through the outputs.
"""

import hashlib
import json
import logging
import math
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from edge.alerts import AlertSettings, check_outputs
from edge.app.config import ONE_SOURCE, Config, Flags, MonitorConfig, Table, check_config, read_document
from edge.events import EventKind, Priority
from edge.live.listener import Report
from edge.model import Model
from edge.recordings import ReadOptions, open_recording
from edge.support.files import default_state_folder, write_atomically
from edge.support.stored import stored_json
from edge.support.text import printable
from edge.synthetic import demo
from firmware_bridge.board import open_board
from firmware_bridge.channels import uv_per_unit
from firmware_bridge.errors import EegEdgeError, InputError
from firmware_bridge.source import Replay
from firmware_bridge.stream import LinkDown, Source, StreamItem

log = logging.getLogger(__name__)

_COPY_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    """edge-run's arguments."""

    config_path: Path | None = None
    flags: Flags = field(default_factory=dict)
    replay: Path | None = None
    demo: bool = False
    unit: str | None = None
    speed: float | None = None
    duration_s: float | None = None
    as_json: bool = False
    beside_review: bool = False

    @property
    def live(self) -> bool:
        return not (self.demo or self.replay)

    @property
    def state(self) -> Path | None:
        """The folder that --state names, which a demo and a replay use too."""
        return self.flags.get("monitor.state")


@dataclass(frozen=True)
class Startup:
    request: RunRequest
    config: Config
    models: tuple[Model, ...]
    """Empty only if `wait` is set and no model loads. The source then gives no samples."""
    source: Source

    @property
    def wait(self) -> bool:
        return self.request.live and self.config.board.wait


def start_up(request: RunRequest, report: Report, stack: ExitStack) -> Startup:
    """`stack` closes the source. A configuration that has never worked is refused, even with `wait`."""
    path, wait = request.config_path, None
    # The file cannot say where its own copy is, since it may be unreadable when the copy is needed.
    copy = _LastGoodCopy(path, request.state or default_state_folder()) if path and request.live else None
    try:
        document = read_document(path)
        wait = _waits(document, request)
        startup = _start_with(check_config(document, path, request.flags), request, report, stack)
    except InputError as error:
        earlier = copy.read() if copy else None
        if earlier is None or not (_waits(earlier, request) if wait is None else wait):
            raise
        return _start_with_earlier(earlier, error, request, report, stack)
    if copy and (startup.wait or copy.read() is not None):
        copy.save(document)
    return startup


def _waits(document: Table, request: RunRequest) -> bool:
    return check_config(document, request.config_path, request.flags, only=["board"]).board.wait


def _start_with(config: Config, request: RunRequest, report: Report, stack: ExitStack) -> Startup:
    if request.live and not config.board.source:
        raise InputError(ONE_SOURCE)
    if request.unit and not (request.replay or (request.live and config.board.lsl)):
        raise InputError("--unit goes with --replay or an LSL stream. Otherwise give --uv-per-count.")
    ReadOptions(unit=request.unit)  # It refuses a text that is not a unit.
    if not (request.live and config.board.wait):
        return Startup(request, config, config.monitor.load_models(), _open_source(config, request, stack))
    _check_outputs(config.alerts)
    models, problem = _models_that_load(config.monitor)
    source = _open_source(config, request, stack) if models else _NoSource()
    if problem and models:
        seizure = next(model for model in models if model.card.task == "seizure")
        detail = f"{problem} Monitoring goes on with {seizure.name}, at {seizure.sensitivity} sensitivity."
        report(EventKind.MODEL_FAILED, detail)
    elif problem:
        report(EventKind.MODEL_FAILED, f"Nothing is being monitored. {problem}", priority=Priority.HIGH)
    return Startup(request, config, models, source)


def _start_with_earlier(
    earlier: Table, error: InputError, request: RunRequest, report: Report, stack: ExitStack
) -> Startup:
    """An output that has since lost its secret or its library is left out, so that the others still work."""
    alerts, left_out = {}, []
    for key, value in earlier.get("alerts", {}).items():
        given = value if isinstance(value, list) else [value]
        working = [each for each in given if _is_usable({key: each}, request.config_path)]
        if working:
            alerts[key] = working if isinstance(value, list) else value
        if working != given and f"alerts.{key}" not in request.flags:
            left_out.append(key)
    flags = {**request.flags, "board.wait": True}
    config = check_config(earlier | {"alerts": alerts}, request.config_path, flags)
    startup = _start_with(config, request, report, stack)
    without = f", leaving out what fails of: {', '.join(left_out)}" if left_out else ""
    detail = f"{error} Monitoring goes on with the last configuration that worked{without}."
    unheard = left_out and not (config.alerts.can_wake or config.alerts.silent)
    report(EventKind.CONFIG_FAILED, detail, priority=Priority.HIGH if unheard else Priority.MEDIUM)
    return startup


def _check_outputs(settings: AlertSettings) -> None:
    for check in check_outputs(settings):
        if not check.ok:
            raise InputError(check.detail)


def _is_usable(alerts: Table, config_path: Path | None) -> bool:
    try:
        _check_outputs(check_config({"alerts": alerts}, config_path).alerts)
    except InputError:
        return False
    return True


def _models_that_load(wanted: MonitorConfig) -> tuple[tuple[Model, ...], str | None]:
    """The wanted models and None, or else the nearest set that loads and the error of the wanted one."""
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
        rate_hz, electrodes = request.flags.get("board.rate_hz"), request.flags.get("board.electrodes")
        recording = open_recording(request.replay, ReadOptions(rate_hz, request.unit, electrodes))
        source = Replay(recording, speed=request.speed or math.inf)
        for warning in recording.warnings:
            log.warning("%s", printable(warning))
        return source
    board = replace(config.board, uv_per_count=uv_per_unit(request.unit)) if request.unit else config.board
    return stack.enter_context(closing(open_board(**asdict(board))))


class _NoSource:
    """Stands in for the board when no model loads, so that the loop and the alarms still run."""

    measured_rate_hz: float | None = None

    def read(self, timeout_s: float) -> list[StreamItem]:
        time.sleep(timeout_s)
        return [LinkDown("no model could be loaded")]

    def close(self) -> None:
        pass


class _LastGoodCopy:
    """The last document that edge-run started with.

    Each configuration file has its own copy, so that one wearer never gets another's outputs.
    """

    def __init__(self, config_path: Path, state_folder: Path) -> None:
        self._config_path = config_path.absolute()
        digest = hashlib.sha256(os.fsencode(self._config_path)).hexdigest()[:12]
        self._path = state_folder / f"last-good-config-{digest}.json"

    def read(self) -> Table | None:
        """None if there is no usable copy."""
        try:
            with stored_json(self._path, version=_COPY_VERSION) as content:
                return dict(content["document"])
        except InputError:
            return None

    def save(self, document: Table) -> None:
        """`${NAME}` is kept as written. A failure is only logged, since the run does not need the copy."""
        if document == self.read():
            return
        content = {"format_version": _COPY_VERSION, "file": str(self._config_path), "document": document}
        try:
            text = json.dumps(content, indent=1, default=str) + "\n"
            write_atomically(self._path, text, private=True)  # The file may hold tokens.
        except OSError as error:
            log.warning("No copy of the configuration can be kept in %s: %s.", self._path, error.strerror)
