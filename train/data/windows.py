"""Labelled windows as positions. The signal is cut only when asked for, so overlap costs no memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from edge.signal.preprocessing import RATE_HZ
from train.data.cache import Prepared

UNLABELLED = -1


@dataclass(frozen=True, eq=False)
class Batch:
    uv: NDArray[np.float32]
    """Shape (windows, slots, samples)."""
    labels: NDArray[np.int64]
    weights: NDArray[np.float32] | None = None


@dataclass(frozen=True, eq=False)
class Windows:
    recordings: Sequence[Prepared]
    inputs: Inputs
    recording: NDArray[np.int64]
    """For each window, an index into `recordings`."""
    end: NDArray[np.int64]
    """For each window, the first sample after it."""
    label: NDArray[np.int64]
    """An index into the task's classes, or UNLABELLED."""
    placement: str = "full"

    def __len__(self) -> int:
        return len(self.end)

    def __getitem__(self, which: NDArray[Any] | slice) -> Self:
        return replace(self, recording=self.recording[which], end=self.end[which], label=self.label[which])

    @property
    def end_s(self) -> NDArray[np.float64]:
        return self.end / RATE_HZ

    @property
    def labelled(self) -> Self:
        return self[self.label != UNLABELLED]

    @property
    def people(self) -> NDArray[np.intp]:
        """A number for each window's person."""
        names = [prepared.entry.person or prepared.entry.name for prepared in self.recordings]
        return np.unique(names, return_inverse=True)[1][self.recording]

    def by_source(self) -> Iterator[tuple[str, NDArray[np.bool_]]]:
        """Each source, with a mask of its windows."""
        names, source = np.unique([each.entry.source for each in self.recordings], return_inverse=True)
        return ((str(name), (source == at)[self.recording]) for at, name in enumerate(names))

    def by_recording(self) -> Iterator[tuple[Prepared, NDArray[np.intp]]]:
        """Each recording that has windows, with their indices."""
        order = np.argsort(self.recording, kind="stable")
        places, starts = np.unique(self.recording[order], return_index=True)
        return zip((self.recordings[at] for at in places), np.split(order, starts[1:]), strict=False)

    def balanced(self, most: int) -> Self:
        """Evenly spaced windows: the same number of each class, as far as there are any."""
        members = [np.flatnonzero(self.label == label) for label in np.unique(self.labelled.label)]
        spaced = [
            m[np.linspace(0, len(m) - 1, min(len(m), most // len(members))).astype(int)] for m in members
        ]
        return self[np.sort(np.concatenate(spaced))]

    def cut(self) -> NDArray[np.float32]:
        positions = zip(self.recording.tolist(), self.end.tolist(), strict=True)
        return np.stack([self.recordings[i].window(end, self.inputs, self.placement) for i, end in positions])

    def cut_in_batches(self, size: int = 64) -> Iterator[NDArray[np.float32]]:
        return (self[at : at + size].cut() for at in range(0, len(self), size))
