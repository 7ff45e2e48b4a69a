"""Summarizes each variant's runs, in `table.md` to read and `runs.csv` to analyse."""

import csv
import html
import io
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

from convert.studies.plan import Study, Variant
from edge.model.card import CLASSES
from edge.support.files import write_atomically
from edge.support.text import markdown_table, printable, spreadsheet_safe
from train.evaluation.figures import Figures
from train.metrics import Matrix, class_rates, mean_rates, plain_accuracy

_CSV_FIGURES = ("float_auc", "int8_auc", "parameters", "epoch_s", "float_window_ms", "int8_window_ms")

Row = dict[str, str]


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


def summarize(study: Study, done: Mapping[str, Figures]) -> list[VariantSummary]:
    summaries = []
    for variant in study.variants:
        names = {repeat: variant.run_name(*repeat) for repeat in study.repeats}
        summaries.append(
            VariantSummary(variant, {at: done[name] for at, name in names.items() if name in done})
        )
    return summaries


def write_tables(out: Path, study: Study, summaries: Sequence[VariantSummary]) -> str:
    """Write both files, and return the Markdown."""
    parts = [
        f"# {html.escape(printable(study.title), quote=False)}",
        html.escape(printable(caption(study)), quote=False),
        _table([_ranking(study, summary, summaries[0]) for summary in summaries]),
        _table([_decisions_and_cost(summary) for summary in summaries]),
    ]
    if len(classes := CLASSES[study.variants[0].recipe.task]) > 2:
        parts.append(_table([row for summary in summaries for row in _by_class(summary, classes)]))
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


def _table(rows: Sequence[Row]) -> str:
    """A Markdown table that leaves out empty columns."""
    header = [name for name in rows[0] if any(row[name] for row in rows)] if rows else []
    return markdown_table(header, ([row[name] for name in header] for row in rows)) if header else ""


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
