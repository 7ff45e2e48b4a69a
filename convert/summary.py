"""A conversion's figures in words, for the terminal and for the report."""

from collections.abc import Mapping
from typing import Any

from convert.graphs.measures import HopCost
from convert.report import Gate, RemedyReport, Report
from train.evaluation import text
from train.evaluation.figures import LONG_SEIZURE_S, Figures

EACH_MONTAGE = (
    "Each montage at standard, on the recordings that have it. All other figures are for the first."
)


def describe_gate(gate: Gate) -> str:
    sentences = []
    if gate["float_auc"] is not None and gate["int8_auc"] is not None:
        loss = round(gate["float_auc"] - gate["int8_auc"], 4)
        change = f"a loss of {loss:.4f}" if loss > 0 else "no loss"
        sentences.append(
            "The validation AUC is {float_auc:.4f} in float and {int8_auc:.4f} in int8: "
            "{change}, where the limit is {max_auc_drop}.".format(change=change, **gate)
        )
    if "flipped_share" in gate:
        sentences.append(
            "On the person's windows and synthetic seizures, int8 changes {flipped_share:.1%} of decisions "
            "(limit: {max_flipped_share:.0%}) and the mean score by {mean_difference:.3f} "
            "(limit: {max_mean_difference}).".format(**gate)
        )
    return " ".join(sentences)


def describe_remedy(remedy: RemedyReport) -> str:
    first, *others = remedy["tried"]
    if not (kept := [each for each in others if each["kept"]]):
        return f"None of {len(others)} ways to quantize better helped on the training people."
    return (
        f"Of {len(others)} ways to quantize better, {len(kept)} helped: on the training people, "
        f"misordered windows fell from {first['misordered_share']:.1%} to {kept[-1]['misordered_share']:.1%}."
    )


def describe_montage(montage: Mapping[str, Any]) -> str:
    """Its figures are the test people's, or a cross-validation's from the card."""
    sentences = [f"The model has slots for {', '.join(montage['pairs'])}."]
    if (area := montage.get("test_auc", montage.get("window_auc"))) is not None:
        sentences.append(f"On just those pairs the int8 AUC is {area}.")
    if seizures := montage.get("long_seizures"):
        sentences.append(
            f"On them it finds {text.found(seizures)} of seizures of {LONG_SEIZURE_S} s or more."
        )
    if "thresholds_of" in montage:
        sentences.append(
            f"It has no thresholds of its own for them, and takes those of {montage['thresholds_of']}."
        )
    return " ".join(sentences)


def _describe_cost(report: Report) -> str:
    def cost(macs: int, memory: Report | HopCost) -> str:
        return (
            f"{macs:,} multiply-accumulates, {memory['ram_bytes'] / 1000:,.1f} kB of RAM and "
            f"{memory['flash_bytes'] / 1000:,.1f} kB of flash"
        )

    lines = [f"The network alone, for a window: {cost(report['macs_per_window'], report)}"]
    if hop := report["streaming"]:
        lines.append(f"Streaming, for a hop: {cost(hop['macs_per_hop'], hop)}")
    return "\n".join(lines)


def describe_conversion(report: Report) -> str:
    """For the terminal. The warnings come last, where they are seen."""
    if "personal" in report:
        lines = [describe_gate(report["gate"]), report["personal"]["summary"]]
    elif "float_auc" not in report:
        lines = []
    else:
        whom = "test files (the split leaks)" if report["split_leaks"] else "test people"
        lines = [f"AUC on the {whom}: float {report['float_auc']}, int8 {report['int8_auc']}"]
        if len(report["int8_auc_by_source"]) > 1:
            within = ", ".join(f"{source} {area}" for source, area in report["int8_auc_by_source"].items())
            pooled = report["int8_auc_in_those_sources"]
            lines.append(f"int8 within sources that have each class: {pooled} ({within})")
    if "trained_elsewhere" in report:
        lines.append(text.TRAINED_ELSEWHERE)
    if "remedy" in report:
        lines.append(f"It passed the gate at the second try. {describe_remedy(report['remedy'])}")
    if "montage" in report:
        lines.append(describe_montage(report["montage"]))
    if "macs_per_window" in report:
        lines.append(_describe_cost(report))
    if points := report.get("operating_points"):
        lines.append(measured_on(points))
        if points["standard"]["figures"]:
            lines.append(text.table(points_rows("Sensitivity", points, in_full=False)))
    if len(report.get("montages", ())) > 1:
        lines += ["", EACH_MONTAGE, text.table(montage_rows(report["montages"]))]
    return "\n".join([*lines, *(f"Warning: {each}" for each in report["warnings"])])


def measured_on(points: Mapping[str, Any]) -> str:
    if not (figures := points["standard"]["figures"]):
        return "Seizures found and false alarms were not measured on these pairs."
    unmeasured = ", with no background EEG to count false alarms in" * (not figures["false_alarms"]["hours"])
    return f"Each sensitivity, measured in int8 on {figures['measured_on']}{unmeasured}:"


def montage_rows(montages: Mapping[str, Figures]) -> list[text.Row]:
    points = {name: each["operating_points"]["standard"] for name, each in montages.items()}
    return points_rows("Montage", points, in_full=False)


def points_rows(title: str, points: Mapping[str, Figures], *, in_full: bool) -> list[text.Row]:
    """A row for each operating point."""

    def row(name: str, on: float, figures: Figures) -> text.Row:
        cells = {
            title: name,
            "Threshold": f"{on:g}",
            "Seizures found": text.found(figures["seizures"]),
            **text.detection_cells(figures, found_title=f"Of {LONG_SEIZURE_S} s or more"),
        }
        more = {
            f"{LONG_SEIZURE_S} s or more, at a cold start": text.found(
                figures["long_seizures_at_a_cold_start"]
            ),
            "Latency, onset within a recording": text.latency(figures["latency"]["real"]),
            "Latency, onset at its start": text.latency(figures["latency"]["spliced"]),
        }
        return cells | more if in_full else cells

    return [row(name, point["thresholds"]["on"], point["figures"]) for name, point in points.items()]
