"""Seizure against all else."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model import Model
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.signal.preprocessing import Scaling
from train.alarms import choose_thresholds
from train.data.cache import Prepared
from train.data.windows import UNLABELLED, share_covered
from train.scoring import score_entry
from train.tasks._base import Settings, Task

_SECOND_LOOK = 0.5
_SECOND_LOOK_COST = 0.1


class Seizure(Task):
    scaling = Scaling(scale_uv=60.0)  # Compressed any sooner, large waves would hide what rides on them.
    label_hint = "The task needs both sz events and stretches without them."

    def label(
        self, entry: Entry, ends: NDArray[np.int64], inputs: Inputs, settings: Settings
    ) -> NDArray[np.int64]:
        """Positive when more than half is seizure, negative when none is, and else left out."""
        ictal = share_covered(entry, {"sz"}, ends, inputs.window_samples)
        known = share_covered(entry, {label.text for label in entry.labels}, ends, inputs.window_samples)
        negative = (ictal == 0) & (entry.fully_labelled | (known == 1))
        return np.where(ictal > 0.5, 1, np.where(negative, 0, UNLABELLED))

    def thresholds(self, model: Model, validation: Sequence[Prepared], settings: Settings) -> Thresholds:
        card = replace(model.card, thresholds=Thresholds(second_look=_SECOND_LOOK))
        careful = replace(model, card=card)
        if _ictal_score(careful, validation) >= _ictal_score(model, validation) - _SECOND_LOOK_COST:
            model = careful  # Not for seizures that are themselves as steady as a machine.
        traces = [
            score_entry(model, prepared.entry, placement)
            for prepared in validation
            for placement in ("full", "cyton", "temples")
            if placement in prepared.rows
        ]
        chosen = choose_thresholds(traces, model.card.inputs)
        # At most `off`, or else interference could hold an alarm on without ever being looked at.
        return replace(chosen, second_look=min(_SECOND_LOOK, chosen.off)) if model is careful else chosen


def _ictal_score(model: Model, recordings: Sequence[Prepared]) -> float:
    """The mean score within seizures, or 0 if there are none."""
    scores = []
    for prepared in recordings:
        if seizures := [label for label in prepared.entry.labels if label.text == "sz"]:
            trace = score_entry(model, prepared.entry)
            within = np.any([(trace.t > s.onset_s) & (trace.t <= s.end_s) for s in seizures], axis=0)
            scores += trace.probability[within & ~np.isnan(trace.probability)].tolist()
    return float(np.mean(scores)) if scores else 0.0


TASK = Seizure()
