"""Seizure against seizure-free EEG."""

from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model.inputs import Inputs
from edge.signal.preprocessing import Scaling
from train.architectures._base import Settings
from train.data.kinds import SEIZURE, UNKNOWN, window_kinds
from train.data.windows import UNLABELLED
from train.tasks._base import Task


class SeizureTask(Task):
    defaults: ClassVar[Settings] = {**Task.defaults, "background": False}
    scaling = Scaling(scale_uv=60.0)  # A lower scale would flatten the detail on top of large waves.
    label_hint = "The task needs both sz events and stretches without them."

    def label(
        self, entry: Entry, ends: NDArray[np.int64], inputs: Inputs, settings: Settings
    ) -> NDArray[np.int64]:
        kinds = window_kinds(entry, ends, inputs.window_samples)
        return np.where(kinds == UNKNOWN, UNLABELLED, kinds == SEIZURE)


TASK = SeizureTask()
