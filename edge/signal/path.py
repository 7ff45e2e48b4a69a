"""Raw channels in; filtered pairs and their quality out."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from edge.signal.filters import BandPass, HannSmoother, Resampler, exact_rate
from edge.signal.montage import Wiring
from edge.signal.preprocessing import RATE_HZ, Filters
from edge.signal.quality import Quality, QualityJudge, QualityLimits
from edge.signal.repair import LONGEST_BRIDGE_S, Repairer
from edge.signal.ring import Ring
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

LONGEST_BLOCK_S = 60
LONGEST_WINDOW_S = 60
HISTORY_S = LONGEST_WINDOW_S + 10
LOWEST_RATE_HZ = 100

# A pair is usable while its latest second is good, and most of the recent ones were.
_RECENT_S = 10
_MOST_FAULTY_S = 4


class SignalPath:
    """Positions count from the first sample: 200 a second in `filtered_uv`, one a second elsewhere."""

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
        self._channels = slice(None) if in_order else list(self.montage.channels)
        self._repairer = Repairer(info.rate_hz, len(self.montage.channels))
        self._judge = QualityJudge(info, self.montage, limits or QualityLimits(), LONGEST_BLOCK_S)
        self._band_pass = BandPass(info.rate_hz, len(pairs), filters)
        self._resampler = Resampler(info.rate_hz, len(pairs))
        self._smoother = HannSmoother(filters.hann_samples, len(pairs)) if filters.hann_samples else None
        self._received = 0
        self.gaps: deque[tuple[float, float]] = deque()
        """Recent stretches, in seconds, with no value on any channel and too long to bridge."""
        self._gap_start: int | None = None

        def ring(rows: int, rate_hz: int, dtype: type) -> Ring:
            block = (LONGEST_BLOCK_S + 1) * rate_hz
            return Ring(rows, history=HISTORY_S * rate_hz, largest_block=block, dtype=dtype)

        self.filtered_uv = ring(len(pairs), RATE_HZ, np.float32)
        self.faults = ring(len(self.montage.channels) + len(pairs), 1, np.int8)
        self.level_uv = ring(1, 1, np.float64)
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
        repaired = self._repairer.push(uv[self._channels])
        if repaired.missing is not None or self.gaps:
            self._note_gaps(repaired.missing)
        self._received += uv.shape[1]
        resampled = self._resampler.push(self._band_pass.push(self.montage.derive(repaired.steps_uv)))
        self.filtered_uv.append(self._smoother.push(resampled) if self._smoother else resampled)
        if judged := self._judge.push(repaired):
            self._note_quality(judged)

    def _note_gaps(self, missing: NDArray[np.bool_] | None) -> None:
        rate_hz = float(self.rate)
        while self.gaps and self.gaps[0][1] < self._received / rate_hz - HISTORY_S:
            self.gaps.popleft()
        if missing is None:
            return
        absent = np.concatenate([[self._gap_start is not None], missing.all(axis=0), [False]])
        edges = (np.flatnonzero(absent[1:] != absent[:-1]) + self._received).tolist()
        if self._gap_start is not None:
            edges.insert(0, self._gap_start)
        self._gap_start = edges[-2] if absent[-2] else None
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            if stop - start > LONGEST_BRIDGE_S * rate_hz:
                if self.gaps and self.gaps[-1][0] == start / rate_hz:
                    self.gaps.pop()  # the same gap, grown longer
                self.gaps.append((start / rate_hz, stop / rate_hz))

    def _note_quality(self, quality: Quality) -> None:
        faults, level_uv, good, ordinary = quality
        first = self.good.count
        self.faults.append(faults)
        self.level_uv.append(level_uv[None])
        self.ordinary.append(ordinary)
        self.good.append(good)
        oldest = max(0, first - _RECENT_S + 1)
        faulty = ~self.good.read(oldest, self.good.count)
        if faulty.any():
            so_far = np.cumsum(np.pad(faulty, ((0, 0), (_RECENT_S, 0))), axis=1)
            recent = (so_far[:, _RECENT_S:] - so_far[:, :-_RECENT_S])[:, first - oldest :]
            good = good & (recent <= _MOST_FAULTY_S)
        self.usable.append(good)
