"""The conversion's report: `report.json`, and the same as one page that needs no other file."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from convert.summary import (
    EACH_MONTAGE,
    describe_gate,
    describe_montage,
    describe_remedy,
    measured_on,
    montages_table,
    name_layer,
    points_table,
)
from edge.model.card import Card
from edge.pages import Axis, Html, Series, facts, join, note, page, plot, section, table, tag
from edge.support.files import write_atomically, write_json
from train.evaluation import text
from train.evaluation.figures import LONG_SEIZURE_S, Figures

REPORT_FILE, REPORT_PAGE = "report.json", "report.html"
_UNIT = (0.0, 1.0)
_PLOT_PX = 320


def from_card(card: Card) -> dict[str, Any]:
    """The report's copy of the card's warnings, operating points and measured montages."""
    points = {name: asdict(point) for name, point in card.operating_points.items()}
    montages = {
        name: asdict(each)
        for name, each in card.montages.items()
        if each.operating_points["standard"].figures
    }
    copied = {"operating_points": points, "montages": montages}
    return {"warnings": list(card.warnings)} | {key: value for key, value in copied.items() if value}


def write_report(folder: Path, figures: Mapping[str, Any], card: Card) -> None:
    html = render_report(figures, card)
    write_json(folder / REPORT_FILE, figures)
    write_atomically(folder / REPORT_PAGE, html)


def render_report(figures: Mapping[str, Any], card: Card) -> str:
    return page(
        f"Conversion to int8: {card.architecture}, {card.task}",
        note(tag("strong", "Do not rely on this model. "), " ".join(card.warnings), tone="danger")
        if card.warnings
        else None,
        _gate_note(figures["gate"], has_warnings=bool(card.warnings)),
        note("The split is by file, so these figures leak.", tone="warning")
        if figures["split_leaks"]
        else None,
        note(text.TRAINED_ELSEWHERE, tone="warning") if "trained_elsewhere" in figures else None,
        note(describe_montage(figures["montage"]), tone="warning") if "montage" in figures else None,
        _remedy(figures),
        _against_the_parent(figures.get("personal")),
        _operating_points(figures),
        section(
            _heading(figures.get("personal")),
            tag("p", _which_windows(figures)),
            _auc_table(figures)
            if figures["float_auc"] is not None
            else tag("p", "They are all of one class, so there is no AUC."),
            _score_plots(figures, card) if "plots" in figures else None,
        )
        if "float_auc" in figures
        else None,
        section("Decisions, int8 against float", facts(_decisions(figures, card))),
        _cost(figures, card),
        _layers(figures),
        styles=("conversion.css",),
    )


def _remedy(figures: Mapping[str, Any]) -> Html | None:
    if (remedy := figures.get("remedy")) is None:
        return None
    rows = [
        (
            each["step"],
            f"{each['misordered_share']:.2%}",
            each["mean_difference"],
            each["kept"] if place else None,
        )
        for place, each in enumerate(remedy["tried"])
    ]
    blamed = [(name_layer(layer), f"{layer['share']:.0%}") for layer in remedy["blame"]]
    return section(
        "What was tried",
        tag(
            "p",
            f"The first conversion failed. {describe_gate(remedy['first_gate'])} {describe_remedy(figures)}",
        ),
        tag(
            "p",
            f"Each step was judged on {remedy['windows']} windows of the training people, after the "
            "steps kept before it; a level of clipping replaces the last. Misordered is how often int8 "
            "swaps the order of two of a person's windows. Only the result went to the gate.",
        ),
        table(("Step", "Misordered", "Mean score error", "Kept"), rows),
        tag("p", "The layers that move the result's logits most, when each alone is rounded to int8:"),
        table(("Layer", "Share of the error"), blamed),
    )


def _which_windows(figures: Mapping[str, Any]) -> str:
    count, total = figures["windows"], figures.get("labelled_windows", figures["windows"])
    which = f"{count:,} windows"
    if count < total:
        which = f"{count:,} of the {total:,} labelled windows, evenly spaced within each class"
    return f"{which}, from {', '.join(figures['sources'])}." if "sources" in figures else f"{which}."


def _cost(figures: Mapping[str, Any], card: Card) -> Html:
    counted = None
    if "macs_per_window" in figures:  # A report of release 0.1.0 lacks them.
        columns = {"A window": (figures["macs_per_window"], figures["ram_bytes"], figures["flash_bytes"])}
        explained = "RAM is the most activations that are needed at once, and flash is window.tflite. "
        if hop := figures["streaming"]:
            name = f"A hop of {card.inputs.hop_s:g} s, streaming"
            columns[name] = (hop["macs_per_hop"], hop["ram_bytes"], hop["flash_bytes"])
            explained += "Streaming, RAM also holds the past frames, and flash is the stream files. "
        names = ("Multiply-accumulates", "RAM, bytes", "Flash, bytes")
        counted = [
            table(("", *columns), zip(names, *columns.values(), strict=True)),
            tag(
                "p",
                f"These are counted from the graphs, for the network alone on {len(card.inputs.pairs)} "
                f"slots. {explained}The runtime's code and scratch memory, and the signal path, come on top.",
            ),
        ]
    measured = {
        "Parameters": f"{figures['parameters']:,}",
        "One window": f"{figures['window_latency_ms']} ms on {figures['machine']}",
        "Streaming against window.tflite": _streaming(figures["streaming_difference_counts"]),
    }
    return section("Size and cost", counted, facts(measured))


def _layers(figures: Mapping[str, Any]) -> Html:
    rows = [
        (
            number,
            e["operator"].replace("_", "_\u200b"),
            "×".join(map(str, e["shape"])),
            e["error_counts"],
            f"{e['relative_error']:.1%}",
        )
        for number, e in enumerate(figures["layers"], 1)
    ]
    return section(
        "Error by layer",
        tag(
            "p",
            "The RMS difference from the float graph, accumulated from the input, in int8 counts and as a "
            f"share of the signal. {figures['input_saturation']:.3%} of the input's values are saturated.",
        ),
        table(("", "Operator", "Output", "Counts", "Share"), rows),
    )


def _gate_note(gate: Mapping[str, Any], *, has_warnings: bool) -> Html:
    if not gate["passed"]:
        return note(f"Failed. {describe_gate(gate)}", tone="danger")
    if has_warnings:
        return note(f"Quantization is within its limits. {describe_gate(gate)}")
    return note(f"Passed. {describe_gate(gate)}", tone="good")


def _operating_points(figures: Mapping[str, Any]) -> Html | None:
    if not (points := figures.get("operating_points")):
        return None
    if not points["standard"]["figures"]:
        return section("Operating points", tag("p", measured_on(points)))
    header, rows = points_table(points, in_full=True)
    by_group = {name: point["figures"]["false_alarms_by_group"] for name, point in points.items()}
    groups = [
        [
            join(group, tag("br"), f"{standard['hours']:.2f} h"),
            *(join(each[group]["count"], tag("br"), text.rate(each[group])) for each in by_group.values()),
        ]
        for group, standard in by_group["standard"].items()
        if all(group in each for each in by_group.values())
    ]
    if "personal" in figures:
        caveat = "Only reviewed signal counts. If that is just the alerts, the rate is far above a night's."
    else:
        caveat = (
            "Recordings follow a lead-in of the same person's EEG where there is any: semi-synthetic data."
        )
    return section(
        "Operating points",
        tag("p", measured_on(points)),
        table(("Sensitivity", *points), zip(*(row[1:] for row in (header, *rows)), strict=True)),
        tag("p", caveat),
        _trade_off_plot(figures.get("trade_off", ()), points),
        [tag("p", "False alarms by group, and their rate an hour (95%):"), table(["Group", *points], groups)]
        if len(groups) > 1
        else None,
        [tag("p", EACH_MONTAGE), table(*montages_table(figures["montages"]))]
        if len(figures.get("montages", ())) > 1
        else None,
    )


def _trade_off_plot(curve: Sequence[Figures], points: Mapping[str, Any]) -> Html | None:
    """Each operating point is the corner of a dashed line to both axes."""
    standard = points["standard"]["figures"]
    kind = "long_seizures" if standard["long_seizures"]["count"] else "seizures"
    if not (curve and standard[kind]["count"] and standard["false_alarms"]["per_hour"] is not None):
        return None

    def place(figures: Figures) -> tuple[float, float]:
        return figures["false_alarms"]["per_hour"] or 0.0, 100 * (figures[kind]["sensitivity"] or 0.0)

    rates, shares = zip(*map(place, curve), strict=True)
    marked = {name: place(point["figures"]) for name, point in points.items()}
    corners = [
        Series(
            f"{name}: {share:.0f}% at {rate:.2f} an hour", [-1e3, rate, rate], [share, share, -1e3], "dashed"
        )
        for name, (rate, share) in marked.items()
    ]
    length = f" of {LONG_SEIZURE_S} s or more" * (kind == "long_seizures")
    # The lowest thresholds raise so many alarms that the three points would overlap.
    widest = max(1.0, 2.5 * max(rate for rate, _ in marked.values()))
    return plot(
        [Series("every threshold", rates, shares), *corners],
        x=Axis("false alarms an hour", (-0.02 * widest, widest)),
        y=Axis("seizures found, %", (-3, 103)),
        title=f"Seizures{length} found against false alarms",
        height_px=_PLOT_PX,
    )


def _against_the_parent(personal: Mapping[str, Any] | None) -> Html | None:
    if personal is None:
        return None
    return section(
        f"Against the starting model, {personal['parent']}",
        note(personal["summary"], tone="good" if personal["verdict"] == "better" else "warning"),
        [note(each, tone="warning") for each in personal["notes"]],
    )


def _heading(personal: Mapping[str, Any] | None) -> str:
    if personal is None:
        return "Windows of the test people"
    which = "later recordings" if personal["recordings"]["test"] else "recordings that it learnt from"
    return f"Windows of the {which}"


def _auc_table(figures: Mapping[str, Any]) -> Html:
    def column(name: str) -> list[str]:
        interval = figures[f"{name}_auc_interval"]
        spread = "{:.3f} to {:.3f}".format(*interval) if interval else "too few people"
        within = [f"{figures[f'{name}_auc_by_source'][source]:.4f}" for source in sources]
        return [f"{figures[f'{name}_auc']:.4f}", spread, *within]

    sources = list(figures["float_auc_by_source"]) if figures.get("sources", [0, 0])[1:] else []
    names = ["AUC", "95% interval, by person", *(f"Within {source}" for source in sources)]
    return table(("", "float", "int8"), zip(names, column("float"), column("int8"), strict=True))


def _score_plots(figures: Mapping[str, Any], card: Card) -> Html:
    plots, windows = figures["plots"], figures["windows"]
    roc = plot(
        [Series(name, x, y, "dashed" if name == "int8" else "line") for name, (x, y) in plots["roc"].items()],
        x=Axis("false positive rate", _UNIT),
        y=Axis("true positive rate", _UNIT),
        title=f"ROC for {card.classes[-1]}, on these {windows:,} windows",
        height_px=_PLOT_PX,
    )
    shown = len(plots["scores"][0])
    scatter = plot(
        [
            Series("a window", plots["scores"][0], plots["scores"][1], "points"),
            Series("equal scores", _UNIT, _UNIT, "dashed"),
        ],
        x=Axis("float score", _UNIT),
        y=Axis("int8 score", _UNIT),
        title=f"Scores of {f'{shown:,} of ' * (shown < windows)}these {windows:,} windows",
        height_px=_PLOT_PX,
    )
    return tag("div", roc if plots["roc"] else None, scatter, class_="side-by-side")


def _decisions(figures: Mapping[str, Any], card: Card) -> dict[str, str]:
    limits = figures.get("compared_at") or asdict(card.thresholds)
    decisions = {
        "Thresholds of this comparison": "on at {on}, off at {off}, averaged over {smoothing_s} s".format(
            **limits
        ),
        "Window decisions that flip": f"{figures['flipped_decisions']:,} of {figures['windows']:,}",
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
