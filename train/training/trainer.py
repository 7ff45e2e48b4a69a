"""From a folder of labelled recordings to a trained run."""

import importlib.metadata
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.recordings import ReadOptions
from firmware_bridge.errors import InputError
from firmware_bridge.extras import import_extra
from train.architectures._base import Network
from train.data.split import PARTS
from train.data.windows import Windows
from train.metrics import auc, finite
from train.recipe import Recipe
from train.training.dataset import Dataset, Folders, as_folders, find_entries, load_dataset
from train.training.run import RUN_FILE, Run, load_run

_LIBRARIES = ("eeg-edge", "tensorflow", "keras", "numpy", "scipy")
log = logging.getLogger(__name__)


def train_model(
    data: Folders,
    out: Path | str,
    recipe: Recipe | None = None,
    *,
    read_options: ReadOptions | None = None,
    credits: Sequence[str] = (),
    overwrite: bool = False,
) -> Run:
    """Train on the training people, stop on the validation people, and report on the test people."""
    out, recipe, read_options = Path(out), recipe or Recipe(), read_options or ReadOptions()
    check_vacant(out, overwrite=overwrite)
    recipe.inputs()  # Bad settings are refused before the data are read.
    entries = find_entries(data, read_options, exclude=recipe["exclude"])
    dataset = load_dataset(entries, adopt_lone_channel(recipe, entries))
    groups = "People" if dataset.split.by == "person" else "Files (this split leaks: people are unknown)"
    log.info("%s: %s.", groups, ", ".join(f"{len(getattr(dataset.split, part))} {part}" for part in PARTS))
    if single := sum(len(prepared.rows["full"]) == 1 for prepared in dataset.recordings):
        log.warning("%d recordings give a single pair. Detection from one pair is unvalidated.", single)
    return train_run(*new_run(dataset, data, read_options, credits), out)


def new_run(
    dataset: Dataset, data: Folders, read_options: ReadOptions, credits: Sequence[str] = ()
) -> tuple[Run, Dataset]:
    """An untrained run, and the data set with its inputs fitted to the training windows."""
    recipe = dataset.recipe
    sample_uv = dataset.windows("train").balanced(200).cut()
    dataset = replace(
        dataset, inputs=recipe.architecture_spec.fit_inputs(dataset.inputs, sample_uv, recipe.settings)
    )
    origin = provenance(dataset, credits)
    first, *more = (folder.resolve() for folder in as_folders(data))
    run = Run(recipe, dataset.inputs, dataset.split, first, read_options, origin, more_data=tuple(more))
    return run, dataset


def fit_run(run: Run, dataset: Dataset, out: Path) -> tuple[Run, Network]:
    """The trained run, not yet marked as finished, and its network with the best weights."""
    from train.backend import make_repeatable
    from train.training.fitting import fit

    recipe = run.recipe
    make_repeatable(recipe.seed)
    network = run.network()
    if recipe.is_own:
        run.with_weights_of(network)  # A network that cannot be exported is refused before it is trained.
    batches = recipe.task_spec.batches(
        dataset.windows("train"), recipe.settings, np.random.default_rng(recipe.seed)
    )
    run = fit(run, network, batches, dataset.windows("validation"), out)
    network.set_weights(run.weights)
    return run, network


def train_run(run: Run, dataset: Dataset, out: Path) -> Run:
    from train.training.fitting import Predictor

    run, network = fit_run(run, dataset, out)
    test = dataset.windows("test").labelled
    figures = {
        "parameters": network.count_params(),
        "test": auc_figures(test, Predictor(network, run.inputs).score(test)),
    }
    run = replace(run, finished=True, figures=figures)
    run.save(out)
    return run


def check_vacant(out: Path, *, overwrite: bool) -> None:
    import_extra("sklearn", extra="train")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    if (out / RUN_FILE).exists() and not overwrite and load_run(out).finished:
        raise InputError(f"{out} already holds a finished run. Choose another --out, or add --overwrite.")


def provenance(dataset: Dataset, credits: Sequence[str]) -> dict[str, Any]:
    versions = {
        found.name: found.version
        for name in _LIBRARIES
        for found in importlib.metadata.distributions(name=name)
    }
    origin = {"data": dataset.sources(), "credits": list(credits), "libraries": versions}
    digest = getattr(dataset.recipe.architecture, "sha256", None)
    return origin | ({"architecture_sha256": digest} if digest else {})


def auc_figures(windows: Windows, scores: NDArray[np.float64]) -> dict[str, Any]:
    """The AUC over all windows, and within each source that has every class, where the site gives no hint."""
    within, pooled = {}, np.zeros(len(windows), bool)
    for source, theirs in windows.by_source():
        if (area := finite(auc(windows.label[theirs], scores[theirs]))) is not None:
            within[source] = area
            pooled |= theirs
    return {
        "windows": len(windows),
        "auc": finite(auc(windows.label, scores)),
        "auc_by_source": within,
        "auc_in_those_sources": finite(auc(windows.label[pooled], scores[pooled])),
    }


def adopt_lone_channel(recipe: Recipe, entries: Sequence[Entry]) -> Recipe:
    """If every recording has the same single channel, use it in place of the default montage."""
    if recipe.settings.get("montage") != "full" or not entries:
        return recipe
    try:
        labels = entries[0].open().info.labels
        if len(labels) > 1 or any(entry.open().info.labels != labels for entry in entries):
            return recipe
    except InputError:
        return recipe  # Preparing the data will name the file.
    log.info("The recordings have one channel, so the montage is %s.", labels[0])
    return recipe.with_settings(montage=labels[0])
