"""A model is a folder: its card, and the graphs whose hashes the card holds."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from edge.model.card import Card
from edge.model.runtime import Graph, Runtime, find_runtime
from edge.model.streaming import StreamingNetwork
from firmware_bridge.errors import InputError

CARD_FILE = "card.json"
WINDOW_FILE = "window.tflite"
PROBE_FILE = "probe.npy"
SHIPPED = Path(__file__).parents[1] / "shipped"

WindowGraph = Callable[[NDArray[np.int8]], NDArray[np.int8]]


@dataclass(frozen=True, eq=False)
class Model:
    card: Card
    graphs: Mapping[str, bytes]
    runtime: Runtime
    folder: Path
    accelerated: WindowGraph | None = None

    @property
    def is_shipped(self) -> bool:
        return self.folder.parent == SHIPPED

    @property
    def name(self) -> str:
        where = "shipped" if self.is_shipped else self.folder.resolve().name
        return f"{self.card.architecture} ({self.card.task}, {where})"

    @cached_property
    def window(self) -> Graph:
        return Graph(self.graphs[WINDOW_FILE], self.runtime)

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.window.input_shape

    def window_graph(self) -> WindowGraph:
        return self.accelerated or self.window

    def with_window_graph(self, graph: WindowGraph) -> Self:
        """The same model, scoring a whole window each hop through `graph`."""
        return replace(self, accelerated=graph)

    def streaming_network(self) -> StreamingNetwork | None:
        if self.accelerated or not self.card.stages:
            return None
        frames_a_hop = self.card.inputs.hop_samples // self.card.inputs.layout.frame_samples
        return StreamingNetwork(self.card.stages, self.graphs, self.runtime, frames_a_hop)

    def window_counts(self, windows_uv: NDArray[np.float32]) -> NDArray[np.int8]:
        """The output counts for filled windows of shape (windows, slots, samples), one invoke each."""
        graph = self.window_graph()
        batch = self.window.input_quantization.quantize(self.card.inputs.prepare(windows_uv))
        return np.array([graph(window[None]).reshape(-1) for window in batch])

    def probabilities(self, counts: NDArray[np.int8]) -> NDArray[np.float64]:
        return to_probabilities(self.window.output_quantization.dequantize(counts))


def to_probabilities(logits: NDArray[np.float64]) -> NDArray[np.float64]:
    """A sigmoid for one output, a softmax for more. The graphs stop at logits, which int8 does not tie."""
    if logits.shape[1] == 1:
        odds_against: NDArray[np.float64] = np.exp(-np.maximum(logits, -700))
        return 1 / (1 + odds_against)
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)  # type: ignore[no-any-return]


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def load_model(folder: Path | str, *, runtime: str | None = None) -> Model:
    """Open a model folder, checking each graph against its hash."""
    folder = Path(folder)
    found = find_runtime(runtime)
    if not (folder / CARD_FILE).is_file():
        raise InputError(f"{folder} has no {CARD_FILE}. Give a model folder that edge-convert wrote.")
    try:
        card = Card.from_json(json.loads((folder / CARD_FILE).read_bytes()))
        names = [WINDOW_FILE, *(stage.file for stage in card.stages if stage.kind == "graph")]
        model = Model(card, {name: _read_checked(folder, name, card) for name in names}, found, folder)
        _try_out(model)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from error
    except (OSError, ValueError, KeyError, TypeError, IndexError, ArithmeticError, RuntimeError) as error:
        cause = f"{CARD_FILE} lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(
            f"The model in {folder} is damaged: {cause}. Copy it again, or make it anew with edge-convert."
        ) from error
    return model


def load_models(folders: Sequence[Path | str] = (), *, runtime: str | None = None) -> tuple[Model, ...]:
    """The shipped models, each replaced by a given one of the same task."""
    models: dict[str, Model] = {}
    for folder in folders:
        model = load_model(folder, runtime=runtime)
        if models.setdefault(model.card.task, model) is not model:
            raise InputError(f"Two of the models are for the task {model.card.task}. Give one for each task.")
    for task in ("seizure", "slow-onset"):
        if task not in models and (task == "seizure" or (SHIPPED / task / CARD_FILE).exists()):
            models[task] = load_model(SHIPPED / task, runtime=runtime)
    return tuple(models[task] for task in sorted(models))


def _read_checked(folder: Path, name: str, card: Card) -> bytes:
    content = (folder / Path(name).name).read_bytes()
    if sha256(content) != card.files[name]:
        raise ValueError(f"{name} does not match its SHA-256")
    return content


def _try_out(model: Model) -> None:
    """A card that does not fit its graphs must fail now, not at the first window of the night."""
    inputs = model.card.inputs
    silence = np.zeros((1, len(inputs.pairs), inputs.window_samples), np.float32)
    if model.window_counts(silence).shape[1] != len(model.card.score_names):
        raise ValueError("the graph's outputs do not fit the task")
    if network := model.streaming_network():
        read = silence[:, :, : inputs.window_samples - model.card.unread_samples]
        if len(network.push(inputs.prepare(read)[0].astype(np.int8))) != 1:
            raise ValueError("the streaming graphs do not fit the window")
