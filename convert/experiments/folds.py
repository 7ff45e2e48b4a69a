"""The folds of a cross-validation: their splits, their trials and their stored results."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from convert.experiments.runner import ResultFile, TrainedNetwork, Trial
from convert.folder import write_model
from convert.parity import KerasNetwork, compare
from edge.labels import Entry
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.recordings import ReadOptions
from edge.signal.placements import PLACEMENTS
from edge.support.stored import from_json
from edge.support.text import printable
from firmware_bridge.errors import InputError
from train.data.split import Split
from train.evaluation.detectors import Detector, WindowDetector
from train.evaluation.figures import Figures
from train.evaluation.harness import ByPlacement, judge_placements
from train.evaluation.judging import Judged
from train.evaluation.operating_points import CANDIDATES, Candidates, detectors_for, for_sweeping
from train.metrics import finite
from train.recipe import Recipe
from train.training.baselines import BASELINES, Baseline
from train.training.dataset import Dataset, Folders, load_dataset, people_in
from train.training.run import pack_weights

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
    format_version: int

    @classmethod
    def read(cls, folder: Path) -> Self:
        with ResultFile(folder / RESULT_FILE, FORMAT_VERSION).reading() as stored:
            judged = {name: [*map(Judged.from_json, theirs)] for name, theirs in stored["judged"].items()}
            if "candidates" in stored:
                candidates = {name: Thresholds(**each) for name, each in stored["candidates"].items()}
            else:  # Version 2 named each by its `on`.
                names = next((each.alternatives for theirs in judged.values() for each in theirs), ())
                candidates = {on: Thresholds(float(on), round(0.8 * float(on), 3), 2.0) for on in names}
            version = stored["format_version"]
            return cls(stored["recipe"], stored["thresholds"], judged, stored["parity"], candidates, version)

    @property
    def people(self) -> set[str | None]:
        return {each.person for theirs in self.judged.values() for each in theirs}


def fold_folder(seeds_folder: Path, fold: int) -> Path:
    return seeds_folder / f"fold-{fold}"


def read_splits(out: Path) -> list[Split]:
    if not (out / SPLITS_FILE).is_file():
        raise InputError(f"{out} has no {SPLITS_FILE}. Give a folder that convert.crossvalidation wrote.")
    with ResultFile(out / SPLITS_FILE, FORMAT_VERSION).reading() as stored:
        return from_json(list[Split], stored["splits"], "splits")


@dataclass(frozen=True, eq=False, kw_only=True)
class FoldTrial(Trial):
    """Judges the test people's recordings with every candidate. Other folds' people choose among those."""

    placements: tuple[str, ...]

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
        folder, stored = self.run_folder.parent, replace(model, card=replace(model.card, thresholds=plain))
        (folder / MONITORED_FILE).unlink(missing_ok=True)  # It is of the earlier model.
        write_model(folder / MODEL_FOLDER, stored, pack_weights(run.weights))
        windows = dataset.windows("test").balanced(_PARITY_WINDOWS)
        float_auc, int8_auc = compare(KerasNetwork(run, trained.network), model, windows).aucs
        parity = {"float_auc": finite(float_auc), "int8_auc": finite(int8_auc)}
        return self._judge(detectors_for(model, self.placements), parity)

    def _judge(self, detectors: Mapping[str, Detector], parity: Mapping[str, float | None]) -> Figures:
        test = [entry for entry in self.entries if self.split.part_of(entry) == "test"]
        first = next(iter(detectors))
        judged = judge_placements(detectors, test, CANDIDATES, cold_starts=[first])
        thresholds = asdict(detectors[first].thresholds)
        return {"thresholds": thresholds, "judged": judged, "parity": parity, "candidates": CANDIDATES}


@dataclass(frozen=True)
class CrossValidation:
    data: Folders
    entries: Sequence[Entry]
    read_options: ReadOptions
    out: Path

    def trials(
        self,
        recipes: Mapping[str, Recipe],
        seeds: Sequence[int],
        folds: Sequence[int],
        sources: Sequence[str],
    ) -> list[FoldTrial]:
        """These folds for each method and seed, and each of these sources left out for the first seed."""
        first = next(iter(recipes.values()))
        splits, trials = self._splits(first), []
        without = {source: split for source in sources if (split := self._split_without(source, first))}
        for (method, recipe), seed in product(recipes.items(), seeds):
            folder = self.out / method / (f"{SEED_PREFIX}{seed}" if seed else "")
            seeded = replace(recipe, seed=seed)
            for k in folds:
                trials.append(
                    self._trial(
                        fold_folder(folder, k), method, seeded.with_settings(fold=k), splits[k], PLACEMENTS
                    )
                )
            for source, split in without.items() if seed == seeds[0] else ():
                name = f"{SOURCE_PREFIX}{quote(source, safe='')}"
                trials.append(self._trial(folder / name, method, seeded, split, TARGET_PLACEMENTS))
        return trials

    def _splits(self, recipe: Recipe) -> list[Split]:
        """Made once, of everyone whom the default network can take, so that all methods share the folds."""
        settings = {name: recipe[name] for name in ("folds", "split_seed")}
        settings |= {"together": recipe["together"]} if recipe["together"] else {}
        key = {**settings, "recordings": sorted(f"{entry.person}/{entry.name}" for entry in self.entries)}
        file = ResultFile(self.out / SPLITS_FILE, FORMAT_VERSION, {"key": key})
        if not file.is_done():
            recipes = (Recipe(settings={**settings, "fold": fold}) for fold in range(recipe["folds"]))
            file.write({"splits": [asdict(load_dataset(self.entries, each).split) for each in recipes]})
        return read_splits(self.out)

    def _split_without(self, source: str, recipe: Recipe) -> Split | None:
        """Train on the other sources, and test on all of this one. None if the others cannot be split."""
        test = {entry.person for entry in self.entries if entry.source == source}
        others = [entry for entry in self.entries if entry.person not in test]
        kept = [names for names in recipe["together"].split(",") if not test & people_in(names, "+")]
        settings = {"folds": recipe["folds"], "split_seed": recipe["split_seed"], "together": ",".join(kept)}
        try:
            rest = load_dataset(others, Recipe(settings=settings)).split
        except InputError as error:
            log.warning("%s cannot be left out. Without it: %s", printable(source), error)
            return None
        return Split(
            "person", tuple(sorted(rest.train + rest.test)), rest.validation, tuple(sorted(map(str, test)))
        )

    def _trial(
        self, folder: Path, method: str, recipe: Recipe, split: Split, placements: Iterable[str]
    ) -> FoldTrial:
        baseline = method if method in BASELINES else None
        if not (baseline or recipe["patience"]):
            # The thresholds come from the other folds, so without early stopping nobody need be held back.
            split = replace(split, train=tuple(sorted(split.train + split.validation)), validation=())
        key = {"recipe": {"seed": recipe.seed} if baseline else asdict(recipe)}
        return FoldTrial(
            name=str(folder.relative_to(self.out)),
            result=ResultFile(folder / RESULT_FILE, FORMAT_VERSION, key),
            recipe=recipe,
            baseline=baseline,
            data=self.data,
            read_options=self.read_options,
            entries=tuple(entry for entry in self.entries if split.part_of(entry)),
            split=split,
            run_folder=folder / "run",
            placements=tuple(placements),
        )
