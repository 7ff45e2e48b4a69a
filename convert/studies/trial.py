"""One variant of a study at one seed and fold: what is measured, and when a stored result still holds."""

import hashlib
import json
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from convert.parity import int8_scores
from convert.trials import TrainedNetwork, Trial
from edge.model.card import CLASSES
from edge.support.files import write_json
from edge.support.stored import parse_json
from firmware_bridge.errors import EegEdgeError, InputError
from train.data.split import Part
from train.data.windows import Windows
from train.evaluation.figures import Figures
from train.metrics import auc, confusion_matrix
from train.recipe import ADDED_SETTINGS
from train.training.baselines import Baseline
from train.training.dataset import Dataset
from train.training.trainer import auc_figures

FORMAT_VERSION = 1

Scores = NDArray[np.float64]


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyTrial(Trial):
    validation_windows: int
    test_windows: int
    result_file: Path

    def fingerprint(self, *, as_released: bool = False) -> str:
        """A hash of all that decides the result. Release 0.1.0 hashed a recipe with fewer settings."""
        recipe = asdict(self.recipe)
        for name, earlier in ADDED_SETTINGS.items():
            if as_released and recipe["settings"].get(name) == earlier:
                del recipe["settings"][name]
        data = [(e.name, e.person, e.duration_s, e.labels, e.options, _size(e.path)) for e in self.entries]
        facts = [recipe, self.baseline, data, self.split, self.validation_windows, self.test_windows]
        return hashlib.sha256(json.dumps(facts, sort_keys=True, default=repr).encode()).hexdigest()

    def stored(self) -> Figures | None:
        """None for a result that is missing, damaged, or of other settings or data."""
        try:
            stored: Figures = parse_json(self.result_file.read_bytes())
            is_newer, found = stored["format_version"] > FORMAT_VERSION, stored.get("fingerprint")
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None
        if is_newer:
            raise InputError(
                f"{self.result_file} has format version {stored['format_version']}. Upgrade eeg-edge."
            )
        return stored if found in (self.fingerprint(), self.fingerprint(as_released=True)) else None

    def has_released_result(self) -> bool:
        stored = self.stored()
        return stored is not None and stored["fingerprint"] != self.fingerprint()

    def store(self, figures: Figures) -> None:
        stamp = {"format_version": FORMAT_VERSION, "fingerprint": self.fingerprint()}
        write_json(self.result_file, stamp | figures)

    def dataset(self) -> Dataset:
        limits: dict[Part, int] = {"validation": self.validation_windows, "test": self.test_windows}
        return _LimitedDataset(**vars(super().dataset()), limits=limits)

    def measure_baseline(self, baseline: Baseline, dataset: Dataset) -> Figures:
        return _measure(baseline.score, dataset.windows("test"))

    def measure_network(self, trained: TrainedNetwork) -> Figures:
        from train.training.fitting import Predictor

        run, test = trained.run, trained.dataset.windows("test")
        figures = _measure(Predictor(trained.network, run.inputs).score, test)
        replace(run, figures={**run.figures, "test": figures["test"]}).save(self.run_folder)
        scores, window_ms = _timed(lambda windows: int8_scores(trained.model, windows), test)
        epochs_s = [record["seconds"] for record in run.history]
        return figures | {
            "parameters": run.figures["parameters"],
            "int8_auc": auc(test.label, scores),
            "int8_window_ms": window_ms,
            "epoch_s": statistics.median(epochs_s[1:] or epochs_s),  # The first also traces the graph.
            "validation_aucs": [record["validation_auc"] for record in run.history],
        }


@dataclass(frozen=True, eq=False)
class _LimitedDataset(Dataset):
    limits: Mapping[Part, int]
    """The most windows of each part. 0 takes them all."""

    def windows(self, part: Part, placement: str = "full") -> Windows:
        windows, most = super().windows(part, placement).labelled, self.limits.get(part, 0)
        if 0 < most < len(windows):
            return windows.balanced(max(most, len(CLASSES[self.recipe.task])))
        return windows


def _measure(score: Callable[[Windows], Scores], test: Windows) -> Figures:
    scores, window_ms = _timed(score, test)
    figures = auc_figures(test, scores)
    if figures["auc"] is None:
        raise EegEdgeError("The test people lack a class in this variant's windows. Use fewer folds.")
    return {
        "test": figures,
        "float_auc": auc(test.label, scores),
        "confusion": confusion_matrix(test.label, scores).tolist(),
        "float_window_ms": window_ms,
    }


def _timed(score: Callable[[Windows], Scores], windows: Windows) -> tuple[Scores, float]:
    """The scores, and the milliseconds that each window took."""
    score(windows[:1])  # The first call traces the graph.
    began_s = time.perf_counter()
    return score(windows), 1000 * (time.perf_counter() - began_s) / len(windows)


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0
