"""One run of edge-run: opens the source and the listeners, runs the live loop, and closes them in order."""

import logging
import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from edge.alerts import Alerts, AlertSettings, open_alerts, systemd_watchdog
from edge.commands.config import Config
from edge.commands.record_and_web import RecordAndWebFlags, open_recorders_and_page
from edge.commands.terminal.console import Console
from edge.commands.terminal.streams import unblocked_streams
from edge.detection import Monitor, Settings
from edge.events import Event, EventKind, OpenConditions, Priority
from edge.live.background_file import BackgroundFile
from edge.live.listener import Listener, Status
from edge.live.loop import LiveLoop, LoopOptions
from edge.live.replay import Replay
from edge.model import Model
from edge.model.coral import AcceleratedModels
from edge.recordings import ReadOptions, open_recording
from edge.support.state import default_state_folder
from edge.support.text import printable
from edge.synthetic import demo
from firmware_bridge.board import open_board
from firmware_bridge.stream import Source, StreamInfo, StreamItem

log = logging.getLogger(__name__)

_FIRST_READ_S = 1.0


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    """edge-run's arguments. The flags for `[board]` and `[monitor]` are already applied to `config`."""

    config: Config
    alert_flags: Mapping[str, Any]
    pages: RecordAndWebFlags
    state: Path | None
    replay: Path | None
    read_options: ReadOptions
    demo: bool
    speed: float | None
    duration_s: float | None
    as_json: bool

    @property
    def live(self) -> bool:
        return not (self.demo or self.replay)


def run(request: RunRequest) -> None:
    config, conditions, stop = request.config, OpenConditions(), threading.Event()
    settings = config.settings()
    alert_settings = AlertSettings.from_table(config.alerts, request.alert_flags)
    models = config.monitor.load_models()
    patient = request.live and config.board.wait
    # The source is closed first, then the listeners, and the terminal last so that it can print the summary.
    with ExitStack() as close_last, ExitStack() as close_second, ExitStack() as close_first:
        stdout = close_last.enter_context(
            unblocked_streams(
                as_json=request.as_json, keep_waiting=lambda: not (request.live or stop.is_set())
            )
        )
        # Until the loop runs, SIGTERM raises KeyboardInterrupt, which closes whatever has been opened.
        close_last.enter_context(_handling({signal.SIGTERM: _interrupt, signal.SIGUSR1: lambda: None}))
        source = _open_source(request, close_first)
        if not patient:
            source = _CheckedSource(source, models, settings)
        state = _state_folder(request, close_last)
        alerts = open_alerts(alert_settings, state, conditions)
        listeners: list[Listener] = []

        def attach(*new: Listener) -> None:
            for listener in new:
                listeners.append(listener)
                close_second.callback(_close, listener)

        console = Console(stdout, alerts, conditions, as_json=request.as_json)
        close_last.callback(console.print_summary)
        attach(alerts, console, systemd_watchdog())
        attach(*_recorders_and_page(request, models, state, conditions, alerts, silent=alert_settings.silent))
        if not request.live:
            attach(_StopWhenUnread(console, stop))
        if config.monitor.accelerator == "coral":
            models = close_second.enter_context(closing(_on_coral(models, conditions))).models
        close_last.enter_context(_handling(_signal_actions(stop, alerts)))
        background_file = None
        if request.live:
            background_file = close_second.enter_context(closing(BackgroundFile(state, models)))
        options = LoopOptions(
            duration_s=min(request.duration_s or math.inf, demo.DURATION_S if request.demo else math.inf),
            live=request.live,
            patient=patient,
            background_file=background_file,
            mark=lambda event: _marked(event, request),
        )
        loop = LiveLoop(source, models, settings, listeners=listeners, conditions=conditions, options=options)
        loop.run(stop)


def _open_source(request: RunRequest, stack: ExitStack) -> Source:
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
    return stack.enter_context(closing(open_board(**asdict(request.config.board))))


def _state_folder(request: RunRequest, stack: ExitStack) -> Path:
    """A demo or a replay gets its own journal, so that a later live run does not deliver its alerts."""
    if request.state:
        return request.state
    if request.demo:
        return Path(stack.enter_context(TemporaryDirectory(prefix="eeg-edge-demo-")))
    folder = request.config.monitor.state or default_state_folder()
    return folder / "replay" if request.replay else folder


def _recorders_and_page(
    request: RunRequest,
    models: Sequence[Model],
    state: Path,
    conditions: OpenConditions,
    alerts: Alerts,
    *,
    silent: bool,
) -> list[Listener]:
    board, record = request.config.board, dict(request.config.record)
    if not request.live:
        record.pop("folder", None)  # Keep demos and replays out of the wearer's own nights.
    name = "demo (synthetic EEG)" if request.demo else request.replay or board.port or board.ble
    return open_recorders_and_page(
        request.pages,
        web=dict(request.config.web),
        record=record,
        state=state,
        report=conditions,
        alarms=alerts,
        models=models,
        silent=silent,
        source=str(name),
    )


def _on_coral(models: Sequence[Model], conditions: OpenConditions) -> AcceleratedModels:
    def report_failure(cause: str) -> None:
        # The priority is low because no window is lost, so nobody needs to wake.
        conditions(EventKind.ACCELERATOR_FAILED, f"The CPU scores instead. {cause}", priority=Priority.LOW)

    return AcceleratedModels(models, report_failure)


def _marked(event: Event, request: RunRequest) -> Event:
    if request.demo:
        return replace(event, detail=f"{event.detail} (Demo.)", extra={**event.extra, "demo": True})
    return replace(event, extra={**event.extra, "replay": True}) if request.replay else event


def _close(listener: Listener) -> None:
    try:
        listener.close()
    except Exception:
        log.exception("%s failed to close. This is a defect: please report it.", type(listener).__name__)


def _interrupt() -> None:
    raise KeyboardInterrupt


def _signal_actions(stop: threading.Event, alerts: Alerts) -> dict[signal.Signals, Callable[[], None]]:
    def acknowledge() -> None:
        # Use a thread, because the signal may have interrupted code that is changing the alarms.
        threading.Thread(target=alerts.acknowledge, args=("signal",), daemon=True).start()

    def end() -> None:
        if not stop.is_set():
            stop.set()

    return {signal.SIGTERM: end, signal.SIGINT: end, signal.SIGUSR1: acknowledge}


@contextmanager
def _handling(actions: Mapping[signal.Signals, Callable[[], None]]) -> Iterator[None]:
    with ExitStack() as stack:
        for number in actions:
            before = signal.signal(number, lambda number, _: actions[signal.Signals(number)]())
            stack.callback(signal.signal, number, before)
        yield


class _CheckedSource:
    """Reads ahead, to refuse a source with too few usable electrodes before any output is opened."""

    def __init__(self, source: Source, models: Sequence[Model], settings: Settings) -> None:
        self._source = source
        self._first = source.read(_FIRST_READ_S)
        for item in self._first or ():
            if isinstance(item, StreamInfo):
                Monitor(item, models, settings)

    @property
    def measured_rate_hz(self) -> float | None:
        return self._source.measured_rate_hz

    def read(self, timeout_s: float) -> list[StreamItem] | None:
        first, self._first = self._first, None
        return first or self._source.read(timeout_s)

    def close(self) -> None:
        self._source.close()


class _StopWhenUnread(Listener):
    """Ends `edge-run --replay FILE | head`. A live run goes on without stdout."""

    def __init__(self, console: Console, stop: threading.Event) -> None:
        self._console, self._stop = console, stop

    def on_status(self, status: Status) -> None:
        if self._console.reader_has_gone:
            self._stop.set()
