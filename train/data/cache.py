"""Recordings as the monitor would see them: filtered by its signal path, and with their backgrounds.

The filtered signal is cached on disk, so that the data need not fit in memory. It may be a wearer's
nights, so only its owner can read it.
"""

import functools
import hashlib
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model.inputs import Inputs
from edge.recordings import Recording
from edge.signal.background import SEGMENT_S, SEGMENT_SAMPLES, BackgroundRule, Levels, segment_levels_uv
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.placements import TRAINING_PLACEMENTS, placement_pairs
from edge.signal.preprocessing import RATE_HZ
from edge.signal.windows import FRAMES_A_SECOND
from edge.support.files import cache_folder, replacing, write_atomically, write_json
from edge.support.stored import read_json
from firmware_bridge.errors import InputError
from train.data.kinds import BACKGROUND, POSTICTAL, PREICTAL, window_kinds

_LAG_SEGMENTS = 3  # Live, a segment is learnt 10 to 70 s after it ends.

_FORMAT_VERSION = 5  # Part of the key. Raise it whenever the signal path's output changes.
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SegmentLevels:
    entry: Entry
    pairs: tuple[str, ...]
    level_uv: Levels
    """Shape (pairs, segments), with NaN where a pair was faulty."""


@dataclass(frozen=True, eq=False)
class KnownBackground:
    """Of one recording. NaN stands for a cold start."""

    usual_uv: Levels
    """Each pair's level over all of the person's ordinary EEG."""
    learnt_uv: Levels
    """Shape (pairs, segments + 1): from the recording's own past, and `usual_uv` until it has enough."""

    def at(self, sample: int) -> Levels:
        return self.learnt_uv[:, sample // SEGMENT_SAMPLES]


def known_backgrounds(recordings: Sequence[SegmentLevels], rule: BackgroundRule) -> list[KnownBackground]:
    """Live, the network's scores decide which EEG is ordinary. In training the labels do."""
    kinds = [_segment_kinds(each) for each in recordings]
    ordinary = [np.isin(theirs, (BACKGROUND, PREICTAL)) for theirs in kinds]
    places: dict[object, list[int]] = defaultdict(list)
    for place, each in enumerate(recordings):
        places[each.entry.person or place].append(place)
    known = {}
    for theirs in places.values():
        usual_uv = _spread(
            _medians_uv([(recordings[at], ordinary[at]) for at in theirs]),
            _medians_uv([(recordings[at], kinds[at] == POSTICTAL) for at in theirs]),
        )
        for at in theirs:
            own_uv = np.array([usual_uv.get(pair, np.nan) for pair in recordings[at].pairs])
            known[at] = KnownBackground(
                own_uv, _learnt_uv(recordings[at].level_uv, ordinary[at], own_uv, rule)
            )
    return [known[at] for at in range(len(recordings))]


def _segment_kinds(levels: SegmentLevels) -> NDArray[np.str_]:
    ends = np.arange(1, levels.level_uv.shape[1] + 1) * SEGMENT_SAMPLES
    return window_kinds(levels.entry, ends, SEGMENT_SAMPLES)


def _medians_uv(chosen: Sequence[tuple[SegmentLevels, NDArray[np.bool_]]]) -> dict[str, float]:
    """By pair, over these segments of these recordings."""
    by_pair: dict[str, list[float]] = defaultdict(list)
    for levels, segments in chosen:
        for pair, level_uv in zip(levels.pairs, levels.level_uv[:, segments], strict=True):
            by_pair[pair] += level_uv[level_uv > 0].tolist()
    return {pair: float(np.median(theirs)) for pair, theirs in by_pair.items() if theirs}


def _spread(ordinary_uv: dict[str, float], postictal_uv: dict[str, float]) -> dict[str, float]:
    """A pair with no ordinary EEG takes its postictal level, scaled as the pairs that have both are."""
    ratios = [level_uv / postictal_uv[pair] for pair, level_uv in ordinary_uv.items() if pair in postictal_uv]
    ratio = float(np.mean(ratios)) if ratios else 1.0
    return {pair: ratio * level_uv for pair, level_uv in postictal_uv.items()} | ordinary_uv


def _learnt_uv(
    level_uv: Levels, ordinary: NDArray[np.bool_], usual_uv: Levels, rule: BackgroundRule
) -> Levels:
    memory = int(rule.memory_s // SEGMENT_S)
    # Column k holds the median of the latest ordinary segments, once there have been k.
    padded = np.pad(level_uv[:, ordinary], ((0, 0), (memory, 0)), constant_values=np.nan)
    recent = np.sort(sliding_window_view(padded, memory, axis=1))
    count = np.isfinite(recent).sum(axis=2)
    median_uv = np.take_along_axis(recent, count[..., None] // 2, axis=2)[..., 0]
    median_uv = np.where(count * SEGMENT_S >= rule.trusted_s, median_uv, usual_uv[:, None])
    so_far = np.cumsum(np.pad(ordinary, (_LAG_SEGMENTS + 1, 0)))[: len(ordinary) + 1]
    return median_uv[:, so_far]


@dataclass(frozen=True, eq=False)
class Prepared:
    entry: Entry
    pairs: tuple[str, ...]
    """The name of each row."""
    rows: Mapping[str, NDArray[np.intp]]
    """The rows of each placement that the recording allows. `full` is what the model would take live."""
    usable: NDArray[np.bool_]
    """Shape (rows, seconds), as `SignalPath.usable`."""
    frames: NDArray[np.int8]
    """As `SignalPath.frames`."""
    samples: int
    sha256: str
    file: Path
    level_uv: Levels
    """Shape (rows, segments), as the background measures them."""
    background: KnownBackground | None = None
    """From `prepare_all`, for inputs that have a background."""

    def cut(
        self, start: int, stop: int, rows: NDArray[np.intp], gains: NDArray[np.float32] | None = None
    ) -> NDArray[np.float32]:
        """Filtered µV, of shape (rows, samples). `gains` has a value for every row of the recording."""
        uv = np.ascontiguousarray(self._read(start, stop)[rows])
        return uv if gains is None else uv * gains[rows, None]

    def mix(self, start: int, stop: int, weights: NDArray[np.float32]) -> NDArray[np.float32]:
        """Weighted sums of the rows, of shape (sums, samples). This is faster than adding up cuts."""
        return weights @ self._read(start, stop)

    def _read(self, start: int, stop: int) -> NDArray[np.float32]:
        uv = np.empty((min(stop, self.samples) - start, len(self.pairs)), np.float32)
        with self.file.open("rb", buffering=0) as file:
            file.seek(start * uv.itemsize * len(self.pairs))
            file.readinto(uv.data)
        return uv.T

    def gains_at(self, end: int, inputs: Inputs) -> NDArray[np.float32] | None:
        """What the background would scale each row by at this sample. None if there is no background."""
        if inputs.background is None or self.background is None:
            return None
        return inputs.background.gains(self.background.at(end))

    def usable_at(self, end: int) -> NDArray[np.bool_]:
        return self.usable[:, end // RATE_HZ - 1]

    def window(
        self, end: int, inputs: Inputs, placement: str = "full", *, slots: int = 0
    ) -> NDArray[np.float32]:
        """The window that ends at a sample, scaled and with dead pairs masked as it would be live."""
        uv = self.cut(end - inputs.window_samples, end, self.rows[placement], self.gains_at(end, inputs))
        return self.fill(uv, end, inputs, placement, slots=slots)

    def fill(
        self, uv: NDArray[np.float32], end: int, inputs: Inputs, placement: str = "full", *, slots: int = 0
    ) -> NDArray[np.float32]:
        """A placement's rows in the network's slots, as they would be at the sample `end`."""
        rows = self.rows[placement]
        pairs = tuple(self.pairs[row] for row in rows)
        return inputs.fill(uv, pairs, self.usable_at(end)[rows], slots or len(inputs.pairs))

    def scorable(self, ends: NDArray[np.int64], inputs: Inputs, placement: str = "full") -> NDArray[np.bool_]:
        """Which of the windows that end at these samples the monitor would score, with nothing cut out."""
        rows = self.rows[placement]
        checks = inputs.window_rule(len(rows)).check(ends, self.usable[rows], self.frames)
        return checks.scorable & (checks.unbroken_samples >= inputs.window_samples)


def prepare_all(entries: Iterable[Entry], inputs: Inputs) -> list[Prepared]:
    """Prepare each recording that the model can take, and log why the others are skipped."""
    prepared: list[Prepared] = []
    skipped: dict[str, list[str]] = {}
    for entry in entries:
        try:
            prepared.append(prepare(entry, inputs))
        except InputError as error:
            skipped.setdefault(str(error), []).append(entry.name)
    if skipped and not prepared:
        raise InputError(f"No recording can be used. {next(iter(skipped))}")
    for reason, names in skipped.items():
        log.warning("Skipped %s%s: %s", names[0], f" and {len(names) - 1} more" * (len(names) > 1), reason)
    if inputs.background is None:
        return prepared
    levels = [SegmentLevels(each.entry, each.pairs, each.level_uv) for each in prepared]
    known = known_backgrounds(levels, inputs.background)
    return [replace(each, background=theirs) for each, theirs in zip(prepared, known, strict=True)]


def prepare(entry: Entry, inputs: Inputs) -> Prepared:
    files = sorted(entry.path.glob("*.[eb]df")) if entry.path.is_dir() else [entry.path, *entry.companions]
    stamps = tuple((file.resolve(), file.stat().st_size, file.stat().st_mtime_ns) for file in files)
    key = (
        _FORMAT_VERSION,
        stamps,
        entry.person,
        entry.options,
        inputs.pairs,
        inputs.any_pairs,
        inputs.filters,
    )
    index = cache_folder() / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.json"
    arrays = [index.with_suffix(suffix) for suffix in (".f32", ".mask", ".frames", ".levels")]
    signal, mask, frames, levels = arrays
    if not all(file.is_file() for file in (index, *arrays)):
        write_json(index, {**_filter(entry.open(), inputs, *arrays), "sha256": _digest(stamps)})
    stored = read_json(index)
    return Prepared(
        entry=entry,
        pairs=tuple(stored["pairs"]),
        rows={name: np.array(rows) for name, rows in stored["rows"].items()},
        usable=np.fromfile(mask, bool).reshape(-1, len(stored["pairs"])).T,
        frames=np.fromfile(frames, np.int8),
        samples=stored["samples"],
        sha256=stored["sha256"],
        file=signal,
        level_uv=np.fromfile(levels).reshape(-1, len(stored["pairs"])).T,
    )


def placements_in(wiring: Wiring, inputs: Inputs) -> dict[str, tuple[str, ...]]:
    placements = {name: placement_pairs(wiring, name) for name in TRAINING_PLACEMENTS if inputs.any_pairs}
    return {name: pairs for name, pairs in placements.items() if pairs} | {"full": inputs.pairs_in(wiring)}


def _filter(
    recording: Recording, inputs: Inputs, signal: Path, mask: Path, frames: Path, levels: Path
) -> dict[str, Any]:
    placements = placements_in(Wiring(recording.info.labels), inputs)
    pairs = list(dict.fromkeys(pair for theirs in placements.values() for pair in theirs))
    path = SignalPath(recording.info, pairs, inputs.filters)
    usable, cuts, level_uv = bytearray(), bytearray(), bytearray()
    samples = seconds = segments = 0
    with replacing(signal, private=True) as scratch, scratch.open("wb") as file:
        for _ in path.follow(recording.blocks()):
            file.write(path.filtered_uv.read(samples, path.filtered_uv.count).T.tobytes())
            usable += path.usable.read(seconds, path.usable.count).T.tobytes()
            unjudged = seconds * FRAMES_A_SECOND  # These frames may have been cut out since.
            cuts[unjudged:] = path.frames.read(unjudged, path.frames.count).tobytes()
            samples, seconds = path.filtered_uv.count, path.usable.count
            first, segments = segments, samples // SEGMENT_SAMPLES
            if segments > first:
                uv = path.filtered_uv.read(first * SEGMENT_SAMPLES, segments * SEGMENT_SAMPLES)
                good = path.ordinary.read(first * SEGMENT_S, segments * SEGMENT_S)
                level_uv += segment_levels_uv(uv, good).T.tobytes()
    for target, content in ((levels, level_uv), (frames, cuts), (mask, usable)):
        write_atomically(target, bytes(content), private=True)
    rows = {name: [pairs.index(pair) for pair in theirs] for name, theirs in placements.items()}
    return {"pairs": pairs, "rows": rows, "samples": samples}


@functools.lru_cache(maxsize=1)  # The papers' table is one large file for many people.
def _digest(stamps: tuple[tuple[Path, int, int], ...]) -> str:
    digest = hashlib.sha256()
    for path, _, _ in stamps:
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()
