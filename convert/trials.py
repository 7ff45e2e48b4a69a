"""The one runner of trials, for studies and cross-validation.

A trial fits one network or baseline on one split, quantizes the network, and measures it on the test people.
Each kind of trial says what it measures and how it stores that.
"""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import TypeVar

from convert.conversion import quantized_model
from edge.labels import Entry
from edge.model import Model
from edge.recordings import ReadOptions
from edge.support.jobs import run_jobs
from firmware_bridge.errors import EegEdgeError
from train.architectures._base import Network
from train.data.split import Split
from train.evaluation.figures import Figures
from train.recipe import Recipe
from train.training.baselines import BASELINES, Baseline
from train.training.dataset import Dataset, Folders, load_dataset
from train.training.run import Run
from train.training.trainer import fit_run, new_run

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class TrainedNetwork:
    run: Run
    network: Network
    model: Model
    """The network in int8, with default thresholds."""
    dataset: Dataset


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial(ABC):
    name: str
    recipe: Recipe
    baseline: str | None
    """One of `BASELINES`, to fit in place of the recipe's network."""
    data: Folders
    read_options: ReadOptions
    entries: tuple[Entry, ...]
    split: Split
    run_folder: Path
    threads: int | None = None
    """TensorFlow's threads. Sums round differently on another number of them."""

    def dataset(self) -> Dataset:
        return load_dataset(self.entries, self.recipe, split=self.split)

    def finished_run(self) -> Run | None:
        """A run from an earlier attempt, if it may be used instead of training again."""
        return None

    @abstractmethod
    def measure_baseline(self, baseline: Baseline, dataset: Dataset) -> Figures: ...

    @abstractmethod
    def measure_network(self, trained: TrainedNetwork) -> Figures: ...

    @abstractmethod
    def store(self, figures: Figures) -> None: ...


AnyTrial = TypeVar("AnyTrial", bound=Trial)


def run_trials(
    trials: Iterable[AnyTrial],
    *,
    processes: int = 0,
    scheduler: str | None = None,
    deadline_s: float = math.inf,
) -> Iterator[tuple[AnyTrial, Figures | EegEdgeError]]:
    """Yield each trial with its stored figures, or with its error, so that the caller can go on to the rest.

    With no `processes` and no `scheduler`, the trials run in this process and log their epochs. None starts
    after `deadline_s`, which is a time of `time.monotonic`.
    """
    in_time = takewhile(lambda _: time.monotonic() < deadline_s, trials)
    outcomes: Iterable[tuple[AnyTrial, Figures | EegEdgeError]]
    if processes or scheduler:
        outcomes = run_jobs(_attempt_in_worker, in_time, processes=processes, scheduler=scheduler)
    else:
        outcomes = ((trial, _attempt_here(trial)) for trial in in_time)
    for trial, outcome in outcomes:
        if not isinstance(outcome, EegEdgeError):
            trial.store(outcome)
        yield trial, outcome


def _attempt_here(trial: Trial) -> Figures | EegEdgeError:
    log.info("%s.", trial.name)
    try:
        return _run(trial)
    except EegEdgeError as error:
        return error


def _attempt_in_worker(trial: Trial) -> Figures | EegEdgeError:
    logger = logging.getLogger("train")
    level = logger.level
    logger.setLevel(logging.ERROR)  # The workers' epochs would be interleaved on one terminal.
    try:
        return _run(trial)
    except EegEdgeError as error:
        return error
    except OSError as error:
        return EegEdgeError(f"{error}. Every worker needs the data and --out at the same paths.")
    finally:
        logger.setLevel(level)


def _run(trial: Trial) -> Figures:
    dataset = trial.dataset()
    if trial.baseline:
        baseline = BASELINES[trial.baseline](seed=trial.recipe.seed).fit(dataset.windows("train"))
        return trial.measure_baseline(baseline, dataset)
    _reset_tensorflow(trial.threads)
    if run := trial.finished_run():
        dataset, network = replace(dataset, inputs=run.inputs), run.network()
    else:
        run, dataset = new_run(dataset, trial.data, trial.read_options)
        run, network = fit_run(run, dataset, trial.run_folder)
        run = replace(run, finished=True, figures={"parameters": network.count_params()})
        run.save(trial.run_folder)
    model = quantized_model(run, network, dataset)
    return trial.measure_network(TrainedNetwork(run, network, model, dataset))


def _reset_tensorflow(threads: int | None) -> None:
    from train.backend import keras, tf

    if threads:
        with suppress(RuntimeError):  # The numbers are fixed once a graph has run in this process.
            tf.config.threading.set_intra_op_parallelism_threads(threads)
            tf.config.threading.set_inter_op_parallelism_threads(1)
    keras.backend.clear_session()
