"""One variant at one seed and fold: train it, quantize it and measure both on the test people."""

import hashlib
import json
import logging
import statistics
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convert.conversion import quantized_model
from edge.labels import Entry
from edge.model.card import CLASSES
from firmware_bridge.errors import EegEdgeError
from train.data.split import Part, Split
from train.data.windows import Windows
from train.metrics import auc, confusion_matrix
from train.recipe import Recipe
from train.training.baselines import BASELINES
from train.training.dataset import Dataset, load_dataset
from train.training.trainer import auc_figures, fit_run, new_run

Figures = dict[str, Any]
Scores = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Trial:
    name: str
    recipe: Recipe
    baseline: str | None
    data: Path
    entries: tuple[Entry, ...]
    split: Split
    validation_windows: int
    test_windows: int
    run_folder: Path
    threads: int

    @property
    def fingerprint(self) -> str:
        """Of what decides the result, so that a stored one is used only while it still holds."""
        data = [(e.name, e.person, e.duration_s, e.labels, e.options, _size(e.path)) for e in self.entries]
        facts = [asdict(self.recipe), self.baseline, data, self.split]
        text = json.dumps([*facts, self.validation_windows, self.test_windows], sort_keys=True, default=repr)
        return hashlib.sha256(text.encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class _Capped(Dataset):
    most: Mapping[Part, int]

    def windows(self, part: Part, placement: str = "full") -> Windows:
        windows, most = super().windows(part, placement).labelled, self.most.get(part, 0)
        return (
            windows.balanced(max(most, len(CLASSES[self.recipe.task])))
            if 0 < most < len(windows)
            else windows
        )


def run_trial(trial: Trial) -> Figures | EegEdgeError:
    """A failure is an outcome, so that the rest of the study is still done."""
    logger = logging.getLogger("train")
    level = logger.level
    logger.setLevel(logging.ERROR)  # Workers' epochs would mix on one terminal.
    try:
        whole = load_dataset(trial.entries, trial.recipe, split=trial.split)
        dataset = _Capped(
            **vars(whole), most={"validation": trial.validation_windows, "test": trial.test_windows}
        )
        if trial.baseline:
            baseline = BASELINES[trial.baseline](seed=trial.recipe.seed).fit(dataset.windows("train"))
            return _measured(baseline.score, dataset.windows("test"))
        return _train_and_quantize(trial, dataset)
    except EegEdgeError as error:
        return error
    except OSError as error:
        return EegEdgeError(f"{error}. Every worker needs the data and --out at the same paths.")
    finally:
        logger.setLevel(level)


def _train_and_quantize(trial: Trial, dataset: Dataset) -> Figures:
    from train.backend import keras, tf

    # Sums round differently on another number of threads. It is too late to set once a graph has run.
    with suppress(RuntimeError):
        tf.config.threading.set_intra_op_parallelism_threads(trial.threads)
        tf.config.threading.set_inter_op_parallelism_threads(1)
    from convert.parity import int8_scores
    from train.training.fitting import Predictor

    keras.backend.clear_session()
    run, dataset = new_run(dataset, trial.data, trial.entries[0].options)
    run, network = fit_run(run, dataset, trial.run_folder)
    test = dataset.windows("test")
    figures = _measured(Predictor(network, run.inputs).score, test) | {"parameters": network.count_params()}
    run = replace(run, finished=True, figures={key: figures[key] for key in ("parameters", "test")})
    run.save(trial.run_folder)
    model = quantized_model(run, network, dataset)
    scores, window_ms = _timed(lambda windows: int8_scores(model, windows), test)
    epochs_s = [record["seconds"] for record in run.history]
    return figures | {
        "int8_auc": auc(test.label, scores),
        "int8_window_ms": window_ms,
        "epoch_s": statistics.median(epochs_s[1:] or epochs_s),  # The first also traces the graph.
        "validation_aucs": [record["validation_auc"] for record in run.history],
    }


def _measured(score: Callable[[Windows], Scores], test: Windows) -> Figures:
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
    score(windows[:1])  # The first call traces the graph.
    began_s = time.perf_counter()
    return score(windows), 1000 * (time.perf_counter() - began_s) / len(windows)


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0
