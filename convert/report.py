"""The conversion's report: `report.json`, the same as one page that needs no other file, and a summary."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from edge.model.card import Card
from edge.pages import Axis, Html, Series, facts, join, note, page, plot, section, table, tag
from edge.support.files import write_atomically, write_json
from edge.support.text import markdown_table
from train.evaluation import text
from train.evaluation.figures import LONG_SEIZURE_S, Figures

REPORT_FILE, REPORT_PAGE = "report.json", "report.html"
_UNIT = (0.0, 1.0)
_PLOT_PX = 320


def from_card(card: Card) -> dict[str, Any]:
    """The report's copy of the card's warnings and operating points."""
    points = {name: asdict(point) for name, point in card.operating_points.items()}
    return {"warnings": list(card.warnings)} | ({"operating_points": points} if points else {})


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
        _against_the_parent(figures.get("personal")),
        _operating_points(figures),
        section(
            _heading(figures.get("personal")),
            tag("p", f"{figures['windows']} windows from {', '.join(card.training['data'])}."),
            _auc_table(figures)
            if figures["float_auc"] is not None
            else tag("p", "They are all of one class, so there is no AUC."),
            _score_plots(figures["plots"], card) if "plots" in figures else None,
        ),
        section("Decisions, int8 against float", facts(_decisions(figures, card))),
        section(
            "Error by layer",
            tag("p", "The RMS difference from the float graph, accumulated from the input."),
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
    """For the terminal. The warnings come last, where they are seen."""
    if "personal" in figures:
        lines = [describe_gate(figures["gate"]), figures["personal"]["summary"]]
    else:
        whom = "test files (the split leaks)" if figures["split_leaks"] else "test people"
        lines = [f"AUC on the {whom}: float {figures['float_auc']}, int8 {figures['int8_auc']}"]
        if len(figures["int8_auc_by_source"]) > 1:
            within = ", ".join(f"{source} {area}" for source, area in figures["int8_auc_by_source"].items())
            area = figures["int8_auc_in_those_sources"]
            lines.append(f"int8 within sources that have each class: {area} ({within})")
    if points := figures.get("operating_points"):
        lines += [_measured_on(points), markdown_table(*_points_table(points, in_full=False))]
    return "\n".join([*lines, *(f"Warning: {each}" for each in figures["warnings"])])


def _gate_note(gate: Mapping[str, Any], *, has_warnings: bool) -> Html:
    if not gate["passed"]:
        return note(f"Failed: {describe_gate(gate)}", tone="danger")
    if has_warnings:
        return note(f"Quantization is within its limits: {describe_gate(gate)}")
    return note(f"Passed: {describe_gate(gate)}", tone="good")


def _measured_on(points: Mapping[str, Any]) -> str:
    figures = points["standard"]["figures"]
    unmeasured = ", with no background EEG to count false alarms in" * (not figures["false_alarms"]["hours"])
    return f"Each --sensitivity, measured in int8 on {figures['measured_on']}{unmeasured}:"


def _points_table(points: Mapping[str, Any], *, in_full: bool) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each sensitivity. A column with nothing in it is left out."""

    def cells(point: Mapping[str, Any]) -> dict[str, str]:
        figures = point["figures"]
        cold = figures["long_seizures_at_a_cold_start"]
        row = {
            "Threshold": f"{point['thresholds']['on']:g}",
            "Seizures found": text.found(figures["seizures"]),
            f"Of {LONG_SEIZURE_S} s or more": text.found(figures["long_seizures"]),
            "False alarms": text.counted(figures["false_alarms"]),
            "An hour (95%)": text.rate(figures["false_alarms"]),
        }
        more = {
            f"{LONG_SEIZURE_S} s or more, at a cold start": text.found(cold) if cold else text.NOTHING,
            "Latency, real onsets": text.latency(figures["latency"]["real"]),
            "Latency, spliced onsets": text.latency(figures["latency"]["spliced"]),
        }
        return row | more if in_full else row

    rows = [{"Sensitivity": name, **cells(point)} for name, point in points.items()]
    header = [title for title in rows[0] if any(row[title] != text.NOTHING for row in rows)]
    return header, [[row[title] for title in header] for row in rows]


def _operating_points(figures: Mapping[str, Any]) -> Html | None:
    if not (points := figures.get("operating_points")):
        return None
    by_group = {name: point["figures"]["false_alarms_by_group"] for name, point in points.items()}
    groups = [
        [group, *(f"{text.counted(each[group])}: {text.rate(each[group])}" for each in by_group.values())]
        for group in by_group["standard"]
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
        tag("p", _measured_on(points)),
        table(*_points_table(points, in_full=True)),
        tag("p", caveat),
        _trade_off_plot(figures.get("trade_off", ()), points),
        [tag("p", "False alarms by group, and their rate an hour (95%):"), table(["Group", *points], groups)]
        if len(groups) > 1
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
    sources = list(figures["float_auc_by_source"])

    def row(name: str) -> list[str]:
        interval = figures[f"{name}_auc_interval"]
        spread = "{:.3f} to {:.3f}".format(*interval) if interval else "too few people"
        within = [f"{figures[f'{name}_auc_by_source'][source]:.4f}" for source in sources]
        return [name, f"{figures[f'{name}_auc']}", spread, *within]

    header = ["Model", "AUC", "95% interval, resampling people", *(f"Within {source}" for source in sources)]
    return table(header, [row("float"), row("int8")])


def _score_plots(plots: Mapping[str, Any], card: Card) -> Html:
    roc = plot(
        [Series(name, x, y, "dashed" if name == "int8" else "line") for name, (x, y) in plots["roc"].items()],
        x=Axis("false positive rate", _UNIT),
        y=Axis("true positive rate", _UNIT),
        title=f"ROC, {card.classes[-1]} against the rest",
        height_px=_PLOT_PX,
    )
    scatter = plot(
        [Series("windows", plots["scores"][0], plots["scores"][1], "points")],
        x=Axis("float score", _UNIT),
        y=Axis("int8 score", _UNIT),
        title="Score against score",
        height_px=_PLOT_PX,
    )
    return join(roc if plots["roc"] else None, scatter)


def _decisions(figures: Mapping[str, Any], card: Card) -> dict[str, str]:
    limits = figures.get("compared_at") or asdict(card.thresholds)
    decisions = {
        "Thresholds of this comparison": "on at {on}, off at {off}, averaged over {smoothing_s} s".format(
            **limits
        ),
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
