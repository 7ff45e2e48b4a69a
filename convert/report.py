"""The parity report as one page that needs no other file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import roc_curve

from convert.parity import PairedScores
from edge.model.card import Card
from edge.pages import Axis, Html, Series, facts, note, page, plot, section, table, tag

_MOST_POINTS = 600
_UNIT = (0.0, 1.0)


def render_report(figures: Mapping[str, Any], comparison: PairedScores, card: Card) -> str:
    known = comparison.labelled
    shown = slice(None, None, max(1, len(known.windows) // _MOST_POINTS))
    return page(
        f"int8 against float: {card.architecture}, {card.task}",
        _verdict(figures),
        note("The split is by file, so these figures leak.", tone="warning")
        if figures["split_leaks"]
        else None,
        _against_the_parent(figures.get("personal")),
        section(
            _heading(figures.get("personal")),
            tag("p", f"{figures['windows']} windows from {', '.join(card.training['data'])}."),
            [_auc_table(figures), _roc_plot(known, card)]
            if figures["float_auc"] is not None
            else tag("p", "They are all of one class, so there is no AUC."),
            plot(
                [Series("windows", known.float_scores[shown, -1], known.int8_scores[shown, -1], "points")],
                x=Axis("float score", _UNIT),
                y=Axis("int8 score", _UNIT),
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


def describe_gate(gate: Mapping[str, Any]) -> str:
    sentences = []
    if gate["float_auc"] is not None:
        sentences.append(
            "int8 takes the validation AUC from {float_auc:.4f} to {int8_auc:.4f}, "
            "and may drop it by {max_auc_drop}.".format(**gate)
        )
    if "flipped_share" in gate:
        sentences.append(
            "On the person's windows and synthetic seizures, int8 changes {flipped_share:.1%} of decisions "
            "(at most {max_flipped_share:.0%}) and the mean score by {mean_difference:.3f} "
            "(at most {max_mean_difference}).".format(**gate)
        )
    return " ".join(sentences)


def describe_conversion(figures: Mapping[str, Any]) -> str:
    """For the terminal."""
    if "personal" in figures:
        return f"{describe_gate(figures['gate'])}\n{figures['personal']['summary']}"
    whom = "test files (the split leaks)" if figures["split_leaks"] else "test people"
    lines = [f"AUC on the {whom}: float {figures['float_auc']}, int8 {figures['int8_auc']}"]
    if len(figures["int8_auc_by_source"]) > 1:
        within = ", ".join(f"{source} {area}" for source, area in figures["int8_auc_by_source"].items())
        lines.append(
            f"int8 within sources that have each class: {figures['int8_auc_in_those_sources']} ({within})"
        )
    return "\n".join(lines)


def _verdict(figures: Mapping[str, Any]) -> Html:
    passed, text = figures["gate"]["passed"], describe_gate(figures["gate"])
    return note(f"Passed: {text}", tone="good") if passed else note(f"Failed: {text}", tone="danger")


def _against_the_parent(personal: Mapping[str, Any] | None) -> Html | None:
    if personal is None:
        return None
    return section(
        f"Against the starting model, {personal['parent']}",
        note(personal["summary"], tone="good" if personal["verdict"] == "better" else "warning"),
        [note(text, tone="warning") for text in personal["notes"]],
    )


def _heading(personal: Mapping[str, Any] | None) -> str:
    if personal is None:
        return "On the test people"
    return "On the later recordings" if personal["recordings"]["test"] else "On the recordings it learnt from"


def _auc_table(figures: Mapping[str, Any]) -> Html:
    sources = list(figures["float_auc_by_source"])

    def row(name: str) -> list[str]:
        interval = figures[f"{name}_auc_interval"]
        spread = "{:.3f} to {:.3f}".format(*interval) if interval else "too few people"
        within = [f"{figures[f'{name}_auc_by_source'][source]:.4f}" for source in sources]
        return [name, f"{figures[f'{name}_auc']}", spread, *within]

    header = ["Model", "AUC", "95% interval, resampling people", *(f"Within {source}" for source in sources)]
    return table(header, [row("float"), row("int8")])


def _roc_plot(known: PairedScores, card: Card) -> Html:
    truth = known.windows.label == len(card.classes) - 1
    return plot(
        [
            _roc("float", truth, known.float_scores[:, -1]),
            _roc("int8", truth, known.int8_scores[:, -1], dashed=True),
        ],
        x=Axis("false positive rate", _UNIT),
        y=Axis("true positive rate", _UNIT),
        title=f"ROC, {card.classes[-1]} against the rest",
        height_px=320,
    )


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
