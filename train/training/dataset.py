"""Labelled data, prepared for a recipe and split."""

import hashlib
import logging
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from edge.labels import Entry, find_corpus
from edge.model.card import CLASSES
from edge.model.inputs import Inputs
from edge.recordings import Annotation, ReadOptions
from edge.signal.preprocessing import RATE_HZ
from edge.support.text import printable
from firmware_bridge.errors import InputError
from train.data.cache import Prepared, prepare_all
from train.data.kinds import with_whole_windows
from train.data.split import Part, Split, split_entries
from train.data.windows import Windows
from train.recipe import Recipe

_NAMES_SHOWN = 8
log = logging.getLogger(__name__)

Folders = Path | str | Sequence[Path | str]


@dataclass(frozen=True, eq=False)
class Dataset:
    recipe: Recipe
    inputs: Inputs
    recordings: Sequence[Prepared]
    split: Split

    def part(self, part: Part) -> list[Prepared]:
        return [prepared for prepared in self.recordings if self.split.part_of(prepared.entry) == part]

    def entries(self, part: Part) -> list[Entry]:
        return [prepared.entry for prepared in self.part(part)]

    def windows(self, part: Part, placement: str = "full") -> Windows:
        return self.recipe.task_spec.windows(self.part(part), self.inputs, self.recipe.settings, placement)

    def sources(self) -> dict[str, dict[str, Any]]:
        """The card's description of the data. A source's hash is that of its files' sorted hashes."""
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


def as_folders(data: Folders) -> tuple[Path, ...]:
    folders = (Path(data),) if isinstance(data, str | os.PathLike) else tuple(map(Path, data))
    if not folders:
        raise InputError("Give at least one folder of labelled recordings.")
    return folders


def name_folders(data: Folders) -> str:
    return " and ".join(map(str, as_folders(data)))


def find_entries(data: Folders, read_options: ReadOptions, *, exclude: str = "") -> list[Entry]:
    """The recordings of all the folders. People of one name are one person, and a file counts once."""
    entries: list[Entry] = []
    for folder in as_folders(data):
        corpus = find_corpus(folder, read_options)
        log.info("%s", corpus.describe())
        if not corpus.entries:
            raise InputError(f"{folder} has no labelled recording that can be read. The lines above say why.")
        files = {entry.path.resolve() for entry in entries}
        new = [entry for entry in corpus.entries if entry.path.resolve() not in files]
        if shared := {entry.person or "" for entry in new} & {entry.person for entry in entries}:
            log.info("Also in an earlier folder, so taken as the same people: %s.", _some(shared))
        entries += new
    excluded = _known_people(people_in(exclude, ","), entries, "exclude")
    return [entry for entry in entries if entry.person not in excluded]


def people_in(text: str, separator: str) -> set[str]:
    """The people whom a setting names."""
    return {name.strip().removeprefix("sub-") for name in text.split(separator) if name.strip()}


def _known_people(people: set[str], entries: Iterable[Entry], setting: str) -> set[str]:
    if unknown := people - {entry.person for entry in entries}:
        raise InputError(f"Nobody in the data is called {_some(unknown)}. Correct `{setting}`.")
    return people


def _some(names: Collection[str]) -> str:
    return printable(", ".join(sorted(names)[:_NAMES_SHOWN])) + ", …" * (len(names) > _NAMES_SHOWN)


def load_dataset(
    entries: Sequence[Entry], recipe: Recipe, *, inputs: Inputs | None = None, split: Split | None = None
) -> Dataset:
    inputs = inputs or recipe.inputs()
    recordings = prepare_all(entries, inputs)
    windows = recipe.task_spec.windows(recordings, inputs, recipe.settings).labelled
    for label, name in enumerate(CLASSES[recipe.task]):
        if label not in windows.label:
            raise InputError(
                f"The data have no {inputs.window_s:g} s window of the class {name}. "
                f"{recipe.task_spec.label_hint}"
            )
    if split is None:
        classes = {prepared: np.unique(windows.label[theirs]) for prepared, theirs in windows.by_recording()}
        split = split_entries(
            [prepared.entry for prepared in classes],
            [theirs.tolist() for theirs in classes.values()],
            together=[
                _known_people(people_in(each, "+"), entries, "together")
                for each in recipe["together"].split(",")
            ],
            by=recipe["split"],
            folds=recipe["folds"],
            fold=recipe["fold"],
            seed=recipe["split_seed"],
        )
    return Dataset(recipe, inputs, recordings, split)


def prepare_personal(entries: Sequence[Entry], inputs: Inputs) -> list[Prepared]:
    """One wearer's recordings, with the backgrounds that the monitor would have had.

    A night that is reviewed only in part has labels on its alerts alone. The monitor learns its background
    from the rest of the night, and not from those.
    """

    def for_the_background(entry: Entry) -> Entry:
        if entry.fully_labelled:
            return entry
        labels = tuple(
            Annotation(a.onset_s, a.duration_s, "sz") if a.text == "bckg" else a for a in entry.labels
        )
        return replace(entry, labels=labels, fully_labelled=True)

    labelled = {for_the_background(entry): with_whole_windows(entry, inputs.window_s) for entry in entries}
    return [replace(each, entry=labelled[each.entry]) for each in prepare_all(labelled, inputs)]
