"""Runs the trials that a study's folder still lacks."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from convert.studies.plan import Study, Variant
from convert.studies.plots import write_plots
from convert.studies.tables import summarize, write_tables
from convert.studies.trial import StudyTrial
from convert.trials import run_trials
from edge.labels import Entry
from edge.signal.montage import Wiring
from edge.support.jobs import usable_cores
from firmware_bridge.errors import EegEdgeError, InputError
from firmware_bridge.extras import import_extra
from train.training.dataset import find_entries, load_dataset

log = logging.getLogger(__name__)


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
) -> StudyProgress:
    """Run the trials that `out` lacks, starting none after the time limit. Then write tables and plots."""
    deadline_s, out = time.monotonic() + time_limit_s, Path(out).resolve()
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    import_extra("matplotlib", extra="train")
    trials = _trials(study, out, threads)
    done = {trial.name: stored for trial in trials if (stored := trial.stored())}
    log.info("%d of %d runs are done.", len(done), len(trials))
    failures: list[str] = []
    if waiting := [trial for trial in trials if trial.name not in done]:
        processes = processes or max(1, usable_cores() // threads)
        outcomes = run_trials(waiting, processes=processes, scheduler=scheduler, deadline_s=deadline_s)
        for trial, figures in outcomes:
            if isinstance(figures, EegEdgeError):
                failures.append(f"{trial.name}: {figures}")
                log.warning("%s failed: %s", trial.name, figures)
            else:
                done[trial.name] = figures
                log.info("%d of %d: %s, AUC %.3f", len(done), len(trials), trial.name, figures["float_auc"])
    summaries = summarize(study, done)
    write_plots(out, study, summaries)
    return StudyProgress(len(done), len(trials), failures, write_tables(out, study, summaries))


def _trials(study: Study, out: Path, threads: int) -> list[StudyTrial]:
    """Ordered by seed, so that a study that is cut short has runs of every variant."""
    entries, first = _common_entries(study), study.variants[0].recipe
    folds = sorted({fold for _, fold in study.repeats})
    splits = {fold: load_dataset(entries, first.with_settings(fold=fold)).split for fold in folds}

    def trials_of(variants: Sequence[Variant]) -> list[StudyTrial]:
        return [
            StudyTrial(
                name=variant.run_name(seed, fold),
                recipe=replace(variant.recipe.with_settings(fold=fold), seed=seed),
                baseline=variant.baseline,
                data=study.data,
                read_options=study.read_options,
                entries=entries,
                split=splits[fold],
                run_folder=out / "runs" / variant.run_name(seed, fold),
                threads=threads,
                validation_windows=study.validation_windows,
                test_windows=study.test_windows,
                result_file=out / "results" / f"{variant.run_name(seed, fold)}.json",
            )
            for seed, fold in study.repeats
            for variant in variants
        ]

    # One table must not mix runs with a background and runs without, so a study keeps its first defaults.
    as_released = [variant.as_released() for variant in study.variants]
    if as_released != list(study.variants) and any(t.has_released_result() for t in trials_of(as_released)):
        log.info("Release 0.1.0 began this study, so it goes on without the wearer's background.")
        return trials_of(as_released)
    return trials_of(study.variants)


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
