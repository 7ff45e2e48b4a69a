"""Evaluates a model on labelled recordings, leaving out the people whom it has learnt from."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from edge.labels import Entry
from edge.model import Model
from edge.recordings import ReadOptions
from edge.signal.placements import TRAINING_PLACEMENTS, nominal_pairs, placement_name
from edge.support.text import markdown_table, printable
from firmware_bridge.errors import InputError
from firmware_bridge.extras import import_extra
from train.data.augment import INTERFERENCE
from train.data.cache import prepare_all
from train.data.split import group_name
from train.evaluation.detectors import ModelDetector
from train.evaluation.figures import Figures, break_down, by_group, summarize
from train.evaluation.harness import AMPLIFIERS, Alteration, judge_all, with_interference
from train.evaluation.slow_onset import describe_figures, slow_onset_figures
from train.evaluation.text import TRAINED_ELSEWHERE, describe_seizure_figures, number
from train.metrics import ClassRates, auc, class_rates, confusion_matrix, finite, mean_rates, plain_accuracy
from train.training.dataset import Folders, find_entries, name_folders
from train.training.run import recipe_of

FORMAT_VERSION = 1
log = logging.getLogger(__name__)

Alterations = Mapping[str, Mapping[str, Alteration]]
"""By option, then by name: the ways in which the recordings are altered and scored again."""

_RATES = ("accuracy", "sensitivity", "specificity")


def evaluate_model(
    data: Folders,
    model: Model,
    *,
    placement: str = "full",
    everyone: bool = False,
    interference: bool = False,
    amplifiers: bool = False,
    read_options: ReadOptions | None = None,
) -> Figures:
    """What `edge-evaluate --json` prints. With `everyone`, the model's own training people count too."""
    card, placement = model.card, placement_name(placement)
    requested = (
        {"interference": {kind: with_interference(kind) for kind in INTERFERENCE}} if interference else {}
    )
    requested |= {"amplifiers": AMPLIFIERS} if amplifiers else {}
    _check_options(model, placement, requested)
    entries = find_entries(data, read_options or ReadOptions())
    unseen = [entry for entry in entries if not has_learnt_from(card.training, entry)]
    chosen = entries if everyone else unseen
    if not chosen:
        raise InputError(
            f"The model trained or validated on everyone in {name_folders(data)}. "
            "Give other people's recordings, or add --everyone, whose figures are too good."
        )
    notes = _notes(entries, unseen, chosen, task=card.task) + [f"Warning: {text}" for text in card.warnings]
    if "trained_elsewhere" in card.training:
        notes[0] = TRAINED_ELSEWHERE
    figures = {
        "format_version": FORMAT_VERSION,
        "model": model.name,
        "task": card.task,
        "unseen_only": len(chosen) == len(unseen),
        "notes": notes,
    }
    if card.task == "slow-onset":
        others = [] if everyone else [entry for entry in entries if has_learnt_from(card.training, entry)]
        return figures | slow_onset_figures(model, chosen, baseline_entries=others, placement=placement)
    if card.task == "stage":
        return figures | stage_figures(model, chosen, placement)
    figures |= _seizure_figures(model, chosen, placement, requested)
    if card.montages and placement not in ("full", *card.montages):
        taken = card.montage_for(nominal_pairs(placement))
        notes.append(f"The model has no thresholds for this placement, and takes those of {taken}.")
    if single := sum(_has_one_pair(model, entry) for entry in chosen if placement == "full"):
        notes.append(f"{single} recordings give a single pair. Detection from one pair is unvalidated.")
    return figures


def describe(figures: Figures) -> str:
    describers: dict[str, Callable[[Figures], str]] = {
        "seizure": describe_seizure_figures,
        "slow-onset": describe_figures,
        "stage": describe_stage_figures,
    }
    body = describers[figures["task"]](figures)
    placement = f", placement {figures['placement']}" if "placement" in figures else ""
    placement += f", sensitivity {figures['sensitivity']}" if "sensitivity" in figures else ""
    return "\n\n".join([printable(f"{figures['model']}{placement}"), "\n".join(figures["notes"]), body])


def has_learnt_from(training: Mapping[str, Any], entry: Entry) -> bool:
    """Judged by the names in the card. A fine-tuned model has also learnt from all that its parent did."""
    if "parent" in training and has_learnt_from(training["parent"], entry):
        return True
    split = training.get("split")
    if not split or (split["by"] == "person" and entry.person is None):
        return False
    return group_name(entry, split["by"]) in (*split["train"], *split["validation"])


def _check_options(model: Model, placement: str, requested: Alterations) -> None:
    for library in ("sklearn", "timescoring"):
        import_extra(library, extra="train")
    if model.card.task != "seizure" and requested:
        raise InputError(f"--{next(iter(requested))} is for seizure models. Leave it out.")
    if not model.card.inputs.any_pairs and placement != "full":
        raise InputError(f"{model.name} takes its own fixed pairs. Leave out --placement.")
    if model.card.task != "seizure" and placement not in TRAINING_PLACEMENTS:
        raise InputError(f"A {model.card.task} model takes --placement {', '.join(TRAINING_PLACEMENTS)}.")


def _notes(
    entries: Sequence[Entry], unseen: Sequence[Entry], chosen: Sequence[Entry], *, task: str
) -> list[str]:
    seen = len(entries) - len(unseen)
    if len(chosen) > len(unseen):
        notes = [f"Too good: the model trained or validated on {seen} of these {len(entries)} recordings."]
    elif seen:
        notes = [f"Only what the model never trained or validated on: {seen} recordings are left out."]
    else:
        notes = ["The model's card names none of these people or recordings as trained or validated on."]
    if any(entry.person is None for entry in chosen):
        notes.append("Some recordings name no person, so the model may have learnt from the same people.")
    if task == "seizure" and not all(entry.fully_labelled for entry in chosen):
        notes.append(
            "Some recordings are labelled only in part, and only those parts count. "
            "If the parts are past alerts, the false alarms an hour are far above the night's true rate."
        )
    return notes


def _has_one_pair(model: Model, entry: Entry) -> bool:
    try:
        return len(ModelDetector(model).pairs_in(entry.open().info)) == 1
    except InputError:
        return False


def _seizure_figures(
    model: Model, entries: Sequence[Entry], placement: str, requested: Alterations
) -> Figures:
    detector = ModelDetector(model, placement)
    log.info("Scoring %d recordings.", len(entries))
    judged, skipped = judge_all(detector, entries, cold_start=True)
    if not judged:
        raise InputError(f"No recording can be scored. {next(iter(skipped))}")
    for reason, names in skipped.items():
        more = f" and {len(names) - 1} more" * (len(names) > 1)
        log.warning("Skipped %s%s: %s", printable(names[0]), more, reason)
    by_sensitivity = {
        name: judged if name == model.sensitivity else [each.at(name) for each in judged]
        for name in model.card.operating_points
    }
    figures = {
        "placement": placement,
        "sensitivity": model.sensitivity,
        **break_down(judged),
        "by_sensitivity": {
            name: summarize(theirs, with_auc=False) | {"by_group": by_group(theirs)}
            for name, theirs in by_sensitivity.items()
        },
        "skipped": skipped,
    }
    for option, alterations in requested.items():
        for name, alter in alterations.items():
            log.info("Scoring them again: %s.", name)
            figures.setdefault(option, {})[name] = summarize(judge_all(detector, entries, {}, alter=alter)[0])
    return figures


def stage_figures(model: Model, entries: Sequence[Entry], placement: str) -> Figures:
    """Each of a three-class model's classes against the rest."""
    card = model.card
    recipe = recipe_of(card)
    recordings = prepare_all(entries, card.inputs)
    windows = recipe.task_spec.windows(recordings, card.inputs, recipe.settings, placement).labelled
    if not len(windows):
        raise InputError(f"The data have no labelled window. {recipe.task_spec.label_hint}")
    scores = model.probabilities(np.concatenate([model.window_counts(uv) for uv in windows.cut_in_batches()]))
    matrix = confusion_matrix(windows.label, scores)
    rates = dict(zip(card.classes, class_rates(matrix), strict=True)) | {"mean": mean_rates(matrix)}
    return {
        "windows": len(windows),
        "window_auc": finite(auc(windows.label, scores)),
        "accuracy": finite(plain_accuracy(matrix)),
        "classes": card.classes,
        "confusion": matrix.tolist(),
        "against_the_rest": {name: _to_json(theirs) for name, theirs in rates.items()},
    }


def _to_json(rates: ClassRates) -> Figures:
    return {name: finite(getattr(rates, name)) for name in _RATES}


def describe_stage_figures(figures: Figures) -> str:
    counts = [
        (name, *map(str, row)) for name, row in zip(figures["classes"], figures["confusion"], strict=True)
    ]
    rates = [(name, *map(number, each.values())) for name, each in figures["against_the_rest"].items()]
    return "\n\n".join(
        [
            f"{figures['windows']} windows: accuracy {number(figures['accuracy'])}, "
            f"mean AUC {number(figures['window_auc'])}",
            markdown_table(("Label (row) by prediction (column)", *figures["classes"]), counts),
            markdown_table(("Against the rest", *(name.capitalize() for name in _RATES)), rates),
        ]
    )
