"""The bedtime check of the link and of each electrode.

`check_board` monitors a board briefly, as edge-run would. `RunningCheck` is for the live page: a running
monitor holds the board's port, so it judges that monitor's own samples.
"""

import logging
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.alerts import NOBODY_WOKEN, Alerts
from edge.detection import Settings, Step
from edge.detection.monitor import Totals
from edge.doctor import Check, CheckVerdict
from edge.doctor.electrodes import check_electrode, latest_faults
from edge.doctor.machine import check_folder
from edge.events import ConditionTracker, Event, EventKind, Priority, State, Topic
from edge.live import watch
from edge.live.listener import SAMPLES_STOPPED_AFTER_S, Listener, Status
from edge.model import Model
from edge.support.host import HOST, Host
from firmware_bridge.board import open_board
from firmware_bridge.boards import BOARDS
from firmware_bridge.channels import channel_name, parse_label
from firmware_bridge.errors import EegEdgeError
from firmware_bridge.impedance import measure_impedance
from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)

_TOLERABLE_LOSS_SHARE = 0.01
# Any other event during the check is a warning.
_VERDICTS: dict[str, CheckVerdict] = {
    EventKind.SIGNAL_LOST: CheckVerdict.FAILED,
    EventKind.SIGNAL_INTERMITTENT: CheckVerdict.FAILED,
    EventKind.WRONG_RATE: CheckVerdict.FAILED,
    EventKind.IMPLAUSIBLE_AMPLITUDE: CheckVerdict.FAILED,
    EventKind.DETECTOR_FAILED: CheckVerdict.FAILED,
    EventKind.FAST_SOURCE: CheckVerdict.NOTE,
}
CHECKED_S = 10.0
_SUMMARIES = {
    CheckVerdict.FAILED: "Not ready for the night",
    CheckVerdict.WARNING: "Watching, with warnings",
}


class _BoardCapture(Listener):
    """Keeps the samples, and the first start of each condition."""

    def __init__(self) -> None:
        self.info: StreamInfo | None = None
        self.blocks: list[NDArray[np.float64]] = []
        self.starts: dict[tuple[str, str], Event] = {}
        self.rate_hz: float | None = None

    def on_stream(self, info: StreamInfo, t: float) -> None:
        self.info, self.blocks = info, []

    def on_samples(self, samples: Samples, step: Step) -> None:
        self.blocks.append(samples.uv)

    def on_event(self, event: Event) -> None:
        if event.state is State.START:
            self.starts.setdefault(event.condition, event)

    def on_status(self, status: Status) -> None:
        self.rate_hz = status.measured_rate_hz


def check_board(
    board: Mapping[str, Any],
    models: Sequence[Model],
    settings: Settings,
    *,
    duration_s: float,
    impedance: bool,
) -> Iterator[Check]:
    """Monitor for `duration_s`, and check the link and each electrode. `board` is `[board]`'s keys."""
    capture = _BoardCapture()
    try:
        source = open_board(**{**board, "wait": False})
        log.info("Listening to the board for %g s. The wearer should lie still.", duration_s)
        summary = watch(source, models=models, settings=settings, listeners=[capture], duration_s=duration_s)
    except EegEdgeError as error:
        yield Check("board", CheckVerdict.FAILED, str(error))
        return
    info = capture.info
    if info is None:
        lost = capture.starts.get((EventKind.SIGNAL_LOST, ""))
        yield Check(
            "board", CheckVerdict.FAILED, lost.detail if lost else "No samples came. Switch the board on."
        )
        return
    totals = Totals(**{item.name: summary.extra[item.name] for item in fields(Totals)})
    yield _check_link(info, totals, capture.rate_hz, summary.detail)
    yield from _check_events(list(capture.starts.values()), info.labels)
    if (EventKind.MONITORING, "") not in capture.starts:
        detail = "No window was scored. Fix the faults above, or listen for longer with --duration."
        yield Check("scoring", CheckVerdict.FAILED, detail)
    ohms: dict[str, float | None] = {}
    if impedance and board.get("port") and BOARDS[info.device].has_impedance_test:
        log.info("Measuring impedance, one electrode at a time.")
        try:
            ohms = measure_impedance(board["port"], electrodes=board.get("electrodes"))
        except EegEdgeError as error:
            yield Check("impedance", CheckVerdict.WARNING, str(error))
    yield from check_electrodes(info, np.concatenate(capture.blocks, axis=1), settings, capture.starts, ohms)


def check_electrodes(
    info: StreamInfo,
    uv: NDArray[np.float64],
    settings: Settings,
    starts: Mapping[tuple[str, str], Event],
    ohms: Mapping[str, float | None],
) -> Iterator[Check]:
    """`starts` has the monitor's conditions, and `ohms` the impedances that were measured."""
    faults = latest_faults(info, uv, settings)
    for channel, label in enumerate(info.labels):
        if parse_label(label):
            bad = starts.get((EventKind.BAD_ELECTRODE, channel_name(label)))
            yield check_electrode(
                label,
                uv[channel],
                rate_hz=info.rate_hz,
                rails_uv=info.rails_uv[channel] if info.rails_uv else None,
                settings=settings,
                impedance_ohm=ohms.get(label),
                fault=bad.extra["fault"] if bad else faults.get(channel),
            )


def _check_link(info: StreamInfo, totals: Totals, rate_hz: float | None, counts: str) -> Check:
    """`counts` gives the totals as a sentence."""
    samples, lost = totals.samples, totals.lost_samples
    measured = f" (measured {rate_hz:.1f})" if rate_hz else ""
    detail = f"{info.device}, {len(info.labels)} channels at {info.rate_hz:g} Hz{measured}. {counts}"
    values = {"device": info.device, "rate_hz": info.rate_hz, "measured_rate_hz": rate_hz, **asdict(totals)}
    if lost > _TOLERABLE_LOSS_SHARE * (samples + lost):
        return Check(
            "board", CheckVerdict.WARNING, f"{detail} Bring the board and its receiver closer.", values
        )
    return Check("board", CheckVerdict.OK, detail, values)


def _check_events(starts: Sequence[Event], labels: Sequence[str]) -> Iterator[Check]:
    for event in starts:
        if event.event == EventKind.MONITORING:
            yield Check(
                "scoring",
                CheckVerdict.WARNING if "Warning" in event.detail else CheckVerdict.OK,
                event.detail,
            )
        elif event.extra.get("electrode") not in labels:  # An electrode's fault is in its own check.
            yield Check(
                event.event.replace("_", " "), _VERDICTS.get(event.event, CheckVerdict.WARNING), event.detail
            )


@dataclass(frozen=True)
class _Block:
    received_s: float
    uv: NDArray[np.float64]
    lost_before: int


class RunningCheck(Listener):
    """Keeps the latest raw samples and the open conditions. `report` judges them, on the caller's thread."""

    def __init__(
        self,
        settings: Settings | None,
        alarms: Alerts | None,
        *,
        record_folder: Path | None,
        host: Host = HOST,
    ) -> None:
        self._settings = settings or Settings()
        self._alarms, self._record_folder, self._host = alarms, record_folder, host
        self._lock = threading.Lock()
        self._info: StreamInfo | None = None
        self._status: Status | None = None
        self._blocks: deque[_Block] = deque()
        self._kept_samples = 0
        self._conditions = ConditionTracker()

    def on_stream(self, info: StreamInfo, t: float) -> None:
        with self._lock:
            self._info, self._blocks, self._kept_samples = info, deque(), 0

    def on_samples(self, samples: Samples, step: Step) -> None:
        assert self._info
        with self._lock:
            if samples.lost_before >= CHECKED_S * self._info.rate_hz:  # The board was away, and is back.
                self._blocks, self._kept_samples = deque(), 0
            lost = samples.lost_before if self._blocks else 0
            self._blocks.append(_Block(self._host.elapsed_s(), samples.uv, lost))
            self._kept_samples += samples.uv.shape[1]
            while self._kept_samples - self._blocks[0].uv.shape[1] >= CHECKED_S * self._info.rate_hz:
                self._kept_samples -= self._blocks.popleft().uv.shape[1]

    def on_event(self, event: Event) -> None:
        with self._lock:
            self._conditions.observe(event)

    def on_status(self, status: Status) -> None:
        self._status = status

    def report(self) -> dict[str, Any]:
        """The checks as JSON, the worst first, under a sentence that sums them up."""
        order = list(CheckVerdict)
        checks = [*self._check_signal(), *self._check_alarms(), self._check_recording()]
        checks.sort(key=lambda check: -order.index(check.verdict))
        worst = checks[0].verdict
        names = ", ".join(dict.fromkeys(check.name for check in checks if check.verdict is worst))
        summary = f"{_SUMMARIES[worst]}: {names}." if worst in _SUMMARIES else "Ready for the night."
        return {
            "ok": worst is not CheckVerdict.FAILED,
            "summary": summary,
            "checks": [check.to_json() for check in checks],
        }

    def _check_signal(self) -> Iterator[Check]:
        with self._lock:
            info, status, blocks = self._info, self._status, list(self._blocks)
            starts = {each.condition: each for each in self._conditions.lasting() if _is_fault(each)}
            monitoring = self._conditions.open.get((EventKind.MONITORING, ""))
        faults = list(starts.values())
        age_s = self._host.elapsed_s() - blocks[-1].received_s if blocks else None
        if not (info and status) or age_s is None or age_s > SAMPLES_STOPPED_AFTER_S:
            yield Check("board", CheckVerdict.FAILED, "No samples are arriving. Switch the board on.")
            yield from _check_events(faults, ())
            return
        uv = np.concatenate([block.uv for block in blocks], axis=1)
        totals = Totals(uv.shape[1], sum(block.lost_before for block in blocks))
        counts = f"{totals.lost_samples} samples lost in the last {CHECKED_S:.0f} s."
        yield _check_link(info, totals, status.measured_rate_hz, counts)
        if status.battery_percent is not None:
            yield Check("battery", CheckVerdict.NOTE, f"It is at {status.battery_percent:.0f}%.")
        if not status.scoring:
            yield Check("scoring", CheckVerdict.FAILED, "Not scoring. Fix any fault, and check again.")
        elif monitoring:
            yield from _check_events(monitoring.starts, info.labels)
        yield from _check_events(faults, info.labels)
        yield from check_electrodes(info, uv, self._settings, starts, ohms={})

    def _check_alarms(self) -> Iterator[Check]:
        if not self._alarms:
            return
        state = self._alarms.alarm_state()
        if state.muted:
            yield Check("alarms", CheckVerdict.WARNING, state.muted)
        if not (state.can_wake or state.silent):
            yield Check("outputs", CheckVerdict.FAILED, NOBODY_WOKEN)
        for output in self._alarms.output_states():
            verdict = CheckVerdict.FAILED if output.fault else CheckVerdict.OK
            yield Check(output.name, verdict, output.fault or "Set up. A test alarm shows whether it rings.")

    def _check_recording(self) -> Check:
        if self._record_folder is None:
            return Check("record", CheckVerdict.NOTE, "Without --record, the night is not recorded.")
        return check_folder("record", self._record_folder, "Change its owner, or the folder in [record].")


def _is_fault(start: Event) -> bool:
    """A low-priority condition, such as `settling`, needs nothing from anyone."""
    return start.topic is Topic.EQUIPMENT and start.priority is not Priority.LOW
