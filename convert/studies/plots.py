"""`auc.png`, every run's test AUC, and `learning.png`, the validation AUC by epoch."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from convert.studies.plan import Study
from convert.studies.tables import VariantSummary, caption
from edge.support.files import replacing
from edge.support.text import printable
from firmware_bridge.extras import import_extra

_WIDTH_IN = 8


def write_plots(out: Path, study: Study, summaries: Sequence[VariantSummary]) -> None:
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
