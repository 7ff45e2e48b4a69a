"""The test people of all folds together: figures, tables, and their place in a card."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from convert.crossvalidation.folds import FORMAT_VERSION, RESULT_FILE, FoldResult, fold_folder, read_splits
from edge.model import load_model
from edge.model.folder import CARD_FILE
from edge.support.files import write_json
from edge.support.text import markdown_table
from firmware_bridge.errors import InputError
from train.evaluation import text
from train.evaluation.figures import Figures, break_down, summarize, window_auc
from train.evaluation.judging import SEIZURE, Judged
from train.metrics import finite

_NOT_THE_METHOD = ("fold", "folds", "split_seed", "exclude")


def pool(out: Path) -> Figures:
    """Of each method that has at least one fold done."""
    splits, methods = read_splits(out), {}
    for method in sorted({path.parents[1].name for path in out.glob(f"*/fold-*/{RESULT_FILE}")}):
        folders = (fold_folder(out, method, fold) for fold in range(len(splits)))
        results = {k: FoldResult.read(f) for k, f in enumerate(folders) if (f / RESULT_FILE).is_file()}
        if any(_method(each.recipe) != _method(results[min(results)].recipe) for each in results.values()):
            raise InputError(f"The folds in {out / method} differ in their settings. Delete the odd ones.")
        methods[method] = _pool_method(results)
    return {"format_version": FORMAT_VERSION, "folds": len(splits), "methods": methods}


def _method(recipe: Mapping[str, Any]) -> dict[str, Any]:
    settings = recipe.get("settings", {})
    return {**recipe, "settings": {name: settings[name] for name in settings if name not in _NOT_THE_METHOD}}


def _pool_method(results: Mapping[int, FoldResult]) -> Figures:
    pooled: dict[str, list[Judged]] = {}
    for result in results.values():
        for placement, judged in result.judged.items():
            # In a very small set a person can be tested in two folds. The first counts.
            tested = {recording.person for recording in pooled.setdefault(placement, [])}
            pooled[placement] += [recording for recording in judged if recording.person not in tested]
    pooled = {placement: judged for placement, judged in pooled.items() if judged}
    main = next(iter(pooled))
    everywhere = set.intersection(*({(r.person, r.name) for r in judged} for judged in pooled.values()))
    folds = [
        {
            "fold": fold,
            "thresholds": result.thresholds,
            "parity": result.parity,
            **summarize(result.judged[main]),
        }
        for fold, result in results.items()
    ]
    areas = [fold["window_auc"] for fold in folds if fold["window_auc"] is not None]
    return {
        "recipe": _method(results[min(results)].recipe),
        "by_fold": folds,
        "mean_fold_auc": finite(statistics.mean(areas)) if areas else None,
        "placement": main,
        **break_down(pooled[main]),
        "placements": {placement: _summary(judged) for placement, judged in pooled.items()},
        # A headset that allows only the smallest placement would otherwise flatter it.
        "placements_on_the_same_recordings": {
            placement: _summary([r for r in judged if (r.person, r.name) in everywhere])
            for placement, judged in pooled.items()
        },
    }


def _summary(judged: Sequence[Judged]) -> Figures:
    sources = sorted({recording.source for recording in judged if SEIZURE in recording.window_scores})
    groups = {source: [r for r in judged if r.source == source] for source in sources}
    clinical = [recording for theirs in groups.values() for recording in theirs]
    return summarize(judged) | {
        "window_auc_by_source": {source: window_auc(theirs, theirs) for source, theirs in groups.items()},
        "window_auc_in_those_sources": window_auc(clinical, clinical),
    }


def describe(figures: Figures) -> str:
    methods, folds = figures["methods"], figures["folds"]
    names = {
        method: method + f" ({len(theirs['by_fold'])} of {folds} folds)" * (len(theirs["by_fold"]) < folds)
        for method, theirs in methods.items()
    }
    parts = [f"# Cross-validation by person, {folds} folds", text.LEGEND]
    if on_ten := {
        names[m]: each["placements"]["ten"] for m, each in methods.items() if "ten" in each["placements"]
    }:
        parts += ["## On the papers' ten pairs", *_tables("Method", on_ten)]
    for method, theirs in methods.items():
        parts += [f"## {names[method]}, placement {theirs['placement']}", text.headline(theirs["overall"])]
        if len(theirs["placements"]) > 1:
            parts += ["Placements, on the recordings that allow them all:"]
            parts += _tables("Placement", theirs["placements_on_the_same_recordings"])
        parts += [text.summary_table("Fold", {str(fold["fold"]): fold for fold in theirs["by_fold"]})]
        parts += [_fold_settings(theirs["by_fold"]), *text.breakdown_tables(theirs)]
    return "\n\n".join(parts) + "\n"


def _tables(title: str, summaries: Mapping[str, Figures]) -> list[str]:
    sources = sorted({source for each in summaries.values() for source in each["window_auc_by_source"]})
    rows = [
        (
            name,
            text.number(each["window_auc_in_those_sources"]),
            *(text.number(each["window_auc_by_source"].get(source)) for source in sources),
        )
        for name, each in summaries.items()
    ]
    header = (title, "AUC within sources that have seizures", *(f"Within {source}" for source in sources))
    return [text.summary_table(title, summaries), markdown_table(header, rows)]


def _fold_settings(folds: Sequence[Figures]) -> str:
    rows = [
        (
            str(fold["fold"]),
            *(f"{fold['thresholds'][name]:g}" for name in ("on", "off", "smoothing_s")),
            *(text.number(fold["parity"].get(name), 4) for name in ("float_auc", "int8_auc")),
        )
        for fold in folds
    ]
    return markdown_table(("Fold", "On", "Off", "Smoothing, s", "Sample AUC, float", "int8"), rows)


def write_into_card(figures: Figures, folder: Path) -> None:
    """The figures are those of the model's recipe, on people whom each fold had not seen."""
    card = load_model(folder).card
    own = figures["methods"].get(card.architecture)
    if card.task != "seizure" or not own or len(own["by_fold"]) < figures["folds"]:
        raise InputError(
            f"Run all {figures['folds']} folds of {card.architecture} for seizures before --card."
        )
    theirs = _method({"settings": card.training.get("settings", {})})["settings"]
    differing = {
        name: value for name, value in own["recipe"]["settings"].items() if theirs.get(name) != value
    }
    methods = figures["methods"].items()
    cross_validation = {
        "folds": figures["folds"],
        "settings_unlike_this_model": differing,
        "mean_fold_auc": own["mean_fold_auc"],
        "overall": own["overall"],
        "window_auc_by_source": own["placements"][own["placement"]]["window_auc_by_source"],
        "on_ten_pairs": {
            method: _brief(each["placements"]["ten"])
            for method, each in methods
            if len(each["by_fold"]) == figures["folds"] and "ten" in each["placements"]
        },
    }
    placements = {name: _brief(each) for name, each in own["placements_on_the_same_recordings"].items()}
    updated = {**card.figures, "cross_validation": cross_validation, "placements": placements}
    write_json(folder / CARD_FILE, replace(card, figures=updated).to_json())


def _brief(summary: Figures) -> Figures:
    kept = ("people", "window_auc", "window_auc_in_those_sources", "long_seizures", "latency")
    return {name: summary[name] for name in kept} | {"false_alarms": summary["false_alarms"]["background"]}
