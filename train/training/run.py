"""A training run is a folder: `run.json`, and the float weights as plain arrays."""

import io
import json
import logging
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.model.card import CLASSES, Card
from edge.model.inputs import Inputs
from edge.recordings import ReadOptions
from edge.support.files import write_atomically, write_json
from firmware_bridge.errors import InputError
from train.architectures._base import Network
from train.data.split import BY_RECORDING, PARTS, Split
from train.recipe import Recipe
from train.training.dataset import (
    Dataset,
    Folders,
    as_folders,
    find_entries,
    load_dataset,
    name_folders,
    prepare_personal,
)

FORMAT_VERSION = 2
RUN_FILE = "run.json"
WEIGHTS_FILE = "weights.npz"
log = logging.getLogger(__name__)

Weights = Sequence[NDArray[np.float32]]


@dataclass(frozen=True, eq=False)
class Run:
    recipe: Recipe
    inputs: Inputs
    split: Split
    data: Path
    read_options: ReadOptions
    provenance: Mapping[str, Any]
    """The data's sources, hashes and credits, and the libraries' versions. It goes into the card."""
    weights: Weights = ()
    history: Sequence[Mapping[str, float]] = ()
    finished: bool = False
    figures: Mapping[str, Any] = field(default_factory=dict)
    more_data: tuple[Path, ...] = ()
    """The folders after the first, which is `data`."""

    @property
    def is_personal(self) -> bool:
        """Whether it was fine-tuned on one person. It may then lack seizures, validation and test."""
        return self.split.by == BY_RECORDING

    def network(self) -> Network:
        """A new Keras model, with the run's weights if it has any."""
        classes = len(CLASSES[self.recipe.task])
        network = self.recipe.architecture_spec.build(
            self.inputs, 1 if classes == 2 else classes, self.recipe.settings
        )
        if self.weights:
            if [each.shape for each in self.weights] != [each.shape for each in network.get_weights()]:
                raise InputError(f"The stored weights do not fit {self.recipe.architecture}. Train it again.")
            network.set_weights(self.weights)
        return network

    def dataset(self, data: Folders | None = None) -> Dataset:
        """The run's own data and split. `data` says where they are now, if they have moved."""
        folders = as_folders(data or (self.data, *self.more_data))
        if gone := [folder for folder in folders if not folder.exists()]:
            raise InputError(
                f"The run was trained on {gone[0]}, which is gone. Say where it is now with --data"
                f"{', once for each of its folders' * bool(self.more_data)}."
            )
        if len(folders) <= len(self.more_data):
            log.warning("The run was trained on %d folders, not %d.", len(self.more_data) + 1, len(folders))
        entries = [entry for entry in find_entries(folders, self.read_options) if self.split.part_of(entry)]
        if self.is_personal:
            dataset = Dataset(self.recipe, self.inputs, prepare_personal(entries, self.inputs), self.split)
        else:
            dataset = load_dataset(entries, self.recipe, inputs=self.inputs, split=self.split)
        if empty := [part for part in PARTS if getattr(self.split, part) and not dataset.part(part)]:
            raise InputError(
                f"{name_folders(folders)} has none of the run's {empty[0]} recordings. "
                "Give its own data with --data."
            )
        return dataset

    def save(self, folder: Path) -> None:
        write_atomically(folder / WEIGHTS_FILE, pack_weights(self.weights))
        write_json(
            folder / RUN_FILE,
            {
                "format_version": FORMAT_VERSION,
                "finished": self.finished,
                **asdict(self.recipe),
                "inputs": self.inputs.to_json(),
                "split": asdict(self.split),
                "data": str(self.data),
                "more_data": [*map(str, self.more_data)],
                "read_options": asdict(self.read_options),
                "provenance": self.provenance,
                "history": self.history,
                "figures": self.figures,
            },
        )


def recipe_of(card: Card) -> Recipe:
    """The recipe that a model was trained with."""
    seed, settings = card.training.get("seed", 0), card.training.get("settings", {})
    return Recipe.from_stored(card.task, card.architecture, seed, settings)


def load_run(folder: Path | str) -> Run:
    folder = Path(folder)
    if not (folder / RUN_FILE).is_file():
        raise InputError(f"{folder} has no {RUN_FILE}. Give a folder that edge-train wrote.")
    try:
        stored = json.loads((folder / RUN_FILE).read_bytes())
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder} has format version {stored['format_version']}. Upgrade eeg-edge.")
        options: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in stored["read_options"].items()
        }
        return Run(
            recipe=Recipe.from_stored(*(stored[key] for key in ("task", "architecture", "seed", "settings"))),
            inputs=Inputs.from_json(stored["inputs"]),
            split=Split(stored["split"]["by"], *(tuple(stored["split"][part]) for part in PARTS)),
            data=Path(stored["data"]),
            read_options=ReadOptions(**options),
            provenance=stored["provenance"],
            weights=unpack_weights((folder / WEIGHTS_FILE).read_bytes()),
            history=stored["history"],
            finished=stored["finished"],
            figures=stored["figures"],
            more_data=tuple(map(Path, stored.get("more_data", ()))),
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"The run in {folder} is damaged ({error!r}). Train it again.") from error


def pack_weights(weights: Weights) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, *weights)
    return buffer.getvalue()


def unpack_weights(content: bytes) -> Weights:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return [arrays[f"arr_{place}"] for place in range(len(arrays))]
