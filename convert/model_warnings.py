"""The warnings for a model that should not be relied on. They go into its card and its report.

The limits lie far below a good model's figures: a warning means useless, and not merely imperfect.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from edge.model.card import Card
from train.evaluation.figures import LONG_SEIZURE_S, Figures

LEAST_AUC = 0.6
LEAST_SHARE_FOUND = 0.5
MOST_FALSE_ALARMS_AN_HOUR = 2
MOST_TIME_IN_ALARM = 0.1
_FEWEST_FALSE_ALARMS = 3  # One or two in a few minutes of signal say little about the rate.
_UNMEASURED = (
    "The model did badly before it was narrowed, and nothing shows that it does better on these pairs."
)


def warnings_for(report: Mapping[str, Any], measured: Mapping[str, Figures]) -> tuple[str, ...]:
    """`measured` has a seizure model's figures at its standard thresholds, by whom they were measured on.

    Each fault is named once, for the first people who show it.
    """
    if "personal" in report:
        return tuple(_personal(report["personal"]))
    aucs = {
        "the test people": report.get("int8_auc"),
        "the validation people": report.get("gate", {}).get("int8_auc"),
    }
    faults = (_few_seizures(measured), _many_false_alarms(measured), _near_chance(aucs))
    return tuple(sentence for fault in faults if (sentence := next(fault, None)))


def warnings_when_narrowed(card: Card, report: Mapping[str, Any]) -> tuple[str, ...]:
    """For a narrowed model, whose card still has the warnings that were measured on other pairs.

    Those figures are not quoted. But without figures of its own, a model that had a warning keeps one.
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
