"""Figures as Markdown."""

from collections.abc import Mapping, Sequence
from typing import Any

from edge.support.text import markdown_table
from train.evaluation.figures import LONG_SEIZURE_S, Figures
from train.evaluation.harness import COLD_START_S
from train.evaluation.judging import EARLY_END_S
from train.evaluation.lead_ins import LEAD_IN_S

NOTHING = "–"
TRAINED_ELSEWHERE = (
    "The model was trained elsewhere. If it saw any of these people, the figures are too good."
)

Row = dict[str, str]
"""The cells of a table's row, by the title of their column."""


def filled_columns(rows: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows, without the columns that hold nothing."""
    header = [title for title in rows[0] if any(row[title] not in ("", NOTHING) for row in rows)]
    return header, [[row[title] for title in header] for row in rows]


def table(rows: Sequence[Row]) -> str:
    """Markdown without the columns that hold nothing. It is empty if there are no rows."""
    return markdown_table(*filled_columns(rows)) if rows else ""


def detection_cells(figures: Figures, *, found_title: str = f"Found, ≥{LONG_SEIZURE_S} s") -> Row:
    """The long seizures found and the false alarms, from the figures of `brief`."""
    return {
        found_title: found(figures["long_seizures"]),
        "Mean over people": over_people(figures["long_seizures"]),
        "False alarms": counted(figures["false_alarms"]),
        "An hour (95%)": rate(figures["false_alarms"]),
    }


def number(value: float | None, digits: int = 3) -> str:
    return NOTHING if value is None else f"{value:.{digits}f}"


def found(seizures: Figures | None) -> str:
    if not (seizures and seizures["count"]):
        return NOTHING
    return f"{seizures['found']}/{seizures['count']} ({seizures['sensitivity']:.0%})"


def percent(share: float | None) -> str:
    return NOTHING if share is None else f"{share:.0%}"


def over_people(seizures: Figures) -> str:
    return percent(seizures.get("mean_over_people"))


def counted(false_alarms: Figures) -> str:
    if not (false_alarms["hours"] or false_alarms["count"]):
        return NOTHING
    return f"{false_alarms['count']} in {false_alarms['hours']:.2f} h"


def rate(false_alarms: Figures) -> str:
    if false_alarms["per_hour"] is None:
        return NOTHING
    return "{:.2f} ({:.2f}–{:.2f})".format(false_alarms["per_hour"], *false_alarms["per_hour_interval"])


def in_alarm(false_alarms: Figures) -> str:
    return NOTHING if false_alarms["share_of_time"] is None else f"{false_alarms['share_of_time']:.1%}"


def latency(figures: Figures) -> str:
    if not figures["seizures"]:
        return NOTHING
    median = NOTHING if figures["median_s"] is None else f"{figures['median_s']:.1f} s"
    return f"{median} ({figures['found']}/{figures['seizures']})"


def summary_table(title: str, summaries: Mapping[str, Figures]) -> str:
    rows = [
        {
            title: name,
            "AUC": number(figures["window_auc"]),
            "Found": found(figures["seizures"]),
            f"Found, ≥{LONG_SEIZURE_S} s": found(figures["long_seizures"]),
            "Mean over people": over_people(figures["long_seizures"]) if figures["people"] > 1 else NOTHING,
            "Precision": number(figures["precision"] if figures["seizures"]["count"] else None, 2),
            "F1": number(figures["f1"], 2),
            "False alarms": counted(figures["false_alarms"]["background"]),
            "An hour (95%)": rate(figures["false_alarms"]["background"]),
            "In alarm": in_alarm(figures["false_alarms"]["background"]),
            "Preictal alarms": counted(figures["false_alarms"]["preictal"]),
            "Postictal alarms": counted(figures["false_alarms"]["postictal"]),
            "Unlabelled alarms": _unlabelled(figures),
            "Latency, real": latency(figures["latency"]["real"]),
            "Latency, spliced": latency(figures["latency"]["spliced"]),
        }
        for name, figures in summaries.items()
    ]
    return table(rows)


def group_table(figures: Figures) -> str:
    cold = figures["cold_start"]["by_group"] if figures["cold_start"] else {}
    header = ("Group", "People", "False alarms", "An hour (95%)", "In alarm", "At a cold start")
    rows = [
        (
            name,
            str(each["people"]),
            counted(each),
            rate(each),
            in_alarm(each),
            counted(cold[name]) if name in cold else NOTHING,
        )
        for name, each in figures["by_group"].items()
    ]
    return markdown_table(header, rows)


def szcore_table(szcore: Figures) -> str:
    header = ("SzCORE, means over people", "Sensitivity", "Precision", "F1", "False a day")
    rows = [
        (
            name,
            *(number(each[key], 2) for key in ("sensitivity", "precision", "f1")),
            f"{each['false_per_day']:.1f}{unit}",
        )
        for name, each, unit in (("by event", szcore["event"], ""), ("by sample", szcore["sample"], " s"))
    ]
    return markdown_table(header, rows)


def headline(figures: Figures) -> str:
    """The main figures of `break_down`, as a Markdown list."""
    overall, cold = figures["overall"], figures["cold_start"]
    background, interval = overall["false_alarms"]["background"], overall["window_auc_interval"]
    long = overall["long_seizures"]
    lines = {
        "Scored": f"{overall['recordings']} recordings of {overall['people']} "
        f"{'person' if overall['people'] == 1 else 'people'}; "
        f"blind for {60 * overall['blind_hours']:.1f} min",
        "Window AUC": number(overall["window_auc"])
        + (" (95%: {:.3f}–{:.3f}, resampling people)".format(*interval) if interval else ""),
        "Seizures found": found(overall["seizures"]),
        f"Of {LONG_SEIZURE_S} s or more": found(long)
        + (f"; {long['mean_over_people']:.0%} as a mean over people" if long["count"] else ""),
        "The same, at a cold start": found(cold and cold["long_seizures"]),
        "Missed while an earlier alert was on": str(overall["missed_while_in_alarm"]),
        f"Called ended with over {EARLY_END_S} s to go": "{count} of {found} found".format(
            **figures["ended_early"]
        )
        if figures["ended_early"]["found"]
        else NOTHING,
        "Precision, F1": f"{number(overall['precision'], 2)}, {number(overall['f1'], 2)}",
        "False alarms in background": counted(background)
        + (f": {rate(background)} an hour" if background["per_hour"] is not None else "")
        + (f", {background['per_day']} a day" if background["per_day"] is not None else ""),
        "In preictal and postictal signal": ", ".join(
            counted(overall["false_alarms"][kind]) for kind in ("preictal", "postictal")
        ),
        "Median latency, real onsets": latency(overall["latency"]["real"]),
        "Median latency, spliced onsets": latency(overall["latency"]["spliced"]),
        "Seizures with no measurable onset": str(overall["seizures_without_onset"]),
    }
    if overall["unjudged_alarms"]:
        lines["Alarms in unlabelled signal"] = f"{_unlabelled(overall)}, not counted"
    return "\n".join(f"- {name}: {value}" for name, value in lines.items())


def _unlabelled(figures: Figures) -> str:
    return counted({"count": figures["unjudged_alarms"], "hours": figures["unjudged_hours"]})


def breakdown_tables(figures: Figures) -> list[str]:
    negatives = [
        (each["kind"], each["source"], number(each["window_auc"]), counted(each), rate(each), in_alarm(each))
        for each in figures["by_negative"]
    ]
    return [
        *([szcore_table(figures["szcore"])] if figures["szcore"] else []),
        group_table(figures),
        summary_table("Lead-in", figures["by_lead_in"]),
        summary_table("Source", figures["by_source"]),
        markdown_table(
            ("Negative", "Source", "AUC, all seizures", "Alarms", "An hour (95%)", "In alarm"), negatives
        ),
        summary_table("Person", figures["by_person"]),
    ]


LEGEND = (
    f"Each recording follows a lead-in, {LEAD_IN_S} s of the same person's EEG, so it is semi-synthetic: "
    "ordinary EEG, ordinary EEG spread from fewer channels, or postictal EEG where the data hold no other. "
    f"A cold start is a recording's first {COLD_START_S} s with no lead-in. "
    "False alarms and time in alarm are those in background, and every alert counts. "
    "Precision and F1 count every kind of negative, and merge alerts less than 90 s apart, as SzCORE does. "
    "Latency is the median from the labelled onset to the decision, with seizures found/tried. "
    "A spliced onset is one that directly follows its lead-in."
)


def describe_seizure_figures(figures: Mapping[str, Any]) -> str:
    parts = [headline(dict(figures))]
    if figures["by_sensitivity"]:
        parts += [summary_table("Sensitivity", figures["by_sensitivity"])]
    parts += breakdown_tables(dict(figures))
    if "interference" in figures:
        parts += [
            "With synthetic interference added to background and seizures alike (semi-synthetic):",
            summary_table("Interference", {"none": figures["overall"], **figures["interference"]}),
        ]
    if "amplifiers" in figures:
        parts += [
            "As through other amplifiers (semi-synthetic):",
            summary_table("Amplifier", {"as recorded": figures["overall"], **figures["amplifiers"]}),
        ]
    return "\n\n".join([*parts, LEGEND])
