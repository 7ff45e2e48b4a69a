"""Semi-synthetic streams: a recording with interference added, or as through another amplifier."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import signal

from edge.labels import Entry
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.stream import Samples, StreamInfo
from train.data import interference

INTERFERENCE = {kind.__name__: kind for kind in interference.KINDS}
INTERFERENCE_PEAK_UV = (20.0, 200.0)

Alteration = Callable[[Entry, StreamInfo, Iterable[Samples]], Iterable[Samples]]


def with_interference(kind: str) -> Alteration:
    """Adds one kind of interference to some channels. Its rhythm and size are drawn anew for each block."""

    def alter(entry: Entry, info: StreamInfo, stream: Iterable[Samples]) -> Iterator[Samples]:
        rng = np.random.default_rng(zlib.crc32(f"{kind} {entry.name}".encode()))
        for samples in stream:
            channels, length = samples.uv.shape
            positions = np.arange(length) * RATE_HZ / info.rate_hz
            trace = INTERFERENCE[kind](rng, int(length * RATE_HZ / info.rate_hz) + RATE_HZ)
            reached = np.less(rng.random(channels), rng.uniform(0.2, 1))
            reached[rng.integers(channels)] = True
            gains_uv = interference.log_uniform(rng, *INTERFERENCE_PEAK_UV) * reached
            gains_uv = gains_uv * rng.uniform(0.2, 1, channels) * rng.choice([-1, 1], channels)
            added_uv = np.outer(gains_uv, np.interp(positions, np.arange(len(trace)), trace))
            yield replace(samples, uv=samples.uv + added_uv)

    return alter


def with_gain(factor: float) -> Alteration:
    return lambda entry, info, stream: (replace(samples, uv=factor * samples.uv) for samples in stream)


def with_filter(kind: str, corner_hz: float) -> Alteration:
    """A first-order filter, as an amplifier's coupling or roll-off is. A gap stays a gap."""

    def alter(entry: Entry, info: StreamInfo, stream: Iterable[Samples]) -> Iterator[Samples]:
        taps = signal.butter(1, corner_hz, kind, fs=info.rate_hz)
        state = None
        for samples in stream:
            present = np.nan_to_num(samples.uv)
            if state is None:
                state = signal.lfilter_zi(*taps) * present[:, :1]
            filtered, state = signal.lfilter(*taps, present, zi=state)
            yield replace(samples, uv=np.where(np.isnan(samples.uv), np.nan, filtered))

    return alter


AMPLIFIERS = {
    "gain 0.5": with_gain(0.5),
    "gain 2": with_gain(2),
    "high-pass 1.6 Hz": with_filter("highpass", 1.6),
    "low-pass 15 Hz": with_filter("lowpass", 15),
}
