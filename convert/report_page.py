"""`report.html`: the conversion's report as one page that needs no other file."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from convert.report import Gate, Interval, Report
from convert.summary import (
    EACH_MONTAGE,
    describe_gate,
    describe_montage,
    describe_remedy,
    measured_on,
    montage_rows,
    points_rows,
)
from edge.model.card import Card
from edge.pages import Axis, Html, Series, facts, join, note, page, plot, section, table, tag
from train.evaluation import text
from train.evaluation.figures import LONG_SEIZURE_S, Figures

_UNIT = (0.0, 1.0)
_PADDED = (-0.03, 1.03)  # so that a perfect model's curve does not hide on the frame
_PLOT_PX = 320


def render_report(report: Report, card: Card) -> str:
    return page(
        f"Conversion to int8: {card.architecture}, {card.task}",
        note(tag("strong", "Do not rely on this model. "), " ".join(card.warnings), tone="danger")
        if card.warnings
        else None,
        _gate_note(report["gate"], has_warnings=bool(card.warnings)),
        note("The split is by file, so these figures leak.", tone="warning")
        if report["split_leaks"]
        else None,
        note(text.TRAINED_ELSEWHERE, tone="warning") if "trained_elsewhere" in report else None,
        note(describe_montage(report["montage"]), tone="warning") if "montage" in report else None,
        _remedy(report),
        _against_the_parent(report.get("personal")),
        _operating_points(report),
        section(
            _heading(report.get("personal")),
            tag("p", _which_windows(report)),
            _auc_table(report)
            if report["float_auc"] is not None
            else tag("p", "They are all of one class, so there is no AUC."),
            _score_plots(report, card) if "plots" in report else None,
        )
        if "float_auc" in report
        else None,
        section("Decisions, int8 against float", facts(_decisions(report, card))),
        _cost(report, card),
        _layers(report),
        styles=("conversion.css",),
    )


def _remedy(report: Report) -> Html | None:
    if (remedy := report.get("remedy")) is None:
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
    return section(
        "What was tried",
        tag(
            "p",
            f"The first conversion failed. {describe_gate(remedy['first_gate'])} {describe_remedy(remedy)}",
        ),
        tag(
            "p",
            f"Each step was judged on {remedy['windows']} windows of the training people, after the "
            "steps kept before it; a level of clipping replaces the last. Misordered is how often int8 "
            "swaps the order of two of a person's windows. Only the result went to the gate.",
        ),
        table(("Step", "Misordered", "Mean score error", "Kept"), rows),
    )


def _which_windows(report: Report) -> str:
    count, total = report["windows"], report.get("labelled_windows", report["windows"])
    which = f"{count:,} windows"
    if count < total:
        which = f"{count:,} of the {total:,} labelled windows, evenly spaced within each class"
    return f"{which}. Sources: {', '.join(report['sources'])}." if "sources" in report else f"{which}."


def _cost(report: Report, card: Card) -> Html:
    counted = None
    if "macs_per_window" in report:  # A report of release 0.1.0 lacks them.
        columns = {"A window": (report["macs_per_window"], report["ram_bytes"], report["flash_bytes"])}
        explained = "RAM is the most activations that are needed at once, and flash is window.tflite. "
        if hop := report["streaming"]:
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
        "Parameters": f"{report['parameters']:,}",
        "One window": f"{report['window_latency_ms']} ms on {report['machine']}",
        "Streaming against window.tflite": _streaming(report["streaming_difference_counts"]),
    }
    return section("Size and cost", counted, facts(measured))


def _layers(report: Report) -> Html:
    rows = [
        (
            number,
            e["operator"].replace("_", "_\u200b"),
            "×".join(map(str, e["shape"])),
            e["error_counts"],
            f"{e['relative_error']:.1%}",
        )
        for number, e in enumerate(report["layers"], 1)
    ]
    return section(
        "Error by layer",
        tag(
            "p",
            "The RMS difference from the float graph, accumulated from the input, in int8 counts and as a "
            f"share of the signal. {report['input_saturation']:.3%} of the input's values are saturated.",
        ),
        table(("", "Operator", "Output", "Counts", "Share"), rows),
    )


def _gate_note(gate: Gate, *, has_warnings: bool) -> Html:
    if not gate["passed"]:
        return note(f"Failed. {describe_gate(gate)}", tone="danger")
    if has_warnings:
        return note(f"Quantization is within its limits. {describe_gate(gate)}")
    return note(f"Passed. {describe_gate(gate)}", tone="good")


def _operating_points(report: Report) -> Html | None:
    if not (points := report.get("operating_points")):
        return None
    if not points["standard"]["figures"]:
        return section("Operating points", tag("p", measured_on(points)))
    header, rows = text.filled_columns(points_rows("Sensitivity", points, in_full=True))
    by_group = {name: point["figures"]["false_alarms_by_group"] for name, point in points.items()}
    groups = [
        [
            join(group, tag("br"), f"{standard['hours']:.2f} h"),
            *(join(each[group]["count"], tag("br"), text.rate(each[group])) for each in by_group.values()),
        ]
        for group, standard in by_group["standard"].items()
        if all(group in each for each in by_group.values())
    ]
    if "personal" in report:
        caveat = "Only reviewed signal counts. If that is just the alerts, the rate is far above a night's."
    else:
        caveat = "Recordings follow a lead-in of the person's own EEG, so real data are semi-synthetic here."
    return section(
        "Operating points",
        tag("p", measured_on(points)),
        table(("Sensitivity", *points), zip(*(row[1:] for row in (header, *rows)), strict=True)),
        tag("p", caveat),
        _trade_off_plot(report.get("trade_off", ()), points),
        [tag("p", "False alarms by group, and their rate an hour (95%):"), table(["Group", *points], groups)]
        if len(groups) > 1
        else None,
        [tag("p", EACH_MONTAGE), table(*text.filled_columns(montage_rows(report["montages"])))]
        if len(report.get("montages", ())) > 1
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


def _auc_table(report: Report) -> Html:
    def column(area: float | None, interval: Interval, by_source: Mapping[str, float]) -> list[str]:
        spread = " to ".join(map(text.number, interval)) if interval else "too few people"
        return [text.number(area, 4), spread, *(text.number(by_source[source], 4) for source in sources)]

    has_one_source = len(report.get("sources", ())) == 1
    sources = [] if has_one_source else list(report["float_auc_by_source"])
    names = ["AUC", "95% interval, by person", *(f"Within {source}" for source in sources)]
    floats = column(report["float_auc"], report["float_auc_interval"], report["float_auc_by_source"])
    int8 = column(report["int8_auc"], report["int8_auc_interval"], report["int8_auc_by_source"])
    return table(("", "float", "int8"), zip(names, floats, int8, strict=True))


def _score_plots(report: Report, card: Card) -> Html:
    plots, windows = report["plots"], report["windows"]
    roc = plot(
        [Series(name, x, y, "dashed" if name == "int8" else "line") for name, (x, y) in plots["roc"].items()],
        x=Axis("false positive rate", _PADDED),
        y=Axis("true positive rate", _PADDED),
        title=f"ROC for {card.classes[-1]}, on these {windows:,} windows",
        height_px=_PLOT_PX,
    )
    shown = len(plots["scores"][0])
    scatter = plot(
        [
            Series("a window", plots["scores"][0], plots["scores"][1], "points"),
            Series("equal scores", _UNIT, _UNIT, "dashed"),
        ],
        x=Axis("float score", _PADDED),
        y=Axis("int8 score", _PADDED),
        title=f"Scores of {f'{shown:,} of ' * (shown < windows)}these {windows:,} windows",
        height_px=_PLOT_PX,
    )
    return tag("div", roc if plots["roc"] else None, scatter, class_="side-by-side")


def _decisions(report: Report, card: Card) -> dict[str, str]:
    limits = report.get("compared_at") or asdict(card.thresholds)
    decisions = {
        "Thresholds of this comparison": "on at {on}, off at {off}, averaged over {smoothing_s} s".format(
            **limits
        ),
        "Window decisions that flip": f"{report['flipped_decisions']:,} of {report['windows']:,}",
        "Largest difference in score": str(report["largest_score_difference"]),
        "Distinct int8 scores": str(report["distinct_int8_scores"]),
    }
    if alarms := report.get("alarms"):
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
