"""The live page's bedtime check: it judges a monitor that is running, and so holds the board's port."""

import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.alerts import NOBODY_WOKEN, Alerts
from edge.detection import Settings, Step
from edge.detection.results import Totals
from edge.doctor.bedtime import check_electrodes, check_events, check_link
from edge.doctor.check import Check, CheckVerdict
from edge.doctor.machine import check_folder
from edge.events import ConditionTracker, Event, EventKind, Priority, Topic
from edge.live.listener import SAMPLES_STOPPED_AFTER_S, Listener, Status
from edge.support.host import HOST, Host
from firmware_bridge.stream import Samples, StreamInfo

CHECKED_S = 10.0
_SUMMARIES = {
    CheckVerdict.FAILED: "Not ready for the night",
    CheckVerdict.WARNING: "Watching, with warnings",
}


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
            yield from check_events(faults, ())
            return
        uv = np.concatenate([block.uv for block in blocks], axis=1)
        totals = Totals(uv.shape[1], sum(block.lost_before for block in blocks))
        counts = f"{totals.lost_samples} samples lost in the last {CHECKED_S:.0f} s."
        yield check_link(info, totals, status.measured_rate_hz, counts)
        if status.battery_percent is not None:
            yield Check("battery", CheckVerdict.NOTE, f"It is at {status.battery_percent:.0f}%.")
        if not status.scoring:
            yield Check("scoring", CheckVerdict.FAILED, "Not scoring. Fix any fault, and check again.")
        elif monitoring:
            yield from check_events(monitoring.starts, info.labels)
        yield from check_events(faults, info.labels)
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
