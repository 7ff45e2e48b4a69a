"""The fine-tuned model against its starting model: its thresholds, its figures and the verdict."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import special

from edge.model.card import Card, Thresholds
from train.data.split import PARTS, Part
from train.evaluation.detectors import Floats, Predict, WindowDetector
from train.evaluation.evaluating import has_learnt_from
from train.evaluation.figures import Figures, summarize
from train.evaluation.harness import judge_all
from train.evaluation.judging import Judged
from train.evaluation.text import summary_table
from train.personal.tuning import SyntheticWindows, Uv, ordinary_windows, quiet_windows, with_rhythm
from train.training.dataset import Dataset

LEAST_RETENTION = 0.9
_HOP_S = 1.0
_LOGIT_SHIFTS = np.arange(-2, 3.01, 0.25)
_LOWEST_ON, _HIGHEST_ON = 0.2, 0.98
_PROBES = 200
# For a starting model with no operating points: how far each lies from `standard`, in logits.
_DEFAULT_SHIFTS = {"low": 0.75, "standard": 0.0, "high": -0.75}

EARLIER: tuple[Part, ...] = ("train", "validation")
LATER: tuple[Part, ...] = ("test",)


class _Probes:
    """Semi-synthetic seizure windows on the wearer's own EEG, as both models score them in the monitor.

    They can show a loss where the wearer's recordings hold no seizure.
    """

    def __init__(
        self,
        dataset: Dataset,
        parts: Sequence[Part],
        models: tuple[Predict, Predict],
        thresholds: Thresholds,
        add_seizure: Callable[[Uv, np.random.Generator], Uv],
    ) -> None:
        """`models` are the starting one, whose `thresholds` these are, and the fine-tuned one."""
        rng = np.random.default_rng(0)
        ordinary_uv = ordinary_windows(dataset, parts, rng)
        quiet_uv = quiet_windows(ordinary_uv, models[0], thresholds)
        uv = np.stack([add_seizure(quiet_uv[at % len(quiet_uv)], rng) for at in range(_PROBES)])
        old, self._scores = (_as_in_the_monitor(dataset, model, uv, ordinary_uv) for model in models)
        self._found_before = int(np.count_nonzero(old >= thresholds.on))

    def retention(self, on: float) -> float | None:
        """Those that the fine-tuned model finds, as a share of the starting model's, if that finds any."""
        if not self._found_before:
            return None
        return round(min(1, int(np.count_nonzero(self._scores >= on)) / self._found_before), 3)


def _as_in_the_monitor(dataset: Dataset, predict: Predict, uv: Uv, ordinary_uv: Uv) -> Floats:
    """The scores of `uv`, lowered as they are live if the wearer's ordinary EEG scores high."""
    if (rule := dataset.inputs.background) is None:
        return predict(uv)
    offset = rule.logit_offset(float(special.logit(np.median(predict(ordinary_uv)))))
    scores: Floats = special.expit(special.logit(predict(uv)) - offset)
    return scores


def wearer_pairs(dataset: Dataset) -> tuple[str, ...]:
    """The pairs of the latest recording to learn from."""
    latest = dataset.part("train")[-1]
    return tuple(latest.pairs[row] for row in latest.rows["full"])


def compare(dataset: Dataset, parent: Card, old: Predict, new: Predict) -> dict[str, Any]:
    """Choose the thresholds on the earlier recordings, and compare the two models on the later ones."""
    entries = {part: dataset.entries(part) for part in PARTS}
    training_seizures = sum(label.text == "sz" for entry in entries["train"] for label in entry.labels)
    synthetic = SyntheticWindows(dataset.inputs, held_out=True)

    def probes(parts: Sequence[Part], add_seizure: Callable[[Uv, np.random.Generator], Uv]) -> _Probes:
        return _Probes(dataset, parts, (old, new), parent.thresholds, add_seizure)

    thresholds = _choose_thresholds(
        dataset,
        new,
        parent.thresholds,
        probes(EARLIER, synthetic.with_seizure),
        has_seizures=training_seizures > 0,
    )
    # Neither training nor the choice of thresholds has seen the second kind.
    checks = (
        probes(LATER if entries["test"] else EARLIER, add) for add in (synthetic.with_seizure, with_rhythm)
    )
    shares = [share for each in checks if (share := each.retention(thresholds.on)) is not None]
    before, after = _judge(dataset, LATER, old, parent.thresholds), _judge(dataset, LATER, new, thresholds)
    found = [[seizure.found for each in judged for seizure in each.seizures] for judged in (before, after)]
    seen = any(has_learnt_from(parent.training, entry) for entry in entries["test"])
    figures: dict[str, Any] = {
        "person": entries["train"][0].person,
        "pairs": list(wearer_pairs(dataset)),
        "recordings": {part: len(theirs) for part, theirs in entries.items()},
        "training_seizures": training_seizures,
        "parent_thresholds": asdict(parent.thresholds),
        "parent_placements": list(parent.figures.get("placements", {})),
        "parent_warnings": list(parent.warnings),
        "thresholds": asdict(thresholds),
        "thresholds_by_sensitivity": {
            name: asdict(theirs) for name, theirs in by_sensitivity(thresholds, parent).items()
        },
        "synthetic_retention": min(shares, default=None),
        "before": summarize(before) if before else None,
        "after": summarize(after) if after else None,
        "seizures_lost": sum(was and not now for was, now in zip(*found, strict=True)),
        "notes": ["The starting model has learnt from the later recordings, which flatters both."] * seen,
    }
    word, summary = verdict(figures)
    return figures | {"verdict": word, "summary": summary}


def by_sensitivity(standard: Thresholds, parent: Card | None = None) -> dict[str, Thresholds]:
    """The three operating points, as far apart as the starting model's. One wearer gives too few events."""
    shifts = _DEFAULT_SHIFTS
    if parent and (points := parent.operating_points).keys() == shifts.keys():
        middle = _logit(points["standard"].thresholds.on)
        shifts = {name: _logit(points[name].thresholds.on) - middle for name in shifts}
    return {name: _shifted(standard, shift) for name, shift in shifts.items()}


def _logit(probability: float) -> float:
    return float(special.logit(np.clip(probability, 1e-3, 1 - 1e-3)))


def _shifted(thresholds: Thresholds, logits: float) -> Thresholds:
    if not logits:
        return thresholds
    on = round(float(special.expit(_logit(thresholds.on) + logits)), 3)
    return replace(
        thresholds, on=on, off=round(on * (thresholds.off / thresholds.on if thresholds.on else 1), 3)
    )


def _choose_thresholds(
    dataset: Dataset, predict: Predict, parent: Thresholds, probes: _Probes, *, has_seizures: bool
) -> Thresholds:
    """In order of priority: most seizures, enough of the probes, fewest false alarms, least change.

    With no real seizure to show a loss, the threshold is never raised, and all the probes are wanted.
    """
    wanted_retention = LEAST_RETENTION if has_seizures else 1.0
    shifted = [_shifted(parent, shift) for shift in _LOGIT_SHIFTS.tolist() if has_seizures or shift <= 0]
    candidates = {f"{t.on:g}": t for t in shifted if t is parent or _LOWEST_ON <= t.on <= _HIGHEST_ON}
    swept = _judge(dataset, EARLIER, predict, parent, candidates)

    def merit(name: str) -> tuple[int, float, int, float]:
        on, judged = candidates[name].on, [recording.at(name) for recording in swept]
        found = sum(seizure.found for recording in judged for seizure in recording.seizures)
        false = sum(sum(recording.false_alarms.values()) for recording in judged)
        if (retained := probes.retention(on)) is None:
            retained = float(on <= parent.on)  # Nothing would show what a higher threshold loses.
        return found, min(retained, wanted_retention), -false, -abs(on - parent.on)

    return candidates[max(candidates, key=merit)]


def _judge(
    dataset: Dataset,
    parts: Sequence[Part],
    predict: Predict,
    thresholds: Thresholds,
    alternatives: Mapping[str, Thresholds] | None = None,
) -> list[Judged]:
    """Recordings that are in no part of the split are not counted, but can give the others their lead-ins."""
    entries = [entry for part in parts for entry in dataset.entries(part)]
    spare = [each.entry for each in dataset.recordings if dataset.split.part_of(each.entry) is None]
    detector = WindowDetector(predict, replace(dataset.inputs, hop_s=_HOP_S), thresholds)
    return judge_all(detector, entries + spare, alternatives)[0][: len(entries)] if entries else []


def alarms_without_seizure(figures: Figures) -> int:
    """False alarms, and alarms in signal that nobody has reviewed."""
    return int(figures["unjudged_alarms"] + sum(kind["count"] for kind in figures["false_alarms"].values()))


def verdict(personal: Mapping[str, Any]) -> tuple[str, str]:
    """One of `better`, `no better`, `worse` and `untested`, and the sentences that explain it.

    Fewer false alarms never make up for a lost seizure. The probes decide too, unless the model has both
    learnt from real seizures and been tested on some.
    """
    before, after, retained = personal["before"], personal["after"], personal["synthetic_retention"]
    seizures = after["seizures"]["count"] if after else 0
    forgets = retained is not None and retained < LEAST_RETENTION
    fails_probes = forgets and not (seizures and personal["training_seizures"])
    loss = (
        f" It finds only {retained:.0%} as many synthetic seizures as the starting model." if forgets else ""
    )
    if before is None or after is None:
        if fails_probes:
            return (
                "worse",
                f"Worse: there is no later recording to compare on.{loss} Keep the starting model.",
            )
        return "untested", (
            "Untested: there is no later recording to compare on, so it may be no better. "
            "Review another night and train again."
        )
    found = [each["seizures"]["found"] for each in (before, after)]
    false = [alarms_without_seizure(each) for each in (before, after)]
    # An unreviewed alert that has gone is no gain, since it may have been a seizure.
    fewer_false = false[0] - false[1] - max(0, before["unjudged_alarms"] - after["unjudged_alarms"])
    loses = found[1] < found[0] or (personal["seizures_lost"] > 0 and not personal["training_seizures"])
    if loses or fails_probes or (fewer_false < 0 and found[1] == found[0]):
        word = "worse"
    elif fewer_false >= 0 and (fewer_false or found[1] > found[0]) and (seizures or retained is not None):
        word = "better"
    else:
        word = "no better"
    advice = "" if word == "better" else " Keep the starting model."
    return word, f"{word.capitalize()}: on the later recordings it {_facts(personal)}{loss}{advice}"


def _facts(personal: Mapping[str, Any]) -> str:
    before, after = personal["before"], personal["after"]
    false = f"raises {alarms_without_seizure(after)} false or unreviewed alarms"
    if seizures := after["seizures"]["count"]:
        lost = f" It misses {personal['seizures_lost']} that the starting model found."
        return (
            f"finds {after['seizures']['found']} of {seizures} seizures and {false}. The starting model "
            f"found {before['seizures']['found']} and raised {alarms_without_seizure(before)}."
            f"{lost * bool(personal['seizures_lost'])}"
        )
    checked = "only synthetic ones" if personal["synthetic_retention"] is not None else "nothing"
    return (
        f"{false} where the starting model raised {alarms_without_seizure(before)}. "
        f"They hold no seizure, so {checked} could show a loss."
    )


def describe(personal: Mapping[str, Any]) -> str:
    counts = "{train} to learn from, {validation} more for the threshold, {test} later ones to compare on"
    lines = [
        f"Recordings: {counts.format(**personal['recordings'])}.",
        f"Seizures learnt from: {personal['training_seizures'] or 'none, so only from false alarms'}.",
        f"Threshold: {personal['thresholds']['on']:g}, from {personal['parent_thresholds']['on']:g}.",
    ]
    if personal["synthetic_retention"] is not None:
        lines.append(
            f"Synthetic seizures on the wearer's EEG still found: {personal['synthetic_retention']:.0%}."
        )
    parts = ["\n".join([*lines, *personal["notes"]])]
    if personal["before"]:
        parts.append(
            summary_table("Model", {"starting": personal["before"], "fine-tuned": personal["after"]})
        )
    return "\n\n".join([*parts, personal["summary"]])
