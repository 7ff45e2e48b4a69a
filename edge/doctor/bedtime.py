"""The bedtime check of the link and of each electrode. A check that fails begins with its cure.

`check_board` monitors a board briefly, as edge-run would. `RunningCheck` is for the live page: a running
monitor holds the board's port, so it judges that monitor's own samples.
"""

import logging
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.alerts import NOBODY_WOKEN, Alerts
from edge.detection import Settings, Step
from edge.detection.monitor import Totals
from edge.doctor import Check, CheckVerdict
from edge.doctor.machine import check_folder
from edge.events import ConditionTracker, Event, EventKind, Priority, State
from edge.live import watch
from edge.live.listener import SAMPLES_STOPPED_AFTER_S, Listener, Status
from edge.model import Model
from edge.signal.filters import MAINS_HZ
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import Filters
from edge.signal.quality import Fault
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
# Rules of thumb for a warning, well below the limits at which the monitor stops using an electrode.
_HUM_UV = 50.0
_NOISE_UV = 100.0
_SHARE_OF_RANGE = 0.75
_IMPEDANCE_KOHM = 200.0
_MAINS_WIDTH_HZ = 3.0
_EEG_BAND_HZ = (2.0, 40.0)
_CURE = "Part the hair, add paste, and check the lead and its plug."
_WEARER_FIRST = "Check the wearer first: the EEG may be suppressed."
_CURES = {
    "looped": "Restart the board.",
    "alike": "Check the reference, and that the board is worn.",
    "quiet": f"{_WEARER_FIRST} If they are well, check that the board is worn, and its gain.",
    "hum_only": f"{_WEARER_FIRST} If they are well, check this lead's contact.",
}
_LATEST_S = 3
_QUIET_S = 8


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
            "board", CheckVerdict.FAILED, lost.detail if lost else "Switch the board on. No samples came."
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
    faults = _latest_faults(info, uv, settings)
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


def _latest_faults(info: StreamInfo, uv: NDArray[np.float64], settings: Settings) -> dict[int, str]:
    """By channel, the faults with which a capture ends. The monitor names no electrode when all fail.

    Quiet signal fails here sooner than in the monitor, since it must not pass for good.
    """
    if not (pairs := Wiring(info.labels).pairs()) or uv.shape[1] < _LATEST_S * info.rate_hz:
        return {}
    path = SignalPath(info, pairs, Filters(), settings.quality)
    list(path.follow([Samples(uv)]))
    end, montage = path.faults.count, path.montage
    recent = (max(0, end - _QUIET_S), end)
    members, good = montage.weights.T != 0, path.good.read(*recent).all(axis=1)
    quiet = (members @ good) & ~(members @ path.ordinary.read(*recent).any(axis=1)) & (end >= _QUIET_S)
    latest = map(mode, path.faults.read(max(0, end - _LATEST_S), end).tolist())
    return {
        channel: Fault(fault or Fault.QUIET).name.lower()
        for channel, fault, is_quiet in zip(montage.channels, latest, quiet, strict=False)
        if fault or is_quiet
    }


def check_electrode(
    name: str,
    uv: NDArray[np.float64],
    *,
    rate_hz: float,
    rails_uv: tuple[float, float] | None,
    settings: Settings,
    impedance_ohm: float | None = None,
    fault: str | None = None,
) -> Check:
    """`fault` is the fault that the monitor reported for this electrode, if any."""
    title, size = f"electrode {name}", round(rate_hz)
    uv = uv[np.isfinite(uv)]
    if len(uv) < size:
        return Check(
            title, CheckVerdict.FAILED, "Bring the board nearer. It sent no values.", {"electrode": name}
        )
    seconds = uv[: len(uv) // size * size].reshape(-1, size)
    offset_uv = float(np.median(uv))
    hum_uv = max(_rms_uv(seconds, hz - _MAINS_WIDTH_HZ, hz + _MAINS_WIDTH_HZ) for hz in MAINS_HZ)
    noise_uv = _rms_uv(seconds, *_EEG_BAND_HZ)
    kohm = None if impedance_ohm is None else round(impedance_ohm / 1000, 1)
    share_of_range = abs(2 * offset_uv - sum(rails_uv)) / abs(rails_uv[1] - rails_uv[0]) if rails_uv else 0.0
    if share_of_range > 0.99:
        fault = "railed"
    elif np.median(seconds.std(axis=1)) < settings.flat_uv:
        fault = "flat"
    concerns = {
        "near its rail": share_of_range > _SHARE_OF_RANGE,
        "much mains hum": hum_uv > _HUM_UV,
        "noisy": noise_uv > _NOISE_UV,
        "high impedance": (kohm or 0) > _IMPEDANCE_KOHM,
    }
    detail = f"offset {offset_uv / 1000:.1f} mV, mains {hum_uv:.1f} µV, noise {noise_uv:.1f} µV"
    detail += "." if kohm is None else f", impedance {kohm:.0f} kΩ."
    verdict = (
        CheckVerdict.FAILED if fault else CheckVerdict.WARNING if any(concerns.values()) else CheckVerdict.OK
    )
    if verdict is not CheckVerdict.OK:
        found = (
            f"unusable ({fault.replace('_', ' ')})"
            if fault
            else ", ".join(concern for concern in concerns if concerns[concern])
        )
        detail = f"{_CURES.get(fault or '', _CURE)} {found.capitalize()}: {detail}"
    values = {"offset_uv": round(offset_uv), "mains_uv": round(hum_uv, 1), "noise_uv": round(noise_uv, 1)}
    return Check(
        title, verdict, detail, {"electrode": name, **values, "impedance_kohm": kohm, "fault": fault}
    )


def _rms_uv(seconds: NDArray[np.float64], low_hz: float, high_hz: float) -> float:
    """The band's RMS in the median second, which ignores blinks and gaps. The FFT's bins are 1 Hz apart."""
    window = np.hanning(seconds.shape[1])
    power = np.abs(np.fft.rfft((seconds - seconds.mean(axis=1, keepdims=True)) * window)) ** 2
    band = power[:, round(low_hz) : round(high_hz) + 1].sum(axis=1)
    return float(np.sqrt(np.median(band) * 2 / (len(window) * np.sum(window**2))))


def _check_link(info: StreamInfo, totals: Totals, rate_hz: float | None, counts: str) -> Check:
    """`counts` gives the totals as a sentence."""
    samples, lost = totals.samples, totals.lost_samples
    measured = f" (measured {rate_hz:.1f})" if rate_hz else ""
    detail = f"{info.device}, {len(info.labels)} channels at {info.rate_hz:g} Hz{measured}. {counts}"
    values = {"device": info.device, "rate_hz": info.rate_hz, "measured_rate_hz": rate_hz, **asdict(totals)}
    if lost > _TOLERABLE_LOSS_SHARE * (samples + lost):
        return Check(
            "board", CheckVerdict.WARNING, f"Bring the board and its receiver closer. {detail}", values
        )
    return Check("board", CheckVerdict.OK, detail, values)


def _check_events(starts: Sequence[Event], labels: Sequence[str]) -> Iterator[Check]:
    for event in starts:
        if event.event == EventKind.MONITORING:
            scoring, _, warning = event.detail.partition(" Warning: ")
            verdict = CheckVerdict.WARNING if warning else CheckVerdict.OK
            yield Check("scoring", verdict, f"{warning} {scoring}".strip())
        elif event.about_wearer:
            yield Check(event.title.lower(), CheckVerdict.FAILED, f"Go to the wearer. {event.detail}")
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
        """The checks as JSON, the worst first, under their verdict and a sentence that sums them up."""
        with self._lock:
            starts = {each.condition: each for each in self._conditions.lasting() if _needs_attention(each)}
        # A seizure looks like noise, and suppression like a low gain, so the equipment is not judged then.
        if findings := [each for each in starts.values() if each.about_wearer]:
            checks = list(_check_events(findings, ()))
        else:
            checks = [*self._check_signal(starts), *self._check_alarms(), self._check_recording()]
        checks.sort(key=lambda check: -list(CheckVerdict).index(check.verdict))
        worst = checks[0].verdict
        names = ", ".join(dict.fromkeys(check.name for check in checks if check.verdict is worst))
        if findings:
            summary = f"Check the wearer now: {names}."
        elif any(check.detail.startswith(_WEARER_FIRST) for check in checks):
            summary = _WEARER_FIRST
        elif worst in _SUMMARIES:
            summary = f"{_SUMMARIES[worst]}: {names}."
        else:
            worst, summary = CheckVerdict.OK, "Ready for the night."
        return {"verdict": worst.value, "summary": summary, "checks": [check.to_json() for check in checks]}

    def _check_signal(self, starts: Mapping[tuple[str, str], Event]) -> Iterator[Check]:
        with self._lock:
            info, status, blocks = self._info, self._status, list(self._blocks)
            monitoring = self._conditions.open.get((EventKind.MONITORING, ""))
        faults = list(starts.values())
        if monitoring and monitoring.starts[-1].playback:
            yield Check(
                "source", CheckVerdict.FAILED, "Start the monitor on a board. This is not a wearer's EEG."
            )
        age_s = self._host.elapsed_s() - blocks[-1].received_s if blocks else None
        if not (info and status) or age_s is None or age_s > SAMPLES_STOPPED_AFTER_S:
            yield Check("board", CheckVerdict.FAILED, "Switch the board on. No samples are arriving.")
            yield from _check_events(faults, ())
            return
        uv = np.concatenate([block.uv for block in blocks], axis=1)
        totals = Totals(uv.shape[1], sum(block.lost_before for block in blocks))
        counts = f"{totals.lost_samples} samples lost in the last {CHECKED_S:.0f} s."
        yield _check_link(info, totals, status.measured_rate_hz, counts)
        if status.battery_percent is not None:
            yield Check("battery", CheckVerdict.NOTE, f"It is at {status.battery_percent:.0f}%.")
        if not status.scoring:
            yield Check("scoring", CheckVerdict.FAILED, "Fix the other faults, and wait. Nothing is scored.")
        elif monitoring:
            yield from _check_events(monitoring.starts, info.labels)
        yield from _check_events(faults, info.labels)
        electrodes = list(check_electrodes(info, uv, self._settings, starts, ohms={}))
        found = {check.values.get("fault") for check in electrodes}
        if len(found) == 1 and None not in found:  # They share one cause, so one row says it.
            electrodes = [replace(electrodes[0], name="every electrode")]
        yield from electrodes

    def _check_alarms(self) -> Iterator[Check]:
        if not self._alarms:
            return
        state = self._alarms.alarm_state()
        if state.muted:
            cure = "Turn silent off" if state.silent else "End standby" if state.standby else "Resume alarms"
            yield Check("alarms", CheckVerdict.WARNING, f"{cure}. {state.muted}")
        if any(alarm.event.about_wearer and not alarm.acknowledged for alarm in state.alarms):
            yield Check("alarms", CheckVerdict.FAILED, "Check the wearer, and acknowledge the alarm.")
        if not (state.can_wake or state.silent):
            yield Check("outputs", CheckVerdict.FAILED, NOBODY_WOKEN)
        for output in self._alarms.output_states():
            if output.fault:
                yield Check(output.name, CheckVerdict.FAILED, output.fault)
            elif output.test == "failed":
                detail = f"Fix it, and test the alarm again. The last test failed. {output.test_error}"
                yield Check(output.name, CheckVerdict.FAILED, detail)
            else:
                yield Check(output.name, CheckVerdict.OK, "Set up. A test alarm shows whether it rings.")

    def _check_recording(self) -> Check:
        if self._record_folder is None:
            return Check("record", CheckVerdict.NOTE, "Without --record, the night is not recorded.")
        return check_folder("record", self._record_folder, "Change its owner, or the folder in [record].")


def _needs_attention(start: Event) -> bool:
    """The equipment's low-priority conditions, such as `settling`, need nothing from anyone."""
    return start.about_wearer or (start.about_equipment and start.priority is not Priority.LOW)
