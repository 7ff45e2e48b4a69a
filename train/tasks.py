"""The tasks. Each one labels windows, and gives the batches to learn from."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model.inputs import Inputs
from edge.recordings import Annotation
from edge.signal.preprocessing import RATE_HZ, Scaling
from firmware_bridge.errors import InputError
from train.architectures._base import Settings, choice
from train.data.cache import Prepared
from train.data.kinds import SEIZURE, UNKNOWN, is_known, share_covered, window_kinds
from train.data.sampler import Sampler
from train.data.windows import UNLABELLED, Batch, Windows
from train.postictal.labels import LABEL_RULES, is_slow, suppressions
from train.postictal.sampling import balanced_batches, vance_batches, zhu_batches

INTERICTAL, PREICTAL, ICTAL = range(3)


class Task(ABC):
    defaults: ClassVar[Settings] = {"augment": False, "step_s": 1.0}
    scaling: ClassVar[Scaling] = Scaling()
    """For the amplitudes that matter to the task. Used unless the architecture has its own scaling."""
    label_hint: ClassVar[str]
    """Which labels the task needs, for the message when a class has none."""

    @abstractmethod
    def label(
        self, entry: Entry, ends: NDArray[np.int64], inputs: Inputs, settings: Settings
    ) -> NDArray[np.int64]:
        """The class of each window that ends at these samples, or UNLABELLED."""

    def ends(self, prepared: Prepared, inputs: Inputs, settings: Settings) -> NDArray[np.int64]:
        """Where windows end. The first second is left out if it can be: it holds the filters' start-up."""
        first = inputs.window_samples + (
            RATE_HZ if prepared.samples >= inputs.window_samples + RATE_HZ else 0
        )
        return np.arange(first, prepared.samples + 1, max(1, round(settings["step_s"] * RATE_HZ)))

    def windows(
        self, recordings: Sequence[Prepared], inputs: Inputs, settings: Settings, placement: str = "full"
    ) -> Windows:
        """All windows that the monitor would score, in order, labelled or not."""
        columns = [np.zeros((3, 0), np.int64)]
        for place, prepared in enumerate(recordings):
            if placement in prepared.rows:
                ends = self.ends(prepared, inputs, settings)
                ends = ends[prepared.scorable(ends, inputs, placement)]
                labels = self.label(prepared.entry, ends, inputs, settings)
                columns.append(np.array([np.full(len(ends), place), ends, labels], np.int64))
        recording, end, label = np.concatenate(columns, axis=1)
        return Windows(recordings, inputs, recording, end, label, placement)

    def batches(self, windows: Windows, settings: Settings, rng: np.random.Generator) -> Iterator[Batch]:
        """An endless stream of batches from the training people's windows."""
        return Sampler(windows, rng, size=settings["batch_size"], augment=settings["augment"])


class SeizureTask(Task):
    """Seizure against seizure-free EEG."""

    defaults: ClassVar[Settings] = {**Task.defaults, "background": False}
    scaling = Scaling(scale_uv=60.0)  # A lower scale would flatten the detail on top of large waves.
    label_hint = "The task needs both sz events and stretches without them."

    def label(
        self, entry: Entry, ends: NDArray[np.int64], inputs: Inputs, settings: Settings
    ) -> NDArray[np.int64]:
        kinds = window_kinds(entry, ends, inputs.window_samples)
        return np.where(kinds == UNKNOWN, UNLABELLED, kinds == SEIZURE)


class SlowOnsetTask(Task):
    """PGES against the slow activity that ends it."""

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


class StageTask(Task):
    """Wei's three stages: inter-ictal, pre-ictal and ictal."""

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


_TASKS = {"seizure": SeizureTask(), "slow-onset": SlowOnsetTask(), "stage": StageTask()}


def find_task(name: str) -> Task:
    if name not in _TASKS:
        raise InputError(f"There is no task {name!r}. Choose from {', '.join(_TASKS)}.")
    return _TASKS[name]
