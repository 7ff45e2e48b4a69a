"""PGES, against the slow activity that ends it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model.inputs import Inputs
from firmware_bridge.errors import InputError
from train.architectures._base import Settings, choice
from train.data.cache import Prepared
from train.data.windows import UNLABELLED, Batch, Windows
from train.postictal.labels import LABEL_RULES, is_slow, suppressions
from train.postictal.sampling import balanced_batches, vance_batches, zhu_batches
from train.tasks._base import Task


class SlowOnsetTask(Task):
    defaults: ClassVar[Settings] = {
        **Task.defaults,
        "step_s": 0.1,
        "label_rule": "half",
        "after_onset_s": 30.0,
        "seizure_share": 0.0,
        "sampling": "balanced",
        "zhu_crops": True,
        "zhu_short_crops": True,
        "stride_samples": 5,
        "balance_negatives": True,
        "resample": True,
        "loss_discount": True,
    }
    label_hint = (
        "The task needs pges, suppression or attenuation events with signal after them, or the papers' "
        "table. edge-episodes builds semi-synthetic ones from ordinary seizures."
    )

    def label(
        self, entry: Entry, ends: NDArray[np.int64], inputs: Inputs, settings: Settings
    ) -> NDArray[np.int64]:
        """Only windows within an episode, or with at most `seizure_share` before it, get a label."""
        rule, window = choice(settings, "label_rule", LABEL_RULES), inputs.window_samples
        labels = np.full(len(ends), UNLABELLED)
        for suppression in suppressions(entry, after_onset_s=settings["after_onset_s"]):
            before = np.maximum(0, suppression.start - (ends - window)) / window
            share = suppression.slow_share(ends, window)
            inside = (before <= settings["seizure_share"]) & (ends <= suppression.stop)
            inside &= (before == 0) | (before + share <= 0.5)
            labels[inside] = is_slow(share[inside], rule)
        return labels

    def windows(
        self, recordings: Sequence[Prepared], inputs: Inputs, settings: Settings, placement: str = "full"
    ) -> Windows:
        choice(settings, "sampling", ("balanced", "zhu", "vance"))
        if settings["stride_samples"] < 1 or settings["seizure_share"] > 0.5:
            raise InputError("The setting stride_samples must be at least 1, and seizure_share at most 0.5.")
        return super().windows(recordings, inputs, settings, placement).labelled

    def batches(self, windows: Windows, settings: Settings, rng: np.random.Generator) -> Iterator[Batch]:
        if settings["sampling"] == "balanced":
            return balanced_batches(windows, settings, rng)
        episodes = [
            (prepared, replace(suppression, stop=min(suppression.stop, prepared.samples)))
            for prepared in windows.recordings
            for suppression in suppressions(prepared.entry, after_onset_s=settings["after_onset_s"])
        ]
        sample = zhu_batches if settings["sampling"] == "zhu" else vance_batches
        return sample(episodes, windows.inputs, settings, rng)


TASK = SlowOnsetTask()
