"""What to train, and with which settings."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from edge.model.inputs import Inputs
from edge.signal.background import BackgroundRule
from edge.signal.preprocessing import Filters
from firmware_bridge.errors import InputError
from train.architectures import Architecture, find_architecture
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
# What runs and cards were trained with before these settings existed.
_EARLIER_VALUES = {"background": False}
_AT_LEAST_ONE = ("epochs", "epoch_windows", "batch_size", "folds")


@dataclass(frozen=True)
class Recipe:
    """Settings that are not given take the architecture's default, then the task's, then the common one."""

    task: str = "seizure"
    architecture: str = "sentinel"
    seed: int = 0
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**32:
            raise InputError(f"The seed must be 0 to {2**32 - 1}, not {self.seed}.")
        defaults = {**COMMON_SETTINGS, **self.goal.defaults, **self.design.defaults}
        defaults |= self.design.task_defaults.get(self.task, {})
        given = {name: _parse(name, value, defaults) for name, value in self.settings.items()}
        object.__setattr__(self, "settings", defaults | given)
        for name in _AT_LEAST_ONE:
            if self[name] < 1:
                raise InputError(f"The setting {name} must be at least 1.")

    @classmethod
    def from_stored(cls, task: str, architecture: str, seed: int, settings: Mapping[str, Any]) -> Self:
        """The recipe of a run or a card from any version. Settings that no longer exist are dropped."""
        known = cls(task, architecture).settings
        stored = {**_EARLIER_VALUES, **settings}
        return cls(task, architecture, seed, {name: stored[name] for name in stored if name in known})

    def __getitem__(self, name: str) -> Any:
        return self.settings[name]

    @property
    def goal(self) -> Task:
        return find_task(self.task)

    @property
    def design(self) -> Architecture:
        return find_architecture(self.architecture)

    def inputs(self) -> Inputs:
        filters = Filters(self["highpass_hz"], self["lowpass_hz"], self["hann_samples"])
        common = Inputs(
            window_s=self["window_s"],
            hop_s=self["hop_s"],
            filters=filters,
            scaling=self.goal.scaling,
            background=BackgroundRule() if self.settings.get("background") else None,
        )
        return self.design.inputs(common, self.settings)

    def with_settings(self, **settings: Any) -> "Recipe":
        return replace(self, settings={**self.settings, **settings})


def _parse(name: str, value: Any, defaults: Mapping[str, Any]) -> Any:
    """A setting takes the type of its default; on a command line it comes as text."""
    if name not in defaults:
        near = difflib.get_close_matches(name, defaults, n=1) or sorted(defaults)
        raise InputError(f"There is no setting {name!r} here. Try {', '.join(near)}.")
    kind, text = type(defaults[name]), str(value).strip()
    try:
        parsed = {"true": True, "false": False}[text.lower()] if kind is bool else kind(text)
        if kind is not str and not 0 <= parsed < float("inf"):
            raise ValueError
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number from 0", float: "a number from 0"}[kind]
        raise InputError(f"The setting {name} must be {wanted}, not {value!r}.") from None
    return parsed
