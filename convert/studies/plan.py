"""A study file: which variants to train on which data, and how often."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from edge.recordings import ReadOptions
from firmware_bridge.errors import InputError
from train.recipe import Recipe
from train.training.baselines import BASELINES

FORMAT_VERSION = 1
DATA_KINDS = ("real", "semi-synthetic", "synthetic")
BY_SEED = "by-seed"

_Kinds = Mapping[str, type | tuple[type, ...]]
_BUDGET: _Kinds = {
    "seeds": list,
    "folds": (list, str),
    "validation_windows": int,
    "test_windows": int,
    "settings": dict,
}
_STUDY: _Kinds = {
    **dict.fromkeys(("title", "data", "data_kind", "task", "architecture", "paper_column"), str),
    **{"version": int, "read": dict, "budgets": dict, "variants": list, **_BUDGET},
}
_VARIANT: _Kinds = {"name": str, "architecture": str, "baseline": str, "paper": str, "settings": dict}
_READ: _Kinds = {"rate_hz": (int, float), "unit": str, "electrodes": list}
_KIND_NAMES = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    list: "a list",
    dict: "a table",
}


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
    """The others are compared with the first."""
    repeats: tuple[tuple[int, int], ...]
    """The seed and fold of each of a variant's runs."""
    validation_windows: int
    test_windows: int
    """At most this many, as many of each class; 0 takes all."""
    paper_column: str


def read_study(path: Path | str, *, budget: str | None = None, data: Path | None = None) -> Study:
    """Read and check a study at one of its budgets, by default the first. `data` replaces the file's."""
    path = Path(path)
    try:
        content = path.read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return _parse(tomllib.loads(text), path, budget, data)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give a study's TOML file.") from error
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}. See docs/studies.md.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _parse(table: dict[str, Any], path: Path, budget: str | None, data: Path | None) -> Study:
    if isinstance(version := table.get("version"), int) and version > FORMAT_VERSION:
        raise InputError(f"This study has version {version}. Upgrade eeg-edge.")
    _check(table, _STUDY, "the study", required=("version", "data_kind", "variants"))
    if table["data_kind"] not in DATA_KINDS:
        raise InputError(f"data_kind must be one of {', '.join(DATA_KINDS)}.")
    budgets = table.get("budgets") or {"": {}}
    budget = next(iter(budgets)) if budget is None else budget
    if budget not in budgets:
        raise InputError(f"There is no budget {budget!r}. It has: {', '.join(budgets) or 'none'}.")
    for name, each in budgets.items():
        _check(each, _BUDGET, f"the budget {name}")
    settings = table.get("settings", {}) | budgets[budget].get("settings", {})
    table = table | budgets[budget] | {"settings": settings}
    variants = tuple(_variant(each, table) for each in table["variants"])
    if not variants or len({variant.slug for variant in variants} - {""}) < len(variants):
        raise InputError("Give at least one [[variants]], with names that differ in letters or digits.")
    if data is None and "data" not in table:
        raise InputError("The study names no data. Give --data DIR.")
    if min(table.get("validation_windows", 0), table.get("test_windows", 0)) < 0:
        raise InputError("validation_windows and test_windows must be 0, for all, or more.")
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
    _check(table, _VARIANT, "a variant", required=("name",))
    own = table.get("settings", {})
    try:
        if table.get("baseline", "forest") not in BASELINES:
            raise InputError(f"The baseline must be one of {', '.join(BASELINES)}.")
        if "fold" in study["settings"]:
            raise InputError("Give `folds = [...]` beside `seeds`, in place of the setting fold.")
        if shared := sorted(own.keys() & {"split", "folds", "fold", "split_seed", "exclude"}):
            raise InputError(f"All variants share one split, so {shared[0]} cannot be its own setting.")
        architecture = table.get("architecture", study.get("architecture", "sentinel"))
        recipe = Recipe(study.get("task", "seizure"), architecture, 0, study["settings"] | own)
        recipe.inputs()  # Refuse now what would fail hours in.
    except InputError as error:
        raise InputError(f"Variant {table['name']!r}: {error}") from error
    return Variant(table["name"], recipe, table.get("baseline"), table.get("paper", ""))


def _repeats(seeds: list[Any], folds: list[Any] | str, fold_count: int) -> tuple[tuple[int, int], ...]:
    def are_distinct_below(limit: int, numbers: list[Any] | str) -> bool:
        whole = all(type(number) is int and 0 <= number < limit for number in numbers)
        return whole and 0 < len(numbers) == len(set(numbers))

    if not are_distinct_below(2**32, seeds):
        raise InputError("seeds must list different whole numbers from 0, such as [0, 1, 2].")
    if folds == BY_SEED:
        return tuple((seed, seed % fold_count) for seed in seeds)
    if isinstance(folds, str) or not are_distinct_below(fold_count, folds):
        raise InputError(f'folds must be "{BY_SEED}", or list different numbers from 0 to {fold_count - 1}.')
    return tuple(product(seeds, folds))


def _read_options(table: dict[str, Any]) -> ReadOptions:
    _check(table, _READ, "[read]")
    electrodes = tuple(map(str, table.get("electrodes", ())))
    return ReadOptions(table.get("rate_hz"), table.get("unit"), electrodes or None)


def _check(table: Any, kinds: _Kinds, where: str, *, required: tuple[str, ...] = ()) -> None:
    if not isinstance(table, dict):
        raise InputError(f"Write {where} as a table, not as {table!r}.")
    for key, value in table.items():
        if key not in kinds:
            near = difflib.get_close_matches(key, kinds, n=1) or sorted(kinds)
            raise InputError(f"There is no key {key!r} in {where}. Try {', '.join(near)}.")
        kind = kinds[key]
        allowed = kind if isinstance(kind, tuple) else (kind,)
        if type(value) not in allowed:
            raise InputError(
                f"In {where}, {key} must be {' or '.join(map(_KIND_NAMES.__getitem__, allowed))}."
            )
    if missing := [key for key in required if key not in table]:
        raise InputError(f"Add {missing[0]} to {where}. See docs/studies.md.")
