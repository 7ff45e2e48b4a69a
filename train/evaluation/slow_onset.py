"""How well a slow-onset model classifies windows and times the end of PGES, beside two baselines."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.detection.episode.detector import decision_lag_s
from edge.detection.settings import Settings
from edge.labels import Entry
from edge.model import Model
from edge.signal.preprocessing import RATE_HZ
from edge.support.spans import runs
from edge.support.text import printable
from firmware_bridge.errors import InputError
from train.data.cache import prepare_all
from train.data.windows import Windows
from train.evaluation.detectors import ModelDetector
from train.metrics import auc, finite
from train.postictal.labels import kind_of_data, suppressions
from train.tasks import SlowOnsetTask
from train.training.baselines import AmplitudeBaseline, Baseline, ForestBaseline

Scores = NDArray[np.float64]

_TASK = SlowOnsetTask()
_BASELINES: dict[str, type[Baseline]] = {"amplitude": AmplitudeBaseline, "random_forest": ForestBaseline}
_FOLDS = 3
_ONSETS_SHOWN = 12
_COLUMNS = {
    "auc": "  AUC",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "within_5_s": "Within 5 s",
    "within_10_s": "Within 10 s",
    "median_error_s": "Median error, s",
}


def slow_onset_figures(
    model: Model, entries: Sequence[Entry], *, baseline_entries: Sequence[Entry] = (), placement: str = "full"
) -> dict[str, Any]:
    """Figures for JSON, on the papers' windows: those that lie wholly after the seizure.

    The baselines learn from `baseline_entries`, who must be other people. With none, they are
    cross-validated by person within `entries`, and have no figures if that is one person.
    """
    trained = model.card.training.get("settings", {})
    settings = {**_TASK.defaults, **{k: trained[k] for k in ("label_rule", "step_s") if k in trained}}
    hop_s = model.card.inputs.hop_s
    settings["step_s"] = max(1, round(settings["step_s"] / hop_s)) * hop_s
    windows = _windows(model, entries, settings, placement)
    if windows is None:
        raise InputError(f"No episode can be scored with the placement {placement}. {_TASK.label_hint}")
    scores = {"model": _model_scores(model, windows)}
    learning = _windows(model, baseline_entries, settings, placement)
    for name, kind in _BASELINES.items():
        if learning is not None and len(np.unique(learning.label)) == 2:
            scores[name] = kind().fit(learning).score(windows)[:, 0]
        else:
            scores[name] = _cross_validated(kind, windows)
    lag_s = decision_lag_s(model.card.inputs.window_s, settings["label_rule"])
    thresholds = {name: model.card.thresholds.on if name == "model" else 0.5 for name in scores}
    onsets = {name: _onsets(windows, scores[name] >= thresholds[name], lag_s) for name in scores}
    return {
        "data": kind_of_data(windows.recordings[i].entry for i in np.unique(windows.recording)),
        "episodes": len(onsets["model"]),
        "people": len(np.unique(windows.people)),
        "windows": len(windows),
        "step_s": round(settings["step_s"], 3),
        "label_rule": settings["label_rule"],
        "placement": placement,
        "methods": {
            name: _figures(windows.label, scores[name], thresholds[name], onsets[name]) for name in scores
        },
        "onsets": onsets["model"],
    }


def describe_figures(figures: Mapping[str, Any]) -> str:
    lines = [
        f"Slow onset on {figures['data']} data: {figures['episodes']} episodes, {figures['people']} "
        f"{'person' if figures['people'] == 1 else 'people'}, {figures['windows']} windows, "
        f"placement {figures['placement']}.",
        "  ".join([" " * 13, *_COLUMNS.values()]),
    ]
    for name, row in figures["methods"].items():
        cells = (
            ("-" if row[key] is None else f"{row[key]:.{1 if key == 'median_error_s' else 3}f}").rjust(
                len(title)
            )
            for key, title in _COLUMNS.items()
        )
        lines.append("  ".join([name.replace("_", " ").ljust(13), *cells]))
    if len(figures["onsets"]) <= _ONSETS_SHOWN:
        for onset in figures["onsets"]:
            error = "not found" if onset["error_s"] is None else f"error {onset['error_s']:+.1f} s"
            lines.append(printable(f"{onset['recording']}: onset at {onset['onset_s']:g} s, {error}"))
    return "\n".join(lines)


def first_lasting_s(ends_s: Scores, slow: NDArray[np.bool_], hold_s: float) -> float | None:
    """The end of the first window from which the answer stays `slow` for `hold_s`, or to the last one."""
    for first, stop in runs(slow):
        if stop == len(slow) or ends_s[stop] - ends_s[first] >= hold_s:
            return float(ends_s[first])
    return None


def _windows(
    model: Model, entries: Sequence[Entry], settings: Mapping[str, Any], placement: str
) -> Windows | None:
    labelled = [entry for entry in entries if suppressions(entry, after_onset_s=0)]
    inputs = model.card.inputs
    windows = _TASK.windows(prepare_all(labelled, inputs), inputs, settings, placement)
    return windows if len(windows) else None


def _model_scores(model: Model, windows: Windows) -> Scores:
    """Scored by the monitor's own code. A window that it would not score counts as still suppressed."""
    scores = np.zeros(len(windows))
    for prepared, theirs in windows.by_recording():
        trace = ModelDetector(model, windows.placement).score_entry(prepared.entry)
        hops = np.searchsorted(trace.t, windows[theirs].end_s + 1e-6) - 1
        scores[theirs] = np.nan_to_num(trace.probability[hops.clip(0)])
    return scores


def _cross_validated(kind: type[Baseline], windows: Windows) -> Scores:
    scores = np.full(len(windows), np.nan)
    fold = np.unique(windows.people, return_inverse=True)[1] % _FOLDS
    for held_out in np.unique(fold):
        others = windows[fold != held_out]
        if len(np.unique(others.label)) < 2:
            return np.full(len(windows), np.nan)
        scores[fold == held_out] = kind().fit(others).score(windows[fold == held_out])[:, 0]
    return scores


def _onsets(windows: Windows, slow: NDArray[np.bool_], lag_s: float) -> list[dict[str, Any]]:
    found = []
    for prepared, indices in windows.by_recording():
        entry, ends = prepared.entry, windows.end[indices]
        for suppression in suppressions(entry, after_onset_s=_TASK.defaults["after_onset_s"]):
            theirs = indices[(ends > suppression.start) & (ends <= suppression.stop)]
            if suppression.returns and len(theirs):
                turned_s = first_lasting_s(windows[theirs].end_s, slow[theirs], Settings.slow_activity_s)
                onset_s = suppression.slow_onset / RATE_HZ
                error_s = None if turned_s is None else round(turned_s - lag_s - onset_s, 2)
                found.append(
                    {"recording": entry.name, "person": entry.person, "onset_s": onset_s, "error_s": error_s}
                )
    return found


def _figures(
    labels: NDArray[np.int64], scores: Scores, threshold: float, onsets: Sequence[Mapping[str, Any]]
) -> dict[str, float | None]:
    if np.isnan(scores).any():
        return dict.fromkeys(_COLUMNS)
    errors_s = np.array([math.inf if each["error_s"] is None else abs(each["error_s"]) for each in onsets])
    return {
        "auc": finite(auc(labels, scores)),
        "sensitivity": _share(scores[labels == 1] >= threshold),
        "specificity": _share(scores[labels == 0] < threshold),
        "within_5_s": _share(errors_s <= 5),
        "within_10_s": _share(errors_s <= 10),
        "median_error_s": finite(float(np.median(errors_s)), 2) if len(onsets) else None,
    }


def _share(hits: NDArray[np.bool_]) -> float | None:
    return finite(hits.mean()) if len(hits) else None
