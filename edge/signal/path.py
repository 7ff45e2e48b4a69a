"""Raw channels in; filtered pairs and their quality out."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from edge.signal.activity import Activity
from edge.signal.filters import BandPass, HannSmoother, Resampler, exact_rate
from edge.signal.montage import Wiring
from edge.signal.preprocessing import RATE_HZ, Filters
from edge.signal.quality import Fault, Quality, QualityJudge, QualityLimits
from edge.signal.repair import Repairer
from edge.signal.ring import Ring
from edge.signal.windows import FRAME_SAMPLES, FRAMES_A_SECOND, MOST_CUT_S, Frame, kept_samples
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

LONGEST_BLOCK_S = 60
LONGEST_WINDOW_S = 60
HISTORY_S = LONGEST_WINDOW_S + MOST_CUT_S + 2
LOWEST_RATE_HZ = 100

# A pair is usable while its latest second is good, and most of the recent ones were.
_RECENT_S = 10
_MOST_FAULTY_S = 4


class SignalPath:
    """Positions count from the first sample: 200 a second in `filtered_uv`, ten in `frames`, else one."""

    def __init__(
        self, info: StreamInfo, pairs: Sequence[str], filters: Filters, limits: QualityLimits | None = None
    ) -> None:
        if not info.rate_hz >= LOWEST_RATE_HZ:
            raise InputError(
                f"{info.rate_hz:g} Hz is too slow for EEG. Record at {LOWEST_RATE_HZ} Hz or more, "
                "or correct --rate."
            )
        self.montage = Wiring(info.labels).montage(pairs)
        self.rate = exact_rate(info.rate_hz)
        in_order = self.montage.channels == tuple(range(len(info.labels)))
        self._channels = None if in_order else np.array(self.montage.channels)
        self._repairer = Repairer(info.rate_hz, len(self.montage.channels))
        self._judge = QualityJudge(info, self.montage, limits or QualityLimits())
        self._band_pass = BandPass(info.rate_hz, len(pairs), filters)
        self._resampler = Resampler(info.rate_hz, len(pairs))
        self._smoother = HannSmoother(filters.hann_samples, len(pairs)) if filters.hann_samples else None
        self._received = 0
        self._lost_in_frame = 0
        self._clean_from = 0  # From this second on, every pair is good and usable.
        self.last_cut = 0
        """No frame after this sample is cut out."""

        def ring(rows: int, rate_hz: int, dtype: type) -> Ring:
            block = (LONGEST_BLOCK_S + 1) * rate_hz
            return Ring(rows, history=HISTORY_S * rate_hz, largest_block=block, dtype=dtype)

        self.filtered_uv = ring(len(pairs), RATE_HZ, np.float32)
        self.frames = ring(1, FRAMES_A_SECOND, np.int8)
        """A `Frame` for each 0.1 s."""
        self.faults = ring(len(self.montage.channels) + len(pairs), 1, np.int8)
        self.level_uv = ring(1, 1, np.float64)
        self.activity = ring(len(Activity._fields), 1, np.float64)
        self.good = ring(len(pairs), 1, np.bool_)
        """Pairs with no fault in that second, doubts aside."""
        self.ordinary = ring(len(pairs), 1, np.bool_)
        """Good pairs that are under no suspicion. The background is learnt from these."""
        self.usable = ring(len(pairs), 1, np.bool_)
        """Pairs to score in the windows for which that second is the last whole one."""

    def blocks(self, uv: NDArray[np.float64]) -> Iterator[NDArray[np.float64]]:
        """Cut any input into pieces that `push` takes."""
        longest = LONGEST_BLOCK_S * self.rate.numerator // self.rate.denominator
        return (uv[:, start : start + longest] for start in range(0, uv.shape[1], longest))

    def follow(self, stream: Iterable[Samples]) -> Iterator[None]:
        """Push a whole recording, gaps as missing values, pausing after each piece."""
        for samples in stream:
            missing = np.broadcast_to(np.nan, (len(samples.uv), samples.lost_before))
            for block in (*self.blocks(missing), *self.blocks(samples.uv)):
                self.push(block)
                yield

    def push(self, uv: NDArray[np.float64]) -> None:
        repaired = self._repairer.push(uv if self._channels is None else uv.take(self._channels, axis=0))
        self._note_frames(uv.shape[1], repaired.missing)
        resampled = self._resampler.push(self._band_pass.push(self.montage.derive(repaired.steps_uv)))
        self.filtered_uv.append(self._smoother.push(resampled) if self._smoother else resampled)
        if judged := self._judge.push(repaired):
            self._note_quality(judged)

    def is_clean_from(self, second: int) -> bool:
        """True only if every pair is good and usable from this second on."""
        return second >= self._clean_from

    def all_usable(self, first_second: int, stop_second: int) -> bool:
        """Whether every pair is usable in each of these seconds."""
        return self.is_clean_from(first_second) or bool(self.usable.read(first_second, stop_second).all())

    def kept(self, first_second: int, end: int) -> NDArray[np.bool_]:
        """For each filtered sample from that second up to `end`: whether it is kept, as known at `end`."""
        return kept_samples(self.frames.read(first_second * FRAMES_A_SECOND, end // FRAME_SAMPLES)[0])

    def _note_frames(self, length: int, missing: NDArray[np.bool_] | None) -> None:
        samples, seconds = self.rate.as_integer_ratio()
        first, start = self.frames.count, self._received
        self._received += length
        done = self._received * seconds * FRAMES_A_SECOND // samples
        if missing is None and not self._lost_in_frame:
            self.frames.append(np.zeros((1, done - first), np.int8))
            return
        edges = -(-np.arange(first, done + 1) * samples // (seconds * FRAMES_A_SECOND))
        absent = np.zeros(length, bool) if missing is None else missing.all(axis=0)
        so_far = self._lost_in_frame + np.append(0, absent.cumsum())
        at_edges = np.append(0, so_far[edges[1:] - start])
        self._lost_in_frame = int(so_far[-1] - at_edges[-1])
        cut = 2 * np.diff(at_edges) > np.diff(edges)
        self.frames.append(np.where(cut, Frame.MISSING, Frame.KEPT)[None])
        if cut.any():
            self.last_cut = done * FRAME_SAMPLES

    def _note_quality(self, quality: Quality) -> None:
        faults, level_uv, good, ordinary, activity = quality
        first = self.good.count
        self.faults.append(faults)
        self.level_uv.append(level_uv[None])
        self.activity.append(activity)
        self.ordinary.append(ordinary)
        self.good.append(good)
        if self.good.read(max(0, first - _RECENT_S + 1), self.good.count).all():
            self.usable.append(good)
            return
        self._clean_from = self.good.count
        lost = (faults[: len(self.montage.channels)] == Fault.MISSING).all(axis=0)
        usable = [self.usable.read(first - 1, first)] if first else []
        for second, is_lost in enumerate(lost.tolist(), first):
            recent = self.good.read(max(0, second - _RECENT_S + 1), second + 1)
            if is_lost and second:  # A gap says nothing about the electrodes.
                usable.append(usable[-1])
                continue
            if not recent[:, -1].any():
                self._cut_out(second)
            # A second with no good pair is in no later window, so it counts against none.
            faulty_s = (~recent & recent.any(axis=0)).sum(axis=1, keepdims=True)
            usable.append(recent[:, -1:] & (faulty_s <= _MOST_FAULTY_S))
        # As one block, since the ring keeps its history only before the latest.
        self.usable.append(np.hstack(usable[-len(lost) :]))

    def _cut_out(self, second: int) -> None:
        frames = self.frames.read(second * FRAMES_A_SECOND, (second + 1) * FRAMES_A_SECOND)
        frames[frames == Frame.KEPT] = Frame.FAULTY
        self.last_cut = max(self.last_cut, (second + 1) * RATE_HZ)
