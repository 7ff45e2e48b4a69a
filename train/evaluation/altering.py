"""Semi-synthetic streams: a seizure with other signal in front of it, or a recording that is disturbed."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.labels import Entry
from edge.recordings import Annotation
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.stream import Samples, StreamInfo
from train.data import interference

INTERFERENCE = {kind.__name__: kind for kind in interference.KINDS}
INTERFERENCE_PEAK_UV = (20.0, 200.0)
_LEAD_IN_S = 30.0
# Postictal signal comes last: it is the likeliest to be in alarm already.
_LEAD_IN_LABELS = (("bckg", "interictal"), ("preictal",), ("postictal",))

Alteration = Callable[[Entry, StreamInfo, Iterable[Samples]], Iterable[Samples]]


def excerpt(entry: Entry, start_s: float, stop_s: float) -> NDArray[np.float64]:
    """Raw µV, with NaN for gaps."""
    recording = entry.open()
    start, stop = (round(s * recording.info.rate_hz) for s in (start_s, stop_s))
    uv = np.full((len(recording.info.labels), stop - start), np.nan)
    position = 0
    for samples in recording.blocks():
        first = position + samples.lost_before
        position = first + samples.uv.shape[1]
        if (low := max(first, start)) < (high := min(position, stop)):
            uv[:, low - start : high - start] = samples.uv[:, low - first : high - first]
        if position >= stop:
            break
    return uv


class Splicer:
    """Puts a person's own non-seizure signal in front of a seizure whose file starts too near its onset."""

    def __init__(self, entries: Sequence[Entry], *, shortest_s: float) -> None:
        self._entries, self._shortest_s = entries, shortest_s
        self._infos: dict[int, StreamInfo] = {}

    def splice(self, entry: Entry, info: StreamInfo, seizure: Annotation) -> tuple[Samples, float] | None:
        """The joined signal and the second of its onset, or None if the person has nothing to put first."""
        choices = self._lead_ins(entry, info)
        if not choices:
            return None
        # By name and not by score, and not the same stretch for all of a person's seizures.
        donor, label = choices[zlib.crc32(entry.name.encode()) % len(choices)]
        lead_s = min(label.duration_s, max(_LEAD_IN_S, self._shortest_s))
        lead_uv = excerpt(donor, label.end_s - lead_s, label.end_s)
        seizure_uv = excerpt(entry, seizure.onset_s, seizure.end_s)
        lead_uv += np.nan_to_num(seizure_uv[:, :1] - lead_uv[:, -1:]) if seizure_uv.size else 0  # No step.
        return Samples(np.hstack([lead_uv, seizure_uv])), lead_uv.shape[1] / info.rate_hz

    def _lead_ins(self, entry: Entry, info: StreamInfo) -> list[tuple[Entry, Annotation]]:
        theirs = [
            other
            for place, other in enumerate(self._entries)
            if entry.person is not None and other.person == entry.person and self._fits(place, info)
        ]
        for texts in _LEAD_IN_LABELS:
            found = [
                (other, label)
                for other in theirs
                for label in other.labels
                if label.text in texts and label.duration_s >= self._shortest_s
            ]
            if found:
                return found
        return []

    def _fits(self, place: int, info: StreamInfo) -> bool:
        if place not in self._infos:
            self._infos[place] = self._entries[place].open().info
        return (self._infos[place].labels, self._infos[place].rate_hz) == (info.labels, info.rate_hz)


def with_interference(kind: str) -> Alteration:
    """Adds one kind to some channels throughout. Each block, a minute, draws its own rhythm and size."""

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
