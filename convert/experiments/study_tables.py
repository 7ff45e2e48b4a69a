"""Each variant's runs: `table.md` to read, `runs.csv` to analyse, and two plots."""

import csv
import html
import io
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from convert.experiments.study_file import Study, Variant
from edge.model.card import CLASSES
from edge.support.files import replacing, write_atomically
from edge.support.text import printable, spreadsheet_safe
from firmware_bridge.extras import import_extra
from train.evaluation.figures import Figures
from train.evaluation.text import Row, table
from train.metrics import Matrix, class_rates, mean_rates, plain_accuracy

_CSV_FIGURES = ("float_auc", "int8_auc", "parameters", "epoch_s", "float_window_ms", "int8_window_ms")

_WIDTH_IN = 8


@dataclass(frozen=True)
class VariantSummary:
    variant: Variant
    runs: Mapping[tuple[int, int], Figures]
    """The finished runs, by seed and fold."""

    def values(self, key: str) -> list[float]:
        return [figures[key] for figures in self.runs.values() if key in figures]

    @property
    def matrices(self) -> list[Matrix]:
        return [np.array(figures["confusion"]) for figures in self.runs.values()]

    def gain_over(self, other: "VariantSummary") -> tuple[float, float] | None:
        """The mean difference in AUC between runs of one seed and fold, and half its 95% t interval."""
        shared = [repeat for repeat in self.runs if repeat in other.runs]
        gains = [self.runs[repeat]["float_auc"] - other.runs[repeat]["float_auc"] for repeat in shared]
        if len(gains) < 2:
            return None
        error = statistics.stdev(gains) / math.sqrt(len(gains))
        return statistics.mean(gains), float(stats.t.ppf(0.975, len(gains) - 1)) * error


def write_tables(out: Path, study: Study, summaries: Sequence[VariantSummary]) -> str:
    """Write both files, and return the Markdown."""
    parts = [
        f"# {html.escape(printable(study.title), quote=False)}",
        html.escape(printable(caption(study)), quote=False),
        table([_ranking(study, summary, summaries[0]) for summary in summaries]),
        table([_decisions_and_cost(summary) for summary in summaries]),
    ]
    if len(classes := CLASSES[study.variants[0].recipe.task]) > 2:
        parts.append(table([row for summary in summaries for row in _by_class(summary, classes)]))
    markdown = "\n\n".join(filter(None, parts)) + "\n"
    write_atomically(out / "table.md", markdown)
    write_atomically(out / "runs.csv", _csv(study, summaries))
    return markdown


def caption(study: Study) -> str:
    budget = f", {study.budget} budget" * bool(study.budget)
    split = "Split by file, which leaks: the figures are too good." if _leaks(study) else "Split by person."
    return f"{study.data_kind.capitalize()} data ({study.data.name}){budget}. {split}"


def _leaks(study: Study) -> bool:
    return bool(study.variants[0].recipe["split"] == "file")


def _ranking(study: Study, summary: VariantSummary, first: VariantSummary) -> Row:
    aucs, planned = summary.values("float_auc"), len(study.repeats)
    gain = None if summary is first else summary.gain_over(first)
    tests = [figures["test"] for figures in summary.runs.values()]
    within = [test["auc_in_those_sources"] for test in tests]
    differs = None not in within and within != [test["auc"] for test in tests]
    return {
        "Variant": summary.variant.name,
        "Runs": str(planned) if len(aucs) == planned else f"{len(aucs)} of {planned}",
        "Float AUC": _spread(aucs, "{:.3f}"),
        "Best": f"{max(aucs):.3f}" if aucs else "",
        "Int8 AUC": _spread(summary.values("int8_auc"), "{:.3f}"),
        "In sources with every class": _spread(within, "{:.3f}") if differs else "",
        "Gain over the first (95%)": f"{gain[0]:+.3f} ± {gain[1]:.3f}" if gain else "",
        f"{study.paper_column} (other data)": summary.variant.paper,
    }


def _decisions_and_cost(summary: VariantSummary) -> Row:
    rates = [class_rates(m)[1] if len(m) == 2 else mean_rates(m) for m in summary.matrices]

    def median(key: str, form: str) -> str:
        return form.format(statistics.median(summary.values(key))) if summary.values(key) else ""

    return {
        "Variant": summary.variant.name,
        "Accuracy, %": _spread([100 * plain_accuracy(matrix) for matrix in summary.matrices], "{:.0f}"),
        "Sensitivity, %": _spread([100 * each.sensitivity for each in rates], "{:.0f}"),
        "Specificity, %": _spread([100 * each.specificity for each in rates], "{:.0f}"),
        "Parameters": median("parameters", "{:,.0f}"),
        "s an epoch": median("epoch_s", "{:.1f}"),
        "Float, ms a window": median("float_window_ms", "{:.2f}"),
        "Int8, ms a window": median("int8_window_ms", "{:.2f}"),
    }


def _by_class(summary: VariantSummary, classes: Sequence[str]) -> list[Row]:
    if not summary.runs:
        return []
    pooled = class_rates(sum(summary.matrices[1:], summary.matrices[0]))
    return [
        {
            "Variant": summary.variant.name,
            "Class against the rest": name,
            "Accuracy, %": f"{100 * rates.accuracy:.1f}",
            "Sensitivity, %": f"{100 * rates.sensitivity:.1f}",
            "Specificity, %": f"{100 * rates.specificity:.1f}",
            "FNR, %": f"{100 * rates.false_negative_rate:.1f}",
            "FPR, %": f"{100 * rates.false_positive_rate:.1f}",
        }
        for name, rates in zip(classes, pooled, strict=True)
    ]


def _spread(values: Sequence[float], form: str) -> str:
    if len(values) < 2:
        return "".join(map(form.format, values))
    return f"{form.format(statistics.mean(values))} ± {form.format(statistics.stdev(values))}"


def _csv(study: Study, summaries: Sequence[VariantSummary]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["variant", "seed", "fold", "data_kind", "split_leaks", "test_windows", *_CSV_FIGURES])
    for summary in summaries:
        name = spreadsheet_safe(summary.variant.name)
        for repeat, figures in summary.runs.items():
            facts = [study.data_kind, str(_leaks(study)).lower(), figures["test"]["windows"]]
            writer.writerow([name, *repeat, *facts, *(figures.get(key, "") for key in _CSV_FIGURES)])
    return text.getvalue()


def write_plots(out: Path, study: Study, summaries: Sequence[VariantSummary]) -> None:
    """`auc.png` has every run's test AUC, and `learning.png` the validation AUC by epoch."""
    matplotlib, figures = (import_extra(name, extra="train") for name in ("matplotlib", "matplotlib.figure"))
    plots = (("auc.png", _draw_aucs, 1.8 + 0.4 * len(summaries)), ("learning.png", _draw_learning, 4.5))
    with matplotlib.rc_context({"text.parse_math": False}):
        for name, draw, height_in in plots:
            figure = figures.Figure((_WIDTH_IN, height_in), layout="constrained")
            figure.suptitle(printable(study.title))
            figure.supxlabel(printable(caption(study)), fontsize="small")
            axes = figure.subplots()
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(alpha=0.25)
            draw(axes, summaries)
            with replacing(out / name) as scratch:
                figure.savefig(scratch, dpi=130)


def _draw_aucs(axes: Any, summaries: Sequence[VariantSummary]) -> None:
    for key, label, marker, shift in (("float_auc", "float", "o", -0.12), ("int8_auc", "int8", "x", 0.12)):
        runs = [(area, row + shift) for row, each in enumerate(summaries) for area in each.values(key)]
        axes.plot(*np.reshape(runs, (-1, 2)).T, marker, alpha=0.7, label=label)
    means = [
        (statistics.mean(each.values("float_auc")), row) for row, each in enumerate(summaries) if each.runs
    ]
    axes.plot(*np.reshape(means, (-1, 2)).T, "k|", markersize=18, markeredgewidth=2, label="float mean")
    axes.set_yticks(range(len(summaries)), [printable(each.variant.name) for each in summaries])
    axes.set(xlabel="Test AUC of each run", ylim=(len(summaries) - 0.5, -0.5))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_learning(axes: Any, summaries: Sequence[VariantSummary]) -> None:
    lines: list[Any] = []
    names = []
    for summary in summaries:
        if curves := [run["validation_aucs"] for run in summary.runs.values() if "validation_aucs" in run]:
            epochs = min(map(len, curves))  # Later epochs exist only for the runs that stopped late.
            mean = np.mean([curve[:epochs] for curve in curves], axis=0)
            lines += axes.plot(range(1, epochs + 1), mean, ".-" if len(lines) < 10 else ".--")
            names.append(printable(summary.variant.name))
    axes.set(xlabel="Epoch", ylabel="Validation AUC, mean of runs")
    axes.locator_params(axis="x", integer=True)
    axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
