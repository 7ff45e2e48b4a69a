"""Our speed against simple baselines: for windows, for a whole scan, and from a Cyton's bytes to decisions.

Times are CPU seconds, which other work on the machine disturbs far less than wall-clock time.
"""

import io
import json
import statistics
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import edfio
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import signal

from edge.detection import Settings
from edge.events import OpenConditions
from edge.live.loop import TURN_S, LiveLoop, LoopOptions
from edge.model import Model
from edge.model.inputs import Inputs
from edge.recordings import open_recording
from edge.scan import scan_recording
from edge.signal.montage import FULL_PAIRS, Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ
from edge.support.host import Host
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from firmware_bridge.errors import EegEdgeError, InputError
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

ZHU_WINDOWS = 12_345
PARTS = 15
"""A baseline takes the windows in this many parts, since all at once would fill a Pi's memory."""
_BYTES_A_SECOND = PACKET_RATE_HZ * PACKET_BYTES

FILE_RATE_HZ = 256
CHB_MIT_CHANNELS = (*FULL_PAIRS, "P7-T7", "T7-FT9", "FT9-FT10", "FT10-T8", "T8-P8")
_PIECE_S = 720
_QUIET = script(("background", _PIECE_S))
_EVENTFUL = script(
    ("background", 60), ("seizure", 50), ("suppression", 70), ("slow", 60), ("background", 480)
)
_PIECES_PER_SEIZURE = 12
_RECORD_COUNT = slice(236, 244)  # where an EDF header has it


@dataclass(frozen=True)
class SpeedComparison:
    """Our time and a baseline's for the same work."""

    work: str
    baseline: str
    ours_s: float
    baseline_s: float
    target_ratio: float
    """The target is met if the baseline's time divided by ours is at least this."""
    details: Mapping[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        ratio = self.baseline_s / self.ours_s
        rounded = {"ours_s": round(self.ours_s, 6), "baseline_s": round(self.baseline_s, 6)}
        return asdict(self) | rounded | {"ratio": round(ratio, 2), "met": ratio >= self.target_ratio}


def cpu_s(work: Callable[[], object]) -> float:
    began_s = time.process_time()
    work()
    return time.process_time() - began_s


def medians_s(
    ours: Callable[[int], float], baseline: Callable[[int], float], *, rounds: int
) -> tuple[float, float]:
    """The median time of each function, which takes a round's number and returns that round's time.

    The two alternate, so that throttling and other load affect both equally.
    """
    times_s = [(ours(number), baseline(number)) for number in range(rounds)]
    return statistics.median(t for t, _ in times_s), statistics.median(t for _, t in times_s)


def against_invoking(model: Model, windows: int) -> SpeedComparison:
    """The speed test of Zhu's paper: score many preprocessed windows, each a hop after the last.

    The baseline's windows are cut, quantized and laid out before its clock starts.
    """
    inputs, network = model.card.inputs, model.streaming_network()
    if network is None:
        raise InputError(
            f"{model.name} cannot stream, so there is nothing to compare. Give one that can, such as zhu."
        )
    frame_samples = inputs.stride_samples
    frames = model.window.input_quantization.quantize(inputs.prepare(filtered_uv(inputs, windows)[None]))[0]
    read = frames[:, : frames.shape[1] - model.card.unread_samples // frame_samples]
    window_frames, hop_frames = inputs.shape[1], inputs.hop_samples // frame_samples
    window_views = sliding_window_view(frames, window_frames, axis=1)[:, ::hop_frames]
    parts = np.array_split(window_views.transpose(1, 0, 3, 2), PARTS)
    invoked: list[NDArray[np.int8]] = []

    def stream() -> NDArray[np.int8]:
        network.reset()
        return network.push(read)

    def invoke(part: int) -> float:
        ready = np.ascontiguousarray(parts[part])[:, None]
        return cpu_s(lambda: invoked.extend(map(model.window, ready))) * windows / len(ready)

    streamed = stream()
    ours_s, baseline_s = medians_s(lambda _: cpu_s(stream), invoke, rounds=PARTS)
    difference = np.abs(np.reshape(invoked, streamed.shape).astype(int) - streamed).max()
    return SpeedComparison(
        f"{windows:,} windows, {model.card.architecture}",
        "one TFLite invoke a window",
        ours_s,
        baseline_s,
        target_ratio=30,
        details={"slots": len(frames), "largest_difference_counts": int(difference)},
    )


def make_zhu_and_time_keras(folder: Path, windows: int) -> float:
    """Write an untrained zhu model to `folder`, and return Keras's CPU seconds for the windows.

    This runs in another process, so that `edge` never imports TensorFlow.
    """
    command = [sys.executable, "-m", "convert.keras_baseline", str(folder), str(windows)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or ["no message"])[-1]
        raise EegEdgeError(f"The Keras baseline failed ({cause}). Add --no-keras to go without it.")
    return float(json.loads(done.stdout.splitlines()[-1])["cpu_s"])


def against_filtering(models: Sequence[Model], folder: Path, *, hours: float, rounds: int) -> SpeedComparison:
    """A whole scan, against only reading, resampling and filtering the same file."""
    path = folder / "scan.edf"
    write_long_edf(path, FULL_PAIRS, hours=hours)
    band_pass = signal.butter(4, (0.5, 30), "bandpass", fs=RATE_HZ, output="sos")

    def plain() -> None:
        for channel in edfio.read_edf(path).signals:
            signal.sosfilt(band_pass, signal.resample_poly(channel.data, RATE_HZ, FILE_RATE_HZ))

    ours_s, baseline_s = medians_s(
        lambda _: cpu_s(lambda: scan_recording(open_recording(path), models)),
        lambda _: cpu_s(plain),
        rounds=rounds,
    )
    work = f"scan of {hours:g} h, {len(FULL_PAIRS)} pairs"
    return SpeedComparison(work, "read, resample and filter only", ours_s, baseline_s, target_ratio=0.5)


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
        rows = len(uv) if inputs.averages_pairs else len(inputs.pairs)
        slots = inputs.fill(uv.astype(np.float32), self._montage.pairs, np.ones(len(uv), bool), rows)
        self._recent.append(model.probabilities(model.window_counts(slots[None]))[0, -1])
        self.decisions.append(sum(self._recent) / len(self._recent) >= model.card.thresholds.on)


def write_long_edf(path: Path, pairs: Sequence[str], *, hours: float) -> None:
    """Repeats 12 minutes of EEG, so that memory does not grow with `hours`. It has a seizure each 2.4 h."""
    (header, eventful), (_, quiet) = (_edf_piece(pairs, eventful=eventful) for eventful in (True, False))
    records, record_bytes = round(hours * 3600), len(quiet) // _PIECE_S
    header[_RECORD_COUNT] = f"{records:<8}".encode()
    with path.open("wb") as file:
        file.write(header)
        for piece, first in enumerate(range(0, records, _PIECE_S)):
            file.write(
                (quiet if piece % _PIECES_PER_SEIZURE else eventful)[: (records - first) * record_bytes]
            )


def _edf_piece(pairs: Sequence[str], *, eventful: bool) -> tuple[bytearray, bytes]:
    electrodes = sorted({electrode for pair in pairs for electrode in pair.split("-")})
    eeg = SyntheticEeg(_EVENTFUL if eventful else _QUIET, electrodes=electrodes, rate_hz=FILE_RATE_HZ)
    uv = dict(zip(electrodes, eeg.read(), strict=True))
    signals = [
        edfio.EdfSignal(
            np.subtract(*(uv[electrode] for electrode in pair.split("-"))),
            FILE_RATE_HZ,
            label=pair,
            physical_dimension="uV",
            physical_range=(-3200, 3200),
        )
        for pair in pairs
    ]
    buffer = io.BytesIO()
    edfio.Edf(signals, data_record_duration=1).write(buffer)
    content, header_bytes = buffer.getvalue(), 256 * (1 + len(pairs))
    return bytearray(content[:header_bytes]), content[header_bytes:]


def filtered_uv(inputs: Inputs, windows: int) -> NDArray[np.float32]:
    """Filtered EEG for each of a model's slots, long enough for `windows` windows a hop apart.

    It repeats one minute, which includes a seizure.
    """
    eeg = SyntheticEeg(script(("background", 35), ("seizure", 25)), electrodes=TEN_TWENTY)
    path = SignalPath(eeg.info, inputs.pairs_in(Wiring(TEN_TWENTY)), inputs.filters)
    path.push(eeg.read())
    minute = path.filtered_uv.read(0, 60 * RATE_HZ)
    minute = inputs.fill(minute, path.montage.pairs, np.ones(len(minute), bool), len(inputs.pairs))
    samples = inputs.window_samples + (windows - 1) * inputs.hop_samples
    return minute.take(np.arange(samples), axis=1, mode="wrap")


def cyton_bytes(duration_s: float) -> bytes:
    """Background as a Cyton sends it, with its accelerometer in every tenth packet."""
    counts = np.rint(SyntheticEeg(script(("background", duration_s))).read().T / -UV_PER_COUNT)
    packets = np.zeros((len(counts), PACKET_BYTES), np.uint8)
    packets[:, 0], packets[:, 1], packets[:, -1] = 0xA0, np.arange(len(counts)) % 256, 0xC0
    words = np.ascontiguousarray(counts, ">i4").view(np.uint8).reshape(len(counts), -1, 4)
    packets[:, 2:26] = words[:, :, 1:].reshape(len(counts), -1)
    packets[::10, 30] = 0x1F
    return packets.tobytes()
