"""The folds of a cross-validation: their splits, their trials and their stored results."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from convert.conversion import write_model
from convert.float_network import KerasNetwork
from convert.parity import compare
from convert.trials import TrainedNetwork, Trial, run_trials
from edge.labels import Entry
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.recordings import ReadOptions
from edge.signal.placements import PLACEMENTS
from edge.support.files import write_atomically, write_json
from edge.support.stored import stored_json
from edge.support.text import printable
from firmware_bridge.errors import EegEdgeError, InputError
from train.data.split import PARTS, Split
from train.evaluation.detectors import Detector, WindowDetector
from train.evaluation.figures import Figures
from train.evaluation.harness import ByPlacement, judge_placements
from train.evaluation.judging import Judged, to_json
from train.evaluation.operating_points import CANDIDATES, Candidates, detectors_for, for_sweeping
from train.metrics import finite
from train.recipe import Recipe
from train.training.baselines import BASELINES, Baseline
from train.training.dataset import Dataset, Folders, load_dataset, people_in
from train.training.run import RUN_FILE, Run, load_run

FORMAT_VERSION = 3
SPLITS_FILE = "folds.json"
RESULT_FILE = "result.json"
MONITORED_FILE = "monitored.json"
MODEL_FOLDER = "model"
SEED_PREFIX, SOURCE_PREFIX = "seed-", "without-"
TARGET_PLACEMENTS = ("full", "cyton", "glasses")
"""Those on which seeds and left-out sources are reported."""
_PARITY_WINDOWS = 800
_BASELINE_HOP_S = 1.0
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FoldResult:
    """A fold's test people, judged with every candidate for the thresholds."""

    recipe: Mapping[str, Any]
    thresholds: Mapping[str, Any]
    """Those of each recording's own outcome. From version 3 on, no score reaches them."""
    judged: ByPlacement
    """A method with fixed pairs has `ten` alone."""
    parity: Mapping[str, float | None]
    candidates: Candidates
    """Empty in version 1."""
    format_version: int = FORMAT_VERSION

    @classmethod
    def read(cls, folder: Path) -> Self:
        stored = read_versioned(folder / RESULT_FILE)
        judged = {name: [*map(Judged.from_json, theirs)] for name, theirs in stored["judged"].items()}
        if "candidates" in stored:
            candidates = {name: Thresholds(**each) for name, each in stored["candidates"].items()}
        else:
            names = next((each.alternatives for theirs in judged.values() for each in theirs), ())
            candidates = {on: Thresholds(float(on), round(0.8 * float(on), 3), 2.0) for on in names}
        return cls(
            stored["recipe"],
            stored["thresholds"],
            judged,
            stored["parity"],
            candidates,
            stored["format_version"],
        )

    @property
    def people(self) -> set[str | None]:
        return {each.person for theirs in self.judged.values() for each in theirs}


def write_compactly(path: Path, value: object) -> None:
    write_atomically(path, json.dumps(value, default=to_json, separators=(",", ":")))


def seed_folder(out: Path, method: str, seed: int) -> Path:
    """The method's own folder holds seed 0, or the one seed that an earlier version put there."""
    run = next((out / method).glob(f"fold-*/{RESULT_FILE}"), None)
    first = read_versioned(run)["recipe"]["seed"] if run else 0
    return out / method if seed == first else out / method / f"{SEED_PREFIX}{seed}"


def fold_folder(seeds_folder: Path, fold: int) -> Path:
    return seeds_folder / f"fold-{fold}"


def read_versioned(path: Path) -> Any:
    with stored_json(path, version=FORMAT_VERSION, cure="Delete it, and run the command again.") as stored:
        return stored


def read_splits(out: Path) -> list[Split]:
    if not (out / SPLITS_FILE).is_file():
        raise InputError(f"{out} has no {SPLITS_FILE}. Give a folder that convert.crossvalidation wrote.")
    stored = read_versioned(out / SPLITS_FILE)["splits"]
    return [Split(split["by"], *(tuple(split[part]) for part in PARTS)) for split in stored]


@dataclass(frozen=True, eq=False, kw_only=True)
class FoldTrial(Trial):
    """Judges the test people's recordings with every candidate. Other folds' people choose among those."""

    placements: tuple[str, ...]

    @property
    def folder(self) -> Path:
        return self.run_folder.parent

    def is_done(self) -> bool:
        """Raises InputError if it was done with other settings."""
        if not (self.folder / RESULT_FILE).is_file():
            return False
        _check_same(self.folder, read_versioned(self.folder / RESULT_FILE)["recipe"], self._stored_recipe())
        return True

    def finished_run(self) -> Run | None:
        if (self.run_folder / RUN_FILE).is_file() and (run := load_run(self.run_folder)).finished:
            _check_same(self.run_folder, asdict(run.recipe), asdict(self.recipe))
            return run
        return None

    def dataset(self) -> Dataset:
        if self.baseline:
            return load_dataset(
                self.entries, Recipe(), inputs=Inputs(hop_s=_BASELINE_HOP_S), split=self.split
            )
        return super().dataset()

    def measure_baseline(self, baseline: Baseline, dataset: Dataset) -> Figures:
        detector = WindowDetector(baseline.predict, dataset.inputs, Thresholds(1.0, 1.0))
        return self._judge({"ten": detector}, {})

    def measure_network(self, trained: TrainedNetwork) -> Figures:
        run, dataset = trained.run, trained.dataset
        model = for_sweeping(trained.model, dataset.entries("validation") or dataset.entries("train"))
        # Until the other folds give it thresholds, the stored model has the plain ones.
        plain = Thresholds(second_look=model.card.thresholds.second_look)
        write_model(
            self.folder / MODEL_FOLDER, replace(model, card=replace(model.card, thresholds=plain)), run
        )
        windows = dataset.windows("test").balanced(_PARITY_WINDOWS)
        float_auc, int8_auc = compare(KerasNetwork(run, trained.network), model, windows).aucs
        parity = {"float_auc": finite(float_auc), "int8_auc": finite(int8_auc)}
        return self._judge(detectors_for(model, self.placements), parity)

    def store(self, figures: Figures) -> None:
        (self.folder / MONITORED_FILE).unlink(missing_ok=True)
        write_compactly(self.folder / RESULT_FILE, figures)

    def _judge(self, detectors: Mapping[str, Detector], parity: Mapping[str, float | None]) -> Figures:
        test = [entry for entry in self.entries if self.split.part_of(entry) == "test"]
        first = next(iter(detectors))
        judged = judge_placements(detectors, test, CANDIDATES, cold_starts=[first])
        thresholds = asdict(detectors[first].thresholds)
        return vars(FoldResult(self._stored_recipe(), thresholds, judged, parity, CANDIDATES))

    def _stored_recipe(self) -> dict[str, Any]:
        return {"seed": self.recipe.seed} if self.baseline else asdict(self.recipe)


def _check_same(folder: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    if stored != wanted:
        raise InputError(f"{folder} was made with other settings. Give those, or delete that folder.")


@dataclass(frozen=True)
class CrossValidation:
    data: Folders
    entries: Sequence[Entry]
    read_options: ReadOptions
    out: Path
    jobs: int = 1

    def splits(self, recipe: Recipe) -> list[Split]:
        """Made once, of everyone whom the default network can take, so that all methods share the folds."""
        settings = {name: recipe[name] for name in ("folds", "split_seed")}
        settings |= {"together": recipe["together"]} if recipe["together"] else {}
        key = {**settings, "recordings": sorted(f"{entry.person}/{entry.name}" for entry in self.entries)}
        if not (self.out / SPLITS_FILE).is_file():
            splits = [
                load_dataset(self.entries, Recipe(settings={**settings, "fold": fold})).split
                for fold in range(recipe["folds"])
            ]
            stored = {"format_version": FORMAT_VERSION, "key": key, "splits": [*map(asdict, splits)]}
            write_json(self.out / SPLITS_FILE, stored)
        if read_versioned(self.out / SPLITS_FILE)["key"] != key:
            raise InputError(f"{self.out} holds folds of other data or another split. Choose another --out.")
        return read_splits(self.out)

    def _fold_trial(self, folder: Path, method: str, recipe: Recipe, split: Split) -> FoldTrial:
        name = f"{method}, seed {recipe.seed}, fold {recipe['fold']} of 0 to {recipe['folds'] - 1}"
        return self._trial(name, fold_folder(folder, recipe["fold"]), method, recipe, split, PLACEMENTS)

    def _trial_without_source(
        self, folder: Path, method: str, recipe: Recipe, source: str
    ) -> FoldTrial | None:
        """Trains on the other sources, and tests on all of this one. None if the others cannot be split."""
        test = {entry.person for entry in self.entries if entry.source == source}
        others = [entry for entry in self.entries if entry.person not in test]
        kept = [names for names in recipe["together"].split(",") if not test & people_in(names, "+")]
        settings = {"folds": recipe["folds"], "split_seed": recipe["split_seed"], "together": ",".join(kept)}
        try:
            rest = load_dataset(others, Recipe(settings=settings)).split
        except InputError as error:
            log.warning("%s cannot be left out. Without it: %s", printable(source), error)
            return None
        split = Split(
            "person", tuple(sorted(rest.train + rest.test)), rest.validation, tuple(sorted(map(str, test)))
        )
        name, folder = (
            f"{method}, without {printable(source)}",
            folder / f"{SOURCE_PREFIX}{quote(source, safe='')}",
        )
        return self._trial(name, folder, method, recipe, split, TARGET_PLACEMENTS)

    def run(
        self,
        recipes: Mapping[str, Recipe],
        seeds: Sequence[int],
        folds: Sequence[int],
        sources: Sequence[str],
    ) -> None:
        """Run these folds for each method and seed, and leave out these sources for the first seed.

        What is done already is kept.
        """
        splits = self.splits(next(iter(recipes.values())))
        trials: list[FoldTrial | None] = []
        for (method, recipe), seed in product(recipes.items(), seeds):
            folder, seeded = seed_folder(self.out, method, seed), replace(recipe, seed=seed)
            trials += [
                self._fold_trial(folder, method, seeded.with_settings(fold=k), splits[k]) for k in folds
            ]
            if seed == seeds[0]:
                trials += [self._trial_without_source(folder, method, seeded, source) for source in sources]
        # Checked one by one, since another process may be doing some of the folds.
        waiting = (trial for trial in trials if trial and not trial.is_done())
        for trial, outcome in run_trials(waiting, processes=self.jobs if self.jobs > 1 else 0):
            if isinstance(outcome, EegEdgeError):
                raise outcome
            log.info("Done: %s.", trial.name)

    def _trial(
        self, name: str, folder: Path, method: str, recipe: Recipe, split: Split, placements: Iterable[str]
    ) -> FoldTrial:
        if method not in BASELINES and not recipe["patience"]:
            # The thresholds come from the other folds, so without early stopping nobody need be held back.
            split = replace(split, train=tuple(sorted(split.train + split.validation)), validation=())
        return FoldTrial(
            name=name,
            recipe=recipe,
            baseline=method if method in BASELINES else None,
            data=self.data,
            read_options=self.read_options,
            entries=tuple(entry for entry in self.entries if split.part_of(entry)),
            split=split,
            run_folder=folder / "run",
            placements=tuple(placements),
            threads=1,
        )
