"""What a task provides: labels for windows, and batches to learn from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model.inputs import Inputs
from edge.signal.preprocessing import RATE_HZ, Scaling
from train.architectures._base import Settings
from train.data.cache import Prepared
from train.data.sampler import Sampler
from train.data.windows import Batch, Windows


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
