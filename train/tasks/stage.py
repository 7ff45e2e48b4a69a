"""Wei's three stages: inter-ictal, pre-ictal and ictal."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model.inputs import Inputs
from edge.recordings import Annotation
from train.architectures._base import Settings
from train.data.cache import Prepared
from train.data.kinds import is_known, share_covered
from train.data.windows import UNLABELLED, Windows
from train.tasks._base import Task

INTERICTAL, PREICTAL, ICTAL = range(3)


class StageTask(Task):
    defaults: ClassVar[Settings] = {
        **Task.defaults,
        "step_s": 10.0,
        "ictal_step_s": 5.0,
        "preictal_s": 3600.0,
    }
    label_hint = (
        "The task needs seizures, signal before them, and signal far from them. "
        "For short recordings, lower --window or the setting preictal_s."
    )

    def label(
        self, entry: Entry, ends: NDArray[np.int64], inputs: Inputs, settings: Settings
    ) -> NDArray[np.int64]:
        """A window is ictal if over half of it is seizure. The other two stages must fill it."""
        entry = _with_preictal(entry, _onsets_s(entry), settings["preictal_s"])
        ictal, preictal = (
            share_covered(entry, {text}, ends, inputs.window_samples) for text in ("sz", "preictal")
        )
        free = (ictal == 0) & is_known(entry, ends, inputs.window_samples)
        cases = [ictal > 0.5, free & (preictal == 1), free & (preictal == 0)]
        return np.select(cases, [ICTAL, PREICTAL, INTERICTAL], UNLABELLED)

    def ends(self, prepared: Prepared, inputs: Inputs, settings: Settings) -> NDArray[np.int64]:
        """Seizures are scarce, so their windows overlap."""
        ends = super().ends
        sparse = ends(prepared, inputs, settings)
        dense = ends(prepared, inputs, {**settings, "step_s": settings["ictal_step_s"]})
        return np.union1d(
            sparse[self.label(prepared.entry, sparse, inputs, settings) != ICTAL],
            dense[self.label(prepared.entry, dense, inputs, settings) == ICTAL],
        )

    def windows(
        self, recordings: Sequence[Prepared], inputs: Inputs, settings: Settings, placement: str = "full"
    ) -> Windows:
        entries = across_files([prepared.entry for prepared in recordings], settings["preictal_s"])
        marked = [replace(each, entry=entry) for each, entry in zip(recordings, entries, strict=True)]
        return replace(super().windows(marked, inputs, settings, placement), recordings=recordings)


def across_files(entries: Sequence[Entry], preictal_s: float) -> list[Entry]:
    """The hour before a seizure often begins in an earlier file, which is then marked too.

    Anonymized files often share one start time, so start times are used only if no two files overlap.
    """
    dated: dict[str, list[tuple[float, int]]] = defaultdict(list)
    for place, entry in enumerate(entries):
        if entry.person and entry.start_time:
            dated[entry.person].append((entry.start_time.timestamp(), place))
    marked = list(entries)
    for files in map(sorted, dated.values()):
        if all(
            start + entries[place].duration_s <= later + 1 for (start, place), (later, _) in pairwise(files)
        ):
            onsets = [start + onset_s for start, place in files for onset_s in _onsets_s(entries[place])]
            for start, place in files:
                marked[place] = _with_preictal(entries[place], (at - start for at in onsets), preictal_s)
    return marked


def _onsets_s(entry: Entry) -> list[float]:
    return [label.onset_s for label in entry.labels if label.text == "sz"]


def _with_preictal(entry: Entry, onsets_s: Iterable[float], preictal_s: float) -> Entry:
    stretches = [(max(0.0, onset_s - preictal_s), onset_s) for onset_s in onsets_s]
    added = [Annotation(start, end - start, "preictal") for start, end in stretches if start < end]
    return replace(entry, labels=(*entry.labels, *added))


TASK = StageTask()
