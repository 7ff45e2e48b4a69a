"""The parity report as one page that needs no other file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import roc_curve

from convert.parity import Comparison
from edge.model.card import Card
from edge.pages import Axis, Html, Series, facts, note, page, plot, section, table, tag

_MOST_POINTS = 600


def render_report(figures: Mapping[str, Any], comparison: Comparison, card: Card) -> str:
    known = comparison.labelled
    truth = known.windows.label == len(card.classes) - 1
    shown = slice(None, None, max(1, len(truth) // _MOST_POINTS))
    unit = (0.0, 1.0)
    return page(
        f"int8 against float: {card.architecture}, {card.task}",
        _verdict(figures),
        note("The split is by file, so these figures leak.", tone="warning")
        if figures["split_leaks"]
        else None,
        section(
            "On the test people",
            tag("p", f"{figures['windows']} windows from {', '.join(card.training['data'])}."),
            _auc_table(figures),
            plot(
                [
                    _roc("float", truth, known.exact[:, -1]),
                    _roc("int8", truth, known.rough[:, -1], dashed=True),
                ],
                x=Axis("false positive rate", unit),
                y=Axis("true positive rate", unit),
                title=f"ROC, {card.classes[-1]} against the rest",
                height_px=320,
            ),
            plot(
                [Series("windows", known.exact[shown, -1], known.rough[shown, -1], "points")],
                x=Axis("float score", unit),
                y=Axis("int8 score", unit),
                title="Score against score",
                height_px=320,
            ),
        ),
        section("Decisions", facts(_decisions(figures, card))),
        section(
            "Error by layer",
            tag("p", "The RMS difference from the float graph, with all that earlier layers added."),
            table(
                ("Operator", "Output", "Error, counts", "Error, share of the signal"),
                [
                    (e["operator"], " × ".join(map(str, e["shape"])), e["error_counts"], e["relative_error"])
                    for e in figures["layers"]
                ],
            ),
        ),
        section(
            "Input, size and latency",
            facts(
                {
                    "Saturated input values": f"{figures['input_saturation']:.3%}",
                    "Parameters": f"{figures['parameters']:,}",
                    "One window": f"{figures['window_latency_ms']} ms on {figures['machine']}",
                    "Streaming against window.tflite": _streaming(figures["streaming_difference_counts"]),
                }
            ),
            table(("Graph", "Bytes"), list(figures["size_bytes"].items())),
        ),
    )


def _verdict(figures: Mapping[str, Any]) -> Html:
    gate = figures["gate"]
    text = (
        f"on the validation people, AUC goes from {gate['float_auc']} in float to {gate['int8_auc']} in "
        f"int8. It may drop by {gate['max_auc_drop']}."
    )
    return note(f"Passed: {text}", tone="good") if gate["passed"] else note(f"Failed: {text}", tone="danger")


def _auc_table(figures: Mapping[str, Any]) -> Html:
    sources = list(figures["float_auc_by_source"])

    def row(name: str) -> list[str]:
        interval = figures[f"{name}_auc_interval"]
        spread = "{:.3f} to {:.3f}".format(*interval) if interval else "too few people"
        within = [f"{figures[f'{name}_auc_by_source'][source]:.4f}" for source in sources]
        return [name, f"{figures[f'{name}_auc']}", spread, *within]

    header = ["Model", "AUC", "95% interval, resampling people", *(f"Within {source}" for source in sources)]
    return table(header, [row("float"), row("int8")])


def _roc(name: str, truth: NDArray[np.bool_], scores: NDArray[np.float64], *, dashed: bool = False) -> Series:
    false_rate, true_rate, _ = roc_curve(truth, scores)
    return Series(name, false_rate, true_rate, "dashed" if dashed else "line")


def _decisions(figures: Mapping[str, Any], card: Card) -> dict[str, str]:
    limits = card.thresholds
    decisions = {
        "Thresholds": f"on at {limits.on}, off at {limits.off}, averaged over {limits.smoothing_s} s",
        "Window decisions that flip": f"{figures['flipped_decisions']} of {figures['windows']}",
        "Largest difference in score": str(figures["largest_score_difference"]),
        "Distinct int8 scores": str(figures["distinct_int8_scores"]),
    }
    if alarms := figures.get("alarms"):
        decisions["Seizures found"] = (
            "{found_by_int8} of {seizures} in int8, {found_by_float} in float; {seizures_lost} lost"
        ).format(**alarms)
        decisions["False alarms"] = (
            "{false_alarms_int8} in int8, {false_alarms_float} in float, in {background_hours} h of "
            "background; {alarms_added} added"
        ).format(**alarms)
    return decisions


def _streaming(difference_counts: int | None) -> str:
    return "it runs a window at a time" if difference_counts is None else f"{difference_counts} counts apart"
