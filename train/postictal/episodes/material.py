"""The real signal that one person's episodes are made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.labels import Entry
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ, Filters
from firmware_bridge.errors import InputError

Signal = NDArray[np.float64]

SHORTEST_S = 11
_SEIZURE_END_S = 30
_LONGEST_STRETCH_S = 120
_MOST_STRETCHES = 24
_MOST_TRANSIENTS = 200
_TRANSIENT_RATIO = 8
_WIDE = Filters(highpass_hz=0.2, lowpass_hz=70.0)
_SLOW_BAND = signal.butter(2, (1, 8), "bandpass", fs=RATE_HZ, output="sos")
_ORDINARY = ("bckg", "interictal", "preictal")


@dataclass(frozen=True, eq=False)
class SourceEeg:
    """Stretches of shape (pairs, samples), at 200 Hz."""

    person: str
    source: str
    pairs: tuple[str, ...]
    seizure_ends: Sequence[Signal]
    postictal: Sequence[Signal]
    background: Sequence[Signal]


def slow_level_uv(uv: Signal) -> float:
    """The median, over pairs and seconds, of the RMS at 1 to 8 Hz."""
    slow = signal.sosfiltfilt(_SLOW_BAND, uv)[:, : uv.shape[1] // RATE_HZ * RATE_HZ]
    return float(np.median(slow.reshape(len(uv), -1, RATE_HZ).std(axis=2)))


def gather(person: str, entries: Sequence[Entry]) -> SourceEeg | None:
    """None for someone without both a seizure and other signal on the same pairs."""
    wirings = [Wiring(entry.open().info.labels) for entry in entries]
    pairs = max((wiring.pairs() for wiring in wirings), key=len)
    kinds: dict[str, list[Signal]] = {"sz": [], "postictal": [], "ordinary": []}
    for entry, wiring in zip(entries, wirings, strict=True):
        spans = [span for span in _spans(entry) if len(kinds[span[0]]) < _MOST_STRETCHES]
        if pairs and wiring.pairs() == pairs:
            for (kind, _, _), uv in zip(spans, _read(entry, pairs, spans), strict=True):
                if uv is not None:
                    kinds[kind].append(uv)
    if not kinds["sz"] or not (kinds["postictal"] or kinds["ordinary"]):
        return None
    return SourceEeg(person, entries[0].source, pairs, kinds["sz"], kinds["postictal"], kinds["ordinary"])


def transients(entries: Sequence[Entry]) -> list[Signal]:
    """Someone's movements, blinks and electrode pops."""
    found: list[Signal] = []
    for entry in entries:
        pairs = Wiring(entry.open().info.labels).pairs()
        if not pairs or len(found) >= _MOST_TRANSIENTS:
            continue
        (uv,) = _read(
            entry, pairs, [("ordinary", 1.0, min(entry.duration_s, _LONGEST_STRETCH_S))], strict=False
        )
        if uv is not None:
            found += peaks(uv)
    return found[:_MOST_TRANSIENTS]


def peaks(uv: Signal) -> list[Signal]:
    """The 3 s about each peak that stands far above its pair's usual level, scaled to a height of 1."""
    taper = signal.windows.tukey(3 * RATE_HZ, 0.5)
    height = np.abs(uv) / (1.5 * np.median(np.abs(uv), axis=1, keepdims=True) + 1)
    half = len(taper) // 2
    places = signal.find_peaks(height.max(axis=0), _TRANSIENT_RATIO, distance=len(taper))[0]
    places = places[(places >= half) & (places + half <= uv.shape[1])]
    cuts = (uv[height[:, at].argmax(), at - half : at + half] * taper for at in places)
    return [cut / np.abs(cut).max() for cut in cuts]


def slowed(uv: Signal, factor: float) -> Signal:
    ratio = Fraction(factor).limit_denominator(8)
    stretched: Signal = signal.resample_poly(uv, ratio.numerator, ratio.denominator, axis=1)
    return stretched


def _spans(entry: Entry) -> list[tuple[str, float, float]]:
    """A kind, a start and an end for each useful stretch."""
    spans = []
    for label in entry.labels:
        if label.text == "sz":
            spans.append(("sz", max(label.onset_s, label.end_s - _SEIZURE_END_S), label.end_s))
            if not any(other.text == "postictal" for other in entry.labels) and entry.fully_labelled:
                later = [other.onset_s for other in entry.labels if other.text == "sz" and other > label]
                spans.append(("postictal", label.end_s, min([label.end_s + 60, entry.duration_s, *later])))
        elif label.text in ("postictal", *_ORDINARY):
            kind = "postictal" if label.text == "postictal" else "ordinary"
            spans.append((kind, label.onset_s, min(label.end_s, label.onset_s + _LONGEST_STRETCH_S)))
    spans = [(kind, max(start_s, 1.0), end_s) for kind, start_s, end_s in spans]  # past the filters' start-up
    return [span for span in spans if span[2] - span[1] >= SHORTEST_S]


def _read(
    entry: Entry, pairs: tuple[str, ...], spans: Sequence[tuple[str, float, float]], *, strict: bool = True
) -> list[Signal | None]:
    """Each span's pairs, or None where it is too short or (if strict) too faulty. Memory stays bounded."""
    if not spans:
        return []
    recording = entry.open()
    try:
        path = SignalPath(recording.info, pairs, _WIDE)
    except InputError:
        return [None] * len(spans)
    bounds = [(math.ceil(start_s * RATE_HZ), math.floor(end_s * RATE_HZ)) for _, start_s, end_s in spans]
    parts: list[list[Signal]] = [[np.zeros((len(pairs), 0))] for _ in spans]
    good, done = [np.zeros(0)], 0
    for _ in path.follow(recording.blocks()):
        reached = path.filtered_uv.count
        for (start, stop), theirs in zip(bounds, parts, strict=True):
            if max(start, done) < min(stop, reached):
                theirs.append(path.filtered_uv.read(max(start, done), min(stop, reached)).astype(np.float64))
        good.append(path.good.read(done // RATE_HZ, path.good.count).mean(axis=0))
        done = reached
        if done >= max(stop for _, stop in bounds):
            break
    good_share = np.concatenate(good)
    stretches: list[Signal | None] = []
    for (start, stop), theirs in zip(bounds, parts, strict=True):
        uv = np.concatenate(theirs, axis=1)
        whole = uv.shape[1] >= (SHORTEST_S - 1) * RATE_HZ
        fit = whole and (not strict or good_share[start // RATE_HZ : stop // RATE_HZ].min() >= 0.75)
        stretches.append(uv if fit else None)
    return stretches
