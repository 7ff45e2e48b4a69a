"""The test people of all folds together: their figures, and the thresholds and figures for a card."""

import json
import statistics
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from convert.crossvalidation.folds import (
    FORMAT_VERSION,
    RESULT_FILE,
    SOURCE_PREFIX,
    FoldResult,
    fold_folder,
    read_splits,
)
from convert.model_warnings import warnings_for
from convert.report import REPORT_FILE, REPORT_PAGE, from_card, write_report
from edge.model import load_model
from edge.model.card import SENSITIVITIES, Card, OperatingPoint
from edge.model.folder import CARD_FILE, sha256
from edge.support.files import write_json
from firmware_bridge.errors import InputError
from train.data.kinds import SEIZURE
from train.evaluation.figures import Figures, break_down, brief, summarize, window_auc
from train.evaluation.judging import Judged
from train.evaluation.operating_points import (
    CANDIDATES,
    PLACEMENTS_FOR_THRESHOLDS,
    choose_candidates,
    operating_points,
    thresholds_of,
    trade_off,
)
from train.metrics import finite

_SPLIT_SETTINGS = ("fold", "folds", "split_seed", "exclude")


def pool(out: Path) -> Figures:
    """The figures of each method that has at least one fold done."""
    folds = len(read_splits(out))
    names = sorted({path.parents[1].name for path in out.glob(f"*/fold-*/{RESULT_FILE}")})
    methods = {method: _pool_method(_Folds(out, method)) for method in names}
    return {"format_version": FORMAT_VERSION, "folds": folds, "methods": methods}


class _Folds:
    """One method's results, and the thresholds that they give."""

    def __init__(self, out: Path, method: str) -> None:
        folders = [fold_folder(out, method, fold) for fold in range(len(read_splits(out)))]
        self.results = {k: FoldResult.read(f) for k, f in enumerate(folders) if (f / RESULT_FILE).is_file()}
        files = sorted((out / method).glob(f"{SOURCE_PREFIX}*/{RESULT_FILE}"))
        self.without_a_source = [FoldResult.read(file.parent) for file in files]
        self.recipe = _method(self.results[min(self.results)].recipe)
        if any(
            _method(each.recipe) != self.recipe for each in (*self.results.values(), *self.without_a_source)
        ):
            raise InputError(
                f"The folds in {out / method} differ in their settings. Delete those that differ."
            )
        self._swept = [
            recording
            for result in self.results.values()
            for placement, judged in result.judged.items()
            if placement in PLACEMENTS_FOR_THRESHOLDS or len(result.judged) == 1
            for recording in judged
        ]
        # Results that were stored by another version may have other candidates, or none.
        self.can_choose = len(self.results) == len(folders) and all(
            CANDIDATES.keys() <= recording.alternatives.keys() for recording in self._swept
        )

    def choose_without(self, people: Collection[str | None]) -> dict[str, str]:
        return choose_candidates([recording for recording in self._swept if recording.person not in people])

    def cross_fitted(self, result: FoldResult) -> dict[str, FoldResult]:
        """By sensitivity: the result at thresholds that were chosen without its test people."""
        if not self.can_choose:
            return {"standard": result}
        chosen = self.choose_without({each.person for judged in result.judged.values() for each in judged})
        return {sensitivity: _at(result, name) for sensitivity, name in chosen.items()}


def _at(result: FoldResult, candidate: str) -> FoldResult:
    judged = {name: [each.at(candidate) for each in theirs] for name, theirs in result.judged.items()}
    thresholds = thresholds_of(candidate, result.thresholds.get("second_look"))
    return replace(result, thresholds=asdict(thresholds), judged=judged)


def _method(recipe: Mapping[str, Any]) -> dict[str, Any]:
    settings = recipe.get("settings", {})
    return {**recipe, "settings": {name: settings[name] for name in settings if name not in _SPLIT_SETTINGS}}


def _pooled(results: Iterable[FoldResult]) -> dict[str, list[Judged]]:
    """By placement."""
    pooled: dict[str, list[Judged]] = {}
    for result in results:
        for placement, judged in result.judged.items():
            # In a very small set a person can be tested in two folds. The first counts.
            tested = {recording.person for recording in pooled.setdefault(placement, [])}
            pooled[placement] += [recording for recording in judged if recording.person not in tested]
    return {placement: judged for placement, judged in pooled.items() if judged}


def _on_a_cyton(pooled: Mapping[str, Sequence[Judged]]) -> list[Judged]:
    """Each recording on the Cyton's pairs if it has them, and else on all of its own."""
    cyton = {(recording.person, recording.name): recording for recording in pooled.get("cyton", ())}
    return [cyton.get((each.person, each.name), each) for each in pooled["full"]] if cyton else []


def _pool_method(folds: _Folds) -> Figures:
    fitted = {fold: folds.cross_fitted(result) for fold, result in folds.results.items()}
    by_sensitivity = {
        sensitivity: _pooled(each[sensitivity] for each in fitted.values())
        for sensitivity in (SENSITIVITIES if folds.can_choose else ("standard",))
    }
    pooled = by_sensitivity["standard"]
    main = next(iter(pooled))

    def in_full(choose: Callable[[Mapping[str, Sequence[Judged]]], Sequence[Judged]]) -> Figures:
        points = {name: brief(choose(theirs)) for name, theirs in by_sensitivity.items()}
        return break_down(choose(pooled)) | {
            "by_sensitivity": points if folds.can_choose else {},
            "trade_off": trade_off(choose(pooled)) if folds.can_choose else [],
        }

    everywhere = set.intersection(*({(r.person, r.name) for r in judged} for judged in pooled.values()))
    by_fold = [
        {
            "fold": fold,
            "thresholds": each["standard"].thresholds,
            "parity": each["standard"].parity,
            **summarize(each["standard"].judged.get(main, ())),
        }
        for fold, each in fitted.items()
    ]
    areas = [fold["window_auc"] for fold in by_fold if fold["window_auc"] is not None]
    left_out = _pooled(folds.cross_fitted(result)["standard"] for result in folds.without_a_source)
    return {
        "recipe": folds.recipe,
        "by_fold": by_fold,
        "mean_fold_auc": finite(statistics.mean(areas)) if areas else None,
        "placement": main,
        **in_full(lambda theirs: theirs[main]),
        "with_each_folds_own_thresholds": brief(_pooled(folds.results.values())[main]),
        "on_a_cyton": in_full(_on_a_cyton) if _on_a_cyton(pooled) else None,
        "sources_left_out": {
            placement: break_down(_on_a_cyton(left_out) if placement == "cyton" else judged)
            for placement, judged in left_out.items()
        },
        "placements": {placement: _summary(judged) for placement, judged in pooled.items()},
        # Otherwise a source that has only the smallest placement would skew that placement's figures.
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


def write_into_card(figures: Figures, out: Path, folder: Path) -> Card:
    """Add the figures of the model's recipe, on people whom each fold had not seen, and return the card.

    If the folds were trained as the model was, its thresholds are chosen on them too, since they hold many
    more people than its own validation. Its own test people are left out of that choice. Its warnings and
    its report then follow the new thresholds.
    """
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
    card = replace(card, figures=updated)
    if own["by_sensitivity"] and not differing:
        chosen = _Folds(out, card.architecture).choose_without(card.training["split"]["test"])
        measured_on = f"the test people of {figures['folds']} folds of the same recipe"
        points = operating_points(chosen, card.thresholds.second_look, own["by_sensitivity"], measured_on)
        card = _with_points(card, folder, points, own["trade_off"])
    write_json(folder / CARD_FILE, card.to_json())
    return card


def _with_points(
    card: Card, folder: Path, points: Mapping[str, OperatingPoint], curve: Sequence[Figures]
) -> Card:
    """The card with these operating points. The folder's report, if it has one, is written again."""
    standard, earlier = points["standard"], card.thresholds
    card = replace(card, thresholds=standard.thresholds, operating_points=points)
    measured = {standard.figures["measured_on"]: dict(standard.figures)}
    if not (folder / REPORT_FILE).is_file():
        return replace(card, warnings=warnings_for({}, measured))
    try:
        report = json.loads((folder / REPORT_FILE).read_bytes())
        # The folds show what the recipe can do. Only the model's own test people show this run of it.
        own_curve = report.get("own_trade_off", report.get("trade_off", []))
        if own := next((each for each in own_curve if each["on"] == standard.thresholds.on), None):
            measured["the test people"] = own
        card = replace(card, warnings=warnings_for(report, measured))
        report = {"compared_at": asdict(earlier), **report, **from_card(card)}
        write_report(folder, report | {"trade_off": curve, "own_trade_off": own_curve}, card)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / REPORT_FILE} is damaged ({error!r}). Convert the run again.") from error
    hashes = {name: sha256((folder / name).read_bytes()) for name in (REPORT_FILE, REPORT_PAGE)}
    return replace(card, files={**card.files, **hashes})


def _brief(summary: Figures) -> Figures:
    kept = ("people", "window_auc", "window_auc_in_those_sources", "long_seizures", "latency")
    return {name: summary[name] for name in kept} | {"false_alarms": summary["false_alarms"]["background"]}
