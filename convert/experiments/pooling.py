"""The test people of all folds together: their figures, and the thresholds and figures for a card."""

import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from convert.experiments.crossfitting import SeedFolds, choose_without, method_of, pooled
from convert.experiments.folds import FORMAT_VERSION, TARGET_PLACEMENTS
from convert.folder import REPORT_FILE, check_unedited, stored_report, write_card
from convert.report import following, warnings_for
from edge.model import load_model
from edge.model.card import Card
from edge.signal.montage import FULL_PAIRS
from firmware_bridge.errors import InputError
from train.data.kinds import BACKGROUND, SEIZURE
from train.evaluation.figures import Figures, break_down, brief, ended_early, summarize, szcore, window_auc
from train.evaluation.harness import ByPlacement
from train.evaluation.judging import Judged
from train.evaluation.operating_points import by_montage, card_with, trade_off, with_figures, with_montage
from train.metrics import finite

_OF_EACH_SEED = ("long_seizures", "false_alarms")


def pool(methods: Mapping[str, Sequence[SeedFolds]], folds: int) -> Figures:
    """Each method's first seed in full, and the main figures of each of its seeds."""
    figures = {
        method: _pool_seed(seeds[0])
        | {
            "by_seed": {
                str(seed.recipe["seed"]): _main_figures(seed.at("standard"))
                for seed in seeds
                if seed.is_complete
            },
            **_sources_left_out(next((seed for seed in seeds if seed.without_a_source), seeds[0])),
        }
        for method, seeds in methods.items()
    }
    return {"format_version": FORMAT_VERSION, "folds": folds, "methods": figures}


def _as_worn(judged: ByPlacement, placement: str) -> Sequence[Judged]:
    """Each recording on the placement's pairs if it has them, and else on all of its own."""
    if placement == "full" or "full" not in judged:
        return judged[placement]
    theirs = {(recording.person, recording.name): recording for recording in judged[placement]}
    worn = [theirs.get((each.person, each.name), each) for each in judged["full"]]
    return worn if judged[placement][0].cold_start else [replace(each, cold_start=None) for each in worn]


def _main_figures(judged: ByPlacement) -> Figures:
    """By placement: its figures over all recordings, and its false alarms on those that have it."""

    def figures(placement: str) -> Figures:
        worn, own = _as_worn(judged, placement), with_montage(judged, placement)
        return brief(worn) | {
            "false_alarms_with_the_montage": summarize(own, with_auc=False)["false_alarms"][BACKGROUND],
            "ended_early": ended_early(worn),
            "szcore": szcore(worn),
        }

    return {placement: figures(placement) for placement in judged}


def _sources_left_out(seed: SeedFolds) -> Figures:
    judged = pooled(fold.at("standard") for fold in seed.without_a_source)
    return {"sources_left_out": {placement: break_down(_as_worn(judged, placement)) for placement in judged}}


def _pool_seed(seed: SeedFolds) -> Figures:
    by_sensitivity = {sensitivity: seed.at(sensitivity) for sensitivity in seed.sensitivities}
    standard = by_sensitivity["standard"]
    main = next(iter(standard))

    def points(choose: Callable[[ByPlacement], Sequence[Judged]]) -> Figures:
        return {name: brief(choose(theirs)) for name, theirs in by_sensitivity.items() if seed.candidates}

    def in_full(placement: str, montage: str) -> Figures:
        return break_down(_as_worn(standard, placement)) | {
            "by_sensitivity": points(lambda judged: _as_worn(judged, placement)),
            "trade_off": trade_off(with_montage(standard, montage), seed.candidates),
        }

    everywhere = set.intersection(*({(r.person, r.name) for r in judged} for judged in standard.values()))
    by_fold = [
        {
            "fold": number,
            "thresholds": fold.thresholds,
            "on_by_montage": {
                name: each.operating_points["standard"].thresholds.on for name, each in fold.montages.items()
            },
            "parity": fold.result.parity,
            **summarize(fold.at("standard").get(main, ())),
        }
        for number, fold in seed.folds.items()
    ]
    areas = [fold["window_auc"] for fold in by_fold if fold["window_auc"] is not None]
    # From version 3 on, a fold chooses no thresholds of its own.
    own = {"with_each_folds_own_thresholds": brief(seed.swept[main])} if seed.format_version < 3 else {}
    return own | {
        "recipe": seed.recipe,
        "by_fold": by_fold,
        "mean_fold_auc": finite(statistics.mean(areas)) if areas else None,
        "placement": main,
        **in_full(main, next(iter(by_montage(standard)))),
        "on_a_cyton": in_full("cyton", "cyton") if "cyton" in standard else None,
        "by_montage": {name: points(partial(with_montage, name=name)) for name in by_montage(standard)},
        "placements": {placement: _summary(judged) for placement, judged in standard.items()},
        # Otherwise a source that has only the smallest placement would skew that placement's figures.
        "placements_on_the_same_recordings": {
            placement: _summary([r for r in judged if (r.person, r.name) in everywhere])
            for placement, judged in standard.items()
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


def card_to_update(folder: Path) -> Card:
    """The card, if `write_into_card` may replace its thresholds."""
    card = load_model(folder).card
    if card.inputs.any_pairs and len(card.inputs.pairs) < len(FULL_PAIRS):
        raise InputError(
            "Give --card the model with all its slots, and narrow it with --electrodes afterwards."
        )
    check_unedited(folder, "Give --card a copy as edge-convert wrote it.")
    return card


def write_into_card(figures: Figures, methods: Mapping[str, Sequence[SeedFolds]], folder: Path) -> Card:
    """Add the figures of the model's recipe, on people whom each fold had not seen, and return the card.

    If the folds were trained as the model was, its thresholds are chosen on all their seeds, which hold many
    more people than its own validation. Its own test people are left out of that choice. Its warnings and
    its report then follow the new thresholds.
    """
    card = card_to_update(folder)
    own = figures["methods"].get(card.architecture)
    if card.task != "seizure" or not own or len(own["by_fold"]) < figures["folds"]:
        raise InputError(
            f"Run all {figures['folds']} folds of {card.architecture} for seizures before --card."
        )
    theirs = method_of({"settings": card.training.get("settings", {})})["settings"]
    differing = {
        name: value for name, value in own["recipe"]["settings"].items() if theirs.get(name) != value
    }
    cross_validation = {
        "folds": figures["folds"],
        "settings_unlike_this_model": differing,
        "mean_fold_auc": own["mean_fold_auc"],
        "overall": own["overall"],
        "by_seed": {
            seed: {
                name: {key: each[key] for key in _OF_EACH_SEED}
                for name, each in theirs.items()
                if name in TARGET_PLACEMENTS
            }
            for seed, theirs in own["by_seed"].items()
        },
        "window_auc_by_source": own["placements"][own["placement"]]["window_auc_by_source"],
        "on_ten_pairs": {
            method: _brief(each["placements"]["ten"])
            for method, each in figures["methods"].items()
            if len(each["by_fold"]) == figures["folds"] and "ten" in each["placements"]
        },
    }
    placements = {name: _brief(each) for name, each in own["placements_on_the_same_recordings"].items()}
    updated = {**card.figures, "cross_validation": cross_validation, "placements": placements}
    card = replace(card, figures=updated)
    if differing or not own["by_sensitivity"]:
        write_card(folder, card)
        return card
    first, *others = methods[card.architecture]
    seeds = [first, *(seed for seed in others if seed.is_complete and seed.candidates == first.candidates)]
    montages = with_figures(
        choose_without(seeds, card.training["split"]["test"], card.thresholds.second_look),
        {sensitivity: first.at(sensitivity) for sensitivity in first.sensitivities},
        f"the test people of {figures['folds']} folds of the same recipe",
    )
    return _write_with_warnings(card_with(card, montages), folder, own["trade_off"])


def _write_with_warnings(card: Card, folder: Path, curve: list[Figures]) -> Card:
    """Write the card with the warnings of its new thresholds, and the folder's report if it has one."""
    standard = card.operating_points["standard"]
    measured = {standard.figures["measured_on"]: dict(standard.figures)}
    if not (folder / REPORT_FILE).is_file():
        write_card(folder, card := replace(card, warnings=warnings_for(None, measured)))
        return card
    with stored_report(folder) as report:
        # The folds show what the recipe can do. Only the model's own test people show this run of it.
        own_curve = report.get("own_trade_off", report.get("trade_off", []))
        if own := next((each for each in own_curve if each["on"] == standard.thresholds.on), None):
            measured["the test people"] = own
        card = replace(card, warnings=warnings_for(report, measured))
        write_card(folder, card, {**following(report, card), "trade_off": curve, "own_trade_off": own_curve})
    return card


def _brief(summary: Figures) -> Figures:
    kept = ("people", "window_auc", "window_auc_in_those_sources", "long_seizures", "latency")
    return {name: summary[name] for name in kept} | {"false_alarms": summary["false_alarms"]["background"]}
