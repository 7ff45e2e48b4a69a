"""The float network that int8 is made from and compared with: a Keras model, or a run's stored graph."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from convert.graphs.activations import logits
from convert.graphs.calibration import Calibration
from edge.model.folder import to_probabilities
from train.architectures._base import Network
from train.data.windows import Windows
from train.training.run import Run


class FloatNetwork(ABC):
    parameters: int

    @abstractmethod
    def __call__(
        self, uv: NDArray[np.float32], line_gains: NDArray[np.float32] | None = None
    ) -> NDArray[np.float64]:
        """From the arguments of `Inputs.prepare` to probabilities of shape (windows, outputs)."""

    @property
    @abstractmethod
    def graph(self) -> bytes:
        """As a float TFLite file."""

    @abstractmethod
    def quantized(self, calibration_uv: NDArray[np.float32]) -> bytes:
        """As an int8 TFLite file, whose ranges hold all that these windows give."""

    def score(self, windows: Windows) -> NDArray[np.float64]:
        return np.concatenate([self(uv) for uv in windows.cut_in_batches()])


class KerasNetwork(FloatNetwork):
    def __init__(self, run: Run, network: Network) -> None:
        from train.training.fitting import Predictor

        self._inputs, self._predict = run.inputs, Predictor(network, run.inputs)
        self._exported = run.recipe.architecture_spec.exported(network, run.inputs)
        self.parameters = network.count_params()

    def __call__(
        self, uv: NDArray[np.float32], line_gains: NDArray[np.float32] | None = None
    ) -> NDArray[np.float64]:
        return self._predict(uv, line_gains)

    @cached_property
    def graph(self) -> bytes:
        from convert.graphs.quantize import to_tflite

        return to_tflite(self._exported, self._inputs.shape)

    def quantized(self, calibration_uv: NDArray[np.float32]) -> bytes:
        from convert.graphs.quantize import to_tflite

        return to_tflite(self._exported, self._inputs.shape, self._inputs.prepare(calibration_uv))


class StoredNetwork(FloatNetwork):
    """Someone's own architecture, without its code."""

    def __init__(self, run: Run) -> None:
        self._inputs, self._graph = run.inputs, run.graph
        self.parameters = sum(each.size for each in run.weights)

    def __call__(
        self, uv: NDArray[np.float32], line_gains: NDArray[np.float32] | None = None
    ) -> NDArray[np.float64]:
        slots = np.resize(np.arange(uv.shape[1]), len(self._inputs.pairs))
        batch = self._inputs.prepare(uv[:, slots], None if line_gains is None else line_gains[:, slots])
        return to_probabilities(logits(self._graph, batch).astype(np.float64))

    @property
    def graph(self) -> bytes:
        return self._graph

    def quantized(self, calibration_uv: NDArray[np.float32]) -> bytes:
        from convert.graphs.quantize import quantize_graph

        calibration = Calibration.observe(self._graph, self._inputs.prepare(calibration_uv))
        return quantize_graph(self._graph, calibration.ranges())


def float_network(run: Run) -> FloatNetwork:
    return StoredNetwork(run) if run.graph else KerasNetwork(run, run.network())
