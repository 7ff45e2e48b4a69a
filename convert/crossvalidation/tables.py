"""The pooled figures as Markdown."""

from collections.abc import Mapping, Sequence

from edge.support.text import markdown_table
from train.evaluation import text
from train.evaluation.figures import Figures

_THRESHOLDS = (
    "Once all folds are done, each fold's thresholds are chosen on the people of the other folds, and "
    "a source's on those of the other sources. Until then they come from the fold's own validation people."
)


def describe(figures: Figures) -> str:
    methods, folds = figures["methods"], figures["folds"]
    names = {
        method: method + f" ({len(theirs['by_fold'])} of {folds} folds)" * (len(theirs["by_fold"]) < folds)
        for method, theirs in methods.items()
    }
    parts = [f"# Cross-validation by person, {folds} folds", text.LEGEND, _THRESHOLDS]
    if on_ten := {
        names[m]: each["placements"]["ten"] for m, each in methods.items() if "ten" in each["placements"]
    }:
        parts += ["## On the papers' ten pairs", *_tables("Method", on_ten)]
    for method, theirs in methods.items():
        parts += [f"## {names[method]}, placement {theirs['placement']}", text.headline(theirs)]
        if theirs["by_sensitivity"]:
            parts += _by_sensitivity(theirs)
        if len(theirs["placements"]) > 1:
            parts += ["Placements, on the recordings that allow them all:"]
            parts += _tables("Placement", theirs["placements_on_the_same_recordings"])
        parts += [text.summary_table("Fold", {str(fold["fold"]): fold for fold in theirs["by_fold"]})]
        parts += [_fold_settings(theirs["by_fold"]), *text.breakdown_tables(theirs)]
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
        ("At a cold start", *(text.found(each["long_seizures_at_a_cold_start"]) for each in points.values())),
        ("Latency, spliced", *(text.latency(each["latency"]["spliced"]) for each in points.values())),
    ]
    for group in figures["by_group"]:
        cells = (each["false_alarms_by_group"][group] for each in points.values())
        rows.append((group, *(f"{text.counted(cell)}: {text.rate(cell)}" for cell in cells)))
    return [
        "By sensitivity, with each group's false alarms and their rate an hour:",
        markdown_table(("Sensitivity", *points), rows),
    ]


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
