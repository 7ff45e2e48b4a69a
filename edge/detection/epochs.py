"""Amplitudes of 1 s epochs, by which PGES is judged. They are measured on demand, only during an episode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.detection.settings import Settings
from edge.signal.background import BAND_RATE_HZ, SLOW_BAND_HZ, Estimate, slow_and_alpha
from edge.signal.kernels import filter_in_place
from edge.signal.labels import hemisphere
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ, Filters
from edge.signal.windows import FRAME_SAMPLES

_CLINICAL_HZ = (1, 15)
_MUSCLE_HZ = (16, 30)
_WARM_UP_S = 2  # The filters restart for each epoch, so that chunking cannot change a value.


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


def hemispheres(pairs: Sequence[str]) -> NDArray[np.bool_]:
    """Shape (2, pairs): which pairs lie wholly on the left, and which wholly on the right."""
    return np.array([[hemisphere(pair) == side for pair in pairs] for side in ("left", "right")])


class EpochMeter:
    """Measures epochs from the recent history that a signal path keeps."""

    def __init__(self, path: SignalPath, settings: Settings) -> None:
        self._path, self._settings = path, settings
        self._sides = hemispheres(path.montage.pairs)
        self._bands = [
            signal.butter(2, band, "bandpass", fs=RATE_HZ, output="sos")
            for band in (_CLINICAL_HZ, SLOW_BAND_HZ, _MUSCLE_HZ)
        ]

    def measure(self, second: int, background: Estimate) -> Epoch | None:
        """The epoch that ends at the path's `second`. None unless good pairs cover both hemispheres."""
        settings = self._settings
        good = self._path.good.read(second - 1, second)[:, 0]
        sides = self._sides[:, good]
        if good.sum() < settings.suppression_pairs or not sides.any(axis=1).all():
            return None
        first = max(0, second - 1 - _WARM_UP_S)
        uv = self._path.filtered_uv.read(first * RATE_HZ, second * RATE_HZ)[good]
        # The silence of a gap would pass for suppression, so the epoch reaches back for 1 s of EEG.
        is_kept = self._path.kept(first, second * RATE_HZ)
        is_kept[FRAME_SAMPLES:] &= is_kept[:-FRAME_SAMPLES].copy()  # After a gap the signal fades in.
        kept = np.flatnonzero(is_kept)[-RATE_HZ:]
        if len(kept) < RATE_HZ:
            return None
        clinical, slow, fast = (_filtered(band, uv).take(kept, axis=1) for band in self._bands)
        decimated = kept[:: RATE_HZ // BAND_RATE_HZ] * BAND_RATE_HZ // RATE_HZ
        low = np.ptp(clinical, axis=1) < settings.suppression_uv
        backgrounds_uv = background.slow_uv, background.alpha_uv
        slow_ratio, alpha_ratio = (
            _louder_side(band.take(decimated, axis=1).std(axis=1) / usual_uv[good], sides)
            for band, usual_uv in zip(slow_and_alpha(uv), backgrounds_uv, strict=True)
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
