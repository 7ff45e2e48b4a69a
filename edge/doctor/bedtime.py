"""The bedtime check: monitor the board briefly, just as the night will, and judge each electrode."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np
from numpy.typing import NDArray

from edge.commands.config import BoardConfig
from edge.detection import Settings, Step
from edge.doctor.check import Check, Verdict
from edge.doctor.electrodes import check_electrode
from edge.events import Event, State
from edge.live import Listener, Status, watch
from edge.model import Model
from edge.signal.labels import electrode_name, parse_label
from firmware_bridge.board import open_board
from firmware_bridge.errors import EegEdgeError
from firmware_bridge.impedance import measure_impedance
from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)

_TOLERABLE_LOSS = 0.01
_VERDICTS = {
    "signal_lost": Verdict.FAILED,
    "wrong_rate": Verdict.FAILED,
    "implausible_amplitude": Verdict.FAILED,
    "detector_failed": Verdict.FAILED,
    "fast_source": Verdict.NOTE,
}


class _Witness(Listener):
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
    board: BoardConfig, models: Sequence[Model], settings: Settings, *, duration_s: float, impedance: bool
) -> Iterator[Check]:
    witness = _Witness()
    try:
        source = open_board(**asdict(replace(board, wait=False)))
        log.info("Listening to the board for %g s. The wearer should lie still.", duration_s)
        summary = watch(source, models=models, settings=settings, listeners=[witness], duration_s=duration_s)
    except EegEdgeError as error:
        yield Check("board", Verdict.FAILED, str(error))
        return
    info = witness.info
    if info is None:
        lost = witness.starts.get(("signal_lost", ""))
        yield Check("board", Verdict.FAILED, lost.detail if lost else "No samples came. Switch the board on.")
        return
    yield _check_link(info, summary, witness.rate_hz)
    yield from _check_events(list(witness.starts.values()), info.labels)
    ohms: dict[str, float | None] = {}
    if impedance and board.port and info.device.startswith("cyton"):
        log.info("Measuring impedance, one electrode at a time.")
        try:
            ohms = measure_impedance(board.port, electrodes=board.electrodes)
        except EegEdgeError as error:
            yield Check("impedance", Verdict.WARNING, str(error))
    uv = np.concatenate(witness.blocks, axis=1)
    for channel, label in enumerate(info.labels):
        if ends := parse_label(label):
            bad = witness.starts.get(("bad_electrode", "-".join(filter(electrode_name, ends))))
            yield check_electrode(
                label,
                uv[channel],
                rate_hz=info.rate_hz,
                rails_uv=info.rails_uv[channel] if info.rails_uv else None,
                settings=settings,
                impedance_ohm=ohms.get(label),
                fault=bad.extra["fault"] if bad else None,
            )


def _check_link(info: StreamInfo, summary: Event, rate_hz: float | None) -> Check:
    samples, lost = summary.extra["samples"], summary.extra["lost_samples"]
    measured = f" (measured {rate_hz:.1f})" if rate_hz else ""
    detail = f"{info.device}, {len(info.labels)} channels at {info.rate_hz:g} Hz{measured}. {summary.detail}"
    values = {"device": info.device, "rate_hz": info.rate_hz, "measured_rate_hz": rate_hz, **summary.extra}
    if lost > _TOLERABLE_LOSS * (samples + lost):
        return Check("board", Verdict.WARNING, f"{detail} Bring the board and its receiver closer.", values)
    return Check("board", Verdict.OK, detail, values)


def _check_events(starts: Sequence[Event], labels: Sequence[str]) -> Iterator[Check]:
    for event in starts:
        if event.event == "monitoring":
            yield Check("scoring", Verdict.WARNING if "Warning" in event.detail else Verdict.OK, event.detail)
        elif event.extra.get("electrode") not in labels:  # those have a line of their own
            yield Check(
                event.event.replace("_", " "), _VERDICTS.get(event.event, Verdict.WARNING), event.detail
            )
    if not any(event.event == "monitoring" for event in starts):
        detail = "No window was scored. Mend what is named here, or listen for longer with --duration."
        yield Check("scoring", Verdict.FAILED, detail)
