"""The one runner of experiments: studies, cross-validation and the fine-tuning study.

An experiment is a list of jobs, and each job stores one JSON file. They all resume by the same rule:

- A job whose file is missing is run. A network that it had finished training is used again.
- A file that was made with the same settings and data is kept.
- Any other file stops the experiment before it starts. Nothing is overwritten, and no table mixes settings.
"""

import json
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from convert.conversion import quantized_model
from edge.labels import Entry
from edge.model import Model
from edge.recordings import ReadOptions
from edge.support.files import write_atomically
from edge.support.jobs import run_jobs
from edge.support.stored import stored_json
from firmware_bridge.errors import EegEdgeError, InputError
from train.architectures._base import Network
from train.data.split import Split
from train.evaluation.figures import Figures
from train.evaluation.judging import to_json
from train.recipe import Recipe
from train.training.baselines import BASELINES, Baseline
from train.training.dataset import Dataset, Folders, load_dataset
from train.training.run import RUN_FILE, Run, load_run
from train.training.trainer import fit_run, new_run

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ResultFile:
    path: Path
    version: int
    key: Mapping[str, Any] = field(default_factory=dict)
    """What the result depends on. It is stored with the result."""

    def is_done(self) -> bool:
        """Raises InputError if the file is there with another key."""
        if not self.path.is_file():
            return False
        with self.reading() as stored:
            if any(stored[name] != value for name, value in self.key.items()):
                raise _made_otherwise(self.path)
        return True

    def reading(self) -> AbstractContextManager[Figures]:
        """Within the block, a missing or wrong value is reported as damage to the file."""
        return stored_json(self.path, version=self.version, cure="Delete it, and run the command again.")

    def write(self, content: Figures) -> None:
        stored = {"format_version": self.version, **self.key, **content}
        write_atomically(self.path, json.dumps(stored, default=to_json, separators=(",", ":")))


def _made_otherwise(path: Path) -> InputError:
    return InputError(f"{path} was made with other settings or data. Delete it, or choose another --out.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Job(ABC):
    name: str
    result: ResultFile

    def is_done(self) -> bool:
        return self.result.is_done()

    @abstractmethod
    def run(self) -> Figures:
        """The content of its result. This may run in another process, or on another machine."""


def run_missing(
    jobs: Sequence[Job], *, processes: int = 0, scheduler: str | None = None, deadline_s: float = math.inf
) -> dict[str, EegEdgeError]:
    """Run the jobs that are not done. A job that fails does not stop the rest; its error is returned by name.

    With no `processes` and no `scheduler`, the jobs run in this process and log their epochs. None starts
    after `deadline_s`, which is a time of `time.monotonic`.
    """
    missing = [job for job in jobs if not job.is_done()]
    if not missing:
        return {}
    # Asked again as each job's turn comes, since another process may be doing some of them.
    waiting = takewhile(lambda _: time.monotonic() < deadline_s, (j for j in missing if not j.is_done()))
    outcomes: Iterable[tuple[Job, Figures | EegEdgeError]]
    if processes or scheduler:
        outcomes = run_jobs(_attempt_in_worker, waiting, processes=processes, scheduler=scheduler)
    else:
        outcomes = ((job, _attempt(job)) for job in waiting)
    errors, done = {}, len(jobs) - len(missing)
    for job, outcome in outcomes:
        if isinstance(outcome, EegEdgeError):
            log.warning("%s failed: %s", job.name, outcome)
            errors[job.name] = outcome
        else:
            job.result.write(outcome)
            log.info("%d of %d: %s.", done := done + 1, len(jobs), job.name)
    return errors


def complete(jobs: Sequence[Job], *, processes: int = 1) -> None:
    """As `run_missing`, in this process if one is enough. At the end it raises the first job's error."""
    for error in run_missing(jobs, processes=processes if processes > 1 else 0).values():
        raise error


def _attempt(job: Job) -> Figures | EegEdgeError:
    try:
        return job.run()
    except EegEdgeError as error:
        return error


def _attempt_in_worker(job: Job) -> Figures | EegEdgeError:
    logger = logging.getLogger("train")
    level = logger.level
    logger.setLevel(logging.ERROR)  # The workers' epochs would be interleaved on one terminal.
    try:
        return _attempt(job)
    except OSError as error:
        return EegEdgeError(f"{error}. Every worker needs the data and --out at the same paths.")
    finally:
        logger.setLevel(level)


@dataclass(frozen=True, eq=False)
class TrainedNetwork:
    run: Run
    network: Network
    model: Model
    """The network in int8, with default thresholds."""
    dataset: Dataset


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial(Job):
    """Fits a network or a baseline on one split, and measures it on the test people."""

    recipe: Recipe
    baseline: str | None
    """One of `BASELINES`, to fit in place of the recipe's network."""
    data: Folders
    read_options: ReadOptions
    entries: tuple[Entry, ...]
    split: Split
    run_folder: Path
    threads: int = 1
    """TensorFlow's threads. Sums round differently on another number of them."""

    def dataset(self) -> Dataset:
        return load_dataset(self.entries, self.recipe, split=self.split)

    @abstractmethod
    def measure_baseline(self, baseline: Baseline, dataset: Dataset) -> Figures: ...

    @abstractmethod
    def measure_network(self, trained: TrainedNetwork) -> Figures: ...

    def is_done(self) -> bool:
        if super().is_done():
            return True
        self._finished_run()  # One of other settings is refused now, not when its turn comes.
        return False

    def run(self) -> Figures:
        dataset = self.dataset()
        if self.baseline:
            baseline = BASELINES[self.baseline](seed=self.recipe.seed).fit(dataset.windows("train"))
            return self.measure_baseline(baseline, dataset)
        _reset_tensorflow(self.threads)
        if run := self._finished_run():
            if _hashes(run.provenance["data"]) != _hashes(dataset.sources()):
                raise _made_otherwise(self.run_folder)
            dataset, network = replace(dataset, inputs=run.inputs), run.network()
        else:
            run, dataset = new_run(dataset, self.data, self.read_options)
            run, network = fit_run(run, dataset, self.run_folder)
            run = replace(run, finished=True, figures={"parameters": network.count_params()})
            run.save(self.run_folder)
        model = quantized_model(run, network, dataset)
        return self.measure_network(TrainedNetwork(run, network, model, dataset))

    def _finished_run(self) -> Run | None:
        if not ((self.run_folder / RUN_FILE).is_file() and (run := load_run(self.run_folder)).finished):
            return None
        if (asdict(run.recipe), run.split) != (asdict(self.recipe), self.split):
            raise _made_otherwise(self.run_folder)
        return run


def _hashes(sources: Mapping[str, Figures]) -> set[str]:
    return {source["sha256"] for source in sources.values()}


def _reset_tensorflow(threads: int) -> None:
    from train.backend import keras, tf

    with suppress(RuntimeError):  # The numbers are fixed once a graph has run in this process.
        tf.config.threading.set_intra_op_parallelism_threads(threads)
        tf.config.threading.set_inter_op_parallelism_threads(1)
    keras.backend.clear_session()
