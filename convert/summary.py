"""A conversion's figures in words, for the terminal and for the report."""

from collections.abc import Mapping
from typing import Any

from edge.support.text import markdown_table
from train.evaluation import text
from train.evaluation.figures import LONG_SEIZURE_S

EACH_MONTAGE = "Each montage at standard, on the recordings that have it. The other figures are of the first:"


def describe_gate(gate: Mapping[str, Any]) -> str:
    sentences = []
    if gate["float_auc"] is not None:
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


def describe_remedy(figures: Mapping[str, Any]) -> str:
    remedy = figures["remedy"]
    first, *others = remedy["tried"]
    if kept := [each for each in others if each["kept"]]:
        outcome = (
            f"Of {len(others)} ways to quantize better, {len(kept)} helped: on the training people, "
            f"misordered windows fell from {first['misordered_share']:.1%} "
            f"to {kept[-1]['misordered_share']:.1%}."
        )
    else:
        outcome = f"None of {len(others)} ways to quantize better helped on the training people."
    worst = remedy["blame"][0]
    return f"{outcome} The largest share of the error, {worst['share']:.0%}, is from {name_layer(worst)}."


def name_layer(layer: Mapping[str, Any]) -> str:
    shape = " × ".join(map(str, layer["shape"]))
    return f"layer {layer['layer']} ({layer['operator']}, {shape})" if layer["layer"] else "the input"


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


def describe_cost(figures: Mapping[str, Any]) -> str:
    def cost(macs: int, memory: Mapping[str, Any]) -> str:
        return (
            f"{macs:,} multiply-accumulates, {memory['ram_bytes'] / 1000:,.1f} kB of RAM and "
            f"{memory['flash_bytes'] / 1000:,.1f} kB of flash"
        )

    lines = [f"The network alone, for a window: {cost(figures['macs_per_window'], figures)}"]
    if hop := figures["streaming"]:
        lines.append(f"Streaming, for a hop: {cost(hop['macs_per_hop'], hop)}")
    return "\n".join(lines)


def describe_conversion(figures: Mapping[str, Any]) -> str:
    """For the terminal. The warnings come last, where they are seen."""
    if "personal" in figures:
        lines = [describe_gate(figures["gate"]), figures["personal"]["summary"]]
    elif "float_auc" not in figures:
        lines = []
    else:
        whom = "test files (the split leaks)" if figures["split_leaks"] else "test people"
        lines = [f"AUC on the {whom}: float {figures['float_auc']}, int8 {figures['int8_auc']}"]
        if len(figures["int8_auc_by_source"]) > 1:
            within = ", ".join(f"{source} {area}" for source, area in figures["int8_auc_by_source"].items())
            area = figures["int8_auc_in_those_sources"]
            lines.append(f"int8 within sources that have each class: {area} ({within})")
    if "trained_elsewhere" in figures:
        lines.append(text.TRAINED_ELSEWHERE)
    if "remedy" in figures:
        lines.append(f"It passed the gate at the second try. {describe_remedy(figures)}")
    if "montage" in figures:
        lines.append(describe_montage(figures["montage"]))
    if "macs_per_window" in figures:
        lines.append(describe_cost(figures))
    if points := figures.get("operating_points"):
        lines.append(measured_on(points))
        if points["standard"]["figures"]:
            lines.append(markdown_table(*points_table(points, in_full=False)))
    if len(figures.get("montages", ())) > 1:
        lines += ["", EACH_MONTAGE, markdown_table(*montages_table(figures["montages"]))]
    return "\n".join([*lines, *(f"Warning: {each}" for each in figures["warnings"])])


def measured_on(points: Mapping[str, Any]) -> str:
    if not (figures := points["standard"]["figures"]):
        return "Its seizures found and false alarms were not measured at each --sensitivity on these pairs."
    unmeasured = ", with no background EEG to count false alarms in" * (not figures["false_alarms"]["hours"])
    return f"Each --sensitivity, measured in int8 on {figures['measured_on']}{unmeasured}:"


def montages_table(montages: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each montage at `standard`."""
    points = {name: each["operating_points"]["standard"] for name, each in montages.items()}
    header, rows = points_table(points, in_full=False)
    return ["Montage", *header[1:]], rows


def points_table(points: Mapping[str, Any], *, in_full: bool) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each sensitivity. A column with nothing in it is left out."""

    def cells(point: Mapping[str, Any]) -> dict[str, str]:
        figures = point["figures"]
        cold = figures["long_seizures_at_a_cold_start"]
        row = {
            "Threshold": f"{point['thresholds']['on']:g}",
            "Seizures found": text.found(figures["seizures"]),
            f"Of {LONG_SEIZURE_S} s or more": text.found(figures["long_seizures"]),
            "Mean over people": text.over_people(figures["long_seizures"]),
            "False alarms": text.counted(figures["false_alarms"]),
            "An hour (95%)": text.rate(figures["false_alarms"]),
        }
        more = {
            f"{LONG_SEIZURE_S} s or more, at a cold start": text.found(cold),
            "Latency, real onsets": text.latency(figures["latency"]["real"]),
            "Latency, spliced onsets": text.latency(figures["latency"]["spliced"]),
        }
        return row | more if in_full else row

    rows = [{"Sensitivity": name, **cells(point)} for name, point in points.items()]
    header = [title for title in rows[0] if any(row[title] != text.NOTHING for row in rows)]
    return header, [[row[title] for title in header] for row in rows]
