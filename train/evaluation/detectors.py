"""Whatever gives a probability each hop of a stream: an int8 model, or a function of windows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from edge.model import Model
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.model.scorer import Scorer, after_second_look
from edge.signal.interference import without_interference
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath, spans_gap
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo
from train.data.cache import placements_in
from train.scoring import Floats, HopScorer, score_stream


class Detector(ABC):
    def __init__(self, inputs: Inputs, thresholds: Thresholds, placement: str) -> None:
        self.inputs, self.thresholds, self.placement = inputs, thresholds, placement

    def pairs_in(self, info: StreamInfo) -> tuple[str, ...]:
        placements = placements_in(Wiring(info.labels), self.inputs)
        if self.placement not in placements:
            raise InputError(f"It lacks electrodes of the placement {self.placement}.")
        return placements[self.placement]

    def score(self, info: StreamInfo, stream: Iterable[Samples]) -> tuple[Floats, Floats]:
        """The end of each window in seconds, and its probability: NaN where the monitor would be blind."""
        path = SignalPath(info, self.pairs_in(info), self.inputs.filters)
        return score_stream(path, stream, self.inputs, self._attach(path))

    @abstractmethod
    def _attach(self, path: SignalPath) -> HopScorer: ...


class ModelDetector(Detector):
    def __init__(self, model: Model, placement: str = "full") -> None:
        super().__init__(model.card.inputs, model.card.thresholds, placement)
        self._model = model

    def _attach(self, path: SignalPath) -> HopScorer:
        scorer = Scorer(self._model, path)
        return lambda first, stop: scorer.score(first, stop)[:, -1]


class WindowDetector(Detector):
    """For baselines and float networks. It sees the windows, dead pairs and gaps that the monitor would."""

    def __init__(
        self, predict: Callable[[NDArray[np.float32]], Floats], inputs: Inputs, thresholds: Thresholds
    ) -> None:
        super().__init__(inputs, thresholds, "full")
        self._predict = predict

    def _attach(self, path: SignalPath) -> HopScorer:
        inputs, pairs = self.inputs, path.montage.pairs

        def score_hops(first: int, stop: int) -> Floats:
            ends = np.arange(first, stop) * inputs.hop_samples
            seconds = ends // RATE_HZ - 1
            usable = path.usable.read(seconds[0], seconds[-1] + 1)[:, seconds - seconds[0]].T
            scorable = usable.sum(axis=1) >= inputs.fewest_usable(usable.shape[1])
            scorable &= ~spans_gap(path.gaps, ends / RATE_HZ, inputs.window_s)
            windows = [
                inputs.fill(path.filtered_uv.read(end - inputs.window_samples, end), pairs, rows, len(rows))
                for end, rows in zip(ends[scorable], usable[scorable], strict=True)
            ]
            scores = np.full(len(ends), np.nan)
            if windows:
                scores[scorable] = self._score_windows(np.stack(windows))
            return scores

        return score_hops

    def _score_windows(self, uv: NDArray[np.float32]) -> Floats:
        scores = self._predict(uv)
        if self.thresholds.second_look is not None:
            high = np.flatnonzero(scores >= self.thresholds.second_look)
            looks = ((at, without_interference(uv[at])) for at in high)
            if cleaned := {at: window for at, window in looks if window is not None}:
                again = self._predict(np.stack(list(cleaned.values())))
                scores[list(cleaned)] = after_second_look(scores[list(cleaned)], again)
        return scores
