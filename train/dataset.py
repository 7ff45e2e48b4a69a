"""Labelled data, prepared for a recipe and split."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edge.labels import Entry, find_corpus
from edge.model.card import CLASSES
from edge.model.inputs import Inputs
from edge.recordings import ReadOptions
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.errors import InputError
from train.data.cache import Prepared, prepare_all
from train.data.split import Part, Split, split_entries
from train.data.windows import Windows
from train.recipe import Recipe

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Dataset:
    recipe: Recipe
    inputs: Inputs
    recordings: Sequence[Prepared]
    split: Split

    def part(self, part: Part) -> list[Prepared]:
        return [prepared for prepared in self.recordings if self.split.part_of(prepared.entry) == part]

    def windows(self, part: Part, placement: str = "full") -> Windows:
        return self.recipe.goal.windows(self.part(part), self.inputs, self.recipe.settings, placement)

    def sources(self) -> dict[str, dict[str, Any]]:
        """What a card says of the data. The hash is that of the sorted hashes of the files."""
        groups: dict[str, list[Prepared]] = {}
        for prepared in self.recordings:
            if self.split.part_of(prepared.entry):
                groups.setdefault(prepared.entry.source, []).append(prepared)
        return {
            source: {
                "people": len({prepared.entry.person for prepared in group} - {None}),
                "recordings": len(group),
                "hours": round(sum(prepared.samples for prepared in group) / RATE_HZ / 3600, 2),
                "sha256": hashlib.sha256("".join(sorted(p.sha256 for p in group)).encode()).hexdigest(),
            }
            for source, group in sorted(groups.items())
        }


def find_entries(data: Path, read_options: ReadOptions, *, exclude: str = "") -> list[Entry]:
    corpus = find_corpus(data, read_options)
    log.info("%s", corpus.describe())
    if not corpus.entries:
        raise InputError(f"{data} has no labelled recording that can be read. The lines above say why.")
    excluded = {name.strip().removeprefix("sub-") for name in exclude.split(",") if name.strip()}
    if unknown := excluded - {entry.person for entry in corpus.entries}:
        raise InputError(f"Nobody in {data} is called {', '.join(sorted(unknown))}. Correct `exclude`.")
    return [entry for entry in corpus.entries if entry.person not in excluded]


def load_dataset(
    entries: Sequence[Entry], recipe: Recipe, *, inputs: Inputs | None = None, split: Split | None = None
) -> Dataset:
    inputs = inputs or recipe.inputs()
    recordings = prepare_all(entries, inputs)
    windows = recipe.goal.windows(recordings, inputs, recipe.settings).labelled
    for label, name in enumerate(CLASSES[recipe.task]):
        if label not in windows.label:
            raise InputError(
                f"The data have no {inputs.window_s:g} s window of the class {name}. {recipe.goal.label_hint}"
            )
    if split is None:
        split = split_entries(
            [prepared.entry for prepared in recordings],
            [np.unique(windows.label[windows.recording == i]).tolist() for i in range(len(recordings))],
            by=recipe["split"],
            folds=recipe["folds"],
            fold=recipe["fold"],
            seed=recipe["split_seed"],
        )
    return Dataset(recipe, inputs, recordings, split)
