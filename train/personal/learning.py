"""From a model folder and one person's recordings to a run that edge-convert takes."""

import zipfile
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from edge.labels import Entry
from edge.model import Model
from edge.model.folder import WINDOW_FILE, sha256
from edge.recordings import ReadOptions
from edge.support.extras import import_extra
from firmware_bridge.errors import InputError
from train.architectures._base import Network
from train.data.cache import prepare_all
from train.data.kinds import with_whole_windows
from train.data.split import BY_RECORDING, PARTS
from train.evaluation.evaluating import has_learnt_from
from train.personal import comparing
from train.personal.recordings import recordings_of, split_in_time
from train.personal.rehearsal import SyntheticWindows
from train.personal.tuning import Tuning, tune
from train.recipe import Recipe
from train.training.dataset import Dataset, Folders, as_folders, find_entries
from train.training.run import WEIGHTS_FILE, Run, Weights, recipe_of, unpack_weights
from train.training.trainer import check_vacant, provenance

_CHECKED_ANCHORS = 200


def fine_tune(
    data: Folders,
    out: Path | str,
    parent: Model,
    *,
    person: str | None = None,
    tuning: Tuning | None = None,
    seed: int = 0,
    read_options: ReadOptions | None = None,
    credits: Sequence[str] = (),
    overwrite: bool = False,
) -> Run:
    """The comparison with `parent` is in the run's `figures["personal"]`."""
    out, read_options = Path(out), read_options or ReadOptions()
    check_vacant(out, overwrite=overwrite)
    import_extra("timescoring", extra="train")
    dataset = personal_dataset(recordings_of(find_entries(data, read_options), person), parent, seed=seed)
    first, *more = (folder.resolve() for folder in as_folders(data))
    run = tuned_run(dataset, parent, tuning, credits)
    run = replace(run, data=first, more_data=tuple(more), read_options=read_options)
    run.save(out)
    return run


def tuned_run(
    dataset: Dataset, parent: Model, tuning: Tuning | None = None, credits: Sequence[str] = ()
) -> Run:
    """In memory, and without the place of its data."""
    recipe, weights, tuning = dataset.recipe, _weights(parent), tuning or Tuning()
    origin = provenance(dataset, [*parent.card.training.get("credits", ()), *credits]) | {
        "fine_tuning": asdict(tuning),
        "parent": {**parent.card.training, "window_sha256": parent.card.files[WINDOW_FILE]},
    }
    run = Run(recipe, dataset.inputs, dataset.split, Path(), ReadOptions(), origin, weights)
    try:
        network, teacher = run.network(), run.network()
    except ValueError as error:
        raise InputError(
            f"The weights in {parent.folder} do not fit this version's {recipe.architecture}. "
            "Start from the shipped model."
        ) from error
    history = tune(network, teacher, parent, dataset.windows("train").labelled, tuning, recipe.seed)
    figures = {"parameters": network.count_params(), "personal": _compare(network, teacher, parent, dataset)}
    return replace(run, weights=network.get_weights(), history=history, finished=True, figures=figures)


def _recipe(parent: Model, seed: int) -> Recipe:
    card = parent.card
    if card.task != "seizure":
        raise InputError(
            f"Only seizure models are fine-tuned, and {parent.name} is none. Give --from another."
        )
    return replace(recipe_of(card), seed=seed).with_settings(split=BY_RECORDING, exclude="")


def _weights(parent: Model) -> Weights:
    try:
        content = (parent.folder / WEIGHTS_FILE).read_bytes()
        if sha256(content) != parent.card.files[WEIGHTS_FILE]:
            raise ValueError
        return unpack_weights(content)
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{parent.folder} has no sound {WEIGHTS_FILE}, which fine-tuning needs. Copy the whole folder."
        ) from error


def personal_dataset(entries: Sequence[Entry], parent: Model, *, seed: int = 0) -> Dataset:
    """From one person's recordings in time order."""
    recipe, inputs = _recipe(parent, seed), parent.card.inputs
    recordings = prepare_all([with_whole_windows(entry, inputs.window_s) for entry in entries], inputs)
    labelled = np.unique(recipe.task_spec.windows(recordings, inputs, recipe.settings).labelled.recording)
    if not len(labelled):
        raise InputError(
            f"No labelled stretch holds {inputs.window_s:g} s of usable signal. Review more of a night."
        )
    recordings = [recordings[place] for place in labelled]
    return Dataset(recipe, inputs, recordings, split_in_time([prepared.entry for prepared in recordings]))


def _compare(network: Network, teacher: Network, parent: Model, dataset: Dataset) -> dict[str, Any]:
    inputs, old_thresholds = dataset.inputs, parent.card.thresholds
    old, new = comparing.predictor(teacher, inputs), comparing.predictor(network, inputs)
    parts = {part: [prepared.entry for prepared in dataset.part(part)] for part in PARTS}
    anchors = SyntheticWindows(inputs, held_out=True).draw(
        _CHECKED_ANCHORS, np.random.default_rng(0), seizure_share=1
    )
    anchor_scores = new(anchors)[old(anchors) >= old_thresholds.on]
    earlier, later = parts["train"] + parts["validation"], parts["test"]
    thresholds = comparing.choose_threshold(new, inputs, old_thresholds, earlier, anchor_scores)
    before = comparing.figures_on(later, old, inputs, old_thresholds) if later else None
    after = comparing.figures_on(later, new, inputs, thresholds) if later else None
    retained = comparing.retention(anchor_scores, thresholds.on)
    word, summary = comparing.verdict(before, after, retained)
    seen = any(has_learnt_from(parent.card.training, entry) for entry in later)
    return {
        "person": earlier[0].person,
        "parent": parent.name,
        "recordings": {part: len(entries) for part, entries in parts.items()},
        "training_seizures": sum(label.text == "sz" for entry in parts["train"] for label in entry.labels),
        "parent_thresholds": asdict(old_thresholds),
        "parent_placements": parent.card.figures.get("placements", {}),
        "thresholds": asdict(thresholds),
        "synthetic_retention": retained,
        "before": before,
        "after": after,
        "verdict": word,
        "summary": summary,
        "notes": ["The starting model has learnt from the later recordings, which flatters both."] * seen,
    }
