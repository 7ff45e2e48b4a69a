"""The float network and its int8 twin on the same windows."""

import statistics
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.model import Model
from train.alarms import Outcome, judge
from train.data.windows import UNLABELLED, Windows
from train.dataset import Dataset
from train.fitting import Predictor
from train.metrics import auc, auc_interval, finite
from train.scoring import Trace, score_entry
from train.training import auc_figures


@dataclass(frozen=True, eq=False)
class Comparison:
    windows: Windows
    exact: NDArray[np.float64]
    rough: NDArray[np.float64]
    """The int8 model's probabilities; `exact` has the float network's."""

    @property
    def labelled(self) -> "Comparison":
        known = self.windows.label != UNLABELLED
        return Comparison(self.windows[known], self.exact[known], self.rough[known])

    @property
    def aucs(self) -> tuple[float, float]:
        known = self.labelled
        return auc(known.windows.label, known.exact), auc(known.windows.label, known.rough)


def int8_scores(model: Model, windows: Windows) -> NDArray[np.float64]:
    return model.probabilities(np.concatenate([model.window_counts(uv) for uv in windows.cut_in_batches()]))


def compare(predict: Predictor, model: Model, windows: Windows) -> Comparison:
    return Comparison(windows, predict(windows), int8_scores(model, windows))


def auc_gate(exact: float, rough: float, max_auc_drop: float) -> dict[str, Any]:
    passed = exact - rough <= max_auc_drop
    return {
        "float_auc": finite(exact),
        "int8_auc": finite(rough),
        "max_auc_drop": max_auc_drop,
        "passed": passed,
    }


def window_figures(comparison: Comparison, model: Model) -> dict[str, Any]:
    known = comparison.labelled
    windows, on = known.windows, model.card.thresholds.on

    def decide(scores: NDArray[np.float64]) -> Any:
        return scores[:, 0] >= on if scores.shape[1] == 1 else scores.argmax(axis=1)

    figures: dict[str, Any] = {"windows": len(windows)}
    for name, scores in (("float", known.exact), ("int8", known.rough)):
        interval = auc_interval(windows.label, scores, windows.people)
        theirs = auc_figures(windows, scores)
        figures |= {f"{name}_{key}": value for key, value in theirs.items() if key != "windows"}
        figures[f"{name}_auc_interval"] = interval and [finite(end) for end in interval]
    return figures | {
        "flipped_decisions": int((decide(known.exact) != decide(known.rough)).sum()),
        "largest_score_difference": finite(np.abs(known.exact - known.rough).max()),
        "distinct_int8_scores": len(np.unique(known.rough[:, -1])),
    }


def alarm_figures(comparison: Comparison, model: Model, step_s: float) -> dict[str, Any]:
    """The model's thresholds on both sets of scores, at the windows' own step."""
    windows = comparison.windows
    inputs = replace(windows.inputs, hop_s=max(0.1, round(step_s, 1)))

    def outcomes(scores: NDArray[np.float64]) -> list[Outcome]:
        members = (np.flatnonzero(windows.recording == place) for place in range(len(windows.recordings)))
        traces = (
            Trace(prepared.entry, windows.end_s[theirs], scores[theirs, 0])
            for prepared, theirs in zip(windows.recordings, members, strict=True)
        )
        return [judge(trace, model.card.thresholds, inputs) for trace in traces]

    both = list(zip(outcomes(comparison.exact), outcomes(comparison.rough), strict=True))
    hits = [pair for exact, rough in both for pair in zip(exact.found, rough.found, strict=True)]
    return {
        "seizures": len(hits),
        "found_by_float": sum(exact for exact, _ in hits),
        "found_by_int8": sum(rough for _, rough in hits),
        "seizures_lost": sum(exact and not rough for exact, rough in hits),
        "false_alarms_float": sum(exact.false_alarms for exact, _ in both),
        "false_alarms_int8": sum(rough.false_alarms for _, rough in both),
        "alarms_added": sum(max(0, rough.false_alarms - exact.false_alarms) for exact, rough in both),
        "background_hours": round(sum(rough.background_s for _, rough in both) / 3600, 2),
    }


def placement_figures(model: Model, dataset: Dataset) -> dict[str, Any]:
    """The int8 AUC on the test people, for each placement that their recordings allow."""
    figures = {}
    for placement in dict.fromkeys(name for prepared in dataset.part("test") for name in prepared.rows):
        windows = dataset.windows("test", placement).labelled
        scores = np.zeros(len(windows))
        for place in np.unique(windows.recording):
            trace = score_entry(model, windows.recordings[place].entry, placement)
            theirs, scored = windows.recording == place, ~np.isnan(trace.probability)
            if scored.any():
                scores[theirs] = np.interp(windows.end_s[theirs], trace.t[scored], trace.probability[scored])
        if (area := finite(auc(windows.label, scores))) is not None:
            figures[placement] = {"test_auc": area, "windows": len(windows)}
    return figures


def input_saturation(model: Model, uv: NDArray[np.float32]) -> float:
    """The share of input values at either end of int8."""
    counts = model.window.input_quantization.quantize(model.card.inputs.prepare(uv))
    limit_uv = model.card.inputs.scaling.limit_uv
    return max(float(np.mean((counts == -128) | (counts == 127))), float(np.mean(np.abs(uv) >= limit_uv)))


def streaming_difference(model: Model, windows: Windows, hops: int = 5) -> int | None:
    """The most output counts between `window.tflite` and the streaming graphs, a few hops on from each."""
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


def window_latency_ms(model: Model) -> float:
    window, times_ms = np.zeros(model.input_shape, np.int8), []
    for _ in range(21):
        began_s = time.perf_counter()
        model.window(window)
        times_ms.append(1000 * (time.perf_counter() - began_s))
    return round(statistics.median(times_ms), 3)
