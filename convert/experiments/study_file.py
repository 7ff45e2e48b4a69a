"""A study's TOML file: which variants to train on which data, and how often."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Literal

from edge.recordings import ReadOptions
from edge.support.settings import NonNegativeInt, check_table, read_toml
from firmware_bridge.errors import InputError
from train.architectures import find_architecture
from train.recipe import Recipe
from train.training.baselines import BASELINES

FORMAT_VERSION = 1

_BUDGET: dict[str, Any] = {
    "seeds": list,
    "folds": list | Literal["by-seed"],
    "validation_windows": NonNegativeInt,
    "test_windows": NonNegativeInt,
    "settings": dict,
}
_STUDY: dict[str, Any] = {
    **dict.fromkeys(("title", "data", "task", "architecture", "paper_column"), str),
    "version": int,
    "data_kind": Literal["real", "semi-synthetic", "synthetic"],
    "read": dict,
    "budgets": dict,
    "variants": list,
    **_BUDGET,
}
_VARIANT: dict[str, Any] = {
    **dict.fromkeys(("name", "architecture", "paper"), str),
    "baseline": Literal[tuple(BASELINES)],
    "settings": dict,
}
_READ: dict[str, Any] = {"rate_hz": float, "unit": str, "electrodes": list}
_SPLIT_SETTINGS = {"split", "folds", "fold", "split_seed", "exclude", "together"}


@dataclass(frozen=True)
class Variant:
    name: str
    recipe: Recipe
    baseline: str | None = None
    """One of `BASELINES`, to fit to the recipe's windows in place of its network."""
    paper: str = ""

    @property
    def slug(self) -> str:
        return re.sub(r"\W+", "-", self.name.lower()).strip("-")[:80]

    def run_name(self, seed: int, fold: int) -> str:
        return f"{self.slug}_seed{seed}_fold{fold}"


@dataclass(frozen=True)
class Study:
    title: str
    budget: str
    data: Path
    data_kind: str
    read_options: ReadOptions
    variants: tuple[Variant, ...]
    """The first is the reference that the others are compared with."""
    repeats: tuple[tuple[int, int], ...]
    """The seed and fold of each of a variant's runs."""
    validation_windows: int
    test_windows: int
    """Both are upper limits, shared equally among the classes. 0 takes every window."""
    paper_column: str


def read_study(path: Path | str, *, budget: str | None = None, data: Path | None = None) -> Study:
    """Read and check a study at one of its budgets, by default the first. `data` replaces the file's."""
    path = Path(path)
    table = read_toml(path, if_unreadable="Give a study's TOML file.")
    try:
        return _parse(table, path, budget, data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _parse(table: dict[str, Any], path: Path, budget: str | None, data: Path | None) -> Study:
    if isinstance(version := table.get("version"), int) and version > FORMAT_VERSION:
        raise InputError(f"This study has version {version}. Upgrade eeg-edge.")
    table = check_table(table, _STUDY, where="the study", required=("version", "data_kind", "variants"))
    budgets = table.get("budgets") or {"": {}}
    budget = next(iter(budgets)) if budget is None else budget
    if budget not in budgets:
        raise InputError(f"There is no budget {budget!r}. It has: {', '.join(budgets) or 'none'}.")
    budgets = {name: check_table(each, _BUDGET, where=f"the budget {name}") for name, each in budgets.items()}
    settings = table.get("settings", {}) | budgets[budget].get("settings", {})
    table = table | budgets[budget] | {"settings": settings}
    variants = tuple(_variant(each, table) for each in table["variants"])
    if not variants or len({variant.slug for variant in variants} - {""}) < len(variants):
        raise InputError("Give at least one [[variants]], with names that differ in letters or digits.")
    if data is None and "data" not in table:
        raise InputError("The study names no data. Give --data DIR.")
    return Study(
        title=table.get("title", path.stem),
        budget=budget,
        data=(data or path.parent / Path(table["data"]).expanduser()).resolve(),
        data_kind=table["data_kind"],
        read_options=_read_options(table.get("read", {})),
        variants=variants,
        repeats=_repeats(table.get("seeds", [0]), table.get("folds", [0]), variants[0].recipe["folds"]),
        validation_windows=table.get("validation_windows", 0),
        test_windows=table.get("test_windows", 0),
        paper_column=table.get("paper_column", "Paper"),
    )


def _variant(table: Any, study: Mapping[str, Any]) -> Variant:
    table = check_table(table, _VARIANT, where="a variant", required=("name",))
    own = table.get("settings", {})
    try:
        if "fold" in study["settings"]:
            raise InputError("Give `folds = [...]` beside `seeds`, in place of the setting fold.")
        if shared := sorted(own.keys() & _SPLIT_SETTINGS):
            raise InputError(f"All variants share one split, so {shared[0]} cannot be its own setting.")
        architecture = table.get("architecture", study.get("architecture", "sentinel"))
        find_architecture(architecture)  # A study's file must not be able to run code.
        recipe = Recipe(study.get("task", "seizure"), architecture, 0, study["settings"] | own)
        recipe.inputs()  # Refuse bad settings now, and not hours into the study.
    except InputError as error:
        raise InputError(f"Variant {table['name']!r}: {error}") from error
    return Variant(table["name"], recipe, table.get("baseline"), table.get("paper", ""))


def _repeats(seeds: list[Any], folds: list[Any] | str, fold_count: int) -> tuple[tuple[int, int], ...]:
    def are_distinct_below(limit: int, numbers: list[Any]) -> bool:
        whole = all(type(number) is int and 0 <= number < limit for number in numbers)
        return whole and 0 < len(numbers) == len(set(numbers))

    if not are_distinct_below(2**32, seeds):
        raise InputError("seeds must list different whole numbers from 0, such as [0, 1, 2].")
    if isinstance(folds, str):
        return tuple((seed, seed % fold_count) for seed in seeds)
    if not are_distinct_below(fold_count, folds):
        raise InputError(f'folds must be "by-seed", or list different numbers from 0 to {fold_count - 1}.')
    return tuple(product(seeds, folds))


def _read_options(table: dict[str, Any]) -> ReadOptions:
    table = check_table(table, _READ, where="[read]")
    electrodes = tuple(map(str, table.get("electrodes", ())))
    return ReadOptions(table.get("rate_hz"), table.get("unit"), electrodes or None)
