"""The person's threshold, and whether the fine-tuned model is any better than its parent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from train.architectures._base import Network
from train.evaluation.detectors import Floats, Predict, WindowDetector
from train.evaluation.figures import Figures, summarize
from train.evaluation.harness import judge_all
from train.evaluation.text import summary_table

LEAST_RETENTION = 0.9
_HOP_S = 1.0
_WINDOWS_AT_ONCE = 16
_SHIFTS = np.arange(-3, 10) * 0.05
_LOWEST_ON, _HIGHEST_ON = 0.2, 0.95


def predictor(network: Network, inputs: Inputs) -> Predict:
    from train.backend import tf

    signature = [tf.TensorSpec(network.input.shape)]
    forward = tf.function(
        lambda batch: tf.sigmoid(tf.cast(network(batch, training=False)[:, 0], tf.float64)),
        input_signature=signature,
        autograph=False,
    )

    def predict(uv: NDArray[np.float32]) -> Floats:
        batches = (uv[at : at + _WINDOWS_AT_ONCE] for at in range(0, len(uv), _WINDOWS_AT_ONCE))
        return np.concatenate([forward(inputs.prepare(batch)).numpy() for batch in batches])

    return predict


def retention(scores: Floats, on: float) -> float | None:
    """The share of synthetic seizure windows, all of which the parent calls seizure, that still are."""
    return round(float(np.mean(scores >= on)), 3) if len(scores) else None


def choose_threshold(
    predict: Predict, inputs: Inputs, parent: Thresholds, entries: Sequence[Entry], anchor_scores: Floats
) -> Thresholds:
    """Most seizures, then enough synthetic ones, then fewest false alarms, then least change."""
    shifted = [on for on in (parent.on + _SHIFTS).round(3).tolist() if _LOWEST_ON <= on <= _HIGHEST_ON]
    off_share = parent.off / parent.on if parent.on else 1
    candidates = {"parent": parent} | {
        f"{on:g}": replace(parent, on=on, off=round(on * off_share, 3)) for on in shifted
    }
    swept = judge_all(WindowDetector(predict, replace(inputs, hop_s=_HOP_S), parent), entries, candidates)[0]

    def merit(name: str) -> tuple[int, float, int, float]:
        thresholds, judged = candidates[name], [recording.at(name) for recording in swept]
        found = sum(seizure.found for recording in judged for seizure in recording.seizures)
        false = sum(sum(recording.false_alarms.values()) for recording in judged)
        # With no synthetic seizure to go by, nothing would show what a higher threshold loses.
        retained = retention(anchor_scores, thresholds.on)
        retained = float(thresholds.on <= parent.on) if retained is None else retained
        return found, min(retained, LEAST_RETENTION), -false, -abs(thresholds.on - parent.on)

    return candidates[max(candidates, key=merit)]


def figures_on(entries: Sequence[Entry], predict: Predict, inputs: Inputs, thresholds: Thresholds) -> Figures:
    return summarize(
        judge_all(WindowDetector(predict, replace(inputs, hop_s=_HOP_S), thresholds), entries)[0]
    )


def alarms_without_seizure(figures: Figures) -> int:
    """Those in unreviewed signal count too: the person reviewed only the parent's alerts."""
    return int(figures["unjudged_alarms"] + sum(kind["count"] for kind in figures["false_alarms"].values()))


def verdict(before: Figures | None, after: Figures | None, retained: float | None) -> tuple[str, str]:
    """One of `better`, `no better`, `worse` and `untested`, and the sentences that say it."""
    forgets = retained is not None and retained < LEAST_RETENTION
    warning = f" It keeps only {retained:.0%} of the starting model's synthetic seizures." if forgets else ""
    if before is None or after is None:
        return "untested", (
            "Untested: there is no later recording to compare on, so it may be no better. "
            f"Review another night and train again.{warning}"
        )
    seizures, found = after["seizures"]["count"], [each["seizures"]["found"] for each in (before, after)]
    false = [alarms_without_seizure(each) for each in (before, after)]
    gains = (found[1] - found[0], false[0] - false[1])
    if min(gains) >= 0 < max(gains) and not (forgets and not seizures):
        word = "better"
    else:
        word = "worse" if max(gains) <= 0 > min(gains) else "no better"
    facts = f"raises {false[1]} false or unreviewed alarms where that raised {false[0]}"
    if seizures:
        facts = (
            f"finds {found[1]} of {seizures} seizures where the starting model found {found[0]}, and {facts}."
        )
    else:
        facts = f"{facts.replace('that', 'the starting model')}. They hold no seizure, so misses cannot show."
    advice = "" if word == "better" else " Keep the starting model."
    return word, f"{word.capitalize()}: on the later recordings it {facts}{warning}{advice}"


def describe(personal: Mapping[str, Any]) -> str:
    counts = "{train} to learn from, {validation} more for the threshold, {test} later ones to compare on"
    lines = [
        f"Recordings: {counts.format(**personal['recordings'])}.",
        f"Seizures learnt from: {personal['training_seizures'] or 'none, so only from false alarms'}.",
        f"Threshold: {personal['thresholds']['on']:g}, from {personal['parent_thresholds']['on']:g}.",
    ]
    if personal["synthetic_retention"] is not None:
        lines.append(f"Synthetic seizure windows still found: {personal['synthetic_retention']:.0%}.")
    parts = ["\n".join([*lines, *personal["notes"]])]
    if personal["before"]:
        parts.append(
            summary_table("Model", {"starting": personal["before"], "fine-tuned": personal["after"]})
        )
    return "\n\n".join([*parts, personal["summary"]])
