"""Measurements of one second, taken on demand from the recent signal. Between episodes they cost nothing."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.detection.postictal.evidence import Epoch
from edge.detection.settings import Settings
from edge.model.scorer import Scorer
from edge.signal.kernels import filter_in_place
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ, Filters

_CLINICAL_HZ = (1, 15)
_SLOW_HZ = (1, 8)
_MUSCLE_HZ = (16, 30)
_WARM_UP_S = 2  # The filters start afresh for each second, so no cut of the chunks can change a value.


def keeps_the_bands(filters: Filters) -> bool:
    """Whether a path with these filters can be measured."""
    wide = filters.highpass_hz <= _CLINICAL_HZ[0] / 2 and filters.lowpass_hz >= _MUSCLE_HZ[1]
    return wide and not filters.hann_samples


def hemispheres(pairs: Sequence[str]) -> NDArray[np.bool_]:
    """Shape (2, pairs): which are left, and which right. Odd electrodes are on the left."""
    sides = [{int(number) % 2 for number in re.findall(r"\d+", pair)} for pair in pairs]
    return np.array([[theirs == {side} for theirs in sides] for side in (1, 0)])


class Gauge:
    def __init__(self, path: SignalPath, settings: Settings) -> None:
        self._path, self._settings = path, settings
        self._sides = hemispheres(path.montage.pairs)
        self._bands = [
            signal.butter(2, band, "bandpass", fs=RATE_HZ, output="sos")
            for band in (_CLINICAL_HZ, _SLOW_HZ, _MUSCLE_HZ)
        ]

    def measure(self, second: int) -> Epoch | None:
        """The path's second that ends at `second`. None unless good pairs cover both hemispheres."""
        settings = self._settings
        good = self._path.good.read(second - 1, second)[:, 0]
        sides = self._sides[:, good]
        if good.sum() < settings.suppression_pairs or not sides.any(axis=1).all():
            return None
        uv = self._path.filtered_uv.read(max(0, second - 1 - _WARM_UP_S) * RATE_HZ, second * RATE_HZ)[good]
        clinical, slow, fast = (_last_second(band, uv) for band in self._bands)
        low = np.ptp(clinical, axis=1) < settings.suppression_uv
        slow_uv = slow.std(axis=1)
        return Epoch(
            quiet=bool(low.mean() >= settings.suppression_share and (sides & low).any(axis=1).all()),
            level_uv=max(_median(slow_uv[side]) for side in sides),
            muscle_uv=_median(fast.std(axis=1)),
        )


class SlowScores:
    """The slow-onset model's probabilities. Each stretch is scored once, and only if it is asked for."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        card = scorer.model.card
        self.always = not scorer.model.is_shipped
        self.threshold = card.thresholds.on
        self.lag_s = decision_lag_s(card.inputs.window_s, card.training.get("settings", {}).get("label_rule"))
        self._first, self._values = 0, np.zeros(0)

    def at(self, ends: NDArray[np.int64]) -> NDArray[np.float64]:
        """For windows that end at these rising samples. NaN where that is not on one of the model's hops."""
        hops, rest = np.divmod(ends, self._scorer.hop_samples)
        values = np.full(len(ends), np.nan)
        if len(hops := hops[rest == 0]):
            self._cover(int(hops[0]), int(hops[-1]))
            values[rest == 0] = self._values[hops - self._first]
        return values

    def is_slow(self, second: int) -> bool | None:
        """What the latest window that ends by then says, if it has a score."""
        hop = second * RATE_HZ // self._scorer.hop_samples
        self._cover(hop, hop)
        probability = float(self._values[hop - self._first])
        return None if math.isnan(probability) else probability >= self.threshold

    def _cover(self, first: int, last: int) -> None:
        if not self._first <= first <= last < self._first + len(self._values):
            stop = self._scorer.path.filtered_uv.count // self._scorer.hop_samples + 1
            self._first, self._values = first, self._scorer.score(first, stop)[:, 0]


def decision_lag_s(window_s: float, label_rule: str | None) -> float:
    """How long after the onset a window's label turns. Vance's rule turns at once, but its loss takes 1 s."""
    return 1.0 if label_rule == "contains" else window_s / 2


def _last_second(band: NDArray[np.float64], uv: NDArray[np.float32]) -> NDArray[np.float64]:
    filtered = uv.astype(np.float64, order="C")
    filter_in_place(band, filtered, np.zeros((len(filtered), len(band), 2)))
    return filtered[:, -RATE_HZ:]


def _median(values: NDArray[np.float64]) -> float:
    ordered = np.sort(values)  # `np.median` takes ten times as long for so few.
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
