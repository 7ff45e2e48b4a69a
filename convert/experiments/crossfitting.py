"""Each fold at thresholds that the other folds' people chose, and the monitor's own alerts at them.

A fold is first judged with every candidate, by the trigger alone. The monitor has more ways to start and end
a seizure, so it is run again at `standard`, on each recording whose score reaches its threshold.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from convert.experiments.folds import (
    FORMAT_VERSION,
    MODEL_FOLDER,
    MONITORED_FILE,
    RESULT_FILE,
    SEED_PREFIX,
    SOURCE_PREFIX,
    FoldResult,
    fold_folder,
    read_splits,
)
from convert.experiments.runner import Job, ResultFile, complete
from convert.folder import write_card
from edge.labels import Entry
from edge.model import load_model
from edge.model.card import SENSITIVITIES, MontagePoints, OperatingPoint
from edge.model.folder import CARD_FILE
from edge.signal.placements import nominal_pairs
from firmware_bridge.errors import InputError
from train.evaluation.figures import Figures
from train.evaluation.harness import ByPlacement, cases_of
from train.evaluation.judging import Judged
from train.evaluation.operating_points import (
    Candidates,
    Montages,
    at_sensitivity,
    card_with,
    choose_montages,
    detectors_for,
    found_and_false,
    hours_counted,
    in_order,
    thresholds_for,
)

_SPLIT_SETTINGS = ("fold", "folds", "split_seed", "exclude")


def method_of(recipe: Mapping[str, Any]) -> Figures:
    """A stored recipe without the settings that only say which people it is given."""
    settings = recipe.get("settings", {})
    return {**recipe, "settings": {name: settings[name] for name in settings if name not in _SPLIT_SETTINGS}}


def pooled(parts: Iterable[ByPlacement]) -> dict[str, list[Judged]]:
    joined: dict[str, list[Judged]] = {}
    for part in parts:
        for placement, judged in part.items():
            # In a very small set a person can be tested in two folds. The first counts.
            tested = {recording.person for recording in joined.setdefault(placement, [])}
            joined[placement] += [recording for recording in judged if recording.person not in tested]
    return {placement: judged for placement, judged in joined.items() if judged}


@dataclass(frozen=True, eq=False)
class FittedFold:
    folder: Path
    result: FoldResult
    montages: Montages
    """Chosen without the fold's test people. Empty if its own thresholds stand, as in version 1."""
    monitored: dict[str, Judged] = field(default_factory=dict)
    """The monitor's own outcomes, by `_key`. `run_monitors` fills it."""

    @property
    def thresholds(self) -> Figures:
        """Those of the first montage, at `standard`."""
        first = next(iter(self.montages.values()), None)
        return (
            asdict(first.operating_points["standard"].thresholds) if first else dict(self.result.thresholds)
        )

    def at(self, sensitivity: str) -> ByPlacement:
        if not self.montages:
            return self.result.judged
        if sensitivity != "standard" or not self.has_monitor or self.unmonitored():
            return at_sensitivity(self.result.judged, self.montages, sensitivity)
        return {
            placement: [self._as_monitored(placement, each) for each in theirs]
            for placement, theirs in self.result.judged.items()
        }

    def unmonitored(self) -> dict[str, tuple[str, Judged]]:
        """By key, each placement and recording that the monitor has yet to be run on."""
        return {
            key: (placement, each)
            for placement, theirs in self.result.judged.items()
            for each in theirs
            if self.has_monitor and (key := self._key(placement, each)) and key not in self.monitored
        }

    def read_monitored(self) -> None:
        if (self.folder / MONITORED_FILE).is_file():
            with ResultFile(self.folder / MONITORED_FILE, FORMAT_VERSION).reading() as stored:
                self.monitored.update({key: Judged.from_json(each) for key, each in stored["judged"].items()})

    @cached_property
    def has_monitor(self) -> bool:
        """A baseline has only the trigger, and an earlier version's figures are left as they were."""
        return self.result.format_version >= 3 and (self.folder / MODEL_FOLDER / CARD_FILE).is_file()

    def _key(self, placement: str, recording: Judged) -> str | None:
        """None if the score stays under the threshold, so that the monitor would do as it did before."""
        thresholds = thresholds_for(recording, placement, self.montages, "standard")
        if max(recording.peak, recording.cold_start.peak if recording.cold_start else 0) < thresholds.on:
            return None
        return " ".join(map(str, (placement, recording.person, recording.name, *asdict(thresholds).values())))

    def _as_monitored(self, placement: str, recording: Judged) -> Judged:
        if (key := self._key(placement, recording)) is None:
            return recording
        again = self.monitored[key]
        cold = (
            again.cold_start and recording.cold_start and recording.cold_start.with_outcome(again.cold_start)
        )
        return replace(recording.with_outcome(again), cold_start=cold)


class SeedFolds:
    """The results of one method with one seed."""

    def __init__(self, folder: Path, count: int) -> None:
        folders = {fold: fold_folder(folder, fold) for fold in range(count)}
        self.results = {k: FoldResult.read(f) for k, f in folders.items() if (f / RESULT_FILE).is_file()}
        sources = [file.parent for file in sorted(folder.glob(f"{SOURCE_PREFIX}*/{RESULT_FILE}"))]
        without = {source: FoldResult.read(source) for source in sources}
        first = self.results[min(self.results)]
        self.recipe, self.is_complete = method_of(first.recipe), len(self.results) == count
        everything = (*self.results.values(), *without.values())
        if any(method_of(each.recipe) != self.recipe for each in everything):
            raise InputError(f"The folds in {folder} differ in their settings. Delete those that differ.")
        if any(each.candidates != first.candidates for each in everything):
            raise InputError(
                f"The folds in {folder} were judged with different candidates for the thresholds. "
                f"Delete their {RESULT_FILE} files and run the command again, which trains nothing anew."
            )
        self.candidates, self.format_version = first.candidates, first.format_version
        self.swept = pooled(result.judged for result in self.results.values())
        self.folds = {k: self._fitted(folders[k], result) for k, result in self.results.items()}
        self.without_a_source = [self._fitted(*each) for each in without.items()]

    @property
    def sensitivities(self) -> Sequence[str]:
        return SENSITIVITIES if self.candidates else ("standard",)

    def at(self, sensitivity: str) -> dict[str, list[Judged]]:
        return pooled(fold.at(sensitivity) for fold in self.folds.values())

    def _fitted(self, folder: Path, result: FoldResult) -> FittedFold:
        if not self.candidates or (self.format_version < 3 and not self.is_complete):
            return FittedFold(folder, result, {})
        return FittedFold(
            folder, result, choose_without([self], result.people, result.thresholds.get("second_look"))
        )


def choose_without(
    seeds: Sequence[SeedFolds], people: Collection[str | None], second_look: float | None
) -> Montages:
    """Each montage's thresholds, chosen on everyone else in these seeds' folds."""
    others = {
        placement: [
            each for seed in seeds for each in seed.swept.get(placement, ()) if each.person not in people
        ]
        for placement in seeds[0].swept
    }
    choose = choose_montages if seeds[0].format_version >= 3 else _choose_as_version_2
    return choose(others, second_look, seeds[0].candidates)


def _choose_as_version_2(judged: ByPlacement, second_look: float | None, candidates: Candidates) -> Montages:
    """The rule of release 0.2.0, so that its results keep their figures. All montages share one choice."""
    placements = judged if len(judged) == 1 else ("full", "cyton", "temples")
    swept = [each for name, theirs in judged.items() if name in placements for each in theirs]
    found, false = np.array([found_and_false(swept, name) for name in candidates]).T
    places = []
    for cost in (1.0, 0.25, 0.06):  # of one false alarm an hour, as a share of the seizures, by sensitivity
        merits = found - cost * (false / hours_counted(swept))
        padded = np.pad(merits, 2, constant_values=(merits[0] - 1e-3, merits[-1] - 1e-3))
        averaged = np.convolve(padded, (1, 2, 3, 2, 1), "valid")
        tied = np.flatnonzero(averaged >= averaged.max() - 1e-9)
        places.append(int(tied[len(tied) // 2]))
    points = {
        sensitivity: OperatingPoint(replace(candidates[name], second_look=second_look))
        for sensitivity, name in in_order(candidates, *places).items()
    }
    return {name: MontagePoints(nominal_pairs(name), points) for name in judged}


def read_methods(out: Path) -> dict[str, list[SeedFolds]]:
    """The seeds of each method that have at least one fold done, in their order."""
    count = len(read_splits(out))
    methods: dict[str, list[SeedFolds]] = {}
    for method in sorted(path for path in out.iterdir() if path.is_dir()):
        folders = [
            each
            for each in (method, *method.glob(f"{SEED_PREFIX}*"))
            if any(each.glob(f"fold-*/{RESULT_FILE}"))
        ]
        seeds = sorted((SeedFolds(folder, count) for folder in folders), key=lambda each: each.recipe["seed"])
        if any(each.recipe | {"seed": 0} != seeds[0].recipe | {"seed": 0} for each in seeds):
            raise InputError(f"The seeds in {method} differ in their settings. Delete those that differ.")
        methods |= {method.name: seeds} if seeds else {}
    return methods


@dataclass(frozen=True, eq=False, kw_only=True)
class _MonitorJob(Job):
    """Adds to a fold's `monitored.json`. Each key there holds its thresholds, so none goes out of date."""

    entries: Sequence[Entry]
    """All of the fold's test people's recordings, for their lead-ins."""
    wanted: Mapping[tuple[str | None, str], Mapping[str, tuple[str, bool]]]
    """By person and recording, then by placement: its key, and whether it has a cold start."""
    earlier: Mapping[str, Judged]

    def is_done(self) -> bool:
        return not self.wanted

    def run(self) -> Figures:
        placements = list({placement for theirs in self.wanted.values() for placement in theirs})
        detectors = detectors_for(load_model(self.result.path.with_name(MODEL_FOLDER)), placements)
        judged = dict(self.earlier)
        for case in cases_of(self.entries):
            for placement, (key, cold) in self.wanted.get((case.entry.person, case.entry.name), {}).items():
                judged[key] = replace(case.judge(detectors[placement], {}, cold_start=cold), window_scores={})
        return {"judged": judged}


def run_monitors(seeds: Iterable[SeedFolds], entries: Sequence[Entry], processes: int = 1) -> None:
    """Give each fold's model its thresholds, and run the monitor where it has not been run at them."""
    folds = [
        fold
        for seed in seeds
        if seed.is_complete
        for fold in (*seed.folds.values(), *seed.without_a_source)
        if fold.has_monitor
    ]
    for fold in folds:
        fold.read_monitored()
        model = load_model(fold.folder / MODEL_FOLDER)
        write_card(model.folder, card_with(model.card, fold.montages))
    jobs = {fold: _monitor_job(fold, entries) for fold in folds}
    complete(list(jobs.values()), processes=processes)
    for fold, job in jobs.items():
        if job.wanted:
            fold.read_monitored()


def _monitor_job(fold: FittedFold, entries: Sequence[Entry]) -> _MonitorJob:
    wanted: dict[tuple[str | None, str], dict[str, tuple[str, bool]]] = {}
    for key, (placement, each) in fold.unmonitored().items():
        wanted.setdefault((each.person, each.name), {})[placement] = key, each.cold_start is not None
    people = fold.result.people
    theirs = [entry for entry in entries if entry.person in people]
    if missing := wanted.keys() - {(entry.person, entry.name) for entry in theirs}:
        raise InputError(
            f"The data lack {min(name for _, name in missing)}. Give those that the folds were made of."
        )
    return _MonitorJob(
        name=f"the monitor for {fold.folder}",
        result=ResultFile(fold.folder / MONITORED_FILE, FORMAT_VERSION),
        entries=theirs,
        wanted=wanted,
        earlier=fold.monitored,
    )
