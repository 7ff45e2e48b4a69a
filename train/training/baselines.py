"""Baselines for the networks: amplitude alone, and a random forest on standard EEG features."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import signal, special

from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.extras import import_extra
from train.data.windows import Windows

_BAND_EDGES_HZ = (0.5, 4, 8, 13, 20, 30, 80)
_FLOOR = 1e-6


class Baseline(ABC):
    """It learns from at most `most_windows` evenly spaced windows, shared equally among the classes."""

    def __init__(self, *, seed: int = 0, most_windows: int = 6000) -> None:
        self._most_windows = most_windows
        self._classifier = self._new_classifier(seed)

    def fit(self, windows: Windows) -> Self:
        chosen = windows.balanced(self._most_windows)
        self._classifier.fit(self._features(chosen), chosen.label)
        return self

    def score(self, windows: Windows) -> NDArray[np.float64]:
        """Probabilities of shape (windows, outputs). As in a network, two classes give one output."""
        classes = len(self._classifier.classes_)
        scores = np.zeros((0, classes))
        if len(windows):
            scores = self._classifier.predict_proba(self._features(windows))
        return scores[:, 1:] if classes == 2 else scores

    def predict(self, uv: NDArray[np.float32], line_gains: object = None) -> NDArray[np.float64]:
        """The last class's probability, for windows that are already cut."""
        probabilities: NDArray[np.float64] = self._classifier.predict_proba(self.describe(uv))
        return probabilities[:, -1]

    def _features(self, windows: Windows) -> NDArray[np.float64]:
        return np.concatenate([self.describe(uv) for uv in windows.cut_in_batches()])

    @abstractmethod
    def describe(self, uv: NDArray[np.float32]) -> NDArray[np.float64]:
        """From (windows, pairs, samples) to (windows, features)."""

    @abstractmethod
    def _new_classifier(self, seed: int) -> Any: ...


class AmplitudeBaseline(Baseline):
    """A logistic curve over a window's RMS. With two classes, it ranks windows as the RMS does."""

    def describe(self, uv: NDArray[np.float32]) -> NDArray[np.float64]:
        rms_uv: NDArray[np.float64] = uv.std(axis=(1, 2)).astype(np.float64)
        return np.log(rms_uv + _FLOOR)[:, None]

    def _new_classifier(self, seed: int) -> Any:
        linear = import_extra("sklearn.linear_model", extra="train")
        return linear.LogisticRegression(class_weight="balanced")


class ForestBaseline(Baseline):
    """Each feature enters as its lowest, median and highest value over the pairs, so any montage will do."""

    def describe(self, uv: NDArray[np.float32]) -> NDArray[np.float64]:
        by_pair = pair_features(uv)
        return np.hstack([by_pair.min(axis=1), np.median(by_pair, axis=1), by_pair.max(axis=1)])

    def _new_classifier(self, seed: int) -> Any:
        ensemble = import_extra("sklearn.ensemble", extra="train")
        return ensemble.RandomForestClassifier(
            100, min_samples_leaf=3, class_weight="balanced", random_state=seed
        )


BASELINES: dict[str, type[Baseline]] = {"amplitude": AmplitudeBaseline, "forest": ForestBaseline}


def pair_features(uv: NDArray[np.float32]) -> NDArray[np.float64]:
    """Shape (windows, pairs, 14): six log band powers, their shares, log line length, spectral entropy."""
    samples = min(2 * RATE_HZ, uv.shape[-1])
    hz, density = signal.welch(uv, RATE_HZ, nperseg=samples, noverlap=samples // 4, detrend=False)
    in_band = np.array([(hz >= low) & (hz < high) for low, high in pairwise(_BAND_EDGES_HZ)], np.float32)
    powers = density @ in_band.T * hz[1] + _FLOOR
    spectrum = density / (density.sum(axis=-1, keepdims=True) + _FLOOR)
    entropy = special.entr(spectrum).sum(axis=-1, keepdims=True) / np.log(len(hz))
    line_length = np.abs(np.diff(uv)).mean(axis=-1, keepdims=True) + _FLOOR
    shares = powers / powers.sum(axis=-1, keepdims=True)
    return np.concatenate([np.log(powers), shares, np.log(line_length), entropy], axis=-1, dtype=np.float64)
