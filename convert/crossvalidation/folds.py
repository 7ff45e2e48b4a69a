"""One fold of one method: train, quantize, set thresholds, and judge the test people."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from convert.conversion import quantized_model, write_model
from edge.labels import Entry
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.recordings import ReadOptions
from edge.signal.placements import PLACEMENTS
from edge.support.files import write_atomically, write_json
from edge.support.text import printable
from firmware_bridge.errors import InputError
from train.data.split import PARTS, Split
from train.evaluation.detectors import Detector, ModelDetector, WindowDetector
from train.evaluation.harness import judge_all
from train.evaluation.judging import Judged
from train.evaluation.operating_points import CANDIDATES, choose_candidates, choose_for_model
from train.metrics import finite
from train.recipe import Recipe
from train.training.baselines import BASELINES
from train.training.dataset import Dataset, Folders, load_dataset, people_in
from train.training.run import RUN_FILE, Run, load_run
from train.training.trainer import fit_run, new_run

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


@dataclass(frozen=True)
class CrossValidation:
    data: Folders
    entries: Sequence[Entry]
    read_options: ReadOptions
    out: Path

    def splits(self, recipe: Recipe) -> list[Split]:
        """Dealt once, among all whom `sentinel` can take, so that every method meets the same people."""
        dealing = {name: recipe[name] for name in ("folds", "split_seed")}
        dealing |= {"together": recipe["together"]} if recipe["together"] else {}
        key = {**dealing, "recordings": sorted(f"{entry.person}/{entry.name}" for entry in self.entries)}
        if not (self.out / SPLITS_FILE).is_file():
            splits = [
                load_dataset(self.entries, Recipe(settings={**dealing, "fold": fold})).split
                for fold in range(recipe["folds"])
            ]
            stored = {"format_version": FORMAT_VERSION, "key": key, "splits": [*map(asdict, splits)]}
            write_json(self.out / SPLITS_FILE, stored)
        if read_versioned(self.out / SPLITS_FILE)["key"] != key:
            raise InputError(f"{self.out} holds folds of other data or another split. Choose another --out.")
        return read_splits(self.out)

    def run_fold(self, method: str, recipe: Recipe, split: Split) -> None:
        title = f"{method}, fold {recipe['fold']} of 0 to {recipe['folds'] - 1}"
        self._run(title, fold_folder(self.out, method, recipe["fold"]), method, recipe, split, PLACEMENTS)

    def run_without_source(self, method: str, recipe: Recipe, source: str) -> None:
        """Train on the other sources alone, and test on all of this one's people."""
        test = {entry.person for entry in self.entries if entry.source == source}
        others = [entry for entry in self.entries if entry.person not in test]
        kept = [names for names in recipe["together"].split(",") if not test & people_in(names, "+")]
        dealing = {"folds": recipe["folds"], "split_seed": recipe["split_seed"], "together": ",".join(kept)}
        try:
            rest = load_dataset(others, Recipe(settings=dealing)).split
        except InputError as error:
            log.warning("%s cannot be left out. Without it: %s", printable(source), error)
            return
        split = Split(
            "person", tuple(sorted(rest.train + rest.test)), rest.validation, tuple(sorted(map(str, test)))
        )
        folder = source_folder(self.out, method, source)
        self._run(f"{method}, without {printable(source)}", folder, method, recipe, split, _SOURCE_PLACEMENTS)

    def _run(
        self, title: str, folder: Path, method: str, recipe: Recipe, split: Split, placements: Iterable[str]
    ) -> None:
        """Does nothing if the fold is done, and does not train again if only the judging is missing."""
        wanted = asdict(recipe) if method not in BASELINES else {"seed": recipe.seed}
        if (folder / RESULT_FILE).is_file():
            _check_same(folder, read_versioned(folder / RESULT_FILE)["recipe"], wanted)
            return
        log.info("%s.", title)
        entries = [entry for entry in self.entries if split.part_of(entry)]
        parity: dict[str, float | None] = {}
        if method in BASELINES:
            detectors = {"ten": _baseline(method, recipe.seed, entries, split)}
        else:
            detectors, parity = self._network(folder, load_dataset(entries, recipe, split=split), placements)
        test = [entry for entry in entries if split.part_of(entry) == "test"]
        judged = {
            name: judge_all(detector, test, CANDIDATES, cold_start=True)[0]
            for name, detector in detectors.items()
        }
        result = FoldResult(wanted, asdict(next(iter(detectors.values())).thresholds), judged, parity)
        stored = {"format_version": FORMAT_VERSION, **vars(result)}
        write_atomically(folder / RESULT_FILE, json.dumps(stored, default=vars, separators=(",", ":")))

    def _network(
        self, folder: Path, dataset: Dataset, placements: Iterable[str]
    ) -> tuple[dict[str, Detector], dict[str, float | None]]:
        from convert.parity import compare
        from train.training.fitting import Predictor

        run = self._trained(folder / "run", dataset)
        dataset, network = replace(dataset, inputs=run.inputs), run.network()
        model = quantized_model(run, network, dataset)
        thresholds = CANDIDATES[choose_for_model(model, dataset.entries("validation"))["standard"]]
        model = replace(model, card=replace(model.card, thresholds=thresholds))
        write_model(folder / "model", model, run)
        aucs = compare(
            Predictor(network, run.inputs), model, dataset.windows("test").balanced(_PARITY_WINDOWS)
        ).aucs
        parity = {"float_auc": finite(aucs[0]), "int8_auc": finite(aucs[1])}
        if not run.inputs.any_pairs:
            return {"ten": ModelDetector(model)}, parity
        return {placement: ModelDetector(model, placement) for placement in placements}, parity

    def _trained(self, folder: Path, dataset: Dataset) -> Run:
        if (folder / RUN_FILE).is_file() and (run := load_run(folder)).finished:
            _check_same(folder, asdict(run.recipe), asdict(dataset.recipe))
            return run
        run, network = fit_run(*new_run(dataset, self.data, self.read_options), folder)
        run = replace(run, finished=True, figures={"parameters": network.count_params()})
        run.save(folder)
        return run


def _check_same(folder: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    if stored != wanted:
        raise InputError(f"{folder} was made with other settings. Give those, or delete that folder.")


def _baseline(method: str, seed: int, entries: Sequence[Entry], split: Split) -> Detector:
    inputs = Inputs(hop_s=_BASELINE_HOP_S)
    dataset = load_dataset(entries, Recipe(), inputs=inputs, split=split)
    predict = BASELINES[method](seed=seed).fit(dataset.windows("train")).predict
    judged = judge_all(
        WindowDetector(predict, inputs, Thresholds()), dataset.entries("validation"), CANDIDATES
    )[0]
    return WindowDetector(predict, inputs, CANDIDATES[choose_candidates(judged)["standard"]])
