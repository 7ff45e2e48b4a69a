"""From a Cyton's bytes to decisions: the monitor's own loop, against a plain script."""

import threading
import time
from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy import signal

from edge.bench.material import cyton_bytes
from edge.bench.timing import SpeedComparison, cpu_s, medians_s
from edge.detection import Settings
from edge.events import OpenConditions
from edge.live.loop import TURN_S, LiveLoop, LoopOptions
from edge.model import Model
from edge.signal.montage import Wiring
from edge.signal.preprocessing import RATE_HZ
from edge.support.host import Host
from firmware_bridge.protocols.cyton import (
    PACKET_BYTES,
    PACKET_RATE_HZ,
    UV_PER_COUNT,
    CytonDecoder,
    cyton_info,
)
from firmware_bridge.source import POLL_S
from firmware_bridge.stream import StreamItem
from firmware_bridge.timing import GapEstimator

_BYTES_A_SECOND = PACKET_RATE_HZ * PACKET_BYTES


class _DecodingSource(Host):
    """A source that decodes bytes and counts losses like a real board's, with no port and no waiting."""

    measured_rate_hz = None

    def __init__(self, data: bytes) -> None:
        self._data, self._position = data, 0
        self._decoder, self._gaps = CytonDecoder(), GapEstimator()
        self._gaps.connected(wrap_samples=self._decoder.wrap_samples)
        self.reads_cpu_s: list[float] = []

    def monotonic_s(self) -> float:
        return self._position / _BYTES_A_SECOND

    def sleep(self, seconds: float) -> None:
        pass

    def read(self, timeout_s: float) -> list[StreamItem] | None:
        self.reads_cpu_s.append(time.process_time())
        if self._position >= len(self._data):
            return None
        items = [] if self._position else self._gaps.feed([self._decoder.info], 0.0)
        for _ in range(round(TURN_S / POLL_S)):
            start, self._position = self._position, self._position + round(POLL_S * _BYTES_A_SECOND)
            decoded = self._decoder.feed(self._data[start : self._position])
            items += self._gaps.feed(decoded, self.monotonic_s())
        return items

    def close(self) -> None:
        pass


def against_a_plain_script(models: Sequence[Model], *, duration_s: float, rounds: int) -> SpeedComparison:
    """Time the live loop and `PlainScript`, each from its first full window on."""
    model = next(model for model in models if model.card.task == "seizure")
    window_s = model.card.inputs.window_s
    data = cyton_bytes(window_s + duration_s)
    turns_s: list[float] = []

    def ours(_: int) -> float:
        board = _DecodingSource(data)
        options = LoopOptions(host=board)
        LiveLoop(board, models, Settings(), listeners=(), conditions=OpenConditions(), options=options).run(
            threading.Event()
        )
        scoring_s = np.diff(board.reads_cpu_s)[round(window_s / TURN_S) :]
        turns_s.extend(scoring_s)
        return float(scoring_s.sum()) / duration_s

    def plain(_: int) -> float:
        script, first = PlainScript(model), round(window_s * PACKET_RATE_HZ) * PACKET_BYTES
        script.feed(data[:first])
        return cpu_s(lambda: script.feed(data[first:])) / duration_s

    ours_s, baseline_s = medians_s(ours, plain, rounds=rounds)
    median_ms, p99_ms = (round(1000 * float(s), 3) for s in np.percentile(turns_s, [50, 99]))
    details = {"turn_s": TURN_S, "median_turn_ms": median_ms, "p99_turn_ms": p99_ms}
    work, baseline = "live, a second of a Cyton", "decode, filter the window, invoke, each hop"
    return SpeedComparison(work, baseline, ours_s, baseline_s, target_ratio=5, details=details)


class PlainScript:
    """The baseline: a monitor in ordinary NumPy and SciPy, with no checks, and nothing slowed on purpose."""

    def __init__(self, model: Model) -> None:
        inputs, wiring = model.card.inputs, Wiring(cyton_info(daisy=False).labels)
        self._model, self._montage = model, wiring.montage(inputs.pairs_in(wiring))
        self._band_pass = signal.butter(4, (0.5, 30), "bandpass", fs=PACKET_RATE_HZ, output="sos")
        self._window = np.zeros((8, round(inputs.window_s * PACKET_RATE_HZ)))
        self._hop = round(inputs.hop_s * PACKET_RATE_HZ)
        self._recent: deque[float] = deque(
            maxlen=round(model.card.thresholds.smoothing_s / inputs.hop_s) or 1
        )
        self._new: list[list[float]] = []
        self.decisions: list[bool] = []

    def feed(self, data: bytes) -> None:
        for start in range(0, len(data), PACKET_BYTES):
            fields = (data[at : at + 3] for at in range(start + 2, start + 26, 3))
            self._new.append([int.from_bytes(field, "big", signed=True) * -UV_PER_COUNT for field in fields])
            if len(self._new) == self._hop:
                self._window = np.hstack([self._window[:, self._hop :], np.array(self._new).T])
                self._new = []
                self._decide()

    def _decide(self) -> None:
        model, inputs = self._model, self._model.card.inputs
        pairs = self._montage.derive(self._window[list(self._montage.channels)])
        uv = signal.resample_poly(signal.sosfilt(self._band_pass, pairs), RATE_HZ, PACKET_RATE_HZ, axis=1)
        slots = inputs.fill(
            uv.astype(np.float32), self._montage.pairs, np.ones(len(uv), bool), len(inputs.pairs)
        )
        self._recent.append(model.probabilities(model.window_counts(slots[None]))[0, -1])
        self.decisions.append(sum(self._recent) / len(self._recent) >= model.card.thresholds.on)
