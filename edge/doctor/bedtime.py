"""The bedtime check: monitor the board briefly, exactly as edge-run would, and check each electrode."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.detection import Settings, Step
from edge.detection.results import Totals
from edge.doctor.check import Check, CheckVerdict
from edge.doctor.electrodes import check_electrode, latest_faults
from edge.events import Event, EventKind, State
from edge.live import Listener, Status, watch
from edge.live.sources import open_live_source
from edge.model import Model
from edge.signal.labels import channel_name, parse_label
from firmware_bridge.boards import BOARDS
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
        source = open_live_source(**{**board, "wait": False})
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
    yield check_link(info, totals, capture.rate_hz, summary.detail)
    yield from check_events(list(capture.starts.values()), info.labels)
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


def check_link(info: StreamInfo, totals: Totals, rate_hz: float | None, counts: str) -> Check:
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


def check_events(starts: Sequence[Event], labels: Sequence[str]) -> Iterator[Check]:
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
