"""A training run is a folder: `run.json`, and the float weights as plain arrays."""

import io
import logging
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from edge.model.card import Card
from edge.model.folder import sha256
from edge.model.inputs import Inputs
from edge.recordings import ReadOptions
from edge.support.files import write_atomically, write_json
from edge.support.stored import stored_json
from firmware_bridge.errors import InputError
from train.architectures._base import Network
from train.data.split import BY_RECORDING, PARTS, Split
from train.recipe import OwnCode, Recipe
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
GRAPH_FILE = "network.tflite"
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
    graph: bytes = b""
    """An own architecture's network as a float TFLite file, so that it converts without its code."""

    @property
    def is_personal(self) -> bool:
        """Whether it was fine-tuned on one person. It may then lack seizures, validation and test."""
        return self.split.by == BY_RECORDING

    def network(self) -> Network:
        """A new Keras model, with the run's weights if it has any."""
        outputs = self.recipe.outputs
        network = self.recipe.architecture_spec.build(self.inputs, outputs, self.recipe.settings)
        if (shape := tuple(network.outputs[0].shape[1:])) != (outputs,) and self.recipe.is_own:
            raise InputError(
                f"{self.recipe.architecture} gives a window the shape {shape}, and the task needs "
                f"{(outputs,)}. End it in layers.Dense(outputs)."
            )
        if self.weights:
            if [each.shape for each in self.weights] != [each.shape for each in network.get_weights()]:
                raise InputError(f"The stored weights do not fit {self.recipe.architecture}. Train it again.")
            network.set_weights(self.weights)
        return network

    def with_weights_of(self, network: Network) -> Self:
        if not self.recipe.is_own:
            return replace(self, weights=network.get_weights())
        from train.training.export import checked_graph

        graph = checked_graph(self.recipe.architecture_spec, network, self.inputs)
        return replace(self, weights=network.get_weights(), graph=graph)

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
        if self.graph:
            write_atomically(folder / GRAPH_FILE, self.graph)
        else:
            (folder / GRAPH_FILE).unlink(missing_ok=True)
        write_json(
            folder / RUN_FILE,
            {
                "format_version": FORMAT_VERSION,
                "finished": self.finished,
                **asdict(self.recipe),
                **({"graph_sha256": sha256(self.graph)} if self.graph else {}),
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


def recipe_of(card: Card, code: OwnCode | None = None) -> Recipe:
    """The recipe that a model was trained with."""
    seed, settings = card.training.get("seed", 0), card.training.get("settings", {})
    return _checked(Recipe.from_stored(card.task, card.architecture, seed, settings, code), card.training)


def _checked(recipe: Recipe, provenance: Mapping[str, Any]) -> Recipe:
    now, then = getattr(recipe.architecture, "sha256", None), provenance.get("architecture_sha256")
    if now and then and now != then:
        log.warning(
            "%s is not the file that the network was trained with, or has changed.", recipe.architecture
        )
    return recipe


def load_run(folder: Path | str, code: OwnCode | None = None) -> Run:
    """It runs no code but `code`, without which an own architecture's run has a graph and no Keras model."""
    folder = Path(folder)
    if not (folder / RUN_FILE).is_file():
        raise InputError(f"{folder} has no {RUN_FILE}. Give a folder that edge-train wrote.")
    with stored_json(folder / RUN_FILE, version=FORMAT_VERSION, cure="Train it again.") as stored:
        options: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in stored["read_options"].items()
        }
        recipe = Recipe.from_stored(
            stored["task"], stored["architecture"], stored["seed"], stored["settings"], code
        )
        graph, weights = _read_network(folder, stored.get("graph_sha256"))
        return Run(
            recipe=_checked(recipe, stored["provenance"]),
            graph=graph,
            inputs=Inputs.from_json(stored["inputs"]),
            split=Split(stored["split"]["by"], *(tuple(stored["split"][part]) for part in PARTS)),
            data=Path(stored["data"]),
            read_options=ReadOptions(**options),
            provenance=stored["provenance"],
            weights=weights,
            history=stored["history"],
            finished=stored["finished"],
            figures=stored["figures"],
            more_data=tuple(map(Path, stored.get("more_data", ()))),
        )


def _read_network(folder: Path, graph_sha256: str | None) -> tuple[bytes, Weights]:
    try:
        graph = (folder / GRAPH_FILE).read_bytes() if graph_sha256 else b""
        if graph and sha256(graph) != graph_sha256:
            raise ValueError(f"{GRAPH_FILE} does not match its SHA-256")
        return graph, unpack_weights((folder / WEIGHTS_FILE).read_bytes())
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"The run in {folder} is damaged ({error}). Train it again.") from error


def pack_weights(weights: Weights) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, *weights)
    return buffer.getvalue()


def unpack_weights(content: bytes) -> Weights:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return [arrays[f"arr_{place}"] for place in range(len(arrays))]
