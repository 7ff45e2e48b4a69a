"""Whatever gives a probability each hop of a stream: an int8 model, or a function of windows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from edge.model import Model
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.model.scorer import Scorer, WindowScorer
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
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
        scorer = _FunctionScorer(self._predict, self.inputs, path, self.thresholds.second_look)
        return lambda first, stop: scorer.score(first, stop)[:, -1]


class _FunctionScorer(WindowScorer):
    def __init__(
        self,
        predict: Callable[[NDArray[np.float32]], Floats],
        inputs: Inputs,
        path: SignalPath,
        second_look: float | None,
    ) -> None:
        super().__init__(inputs, path, second_look=second_look)
        self._function = predict

    def predict(self, windows_uv: NDArray[np.float32]) -> Floats:
        rows = len(self.path.montage.pairs)  # Spare slots only repeat pairs.
        return self._function(windows_uv[:, :rows])[:, None]
