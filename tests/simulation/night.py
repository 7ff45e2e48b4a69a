"""Plays a plan against the real `edge-run` command, and notes what can be seen of it from outside.

These are replaced: the `Host`, the serial port, signals, stdout, the calls that write to disk, and the calls
that make an HTTP request. All that lies between them is the code that a user runs.
"""

import json
import logging
import math
import os
import random
import signal
import traceback
import uuid
from collections.abc import Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import click
import numpy as np

from edge.alerts import AlarmState
from edge.alerts.outputs.base import TIMEOUT_S, Output, OutputSettings
from edge.alerts.outputs.http import _Endpoint, error_for_status
from edge.alerts.outputs.phone import Ntfy, Phone, Quota
from edge.alerts.settings import OUTPUTS
from edge.app import assembler, startup
from edge.commands import run as edge_run
from edge.detection import Monitor
from edge.events import Priority, Topic
from edge.live import loop
from edge.model import load_models
from edge.recordings.night_files import find_nights
from edge.support.host import HOST, Host
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.source import POLL_S
from firmware_bridge.stream import Samples
from tests.simulation.board import Board, BoardReader
from tests.simulation.devices import Devices
from tests.simulation.disk import Disk, damage_journal_index
from tests.simulation.history import Attempt, Display, Finding, History, Run
from tests.simulation.memory import measure_memory
from tests.simulation.plan import OUTAGES, RESTARTS, UNNOTICED_S, Incident, Part, Plan
from tests.simulation.scheduler import Process, Scheduler

_COMMON_CONFIG = """
[board]
port = "emulator"
wait = true
[monitor]
state = "state"
[record]
folder = "nights"
"""
_ALERTS_CONFIG = """
[alerts]
name = "bedroom"
webhook = "http://127.0.0.1/never-opened"
heartbeat = "http://127.0.0.1/never-opened"
notify = "ntfy://127.0.0.1/first"
escalate = "ntfy://127.0.0.1/second"
mqtt = "mqtt://127.0.0.1/never-opened"
program = "lamp"
speaker = true
buzzer_pin = 17
button_pin = 27
"""
_LEAD_IN_S = 300.0
_ANSWER_S = 0.05
_STOP_TIMEOUT_S = 60.0
_SHORTEST_PAUSE_S = 30.0
_NIGHT_STANDBY_S = 3600.0
_MEMORY_EVERY_S = 1200.0
_BEHIND_S, _CAUGHT_UP_S = loop._BEHIND_S, loop._CAUGHT_UP_S


class InjectedDefect(Exception):
    """Raised in the detector by the `defect` fault."""


def simulate(plan: Plan, folder: Path) -> History:
    """`folder` must be empty. It is left holding the state folder and the recorded nights."""
    night = _Night(plan, folder.resolve())
    with ExitStack() as stack:
        night.install(stack)
        night.host.run(night.play)
    return night.history


class _Night:
    def __init__(self, plan: Plan, folder: Path) -> None:
        self.host = Scheduler(plan.seed)
        self._plan, self._folder = plan, folder
        self._random = random.Random(plan.seed)
        self._board, self._disk = Board(plan), Disk(self.host, plan, folder)
        self.history = History(plan, np.zeros(round(plan.duration_s) + 600), folder / "nights")
        self._rate_hz = self._board.eeg.info.rate_hz
        self._hop_s = self._find_without_faults()
        self._devices = Devices(self.host, self.history, self._answer)
        self._process = Process()
        self._rehearsal: Process | None = None
        self.controls = self._loop = self._shown = None
        self.unfed_s = 0.0
        """How much of the signal that the loop has read is still to be scored."""
        self._rehearsed: set[str] = set()
        self._offered: set[tuple[str, str]] = set()
        self._sending: dict[Ntfy, tuple[str, dict]] = {}
        self._faults = {name: plan.of(name) for name in ("defect", "loop_stuck", "low_quota", Part.RECEIVERS)}
        (folder / "state").mkdir()
        (folder / "config.toml").write_text(_COMMON_CONFIG + _ALERTS_CONFIG)
        (folder / "rehearsal.toml").write_text(_COMMON_CONFIG)

    def install(self, stack: ExitStack) -> None:
        night = self

        @dataclass(frozen=True)
        class BedsideSettings(OutputSettings):
            can_wake = True

            def factories(self, monitor):
                yield "bedside", partial(_Bedside, night)

        feed, run_loop, notify = Monitor.feed, loop.LiveLoop.run, Phone.send
        host_methods = {name: getattr(self.host, name) for name in vars(Host) if not name.startswith("_")}
        stdout = SimpleNamespace(line=self.line, error=None, blocked_s=0.0, dropped_lines=0)
        self._disk.install(stack)
        for replacement in (
            patch.multiple(HOST, **host_methods),
            patch.dict(os.environ, XDG_STATE_HOME=str(self._folder / "home")),
            patch.object(assembler, "is_emulated", lambda **_: self.is_rehearsing),
            patch.object(uuid, "uuid4", lambda: uuid.UUID(int=self._random.getrandbits(128))),
            patch.object(signal, "signal", self._set_signal_handler),
            patch.object(startup, "open_board", self._open_board),
            patch.object(assembler, "unblocked_streams", lambda **_: nullcontext(stdout)),
            patch.object(_Endpoint, "_request", lambda _, body: self._request(body)),
            patch.object(Phone, "send", lambda phone, message: self._notify(notify, phone, message)),
            patch.object(Ntfy, "post", lambda service, _: self._answer(*self._sending[service])),
            patch.object(Ntfy, "ask_quota", lambda _, now: self._quota(now)),
            patch.object(Monitor, "feed", lambda monitor, samples: self._feed(feed, monitor, samples)),
            patch.object(loop.LiveLoop, "run", lambda live, stop: self._run_loop(run_loop, live, stop)),
            patch.multiple(loop, _BEHIND_S=_BEHIND_S, _CAUGHT_UP_S=_CAUGHT_UP_S),
            patch.object(logging.getLogger(), "handlers", [_DefectLog(self)]),
        ):
            stack.enter_context(replacement)
        OUTPUTS.append(BedsideSettings)
        stack.callback(OUTPUTS.remove, BedsideSettings)

    def play(self) -> None:
        """The service manager: it starts the monitor again after each stop."""
        self.host.spawn(self._act)
        self.host.spawn(self._watch_memory)
        self._start()
        for restart in self._plan.of(*RESTARTS):
            if restart.start_s > self.host.seconds:
                self.host.sleep_until(restart.start_s)
                self._stop("sigterm" if restart.kind == "rehearsal" else restart.kind)
                if restart.kind == "rehearsal":
                    self._rehearse(restart.end_s)
                self.host.sleep_until(restart.end_s)
                self._disk.has_power = True
                self._start()
        self.host.sleep_until(self._plan.duration_s)
        self._stop("sigterm")

    @property
    def is_rehearsing(self) -> bool:
        return self.host.process is self._rehearsal

    def show(self, alarm_state: AlarmState) -> None:
        if self._is_running() and alarm_state.alarms != self._shown:
            self._shown = alarm_state.alarms
            alarms = alarm_state.to_json()["alarms"]
            self.history.displays.append(Display(self.host.seconds, alarms, alarm_state.sounding))

    def line(self, text: str) -> None:
        if self.is_rehearsing:
            self._rehearsed.add(json.loads(text)["event"])
        elif not self._process.dead:
            self.history.printed.append((self.host.seconds, json.loads(text)))

    def active(self, what: str | Part) -> list[Incident]:
        return [each for each in self._faults[what] if each.start_s <= self.host.seconds < each.end_s]

    def _is_running(self) -> bool:
        return self.history.runs[-1].stopped_s == math.inf

    def _start(self) -> None:
        self.history.runs.append(Run(self.host.seconds))
        self._process = self._launch()

    def _rehearse(self, until_s: float) -> None:
        """An emulated board plays a seizure to a monitor with the wearer's folders, which is then killed."""

        def wearers_files() -> set[tuple[Path, int]]:
            paths = (path for name in ("state", "nights") for path in (self._folder / name).rglob("*"))
            return {(path, path.stat().st_mtime_ns) for path in paths if "emulated" not in path.parts}

        before, self._rehearsed, self._rehearsal = wearers_files(), set(), self._launch("rehearsal.toml")
        self.host.sleep_until(until_s)
        self.host.end(self._rehearsal)
        if "seizure" in self._rehearsed:
            changed = sorted({path.relative_to(self._folder) for path, _ in before ^ wearers_files()})
            self.history.rehearsals.append((self.host.seconds, changed))

    def _launch(self, config: str = "config.toml") -> Process:
        def main() -> None:
            arguments = ["--json", f"--config={self._folder / config}"]
            try:
                edge_run.main.main(arguments, standalone_mode=False)
                process.exit_status = 0
            except click.ClickException as error:
                process.exit_status = error.exit_code
                if process is self._process:
                    self.history.defects.append((self.host.seconds, f"edge-run says: {error}"))
            except Exception:
                process.exit_status = 1
                self.history.defects.append((self.host.seconds, traceback.format_exc()))

        process = Process()
        self.host.spawn(main, process)
        return process

    def _stop(self, how: str) -> None:
        run, process, now_s = self.history.runs[-1], self._process, self.host.seconds
        run.stopped_s, run.ended_by = now_s, how
        self.history.displays.append(Display(now_s, None, False))
        self.history.muted[:] = [(kind, a, min(b, now_s)) for kind, a, b in self.history.muted]
        self.controls = self._loop = self._shown = None
        if process.exit_status is not None:
            self.history.defects.append(
                (now_s, f"edge-run ended by itself, with status {process.exit_status}.")
            )
        elif how == "sigterm" and run.looping_s < math.inf:
            process.signal_handlers[signal.SIGTERM](signal.SIGTERM, None)
            if not self.host.wait_until(lambda: process.exit_status is not None, _STOP_TIMEOUT_S):
                self.history.defects.append((now_s, "edge-run did not end after SIGTERM."))
        self._disk.has_power = how != "power_cut"
        self.host.end(process)
        self._devices.switch_off()
        run.exited_s = self.host.seconds
        if (folder := self.history.nights_folder).exists():
            earlier = {night for each in self.history.runs for night in each.nights}
            run.nights = [each for each in find_nights(folder) if each not in earlier]
        if how == "kill_and_damage":
            damage_journal_index(self._folder / "state")
        elif how == "power_cut":
            self.host.reboot()
            self.host.spawn(partial(self._set_clock_wrong, -self._random.uniform(20, 3600), 200.0))

    def _act(self) -> None:
        actions = {
            "acknowledge": self._acknowledge,
            "pause": self._pause,
            "standby": self._standby,
            "clock_jump": lambda each: self._set_clock_wrong(each.value, each.duration_s),
            "second_monitor": lambda _: self._start_second_monitor(),
        }
        for incident in self._plan.of(*actions):
            self.host.sleep_until(incident.start_s)
            self.host.spawn(partial(actions[incident.kind], incident))

    def _acknowledge(self, incident: Incident) -> None:
        """By the page, the button or MQTT. If the broker is away, by the page."""
        if self.controls:
            self.history.acknowledged_s.append(self.host.seconds)
            way, button, client = int(incident.start_s) % 3, self._devices.button, self._devices.client
            if way == 1:
                button.when_pressed()
            elif way == 2 and client:
                client.command("acknowledge")
            else:
                self.controls.acknowledge("carer")

    def _pause(self, incident: Incident) -> None:
        """A short pause is a longer one that the carer ends by hand."""
        if controls := self.controls:
            self.history.muted.append(("pause", self.host.seconds, self.host.seconds + incident.duration_s))
            controls.pause(max(incident.duration_s, _SHORTEST_PAUSE_S), by="carer")
            self.host.sleep(incident.duration_s)
            if incident.duration_s < _SHORTEST_PAUSE_S and controls is self.controls:
                controls.resume("carer")

    def _standby(self, incident: Incident) -> None:
        if controls := self.controls:
            is_day = self.host.is_synchronized and 6 <= self.host.now().hour < 22
            lasts_s = incident.duration_s if is_day else min(incident.duration_s, _NIGHT_STANDBY_S)
            self.history.muted.append(("standby", self.host.seconds, self.host.seconds + lasts_s))
            controls.standby("carer")
            self.host.sleep(incident.duration_s)
            if controls is self.controls:
                controls.watch("carer")

    def _set_clock_wrong(self, error_s: float, for_s: float) -> None:
        """The clock is then set right, as by NTP."""
        self.history.wrong_clock.append((self.host.seconds, self.host.seconds + for_s, error_s))
        self._step_clock(error_s)
        self.host.sleep(for_s)
        self._step_clock(-error_s)

    def _step_clock(self, step_s: float) -> None:
        self.host.origin += timedelta(seconds=step_s)
        errors_s = [
            error_s for _, until_s, error_s in self.history.wrong_clock if until_s > self.host.seconds
        ]
        self.host.is_synchronized = all(abs(each) == UNNOTICED_S for each in errors_s)

    def _start_second_monitor(self) -> None:
        if self._loop:
            began_s, first, process = self.host.seconds, self._process, self._launch()
            self.host.wait_until(lambda: process.exit_status is not None or first is not self._process, 200)
            self.history.second_monitors.append((began_s, process.exit_status))
            self.host.end(process)

    def _watch_memory(self) -> None:
        """At intervals, at the end of each fault that makes a queue grow, and in the calm at the end."""
        end_s = self._plan.duration_s - 1
        moments_s = [each.end_s - 0.1 for each in self._plan.of(Part.DISK, *OUTAGES)]
        for at_s in sorted([*np.arange(end_s, 150, -min(_MEMORY_EVERY_S, end_s / 5)), *moments_s]):
            self.host.sleep_until(at_s)
            if self._loop:
                self.history.runs[-1].memory.append((self.host.seconds, *measure_memory(self._loop)))

    def _set_signal_handler(self, number: int, handler) -> object:
        handlers = self.host.process.signal_handlers
        before, handlers[number] = handlers.get(number), handler
        return before

    def _open_board(self, **_) -> object:
        if self.is_rehearsing:
            return _RehearsedSeizure(self.host)
        return _Source(self, self._board) if self.host.process is self._process else startup._NoSource()

    def _run_loop(self, run_loop, live: loop.LiveLoop, stop) -> object:
        if self.is_rehearsing:
            return run_loop(live, stop)
        if self.host.process is not self._process:
            self.host.sleep(math.inf)
        self._loop, self.history.runs[-1].looping_s = live, self.host.seconds
        return run_loop(live, stop)

    def _feed(self, feed, monitor: Monitor, samples: Samples) -> object:
        if self.is_rehearsing:
            return feed(monitor, samples)
        now_s = self.host.seconds
        if self.active("defect"):
            raise InjectedDefect
        step = feed(monitor, samples)
        # After a stuck loop, a turn holds many blocks, and only the last of them ends now.
        later_s = self.unfed_s = max(
            0.0, self.unfed_s - (samples.lost_before + samples.uv.shape[1]) / self._rate_hz
        )
        ago_s = monitor.t - step.t[np.isfinite(step.scores["seizure"])] + later_s
        np.add.at(self.history.scored_s, (now_s - ago_s).astype(int), self._hop_s)
        self.history.totals.update(
            samples=samples.uv.shape[1], lost_samples=samples.lost_before, hops=len(ago_s)
        )
        return step

    def _request(self, body: bytes | None) -> None:
        self.host.raise_if_dead()
        if body is None:
            self.history.heartbeats_s.append(self.host.seconds)
        elif (status := self._answer("webhook", json.loads(body))) is not None:
            raise error_for_status(status) if status else ConnectionRefusedError()

    def _notify(self, send, phone: Phone, message) -> None:
        """Notes which message the service is about to get, since a notification holds only its text."""
        self._sending[phone._service] = "second person" if phone.second_person else "phone", message.to_json()
        send(phone, message)

    def _quota(self, now) -> Quota:
        remaining = min((int(each.value) for each in self.active("low_quota")), default=250)
        return Quota.daily(now, limit=250, remaining=remaining)

    def _answer(self, receiver: str, payload: Mapping) -> int | None:
        """None if the receiver takes it. Otherwise its HTTP status, or 0 for no answer."""
        self.host.raise_if_dead()
        began_s, payload = self.host.seconds, json.loads(json.dumps(payload))
        faults = {each.kind: each for each in self.active(Part.RECEIVERS) if each.target in (receiver, None)}
        takes_s, error = faults["slow_answers"].value if "slow_answers" in faults else _ANSWER_S, None
        is_first = (receiver, payload["id"]) not in self._offered
        if "unreachable" in faults:
            takes_s, error = _ANSWER_S, 0
        elif "no_answer" in faults:
            takes_s, error = TIMEOUT_S - _ANSWER_S, 0
        elif "refuses_ends" in faults and payload["state"] == "end":
            error = 400
        elif "server_errors" in faults:
            self._offered.add((receiver, payload["id"]))
            if self._random.random() < (1.0 if is_first and payload["priority"] == "high" else 0.2):
                error = 500
        taken = False
        try:
            self.host.sleep_until(began_s + takes_s)
            taken = error is None
        finally:
            self.history.attempts.append(Attempt(receiver, began_s, self.host.seconds, payload, taken))
        return error

    def _find_without_faults(self) -> float:
        """Note the alarms of a bare `Monitor` on each episode's clean signal. Returns the model's hop."""
        eeg, models, clock = self._board.eeg, load_models(), self._plan.board_clock
        for episode in self._plan.episodes:
            start_s = max(0.0, episode.onset_s - _LEAD_IN_S) * clock
            uv = eeg.read(round(start_s * self._rate_hz), round(episode.end_s * clock * self._rate_hz))
            first_s: dict[str, float] = {}
            for event in Monitor(eeg.info, models, start_t=start_s).feed(Samples(uv)).events:
                if event.topic is Topic.WEARER and event.priority is Priority.HIGH:
                    first_s.setdefault(event.event, event.t / clock)
            for kind, at_s in first_s.items():
                span = episode.span(kind.removeprefix("prolonged_"))
                if span and at_s >= span[0]:
                    self.history.findings.append(Finding(kind, at_s, episode.onset_s, *span))
        hops_t = Monitor(eeg.info, models).feed(Samples(eeg.read(0, round(40 * self._rate_hz)))).t
        return float(hops_t[-1] - hops_t[-2])


class _Source(BoardReader):
    def __init__(self, night: _Night, board: Board) -> None:
        super().__init__(night.host, board)
        self._night, self._rate_hz = night, board.eeg.info.rate_hz

    def read(self, timeout_s: float) -> list:
        for stuck in self._night.active("loop_stuck"):
            self._host.sleep_until(stuck.end_s)
        items = super().read(timeout_s)
        samples = [each for each in items if isinstance(each, Samples)]
        self._night.unfed_s = sum(each.lost_before + each.uv.shape[1] for each in samples) / self._rate_hz
        # A long poll is the simulation's doing, and must not count as the loop's lateness.
        extra_s = self.poll_s if self.poll_s > POLL_S else 0.0
        loop._BEHIND_S, loop._CAUGHT_UP_S = _BEHIND_S + extra_s, _CAUGHT_UP_S + extra_s
        self._host.timer_slack_s = extra_s and 1.0
        return items


class _RehearsedSeizure:
    """It gives a whole seizure at once, and then nothing."""

    measured_rate_hz = None

    def __init__(self, host: Host) -> None:
        eeg = SyntheticEeg(script(("background", 20), ("seizure", 50)))
        self._host, self._items = host, [eeg.info, Samples(eeg.read())]

    def read(self, timeout_s: float) -> list:
        self._host.sleep(timeout_s)
        items, self._items = self._items, []
        return items

    def close(self) -> None:
        pass


class _Bedside(Output):
    """The live page and its buttons."""

    def __init__(self, night: _Night, name: str, host: Host) -> None:
        super().__init__(name, host)
        self._night = night

    def start(self, controls) -> None:
        if not self._night.is_rehearsing:
            self._night.controls = controls

    def show(self, monitor_state) -> None:
        self._night.show(monitor_state.alarm)

    def test(self, message) -> str:
        return "Shown."


class _DefectLog(logging.Handler):
    def __init__(self, night: _Night) -> None:
        super().__init__(logging.ERROR)
        self._night = night

    def emit(self, record: logging.LogRecord) -> None:
        if not (record.exc_info and record.exc_info[0] is InjectedDefect):
            self._night.history.defects.append((self._night.host.seconds, self.format(record)))
