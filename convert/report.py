"""What `report.json` holds, and the warnings that follow from it. `conversion.py` builds it."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, NotRequired, TypedDict

from convert.edgetpu import EdgeTpuReport
from convert.graphs.measures import Cost, LayerError
from edge.model.card import Card
from train.evaluation.figures import LONG_SEIZURE_S, Figures

FORMAT_VERSION = 1

# These limits lie far below a good model's figures: a warning means useless, and not merely imperfect.
LEAST_AUC = 0.6
LEAST_SHARE_FOUND = 0.5
MOST_FALSE_ALARMS_AN_HOUR = 2
MOST_TIME_IN_ALARM = 0.1
_FEWEST_FALSE_ALARMS = 3  # One or two in a few minutes of signal say little about the rate.
_UNMEASURED = (
    "The model did badly before it was narrowed, and nothing shows that it does better on these pairs."
)

Interval = list[float | None] | None


class Gate(TypedDict):
    """int8 against float on the validation people. Only a fine-tuned model has the last four keys."""

    float_auc: float | None
    int8_auc: float | None
    max_auc_drop: float
    passed: bool
    flipped_share: NotRequired[float]
    max_flipped_share: NotRequired[float]
    mean_difference: NotRequired[float]
    max_mean_difference: NotRequired[float]


class RemedyStep(TypedDict):
    step: str
    misordered_share: float
    mean_difference: float
    kept: bool


class RemedyReport(TypedDict):
    first_gate: Gate
    windows: int
    tried: list[RemedyStep]


class Alarms(TypedDict):
    seizures: int
    found_by_float: int
    found_by_int8: int
    seizures_lost: int
    false_alarms_float: int
    false_alarms_int8: int
    alarms_added: int
    background_hours: float


class Plots(TypedDict):
    """Each curve is [x values, y values]."""

    roc: dict[str, list[list[float]]]
    scores: list[list[float]]


class Size(Cost):
    size_bytes: dict[str, int]
    window_latency_ms: float
    machine: str


class Accuracy(TypedDict, total=False):
    """The figures that depend on the pairs. A model that is narrowed to other pairs loses them."""

    float_auc: float | None
    float_auc_interval: Interval
    float_auc_by_source: dict[str, float]
    float_auc_in_those_sources: float | None
    int8_auc: float | None
    int8_auc_interval: Interval
    int8_auc_by_source: dict[str, float]
    int8_auc_in_those_sources: float | None
    plots: Plots
    alarms: Alarms
    placements: Figures
    montages: dict[str, Figures]
    trade_off: list[Figures]
    own_trade_off: list[Figures]
    """The model's own test people's, once a cross-validation has replaced `trade_off`."""


class Report(Size, Accuracy):
    """A report of release 0.1.0 also lacks `Cost`, `labelled_windows`, `sources` and `compared_at`."""

    format_version: int
    gate: Gate
    windows: int
    labelled_windows: int
    sources: list[str]
    split_leaks: bool
    compared_at: Figures
    flipped_decisions: int
    largest_score_difference: float | None
    distinct_int8_scores: int
    input_saturation: float
    layers: list[LayerError]
    streaming_difference_counts: int | None
    parameters: int
    warnings: list[str]
    operating_points: NotRequired[dict[str, Figures]]
    remedy: NotRequired[RemedyReport]
    personal: NotRequired[Figures]
    trained_elsewhere: NotRequired[bool]
    montage: NotRequired[Figures]
    """Of a narrowed model: its pairs, and what was measured on them."""
    edgetpu: NotRequired[EdgeTpuReport]


def following(report: Report, card: Card) -> Report:
    """The report with the card's warnings, operating points and measured montages."""
    updated: Report = {**report, "warnings": list(card.warnings)}
    if card.operating_points:
        updated["operating_points"] = {name: asdict(point) for name, point in card.operating_points.items()}
    measured = {
        name: each for name, each in card.montages.items() if each.operating_points["standard"].figures
    }
    if measured:
        updated["montages"] = {name: asdict(each) for name, each in measured.items()}
    return updated


def warnings_for(report: Report | None, measured: Mapping[str, Figures]) -> tuple[str, ...]:
    """Why the model should not be relied on. Each fault is named once, for the first people who show it.

    `measured` has a seizure model's figures at its standard thresholds, keyed by the people who gave them.
    """
    if report and "personal" in report:
        return tuple(_personal(report["personal"]))
    aucs = {}
    if report:
        aucs = {
            "the test people": report.get("int8_auc"),
            "the validation people": report["gate"]["int8_auc"],
        }
    faults = (_few_seizures(measured), _many_false_alarms(measured), _near_chance(aucs))
    return tuple(sentence for fault in faults if (sentence := next(fault, None)))


def warnings_when_narrowed(card: Card, report: Report) -> tuple[str, ...]:
    """For a narrowed model, whose card still has the warnings that were measured on other pairs.

    If it has no figures of its own and had a warning, it keeps one that quotes no figure.
    """
    if "personal" in report:
        return card.warnings
    standard = card.operating_points.get("standard")
    if standard and standard.figures:
        return warnings_for(report, {standard.figures["measured_on"]: dict(standard.figures)})
    return (_UNMEASURED,) if card.warnings else ()


def _few_seizures(measured: Mapping[str, Figures]) -> Iterator[str]:
    for whom, figures in measured.items():
        has_long = figures["long_seizures"]["count"] > 0
        seizures = figures["long_seizures" if has_long else "seizures"]
        if seizures["found"] < LEAST_SHARE_FOUND * seizures["count"]:
            length = f" of {LONG_SEIZURE_S} s or more" * has_long
            yield f"The model found {seizures['found']} of {seizures['count']} seizures{length} in {whom}."


def _many_false_alarms(measured: Mapping[str, Figures]) -> Iterator[str]:
    for whom, figures in measured.items():
        false = figures["false_alarms"]
        if false["count"] >= _FEWEST_FALSE_ALARMS and (false["per_hour"] or 0) > MOST_FALSE_ALARMS_AN_HOUR:
            yield (
                f"The model raised {false['per_hour']:.1f} false alarms an hour in {whom} "
                f"({false['count']} in {false['hours']:.2f} h)."
            )
        elif (false["share_of_time"] or 0) > MOST_TIME_IN_ALARM:
            yield f"The model was in alarm for {false['share_of_time']:.0%} of the ordinary EEG of {whom}."


def _near_chance(aucs: Mapping[str, float | None]) -> Iterator[str]:
    for whom, area in aucs.items():
        if area is not None and area < LEAST_AUC:
            yield f"The model is hardly better than chance, if at all: its AUC is {area:.2f} in {whom}."


def _personal(personal: Mapping[str, Any]) -> Iterator[str]:
    if personal["verdict"] == "untested":
        yield "The fine-tuned model is untested: it had no later recording to be compared on."
    elif personal["verdict"] != "better":
        yield f"The fine-tuned model is {personal['verdict']} than its starting model. Use that one instead."
    for warning in personal.get("parent_warnings", ()):
        yield f"Before this fine-tuning: {warning}"
