"""What to train, and with which settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from edge.model.card import CLASSES
from edge.model.inputs import Inputs
from edge.signal.background import BackgroundRule
from edge.signal.preprocessing import Filters
from edge.support.settings import PositiveInt, check_table, hints_from_defaults
from firmware_bridge.errors import InputError
from train.architectures import NAMES, find_architecture
from train.architectures._base import Architecture, OwnArchitecture
from train.tasks import Task, find_task

COMMON_SETTINGS: dict[str, Any] = {
    "epochs": 20,
    "epoch_windows": 4000,
    "batch_size": 64,
    "patience": 6,  # epochs without a better validation AUC; 0 trains to the end and keeps the last
    "window_s": 10.0,
    "hop_s": 0.1,
    "highpass_hz": Filters.highpass_hz,
    "lowpass_hz": Filters.lowpass_hz,
    "hann_samples": 0,
    "split": "person",
    "folds": 5,
    "fold": 0,
    "split_seed": 0,
    "exclude": "",
    "together": "",  # people who must share a part of the split, such as twins: "a+b,c+d"
}
_ADDED_SETTINGS: dict[str, Any] = {"background": False, "together": ""}
"""The settings that release 0.1.0 lacked, each with the value that gives that release's behaviour."""
_AT_LEAST_ONE = ("epochs", "epoch_windows", "batch_size", "folds")


OwnCode = Path | str | Architecture
"""An architecture from outside the package: its Python file, or the object itself."""


@dataclass(frozen=True)
class Recipe:
    """Settings that are not given take the architecture's default, then the task's, then the common one.

    `architecture` is given as a name, or as `OwnCode`, which is then run. It reads back as a name.
    Without one, it is `spectrogram` for seizures and `sentinel` for the other tasks.
    """

    task: str = "seizure"
    architecture: str = ""
    seed: int = 0
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**32:
            raise InputError(f"The seed must be 0 to {2**32 - 1}, not {self.seed}.")
        default = "spectrogram" if self.task == "seizure" else "sentinel"
        object.__setattr__(self, "architecture", _named(self.architecture or default))
        defaults = {**COMMON_SETTINGS, **self.task_spec.defaults, **self.architecture_spec.defaults}
        defaults |= self.architecture_spec.task_defaults.get(self.task, {})
        hints = hints_from_defaults(defaults) | dict.fromkeys(_AT_LEAST_ONE, PositiveInt)
        given = check_table(self.settings, hints, where="the recipe", from_text=True)
        object.__setattr__(self, "settings", defaults | given)

    @classmethod
    def from_stored(
        cls, task: str, architecture: str, seed: int, settings: Mapping[str, Any], code: OwnCode | None = None
    ) -> Self:
        """The recipe of a run or a card from any version. Settings that no longer exist are dropped.

        A stored name is never taken for a file. Without `code`, an own architecture cannot be built.
        """
        if code is not None:
            if (given := _named(code)) != architecture and (given in NAMES or architecture in NAMES):
                raise InputError(f"The model decides --arch, which is {architecture}. Leave it out.")
            architecture = given
        elif architecture not in NAMES:
            architecture = OwnArchitecture.absent(architecture, settings)
        known = cls(task, architecture).settings
        stored = {**_ADDED_SETTINGS, **settings}
        return cls(task, architecture, seed, {name: stored[name] for name in stored if name in known})

    def __getitem__(self, name: str) -> Any:
        return self.settings[name]

    @property
    def task_spec(self) -> Task:
        return find_task(self.task)

    @property
    def architecture_spec(self) -> Architecture:
        own = self.architecture
        return own.design if isinstance(own, OwnArchitecture) else find_architecture(own)

    @property
    def is_own(self) -> bool:
        """Whether the architecture is from outside the package."""
        return isinstance(self.architecture, OwnArchitecture)

    @property
    def outputs(self) -> int:
        """The network's logits. Two classes need only one."""
        classes = len(CLASSES[self.task])
        return 1 if classes == 2 else classes

    def inputs(self) -> Inputs:
        filters = Filters(self["highpass_hz"], self["lowpass_hz"], self["hann_samples"])
        common = Inputs(
            window_s=self["window_s"],
            hop_s=self["hop_s"],
            filters=filters,
            scaling=self.task_spec.scaling,
            background=BackgroundRule() if self.settings.get("background") else None,
        )
        return self.architecture_spec.inputs(common, self.settings)

    def with_settings(self, **settings: Any) -> "Recipe":
        return replace(self, settings={**self.settings, **settings})


def _named(architecture: OwnCode) -> str:
    if isinstance(architecture, Architecture):
        return OwnArchitecture.of(architecture)
    if isinstance(architecture, OwnArchitecture):
        return architecture
    if isinstance(architecture, Path) or str(architecture).endswith(".py"):
        return OwnArchitecture.from_file(Path(architecture))
    return architecture
