"""Amplitudes of 1 s epochs, by which a seizure's end and PGES are judged. They are measured on demand."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.detection.settings import Settings
from edge.signal.activity import hemispheres
from edge.signal.background import BAND_RATE_HZ, SEGMENT_S, SLOW_BAND_HZ, Background, Levels, slow_and_alpha
from edge.signal.filters import filter_in_place
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ, Filters
from edge.signal.windows import FRAME_SAMPLES

_CLINICAL_HZ = (1, 15)
_MUSCLE_HZ = (16, 30)
_WARM_UP_S = 2  # The filters restart for each epoch, so that chunking cannot change a value.
LATE_S = 40  # With the segment that the background holds back, a seizure may be found 50 s late.


@dataclass(frozen=True, eq=False)
class Baseline:
    """The wearer's background from before an episode. The levels are `Estimate`'s, with NaN where unknown."""

    level_uv: Levels
    slow_uv: Levels
    alpha_uv: Levels
    trusted: bool
    """False if all of it was learnt so lately that it may be the start of the seizure."""

    @classmethod
    def before(cls, second: int, background: Background) -> Self:
        """The lowest of the latest estimates, since the start of a seizure is learnt until it is found."""
        seconds = range(second - LATE_S, second, SEGMENT_S)
        estimates = [background.at(each * RATE_HZ) for each in seconds]
        levels_uv = np.fmin.reduce([(each.level_uv, each.slow_uv, each.alpha_uv) for each in estimates])
        level_uv, slow_uv, alpha_uv = levels_uv
        return cls(level_uv, slow_uv, alpha_uv, trusted=not np.isnan(estimates[0].slow_uv).all())


@dataclass(frozen=True)
class Excess:
    """One second's RMS over the background, in the pair at the upper quartile, so that a focus counts."""

    level_ratio: float
    alpha_ratio: float
    """At 8 to 15 Hz. A seizure's sharp waves raise this band, and postictal slowing does not."""


@dataclass(frozen=True)
class Epoch:
    """The amplitudes of the good pairs in one second."""

    meets_clinical_rule: bool
    """Enough pairs, on both sides, are under `suppression_uv`."""
    level_uv: float
    """The median pair's RMS at 1 to 8 Hz, in the louder hemisphere."""
    muscle_uv: float
    """The median pair's RMS at 16 to 30 Hz."""
    slow_ratio: float = math.nan
    """Like the level, but with each pair divided by its background. NaN if that is not known."""
    alpha_ratio: float = math.nan
    """The same at 8 to 15 Hz."""


def passes_measured_bands(filters: Filters) -> bool:
    """Whether a signal path with these filters keeps all the frequencies that an epoch is measured at."""
    wide = filters.highpass_hz <= _CLINICAL_HZ[0] / 2 and filters.lowpass_hz >= _MUSCLE_HZ[1]
    return wide and not filters.hann_samples


class EpochMeter:
    """Measures epochs from the recent history that a signal path keeps."""

    def __init__(self, path: SignalPath, settings: Settings) -> None:
        self._path, self._settings = path, settings
        self._sides = hemispheres(path.montage.pairs)
        self._bands = [
            signal.butter(2, band, "bandpass", fs=RATE_HZ, output="sos")
            for band in (_CLINICAL_HZ, SLOW_BAND_HZ, _MUSCLE_HZ)
        ]

    def measure(self, second: int, background: Baseline) -> Epoch | None:
        """The epoch that ends at the path's `second`. None unless good pairs cover both hemispheres."""
        settings = self._settings
        good = self._path.good.read(second - 1, second)[:, 0]
        sides = self._sides[:, good]
        if good.sum() < settings.suppression_pairs or not sides.any(axis=1).all():
            return None
        if (found := self._read(second, good)) is None:
            return None
        uv, kept = found
        clinical, slow, fast = (_filtered(band, uv).take(kept, axis=1) for band in self._bands)
        low = np.ptp(clinical, axis=1) < settings.suppression_uv
        backgrounds_uv = background.slow_uv, background.alpha_uv
        slow_ratio, alpha_ratio = (
            _louder_side(rms_uv / usual_uv[good], sides)
            for rms_uv, usual_uv in zip(_slow_and_alpha_uv(uv, kept), backgrounds_uv, strict=True)
        )
        return Epoch(
            meets_clinical_rule=bool(
                low.mean() >= settings.suppression_share and (sides & low).any(axis=1).all()
            ),
            level_uv=_louder_side(slow.std(axis=1), sides),
            muscle_uv=_median(fast.std(axis=1)),
            slow_ratio=slow_ratio,
            alpha_ratio=alpha_ratio,
        )

    def excess(self, second: int, background: Baseline) -> Excess | None:
        """Of the same epoch, on any good pairs that have a background. None if there are none."""
        known = ~np.isnan(background.level_uv + background.alpha_uv)
        good = self._path.good.read(second - 1, second)[:, 0] & known
        if not good.any() or (found := self._read(second, good)) is None:
            return None
        uv, kept = found
        level_ratios = uv.take(kept, axis=1).std(axis=1) / background.level_uv[good]
        alpha_ratios = _slow_and_alpha_uv(uv, kept)[1] / background.alpha_uv[good]
        return Excess(_upper_quartile(level_ratios), _upper_quartile(alpha_ratios))

    def _read(
        self, second: int, pairs: NDArray[np.bool_]
    ) -> tuple[NDArray[np.float32], NDArray[np.intp]] | None:
        """The epoch after its warm-up, and which of those samples to measure."""
        first = max(0, second - 1 - _WARM_UP_S)
        # The silence of a gap would pass for suppression, so the epoch reaches back for 1 s of EEG.
        is_kept = self._path.kept(first, second * RATE_HZ)
        is_kept[FRAME_SAMPLES:] &= is_kept[:-FRAME_SAMPLES].copy()  # After a gap the signal fades in.
        kept = np.flatnonzero(is_kept)[-RATE_HZ:]
        if len(kept) < RATE_HZ:
            return None
        return self._path.filtered_uv.read(first * RATE_HZ, second * RATE_HZ)[pairs], kept


def _slow_and_alpha_uv(uv: NDArray[np.float32], kept: NDArray[np.intp]) -> list[Levels]:
    decimated = kept[:: RATE_HZ // BAND_RATE_HZ] * BAND_RATE_HZ // RATE_HZ
    return [band.take(decimated, axis=1).std(axis=1) for band in slow_and_alpha(uv)]


def _upper_quartile(values: NDArray[np.float64]) -> float:
    return float(np.sort(values)[3 * len(values) // 4])


def _filtered(band: NDArray[np.float64], uv: NDArray[np.float32]) -> NDArray[np.float64]:
    filtered = uv.astype(np.float64, order="C")
    filter_in_place(band, filtered, np.zeros((len(filtered), len(band), 2)))
    return filtered


def _louder_side(values: NDArray[np.float64], sides: NDArray[np.bool_]) -> float:
    """The greater of the two hemispheres' medians. NaN if either has only NaN values."""
    known = sides & ~np.isnan(values)
    return max(_median(values[side]) for side in known) if known.any(axis=1).all() else math.nan


def _median(values: NDArray[np.float64]) -> float:
    ordered = np.sort(values)  # `np.median` takes ten times as long on so few values.
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
