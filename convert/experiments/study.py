"""Runs a study: each variant at each seed and fold, and what is measured of it."""

import json
import logging
import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from convert.experiments.runner import ResultFile, TrainedNetwork, Trial, run_missing
from convert.experiments.study_file import Study, Variant
from convert.experiments.study_tables import VariantSummary, write_plots, write_tables
from convert.parity import int8_scores
from edge.labels import Entry
from edge.model.card import CLASSES
from edge.model.folder import sha256
from edge.signal.montage import Wiring
from edge.support.jobs import usable_cores
from firmware_bridge.errors import EegEdgeError, InputError
from firmware_bridge.extras import import_extra
from train.data.split import Part
from train.data.windows import Windows
from train.evaluation.figures import Figures
from train.metrics import auc, confusion_matrix
from train.training.baselines import Baseline
from train.training.dataset import Dataset, find_entries, load_dataset
from train.training.trainer import auc_figures

FORMAT_VERSION = 1

Scores = NDArray[np.float64]

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyTrial(Trial):
    validation_windows: int
    test_windows: int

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


@dataclass(frozen=True)
class StudyProgress:
    done: int
    total: int
    failures: Sequence[str]
    table: str
    """In Markdown, as in `table.md`."""


def run_study(
    study: Study,
    out: Path | str,
    *,
    processes: int | None = None,
    threads: int = 1,
    scheduler: str | None = None,
    time_limit_s: float = math.inf,
    tables_only: bool = False,
) -> StudyProgress:
    """Run the trials that `out` lacks, starting none after the time limit. Then write tables and plots."""
    deadline_s, out = time.monotonic() + time_limit_s, Path(out).resolve()
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    import_extra("matplotlib", extra="train")
    errors = {}
    if not tables_only:
        processes = processes or max(1, usable_cores() // threads)
        trials = _trials(study, out, threads)
        errors = run_missing(trials, processes=processes, scheduler=scheduler, deadline_s=deadline_s)
    summaries = [_summary(study, variant, out) for variant in study.variants]
    write_plots(out, study, summaries)
    return StudyProgress(
        done=sum(len(each.runs) for each in summaries),
        total=len(summaries) * len(study.repeats),
        failures=[f"{name}: {error}" for name, error in errors.items()],
        table=write_tables(out, study, summaries),
    )


def _result_file(out: Path, run_name: str) -> ResultFile:
    return ResultFile(out / "results" / f"{run_name}.json", FORMAT_VERSION)


def _summary(study: Study, variant: Variant, out: Path) -> VariantSummary:
    runs = {}
    for repeat in study.repeats:
        if (file := _result_file(out, variant.run_name(*repeat))).path.is_file():
            with file.reading() as figures:
                runs[repeat] = figures
    return VariantSummary(variant, runs)


def _trials(study: Study, out: Path, threads: int) -> list[StudyTrial]:
    """Ordered by seed, so that a study that is cut short has runs of every variant."""
    entries, first = _common_entries(study), study.variants[0].recipe
    folds = sorted({fold for _, fold in study.repeats})
    splits = {fold: load_dataset(entries, first.with_settings(fold=fold)).split for fold in folds}
    data = [
        (e.name, e.person, e.duration_s, e.labels, e.options, e.path.stat().st_size * e.path.is_file())
        for e in entries
    ]

    def trial(variant: Variant, seed: int, fold: int) -> StudyTrial:
        name, recipe = (
            variant.run_name(seed, fold),
            replace(variant.recipe.with_settings(fold=fold), seed=seed),
        )
        facts = [
            asdict(recipe),
            variant.baseline,
            data,
            splits[fold],
            study.validation_windows,
            study.test_windows,
        ]
        fingerprint = sha256(json.dumps(facts, sort_keys=True, default=repr).encode())
        return StudyTrial(
            name=name,
            result=replace(_result_file(out, name), key={"fingerprint": fingerprint}),
            recipe=recipe,
            baseline=variant.baseline,
            data=study.data,
            read_options=study.read_options,
            entries=entries,
            split=splits[fold],
            run_folder=out / "runs" / name,
            threads=threads,
            validation_windows=study.validation_windows,
            test_windows=study.test_windows,
        )

    return [trial(variant, seed, fold) for seed, fold in study.repeats for variant in study.variants]


def _common_entries(study: Study) -> tuple[Entry, ...]:
    """The recordings that every variant can take, so that all variants are tested on the same people."""
    if not study.data.exists():
        raise InputError(f"The study's data, {study.data}, do not exist. Say where they are with --data.")
    inputs = {variant.recipe.inputs() for variant in study.variants}
    entries, reasons = [], []
    for entry in find_entries(study.data, study.read_options, exclude=study.variants[0].recipe["exclude"]):
        try:
            wiring = Wiring(entry.open().info.labels)
            for each in inputs:
                each.pairs_in(wiring)
            entries.append(entry)
        except InputError as error:
            reasons.append(str(error))
    if not entries:
        raise InputError(f"{study.data} has no labelled recording for every variant. {''.join(reasons[:1])}")
    if reasons:
        log.info("Left out %d recordings that some variant cannot take.", len(reasons))
    return tuple(entries)
