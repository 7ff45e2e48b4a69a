"""One run of edge-run: opens the listeners, runs the live loop, and closes them in order."""

import logging
import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from edge.alerts import Alerts, FolderInUseError, open_alerts, systemd_watchdog
from edge.commands.record_and_web import open_recorders_and_page
from edge.commands.startup import RunRequest, Startup, start_up
from edge.commands.terminal.console import Console
from edge.commands.terminal.streams import unblocked_streams
from edge.detection import Monitor, Settings
from edge.events import Event, EventKind, OpenConditions, Priority
from edge.live.checkpoint import CheckpointFile
from edge.live.listener import Listener, Status
from edge.live.loop import LiveLoop, LoopOptions
from edge.model import Model
from edge.model.coral import AcceleratedModels
from edge.support.files import default_state_folder
from edge.synthetic import demo
from firmware_bridge.stream import Source, StreamInfo, StreamItem

log = logging.getLogger(__name__)

_FIRST_READ_S = 1.0


def run(request: RunRequest) -> None:
    conditions, stop = OpenConditions(), threading.Event()
    # The source is closed first, then the listeners, and the terminal last so that it can print the summary.
    with ExitStack() as close_last, ExitStack() as close_second, ExitStack() as close_first:
        stdout = close_last.enter_context(
            unblocked_streams(
                as_json=request.as_json, keep_waiting=lambda: not (request.live or stop.is_set())
            )
        )
        # Until the loop runs, SIGTERM raises KeyboardInterrupt, which closes whatever has been opened.
        close_last.enter_context(_handling({signal.SIGTERM: _interrupt, signal.SIGUSR1: lambda: None}))
        startup = start_up(request, conditions, close_first)
        source, models, settings = startup.source, startup.models, startup.settings
        if not startup.patient:
            source = _CheckedSource(source, models, settings)
        alerts, state = _open_alerts(request, startup, conditions, close_last)
        listeners: list[Listener] = []

        def attach(*new: Listener) -> None:
            for listener in new:
                listeners.append(listener)
                close_second.callback(_close, listener)

        console = Console(stdout, alerts, conditions, as_json=request.as_json)
        close_last.callback(console.print_summary)
        attach(alerts, console, systemd_watchdog())
        attach(*_recorders_and_page(request, startup, state, conditions, alerts))
        if not request.live:
            attach(_StopWhenUnread(console, stop))
        if models and startup.config.monitor.accelerator == "coral":
            models = close_second.enter_context(closing(_on_coral(models, conditions))).models
        close_last.enter_context(_handling(_signal_actions(stop, alerts)))
        checkpoint = None
        if models and request.live:
            board = startup.config.board.source or ""
            checkpoint = close_second.enter_context(closing(CheckpointFile(state, models, board=board)))
        options = LoopOptions(
            duration_s=min(request.duration_s or math.inf, demo.DURATION_S if request.demo else math.inf),
            live=request.live,
            patient=startup.patient,
            checkpoint=checkpoint,
            mark=lambda event: _marked(event, request),
        )
        loop = LiveLoop(source, models, settings, listeners=listeners, conditions=conditions, options=options)
        loop.run(stop)


def _open_alerts(
    request: RunRequest, startup: Startup, conditions: OpenConditions, stack: ExitStack
) -> tuple[Alerts, Path]:
    """Also returns the state folder. A demo or a replay has its own, so that no live run sends its alerts."""

    def open_in(state: Path) -> tuple[Alerts, Path]:
        return open_alerts(startup.alert_settings, state, conditions, wait=startup.patient), state

    if request.state:
        return open_in(request.state)
    if request.demo:
        return open_in(Path(stack.enter_context(TemporaryDirectory(prefix="eeg-edge-demo-"))))
    folder = startup.config.monitor.state or default_state_folder()
    if request.live:
        return open_in(folder)
    number = 1
    while True:  # Several replays may run at once.
        try:
            return open_in(folder / ("replay" if number == 1 else f"replay-{number}"))
        except FolderInUseError:
            number += 1


def _recorders_and_page(
    request: RunRequest, startup: Startup, state: Path, conditions: OpenConditions, alerts: Alerts
) -> list[Listener]:
    board, record = startup.config.board, dict(startup.config.record)
    if not request.live:
        record.pop("folder", None)  # Keep demos and replays out of the wearer's own nights.
    name = "demo (synthetic EEG)" if request.demo else request.replay or board.source
    return open_recorders_and_page(
        request.pages,
        web=dict(startup.config.web),
        record=record,
        state=state,
        report=conditions,
        alarms=alerts,
        models=startup.models,
        silent=startup.alert_settings.silent,
        source=str(name),
        live=request.live,
        patient=startup.patient,
        demo=request.demo,
        settings=startup.settings,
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
