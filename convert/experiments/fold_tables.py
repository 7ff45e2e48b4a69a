"""A cross-validation's pooled figures as Markdown."""

import functools
import statistics
from collections.abc import Mapping

from convert.experiments.folds import TARGET_PLACEMENTS
from edge.support.text import markdown_table
from train.evaluation import text
from train.evaluation.figures import LONG_SEIZURE_S, Figures
from train.evaluation.judging import EARLY_END_S

_THRESHOLDS = (
    "Each fold's thresholds are chosen on the people of the other folds, and a source's on those of the "
    "other sources. Once all folds are done, a network's figures at standard are those of the monitor "
    "itself. A recording that lacks a placement's electrodes keeps its own pairs and their thresholds."
)
_ASLEEP = "adults-asleep"
_SHARE, _RATE = "{:.0%}", "{:.2f}"


def describe_main_figures(figures: Figures) -> str:
    """For each method with all folds done: a row for each main figure, by seed, and the left-out sources."""
    parts = []
    for method, theirs in figures["methods"].items():
        if theirs["by_seed"]:
            parts += [f"## {method}: main figures at standard", _seeds_table(theirs["by_seed"])]
        if theirs["sources_left_out"]:
            parts += [_sources_table(theirs["sources_left_out"])]
    return "\n\n".join(parts)


def _seeds_table(by_seed: Mapping[str, Figures]) -> str:
    seeds = [_main_rows(each) for each in by_seed.values()]
    rows = []
    for label, (form, _) in seeds[0].items():
        values = [each.get(label, (form, None))[1] for each in seeds]
        if known := [value for value in values if value is not None]:
            cells = (text.NOTHING if value is None else form.format(value) for value in values)
            rows.append((label, form.format(statistics.fmean(known)), *cells))
    return markdown_table(("Measure", "Mean", *(f"Seed {seed}" for seed in by_seed)), rows)


def _main_rows(by_placement: Figures) -> dict[str, tuple[str, float | None]]:
    """By label, each figure's format and its value."""
    shown = {name: by_placement[name] for name in TARGET_PLACEMENTS if name in by_placement} or by_placement
    long = f"Seizures of {LONG_SEIZURE_S} s or more"
    measures = {
        long: (_SHARE, ("long_seizures", "sensitivity")),
        "The same, mean over people": (_SHARE, ("long_seizures", "mean_over_people")),
        f"{long} at a cold start": (_SHARE, ("long_seizures_at_a_cold_start", "sensitivity")),
        "False alarms an hour": (_RATE, ("false_alarms", "per_hour")),
        "The same, in recordings with the montage": (_RATE, ("false_alarms_with_the_montage", "per_hour")),
        "The same, in adults asleep": (_RATE, ("false_alarms_by_group", _ASLEEP, "per_hour")),
        f"Called ended with over {EARLY_END_S} s to go": (_SHARE, ("ended_early", "share")),
        "SzCORE F1 by event": (_RATE, ("szcore", "event", "f1")),
        "SzCORE F1 by sample": (_RATE, ("szcore", "sample", "f1")),
    }
    return {
        f"{label}: {name}": (
            form,
            functools.reduce(lambda inner, key: (inner or {}).get(key), keys, figures),
        )
        for label, (form, keys) in measures.items()
        for name, figures in shown.items()
    }


def _sources_table(left_out: Mapping[str, Figures]) -> str:
    rows = [
        {
            "Source left out": source,
            "Placement": placement,
            **text.detection_cells(each | {"false_alarms": each["false_alarms"]["background"]}),
        }
        for placement, theirs in left_out.items()
        for source, each in theirs["by_source"].items()
    ]
    return text.table(sorted(rows, key=lambda row: row["Source left out"]))


def _montages_table(by_montage: Mapping[str, Figures]) -> str:
    return text.table(
        [
            {"Montage": name, "Sensitivity": sensitivity, **text.detection_cells(each)}
            for name, points in by_montage.items()
            for sensitivity, each in points.items()
        ]
    )


def describe(figures: Figures) -> str:
    methods, folds = figures["methods"], figures["folds"]
    names = {
        method: method + f" ({len(theirs['by_fold'])} of {folds} folds)" * (len(theirs["by_fold"]) < folds)
        for method, theirs in methods.items()
    }
    parts = [f"# Cross-validation by person, {folds} folds", text.LEGEND, _THRESHOLDS]
    parts += filter(None, [describe_main_figures(figures)])
    if on_ten := {
        names[m]: each["placements"]["ten"] for m, each in methods.items() if "ten" in each["placements"]
    }:
        parts += ["## On the papers' ten pairs", *_tables("Method", on_ten)]
    for method, theirs in methods.items():
        parts += [
            f"## {names[method]}, seed {theirs['recipe']['seed']}, placement {theirs['placement']}",
            text.headline(theirs),
        ]
        if theirs["by_sensitivity"]:
            parts += _by_sensitivity(theirs)
        if len(theirs["placements"]) > 1:
            parts += ["Each montage, on the recordings that have it:", _montages_table(theirs["by_montage"])]
            parts += ["Placements, on the recordings that allow them all:"]
            parts += _tables("Placement", theirs["placements_on_the_same_recordings"])
        parts += [text.summary_table("Fold", {str(fold["fold"]): fold for fold in theirs["by_fold"]})]
        parts += [text.table([*map(_fold_settings, theirs["by_fold"])]), *text.breakdown_tables(theirs)]
        if worn := theirs["on_a_cyton"]:
            parts += [
                f"## {names[method]}, on a Cyton's pairs where a recording has them",
                text.headline(worn),
            ]
            parts += [
                *(_by_sensitivity(worn) if worn["by_sensitivity"] else ()),
                *text.breakdown_tables(worn),
            ]
        for placement, left_out in theirs["sources_left_out"].items():
            parts += [f"## {method}, each source left out whole, placement {placement}"]
            parts += [text.summary_table("Source", left_out["by_source"]), text.group_table(left_out)]
    return "\n\n".join(parts) + "\n"


def _by_sensitivity(figures: Figures) -> list[str]:
    points = figures["by_sensitivity"]
    rows = [
        ("Seizures of 20 s or more", *(text.found(each["long_seizures"]) for each in points.values())),
        ("Mean over people", *(text.over_people(each["long_seizures"]) for each in points.values())),
        ("At a cold start", *(text.found(each["long_seizures_at_a_cold_start"]) for each in points.values())),
        ("Latency, spliced", *(text.latency(each["latency"]["spliced"]) for each in points.values())),
    ]
    for group in figures["by_group"]:
        cells = (each["false_alarms_by_group"].get(group) for each in points.values())
        rows.append(
            (group, *(f"{text.counted(cell)}: {text.rate(cell)}" if cell else text.NOTHING for cell in cells))
        )
    return [
        "By sensitivity, with each group's false alarms and their rate an hour:",
        markdown_table(("Sensitivity", *points), rows),
    ]


def _tables(title: str, summaries: Mapping[str, Figures]) -> list[str]:
    sources = sorted({source for each in summaries.values() for source in each["window_auc_by_source"]})
    rows = [
        {
            title: name,
            "AUC within sources that have seizures": text.number(each["window_auc_in_those_sources"]),
            **{
                f"Within {source}": text.number(each["window_auc_by_source"].get(source))
                for source in sources
            },
        }
        for name, each in summaries.items()
    ]
    return [text.summary_table(title, summaries), text.table(rows)]


def _fold_settings(fold: Figures) -> text.Row:
    return {
        "Fold": str(fold["fold"]),
        "On": f"{fold['thresholds']['on']:g}",
        "Off": f"{fold['thresholds']['off']:g}",
        "Smoothing, s": f"{fold['thresholds']['smoothing_s']:g}",
        "Sample AUC, float": text.number(fold["parity"].get("float_auc"), 4),
        "int8": text.number(fold["parity"].get("int8_auc"), 4),
        "On, by montage": ", ".join(f"{name} {on:g}" for name, on in fold["on_by_montage"].items()),
    }
