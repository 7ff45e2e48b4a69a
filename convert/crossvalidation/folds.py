"""The folds of a cross-validation: their splits, their trials and their stored results."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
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
from edge.support.text import printable
from firmware_bridge.errors import EegEdgeError, InputError
from train.data.split import PARTS, Split
from train.evaluation.detectors import Detector, ModelDetector, WindowDetector
from train.evaluation.figures import Figures
from train.evaluation.harness import judge_all
from train.evaluation.judging import Judged
from train.evaluation.operating_points import (
    CANDIDATES,
    PLACEMENTS_FOR_THRESHOLDS,
    choose_candidates,
    choose_for_model,
)
from train.metrics import finite
from train.recipe import Recipe
from train.training.baselines import BASELINES, Baseline
from train.training.dataset import Dataset, Folders, load_dataset, people_in
from train.training.run import RUN_FILE, Run, load_run

FORMAT_VERSION = 2
SPLITS_FILE = "folds.json"
RESULT_FILE = "result.json"
SOURCE_PREFIX = "without-"
_SOURCE_PLACEMENTS = ("full", "cyton")
_PARITY_WINDOWS = 800
_BASELINE_HOP_S = 1.0
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FoldResult:
    recipe: Mapping[str, Any]
    thresholds: Mapping[str, float]
    """As chosen on the fold's own validation people."""
    judged: Mapping[str, Sequence[Judged]]
    """By placement. A method with fixed pairs has `ten` alone."""
    parity: Mapping[str, float | None]

    @classmethod
    def read(cls, folder: Path) -> Self:
        stored = read_versioned(folder / RESULT_FILE)
        judged = {name: [*map(Judged.from_json, theirs)] for name, theirs in stored["judged"].items()}
        return cls(stored["recipe"], stored["thresholds"], judged, stored["parity"])


def fold_folder(out: Path, method: str, fold: int) -> Path:
    return out / method / f"fold-{fold}"


def source_folder(out: Path, method: str, source: str) -> Path:
    return out / method / f"{SOURCE_PREFIX}{quote(source, safe='')}"


def read_versioned(path: Path) -> Any:
    try:
        stored = json.loads(path.read_bytes())
        newer = stored["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Delete it, and run the command again.") from error
    if newer:
        raise InputError(f"{path} has format version {stored['format_version']}. Upgrade eeg-edge.")
    return stored


def read_splits(out: Path) -> list[Split]:
    if not (out / SPLITS_FILE).is_file():
        raise InputError(f"{out} has no {SPLITS_FILE}. Give a folder that convert.crossvalidation wrote.")
    stored = read_versioned(out / SPLITS_FILE)["splits"]
    return [Split(split["by"], *(tuple(split[part]) for part in PARTS)) for split in stored]


@dataclass(frozen=True, eq=False, kw_only=True)
class FoldTrial(Trial):
    """Chooses thresholds on the validation people, and judges the test people's recordings."""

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
        detector = WindowDetector(baseline.predict, dataset.inputs, Thresholds())
        judged = judge_all(detector, dataset.entries("validation"), CANDIDATES)[0]
        thresholds = CANDIDATES[choose_candidates(judged)["standard"]]
        return self._judge({"ten": WindowDetector(baseline.predict, dataset.inputs, thresholds)}, {})

    def measure_network(self, trained: TrainedNetwork) -> Figures:
        run, dataset = trained.run, trained.dataset
        pooled = [name for name in PLACEMENTS_FOR_THRESHOLDS if name in self.placements]
        model, _ = choose_for_model(trained.model, dataset.entries("validation"), pooled)
        write_model(self.folder / "model", model, run)
        windows = dataset.windows("test").balanced(_PARITY_WINDOWS)
        float_auc, int8_auc = compare(KerasNetwork(run, trained.network), model, windows).aucs
        parity = {"float_auc": finite(float_auc), "int8_auc": finite(int8_auc)}
        if not run.inputs.any_pairs:
            return self._judge({"ten": ModelDetector(model)}, parity)
        return self._judge({name: ModelDetector(model, name) for name in self.placements}, parity)

    def store(self, figures: Figures) -> None:
        stored = {"format_version": FORMAT_VERSION, **figures}
        write_atomically(self.folder / RESULT_FILE, json.dumps(stored, default=vars, separators=(",", ":")))

    def _judge(self, detectors: Mapping[str, Detector], parity: Mapping[str, float | None]) -> Figures:
        test = [entry for entry in self.entries if self.split.part_of(entry) == "test"]
        judged = {
            name: judge_all(detector, test, CANDIDATES, cold_start=True)[0]
            for name, detector in detectors.items()
        }
        thresholds = asdict(next(iter(detectors.values())).thresholds)
        return vars(FoldResult(self._stored_recipe(), thresholds, judged, parity))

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

    def splits(self, recipe: Recipe) -> list[Split]:
        """Made once, of all the people whom `sentinel` can take, so that every method has the same folds."""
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

    def _fold_trial(self, method: str, recipe: Recipe, split: Split) -> FoldTrial:
        name = f"{method}, fold {recipe['fold']} of 0 to {recipe['folds'] - 1}"
        folder = fold_folder(self.out, method, recipe["fold"])
        return self._trial(name, folder, method, recipe, split, PLACEMENTS)

    def _trial_without_source(self, method: str, recipe: Recipe, source: str) -> FoldTrial | None:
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
        name, folder = f"{method}, without {printable(source)}", source_folder(self.out, method, source)
        return self._trial(name, folder, method, recipe, split, _SOURCE_PLACEMENTS)

    def run(self, recipes: Mapping[str, Recipe], folds: Sequence[int], sources: Sequence[str]) -> None:
        """For each method, run these folds and leave out these sources, unless that is done already."""
        splits = self.splits(next(iter(recipes.values())))
        trials: list[FoldTrial | None] = []
        for method, recipe in recipes.items():
            trials += [self._fold_trial(method, recipe.with_settings(fold=k), splits[k]) for k in folds]
            trials += [self._trial_without_source(method, recipe, source) for source in sources]
        # Checked one by one, since another process may be doing some of the folds.
        for _, outcome in run_trials(trial for trial in trials if trial and not trial.is_done()):
            if isinstance(outcome, EegEdgeError):
                raise outcome

    def _trial(
        self, name: str, folder: Path, method: str, recipe: Recipe, split: Split, placements: Iterable[str]
    ) -> FoldTrial:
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
        )
