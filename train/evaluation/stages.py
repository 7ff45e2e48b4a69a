"""The figures of a three-class model: each class against the rest."""

from collections.abc import Sequence

import numpy as np

from edge.labels import Entry
from edge.model import Model
from edge.support.text import markdown_table
from firmware_bridge.errors import InputError
from train.data.cache import prepare_all
from train.evaluation.figures import Figures
from train.evaluation.text import number
from train.metrics import ClassRates, auc, class_rates, confusion_matrix, finite, mean_rates, plain_accuracy
from train.training.run import recipe_of

_RATES = ("accuracy", "sensitivity", "specificity")


def stage_figures(model: Model, entries: Sequence[Entry], placement: str) -> Figures:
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
