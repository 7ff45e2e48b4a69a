"""Seizure against all else."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model import Model
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from train.alarms import choose_thresholds
from train.data.cache import Prepared
from train.data.windows import UNLABELLED, share_covered
from train.scoring import score_entry
from train.tasks._base import Settings, Task


class Seizure(Task):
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
        traces = [
            score_entry(model, prepared.entry, placement)
            for prepared in validation
            for placement in ("full", "cyton", "temples")
            if placement in prepared.rows
        ]
        return choose_thresholds(traces, model.card.inputs)


TASK = Seizure()
