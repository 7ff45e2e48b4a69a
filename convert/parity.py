"""The float network, and its comparison with the int8 model on the same windows and recordings."""

import math
import platform
import statistics
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convert.graphs.flatbuffer import logits
from convert.graphs.measures import network_cost
from convert.report import Alarms, Gate, Plots, Size
from edge.labels import Entry
from edge.model import Model
from edge.model.folder import to_probabilities
from edge.model.inputs import Inputs
from edge.signal.montage import Wiring
from firmware_bridge.errors import InputError
from firmware_bridge.extras import import_extra
from train.architectures._base import Network
from train.data.cache import prepare_all
from train.data.kinds import BACKGROUND
from train.data.windows import Windows
from train.evaluation.detectors import WindowDetector
from train.evaluation.figures import Figures
from train.evaluation.harness import judge_all
from train.evaluation.judging import Judged
from train.metrics import auc, finite
from train.training.dataset import Dataset
from train.training.run import Run

MAX_MEAN_DIFFERENCE = 0.03
"""Between the float and the int8 scores, where the AUC is not enough to go by."""
_COMPARED_WINDOWS = 4000
_PLACEMENT_WINDOWS = 2000
_PLOTTED_POINTS = 400


class FloatNetwork(ABC):
    """What int8 is made from and compared with: a Keras model, or a run's stored graph."""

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
    """A user's own architecture, from the graph in its run. Its code is not needed."""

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
        from convert.graphs.quantize import Calibration, quantize_graph

        calibration = Calibration.observe(self._graph, self._inputs.prepare(calibration_uv))
        return quantize_graph(self._graph, calibration.ranges())


def float_network(run: Run) -> FloatNetwork:
    return StoredNetwork(run) if run.graph else KerasNetwork(run, run.network())


@dataclass(frozen=True, eq=False)
class PairedScores:
    windows: Windows
    float_scores: NDArray[np.float64]
    int8_scores: NDArray[np.float64]
    """Both are probabilities, of shape (windows, outputs)."""

    @property
    def aucs(self) -> tuple[float, float]:
        return auc(self.windows.label, self.float_scores), auc(self.windows.label, self.int8_scores)


def sample(windows: Windows, most: int = _COMPARED_WINDOWS) -> Windows:
    """The labelled windows, or an evenly spaced sample of each class if there are more than `most`."""
    labelled = windows.labelled
    return labelled.balanced(most) if len(labelled) > most else labelled


def int8_scores(model: Model, windows: Windows) -> NDArray[np.float64]:
    return model.probabilities(np.concatenate([model.window_counts(uv) for uv in windows.cut_in_batches()]))


def compare(predict: FloatNetwork, model: Model, windows: Windows) -> PairedScores:
    """All the windows must be labelled."""
    return PairedScores(windows, predict.score(windows), int8_scores(model, windows))


def auc_gate(float_auc: float, int8_auc: float, max_auc_drop: float) -> Gate:
    passed = float_auc - int8_auc <= max_auc_drop
    return {
        "float_auc": finite(float_auc),
        "int8_auc": finite(int8_auc),
        "max_auc_drop": max_auc_drop,
        "passed": passed,
    }


def flipped_decisions(paired: PairedScores, on: float) -> int:
    before, after = (
        scores[:, 0] >= on if scores.shape[1] == 1 else scores.argmax(axis=1)
        for scores in (paired.float_scores, paired.int8_scores)
    )
    return int(np.sum(before != after))


def plot_points(paired: PairedScores) -> Plots:
    """The report's ROC curves and its scatter of scores, each as [x values, y values].

    A scatter that leaves windows out still holds the one whose scores differ most.
    """
    scores = {"float": paired.float_scores[:, -1], "int8": paired.int8_scores[:, -1]}
    truth = paired.windows.label == max(1, paired.float_scores.shape[1] - 1)
    roc_curve = import_extra("sklearn.metrics", extra="train").roc_curve

    def thinned(x: NDArray[np.float64], y: NDArray[np.float64]) -> Any:
        kept = np.linspace(0, len(x) - 1, min(len(x), _PLOTTED_POINTS)).astype(int)
        return np.round([x[kept], y[kept]], 3).tolist()

    shown = np.linspace(0, len(truth) - 1, min(len(truth), _PLOTTED_POINTS)).astype(int)
    shown[-1] = np.abs(scores["float"] - scores["int8"]).argmax() if len(shown) < len(truth) else shown[-1]
    curves = scores if truth.any() and not truth.all() else {}
    return {
        "roc": {name: thinned(*roc_curve(truth, theirs)[:2]) for name, theirs in curves.items()},
        "scores": np.round([each[shown] for each in scores.values()], 3).tolist(),
    }


def alarm_figures(
    predict: FloatNetwork, model: Model, test: Sequence[Entry], int8: Sequence[Judged]
) -> Alarms:
    """The int8 model in the monitor against the float network, which is scored once a second to save time."""
    inputs = replace(model.card.inputs, hop_s=max(1.0, model.card.inputs.hop_s))
    floats = judge_all(
        WindowDetector(
            lambda uv, line_gains=None: predict(uv, line_gains)[:, 0], inputs, model.card.thresholds
        ),
        test,
    )[0]
    found = [[seizure.found for each in judged for seizure in each.seizures] for judged in (floats, int8)]
    false = [[each.false_alarms.get(BACKGROUND, 0) for each in judged] for judged in (floats, int8)]
    return {
        "seizures": len(found[0]),
        "found_by_float": sum(found[0]),
        "found_by_int8": sum(found[1]),
        "seizures_lost": sum(before and not after for before, after in zip(*found, strict=True)),
        "false_alarms_float": sum(false[0]),
        "false_alarms_int8": sum(false[1]),
        "alarms_added": sum(max(0, after - before) for before, after in zip(*false, strict=True)),
        "background_hours": round(sum(each.exposure_s.get(BACKGROUND, 0) for each in int8) / 3600, 2),
    }


def placement_figures(model: Model, dataset: Dataset) -> Figures:
    """The int8 AUC on the test people, for each placement that their recordings allow."""
    figures = {}
    for placement in dict.fromkeys(name for prepared in dataset.part("test") for name in prepared.rows):
        windows = sample(dataset.windows("test", placement), _PLACEMENT_WINDOWS)
        scores = int8_scores(model, windows) if len(windows) else np.zeros(0)
        if (area := finite(auc(windows.label, scores))) is not None:
            figures[placement] = {"test_auc": area, "windows": len(windows)}
    return figures


def montage_figures(model: Model, dataset: Dataset) -> Figures:
    """The int8 AUC on those recordings of the test people that have all the model's pairs."""
    inputs = model.card.inputs
    entries = [entry for entry in dataset.entries("test") if _pairs_in(entry, inputs)]
    # Fixed to these pairs, the signal path prepares them alone, whatever else a recording has.
    recordings = prepare_all(entries, replace(inputs, any_pairs=False))
    windows = sample(
        dataset.recipe.task_spec.windows(recordings, inputs, dataset.recipe.settings), _PLACEMENT_WINDOWS
    )
    area = finite(auc(windows.label, int8_scores(model, windows))) if len(windows) else None
    return {"test_auc": area, "windows": len(windows)}


def _pairs_in(entry: Entry, inputs: Inputs) -> tuple[str, ...]:
    try:
        return Wiring(entry.open().info.labels).fixed_pairs(inputs.pairs)
    except InputError:
        return ()


def input_saturation(model: Model, uv: NDArray[np.float32]) -> float:
    """The share of input values at either end of int8."""
    counts = model.window.input_quantization.quantize(model.card.inputs.prepare(uv))
    limit_uv = math.inf if model.card.inputs.spectrogram else model.card.inputs.scaling.limit_uv
    return max(float(np.mean((counts == -128) | (counts == 127))), float(np.mean(np.abs(uv) >= limit_uv)))


def streaming_difference(model: Model, windows: Windows, hops: int = 5) -> int | None:
    """The largest difference, in output counts, between `window.tflite` and the streaming graphs."""
    network, inputs = model.streaming_network(), model.card.inputs
    if network is None:
        return None
    worst = 0
    for uv in windows.cut():
        longer = np.concatenate([uv, uv[:, : (hops - 1) * inputs.hop_samples]], axis=1)
        starts = range(0, hops * inputs.hop_samples, inputs.hop_samples)
        wanted = model.window_counts(np.stack([longer[:, at : at + inputs.window_samples] for at in starts]))
        read = longer[None, :, : longer.shape[1] - model.card.unread_samples]
        network.reset()
        streamed = network.push(model.window.input_quantization.quantize(inputs.prepare(read)[0]))
        worst = max(worst, int(np.abs(streamed.astype(int) - wanted).max()))
    return worst


def size_figures(model: Model) -> Size:
    window, times_ms = np.zeros(model.input_shape, np.int8), []
    for _ in range(21):
        began_s = time.perf_counter()
        model.window(window)
        times_ms.append(1000 * (time.perf_counter() - began_s))
    return {
        **network_cost(model.card, model.graphs),
        "size_bytes": {name: len(content) for name, content in model.graphs.items()},
        "window_latency_ms": round(statistics.median(times_ms), 3),
        "machine": platform.machine(),
    }
