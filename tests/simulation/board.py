"""The wearer and the board. The signal goes on all night, whether or not a monitor is reading it.

Bytes pass through the real handshake, decoder, gap estimator and reconnection. To save time they come in
larger blocks where nothing is happening, which changes no score: see `Pace`.
"""

from collections.abc import Iterator
from contextlib import closing
from functools import cache, partial

import numpy as np

from benchmarks.no_eeg import NoEeg, NoEegKind
from edge.synthetic import SyntheticEeg, script
from edge.synthetic.eeg import PhaseKind
from firmware_bridge.boards import EMULATORS, make_firmware
from firmware_bridge.emulators import FaultKind, InjectedFault
from firmware_bridge.emulators.player import SignalPlayer
from firmware_bridge.emulators.simulated_time import SimulatedLink
from firmware_bridge.source import POLL_S, poll_forever
from firmware_bridge.stream import Samples, StreamItem
from firmware_bridge.timing import GapEstimator
from tests.simulation.plan import DROPOUTS_S, RESTARTS, Incident, Part, Plan
from tests.simulation.scheduler import Scheduler

_HOME_MADE_ELECTRODES = ("F7", "P7", "F8", "P8")
_BUSY_POLL_S, _QUIET_POLL_S = 2.0, 10.0
_BACKGROUND_FRAMES = 75


class Pace:
    """How long one poll of the board takes, for each second of the night.

    It is the real 0.1 s around faults of the link and the process, where arrival times matter. It is 2 s in
    episodes and as other faults of the signal begin and end, and otherwise 10 s.
    """

    def __init__(self, plan: Plan) -> None:
        self._poll_s = np.full(round(plan.duration_s) + 600, _QUIET_POLL_S)
        for each in plan.episodes:
            self._limit(each.onset_s, each.end_s, _BUSY_POLL_S)
        for each in plan.of(Part.LEADS, Part.LINK, Part.PROCESS, "standby"):
            self._limit(each.start_s, min(each.end_s, each.start_s + 120), _BUSY_POLL_S)
            self._limit(each.end_s, each.end_s + 30, _BUSY_POLL_S)
        for each in plan.of(Part.LINK, "loop_stuck", "defect", *RESTARTS):
            self._limit(each.start_s - 3, each.end_s + 8, POLL_S)
        self._limit(0, 5, POLL_S)
        self._limit(plan.duration_s - 3, len(self._poll_s), POLL_S)

    def poll_s(self, now_s: float) -> float:
        ahead = self._poll_s[int(now_s) : int(now_s + _QUIET_POLL_S) + 1]
        return next(
            (each for each in (_QUIET_POLL_S, _BUSY_POLL_S) if ahead[: int(each) + 1].min() >= each), POLL_S
        )

    def _limit(self, start_s: float, end_s: float, poll_s: float) -> None:
        part = self._poll_s[max(0, int(start_s)) : int(end_s) + 1]
        np.minimum(part, poll_s, out=part)


class Board:
    def __init__(self, plan: Plan) -> None:
        layout = {"labels": _HOME_MADE_ELECTRODES} if EMULATORS[plan.board].takes_layout else {}
        firmware = make_firmware(plan.board, seed=plan.seed, **layout)
        self.eeg = _wearer(plan, firmware.info.labels, firmware.info.rate_hz)
        self.pace = Pace(plan)
        faults = [InjectedFault(FaultKind.CLOCK, 0, self.eeg.duration_s, plan.board_clock)]
        faults += [fault for each in plan.of(Part.LINK, Part.LEADS) for fault in _injected(each, plan)]
        firmware.streaming = True  # The player's time begins with the stream.
        self.player = SignalPlayer(firmware, _spoiled(self.eeg, plan), faults=faults, seed=plan.seed)
        self.player.advance(0.0)


class _Port(SimulatedLink):
    def __init__(self, host: Scheduler, board: Board) -> None:
        super().__init__(board.player, host.seconds)
        self.poll_s, self.is_streaming = POLL_S, False
        self._host, self._pace = host, board.pace

    def sleep(self, duration_s: float) -> None:
        self._host.sleep(duration_s)
        self.advance_to(self._host.seconds)

    def send(self, data: bytes) -> None:
        if not self._host.process.dead:  # A board whose monitor was killed goes on streaming.
            super().send(data)

    def receive(self, wait_s: float) -> bytes:
        self.poll_s = self._pace.poll_s(self._host.seconds) if self.is_streaming else POLL_S
        return super().receive(self.poll_s if self.poll_s > POLL_S else wait_s)


class BoardReader:
    """Stands in for `BoardSource`, which needs a real thread."""

    def __init__(self, host: Scheduler, board: Board) -> None:
        self._host, self._port = host, _Port(host, board)
        self._gaps = GapEstimator()
        self._items: list[StreamItem] = []
        self._last_poll_s = POLL_S
        host.spawn(self._poll, host.process)

    @property
    def measured_rate_hz(self) -> float | None:
        return self._gaps.measured_rate_hz

    @property
    def poll_s(self) -> float:
        """The longer of the poll that has just ended and the one that has begun."""
        return max(self._port.poll_s, self._last_poll_s)

    def read(self, timeout_s: float) -> list[StreamItem]:
        if not self._host.wait_until(lambda: self._items, timeout_s) and self._port.poll_s > POLL_S:
            self._host.wait_until(lambda: self._items, self._port.poll_s)
        items, self._items = self._items, []
        return items

    def close(self) -> None:
        pass

    def _poll(self) -> None:
        self._port.sleep(0.0)
        with closing(poll_forever(self._port.connect, self._port, self._gaps)) as polls:
            for items in polls:
                self._items += items
                self._last_poll_s = self._port.poll_s
                self._port.is_streaming = any(isinstance(item, Samples) for item in items)


class _Wearer(SyntheticEeg):
    """Its background repeats after 10 minutes, since making it would cost half as much as scoring it."""

    def __init__(self, *arguments, **options) -> None:
        super().__init__(*arguments, **options)
        self._background = cache(partial(super()._make_noise, PhaseKind.BACKGROUND))

    def _make_noise(self, kind: PhaseKind, index: int) -> np.ndarray:
        if kind is PhaseKind.BACKGROUND:
            return self._background(index % _BACKGROUND_FRAMES)
        return super()._make_noise(kind, index)


def _wearer(plan: Plan, electrodes: tuple[str, ...], rate_hz: float) -> SyntheticEeg:
    phases, reached_s = [], 0.0
    for episode in plan.episodes:
        phases += [("background", episode.onset_s - reached_s), *episode.phases]
        reached_s = episode.end_s
    phases.append(("background", plan.duration_s + 600 - reached_s))
    by_board_clock = script(*((kind, duration_s * plan.board_clock) for kind, duration_s in phases))
    return _Wearer(by_board_clock, electrodes=electrodes, rate_hz=rate_hz, seed=plan.seed)


def _spoiled(eeg: SyntheticEeg, plan: Plan) -> Iterator[Samples]:
    """The EEG, and in its place whatever else the leads pick up."""
    rng, rate_hz = np.random.default_rng(plan.seed), eeg.info.rate_hz * plan.board_clock
    faults = [
        (
            round(each.start_s * rate_hz),
            round(each.end_s * rate_hz),
            NoEeg(
                each.kind, eeg.info, hum_uv=rng.uniform(20, 400), loop_s=rng.choice([1, 2]), seed=plan.seed
            ),
        )
        for each in plan.of(*NoEegKind)
    ]
    first = 0
    for block in eeg.blocks(40):
        for start, stop, fault in faults:
            part = block.uv[:, max(0, start - first) : max(0, stop - first)]
            if part.size:
                part[:] = fault.spoil(part)
        first += block.uv.shape[1]
        yield block


def _injected(incident: Incident, plan: Plan) -> Iterator[InjectedFault]:
    start_s, end_s = incident.start_s * plan.board_clock, incident.end_s * plan.board_clock
    if lost_s := DROPOUTS_S.get(incident.kind):
        for at_s in np.arange(start_s, end_s - lost_s, incident.value):
            yield InjectedFault(FaultKind.DROP, at_s, lost_s)
    elif incident.kind in list(FaultKind):
        yield InjectedFault(FaultKind(incident.kind), start_s, end_s - start_s, incident.target)
