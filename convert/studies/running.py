"""A study's trials: which there are, which are done, and running the rest."""

import json
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from convert.studies.plan import Study
from convert.studies.plots import write_plots
from convert.studies.summary import summarize
from convert.studies.tables import write_tables
from convert.studies.trial import Figures, Trial, run_trial
from edge.labels import Entry
from edge.signal.montage import Wiring
from edge.support.extras import import_extra
from edge.support.files import write_json
from edge.support.jobs import run_jobs, usable_cores
from firmware_bridge.errors import EegEdgeError, InputError
from train.training.dataset import find_entries, load_dataset

FORMAT_VERSION = 1
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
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
) -> Progress:
    """Run the trials that `out` lacks, starting none after the time limit. Then write tables and plots."""
    deadline_s, out = time.monotonic() + time_limit_s, Path(out).resolve()
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    import_extra("matplotlib", extra="train")
    trials = _trials(study, out, threads)
    done = {trial.name: stored for trial in trials if (stored := _stored(out, trial))}
    waiting = [trial for trial in trials if trial.name not in done]
    log.info("%d of %d runs are done.", len(done), len(trials))
    failures: list[str] = []
    if waiting:
        in_time = takewhile(lambda _: time.monotonic() < deadline_s, waiting)
        processes = processes or max(1, usable_cores() // threads)
        for trial, figures in run_jobs(run_trial, in_time, processes=processes, scheduler=scheduler):
            if isinstance(figures, EegEdgeError):
                failures.append(f"{trial.name}: {figures}")
                log.warning("%s failed: %s", trial.name, figures)
                continue
            done[trial.name] = figures
            stamp = {"format_version": FORMAT_VERSION, "fingerprint": trial.fingerprint}
            write_json(_result_file(out, trial), stamp | figures)
            log.info("%d of %d: %s, AUC %.3f", len(done), len(trials), trial.name, figures["float_auc"])
    summaries = summarize(study, done)
    write_plots(out, study, summaries)
    return Progress(len(done), len(trials), failures, write_tables(out, study, summaries))


def _trials(study: Study, out: Path, threads: int) -> list[Trial]:
    """Seed by seed, so that a study which is cut short has every variant."""
    entries, first = _common_entries(study), study.variants[0].recipe
    folds = sorted({fold for _, fold in study.repeats})
    splits = {fold: load_dataset(entries, first.with_settings(fold=fold)).split for fold in folds}
    return [
        Trial(
            name=variant.run_name(seed, fold),
            recipe=replace(variant.recipe.with_settings(fold=fold), seed=seed),
            baseline=variant.baseline,
            data=study.data,
            entries=entries,
            split=splits[fold],
            validation_windows=study.validation_windows,
            test_windows=study.test_windows,
            run_folder=out / "runs" / variant.run_name(seed, fold),
            threads=threads,
        )
        for seed, fold in study.repeats
        for variant in study.variants
    ]


def _common_entries(study: Study) -> tuple[Entry, ...]:
    """Only recordings that every variant can take: otherwise fewer pairs would mean other people."""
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


def _result_file(out: Path, trial: Trial) -> Path:
    return out / "results" / f"{trial.name}.json"


def _stored(out: Path, trial: Trial) -> Figures | None:
    """None for a result that is missing, damaged, or of other settings or data."""
    try:
        stored: Figures = json.loads(_result_file(out, trial).read_bytes())
        is_newer, holds = stored["format_version"] > FORMAT_VERSION, stored.get("fingerprint")
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if is_newer:
        raise InputError(f"{out} holds results of version {stored['format_version']}. Upgrade eeg-edge.")
    return stored if holds == trial.fingerprint else None
