"""Assembles one run of edge-run: opens the listeners, runs the live loop, and closes them in order."""

import logging
import math
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from edge.alerts import Alerts, FolderInUseError, open_alerts
from edge.app.config import REVIEW_PORT
from edge.app.startup import RunRequest, Startup, start_up
from edge.app.terminal import Console, unblocked_streams
from edge.detection import Monitor, Settings
from edge.doctor.bedtime import RunningCheck
from edge.events import Event, EventKind, OpenConditions, Priority
from edge.live.checkpoint import CheckpointFile
from edge.live.listener import Listener, Report, Status
from edge.live.loop import LiveLoop, LoopOptions
from edge.model import Model
from edge.model.coral import AcceleratedModels
from edge.nights.clips import ClipRecorder
from edge.nights.recorder import Recorder
from edge.nights.writer import describe_disk_error, prepare_root
from edge.pages.banners import Playback
from edge.pages.live import LivePage
from edge.support.host import HOST
from edge.synthetic import demo
from firmware_bridge.emulators import is_emulated
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, Source, StreamInfo, StreamItem

log = logging.getLogger(__name__)

PAGE_RETRY_S = 10.0
_FIRST_READ_S = 1.0


def run(request: RunRequest) -> None:
    while _run_once(request):
        log.info("The board is an emulated one, so the run begins again as a rehearsal.")


def _run_once(request: RunRequest) -> bool:
    """Returns True if it ended because the board that it had waited for is an emulated one."""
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
        source, models, settings = startup.source, startup.models, startup.config.detection
        if not startup.wait:
            source = _CheckedSource(source, models, settings)
        playback = _playback(startup)
        source = guard = _EndingAtEmulator(source, lambda: _playback(startup) not in (None, playback))
        alerts, state = _open_alerts(startup, playback, conditions, close_last)
        listeners: list[Listener] = []

        def attach(new: Iterable[Listener]) -> None:
            for listener in new:
                listeners.append(listener)
                close_second.callback(_close, listener)

        console = Console(stdout, alerts, conditions, as_json=request.as_json)
        close_last.callback(console.print_summary)
        attach([alerts, console, systemd_watchdog()])
        attach(open_recorders_and_page(startup, state, conditions, alerts, playback=playback))
        if not request.live:
            attach([_StopWhenUnread(console, stop)])
        if models and startup.config.monitor.accelerator == "coral":
            models = close_second.enter_context(closing(_on_coral(models, conditions))).models
        close_last.enter_context(_handling(_signal_actions(stop, alerts)))
        checkpoint = None
        if models and not playback:
            board = startup.config.board.source or ""
            checkpoint = close_second.enter_context(closing(CheckpointFile(state, models, board=board)))
        options = LoopOptions(
            duration_s=min(request.duration_s or math.inf, demo.DURATION_S if request.demo else math.inf),
            live=request.live,
            wait=startup.wait,
            checkpoint=checkpoint,
            mark=lambda event: _marked(event, playback),
        )
        loop = LiveLoop(source, models, settings, listeners=listeners, conditions=conditions, options=options)
        loop.run(stop)
    return guard.has_met_emulator and not stop.is_set()


def _playback(startup: Startup) -> Playback | None:
    """The kind of rehearsal, or None for a wearer. With --state, an emulated board stands for a real one."""
    request, board = startup.request, startup.config.board
    if not request.live:
        return "demo" if request.demo else "replay"
    return "emulated" if not request.state and is_emulated(port=board.port, ble=board.ble) else None


def _open_alerts(
    startup: Startup, playback: Playback | None, conditions: OpenConditions, stack: ExitStack
) -> tuple[Alerts, Path]:
    """Also returns the state folder. A rehearsal has its own, so that no wearer's run sends its alerts."""

    def open_in(state: Path) -> tuple[Alerts, Path]:
        return open_alerts(startup.config.alerts, state, conditions, wait=startup.wait), state

    folder = startup.config.monitor.state_folder
    if startup.request.state or not playback:
        return open_in(folder)
    if playback == "demo":
        return open_in(Path(stack.enter_context(TemporaryDirectory(prefix="eeg-edge-demo-"))))
    number = 1
    while True:  # Several rehearsals may run at once.
        try:
            return open_in(folder / (playback if number == 1 else f"{playback}-{number}"))
        except FolderInUseError:
            number += 1


def open_recorders_and_page(
    startup: Startup, state: Path, report: Report, alerts: Alerts, *, playback: Playback | None
) -> Iterator[Listener]:
    """Open the clip recorder, and the night recorder and the live page if they are configured.

    Each is yielded as soon as it is open, so that the caller can close it if a later one raises.
    """
    request, config = startup.request, startup.config
    # A rehearsal is recorded only where --record says, to keep it out of the wearer's nights.
    folder = request.flags.get("record.folder") if playback else config.record.folder
    if folder and not request.live:  # A live run reports an unusable folder, and goes on.
        try:
            prepare_root(folder)
        except OSError as error:
            raise InputError(f"Cannot record to {folder}: {describe_disk_error(error)}") from error
    if folder:
        cap_bytes, silent = _bytes(config.record.cap_gb * 1e9), config.alerts.silent
        yield Recorder(folder, report, cap_bytes=cap_bytes, models=startup.models, silent=silent, state=state)
    if config.web.served:
        yield from _open_page(startup, report, alerts, record_folder=folder, playback=playback)
    yield ClipRecorder(state / "clips", report, cap_bytes=_bytes(config.record.clips_cap_mb * 1e6))


def _open_page(
    startup: Startup, report: Report, alerts: Alerts, *, record_folder: Path | None, playback: Playback | None
) -> Iterator[Listener]:
    request, config = startup.request, startup.config
    check = RunningCheck(config.detection, alerts, record_folder=record_folder)
    page = LivePage(
        None,
        report,
        alarms=alerts,
        models=startup.models,
        source="demo (synthetic EEG)" if request.demo else str(request.replay or config.board.source),
        playback=playback,
        recording=bool(record_folder),
        review_port=config.web.review_port or (REVIEW_PORT if request.beside_review else None),
        bedtime_check=check.report,
    )
    yield from (check, page)

    def serve() -> None:
        server = page.serve(config.web.live_access())
        log.info("The live page is at %s", server.url_to_log)

    if startup.wait:
        yield _PageRetry(serve, report)
    else:
        serve()


def _bytes(size: float) -> int:
    return round(min(size, sys.maxsize))


def _on_coral(models: Sequence[Model], conditions: OpenConditions) -> AcceleratedModels:
    def report_failure(cause: str) -> None:
        # The priority is low because no window is lost, so nobody needs to wake.
        conditions(EventKind.ACCELERATOR_FAILED, f"The CPU scores instead. {cause}", priority=Priority.LOW)

    return AcceleratedModels(models, report_failure)


def _marked(event: Event, playback: Playback | None) -> Event:
    if playback is None:
        return event
    detail = f"{event.detail} (Demo.)" if playback == "demo" else event.detail
    return replace(event, detail=detail, extra={**event.extra, playback: True})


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


class _EndingAtEmulator:
    """An emulator may start after a monitor that waits for it. Its samples must not count as the wearer's."""

    def __init__(self, source: Source, is_emulator: Callable[[], bool]) -> None:
        self._source, self._is_emulator = source, is_emulator
        self._was_silent = True
        self.has_met_emulator = False

    @property
    def measured_rate_hz(self) -> float | None:
        return self._source.measured_rate_hz

    def read(self, timeout_s: float) -> list[StreamItem] | None:
        items = self._source.read(timeout_s)
        is_silent = not any(isinstance(item, Samples) for item in items or ())
        self.has_met_emulator = self._was_silent and not is_silent and self._is_emulator()
        self._was_silent = is_silent
        return None if self.has_met_emulator else items

    def close(self) -> None:
        self._source.close()


class _StopWhenUnread(Listener):
    """Ends `edge-run --replay FILE | head`. A live run goes on without stdout."""

    def __init__(self, console: Console, stop: threading.Event) -> None:
        self._console, self._stop = console, stop

    def on_status(self, status: Status) -> None:
        if self._console.reader_has_gone:
            self._stop.set()


class _PageRetry(Listener):
    """Tries until the page is served, since its port may be freed or its address come up after the boot."""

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


class _Watchdog(Listener):
    """Only the live loop notifies systemd, so systemd restarts a monitor whose loop is stuck."""

    def __init__(self, address: str, interval_s: float) -> None:
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._interval_s = interval_s
        self._next_s = 0.0
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    def on_status(self, status: Status) -> None:
        # Notify even with no signal: a restart would not bring the board back, and would stop the alarm.
        if HOST.monotonic_s() >= self._next_s:
            self._next_s = HOST.monotonic_s() + self._interval_s
            text = f"Scoring {status.good_pairs} of {status.pairs} pairs" if status.scoring else "NOT scoring"
            self._notify(f"READY=1\nWATCHDOG=1\nSTATUS={text}")

    def close(self) -> None:
        self._socket.close()

    def _notify(self, message: str) -> None:
        with suppress(OSError):  # If this fails, the watchdog's timeout reports it.
            self._socket.sendto(message.encode(), self._address)


def systemd_watchdog() -> Listener:
    """A listener that sends sd_notify messages under systemd, and does nothing elsewhere."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return Listener()
    deadline_us = os.environ.get("WATCHDOG_USEC", "")
    return _Watchdog(address, min(5.0, int(deadline_us) / 4e6) if deadline_us.isdecimal() else 5.0)
