"""A model is a folder: its card, and the graphs whose hashes the card holds."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from edge.model.card import FORMAT_VERSION, SENSITIVITIES, Card
from edge.model.runtime import Graph, Runtime, find_runtime
from edge.model.streaming import StreamingNetwork
from edge.signal.montage import Wiring
from edge.support.stored import DAMAGE, stored_json
from firmware_bridge.errors import InputError

CARD_FILE = "card.json"
WINDOW_FILE = "window.tflite"
PROBE_FILE = "probe.npy"
SHIPPED = Path(__file__).resolve().parents[1] / "shipped"

WindowGraph = Callable[[NDArray[np.int8]], NDArray[np.int8]]


@dataclass(frozen=True, eq=False)
class Model:
    card: Card
    graphs: Mapping[str, bytes]
    runtime: Runtime
    folder: Path
    accelerated: WindowGraph | None = None
    sensitivity: str = "standard"
    """The operating point whose thresholds are in `card.thresholds`."""
    is_default: bool = False
    """`load_models` added it because no model was given for its task."""

    @property
    def is_shipped(self) -> bool:
        return self.folder.resolve().parent == SHIPPED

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

    def window_graph(self, slots: int | None = None) -> WindowGraph:
        """An accelerator's graph cannot be resized, so other numbers of slots run on the CPU."""
        shape = (1, slots, *self.input_shape[2:]) if slots and self.card.inputs.averages_pairs else None
        if shape is None or shape == self.input_shape:
            return self.accelerated or self.window
        if shape not in self._resized:
            self._resized[shape] = Graph(self.graphs[WINDOW_FILE], self.runtime, shape)
        return self._resized[shape]

    @cached_property
    def _resized(self) -> dict[tuple[int, ...], Graph]:
        return {}

    def with_window_graph(self, graph: WindowGraph) -> Self:
        """The same model, scoring a whole window each hop through `graph`."""
        return replace(self, accelerated=graph)

    def with_sensitivity(self, sensitivity: str) -> Self:
        """The same model with the thresholds of another of its card's operating points."""
        if sensitivity not in SENSITIVITIES:
            raise InputError(f"The sensitivity must be {', '.join(SENSITIVITIES)}, not {sensitivity!r}.")
        if sensitivity == self.sensitivity:
            return self
        if sensitivity not in self.card.operating_points:
            raise InputError(
                f"{self.name} has no thresholds for the sensitivity {sensitivity}. "
                "Use standard, or convert its run again with edge-convert."
            )
        card = replace(self.card, thresholds=self.card.operating_points[sensitivity].thresholds)
        return replace(self, card=card, sensitivity=sensitivity)

    @property
    def has_edited_thresholds(self) -> bool:
        """Whether `card.thresholds` are no longer their montage's. They then serve every montage."""
        montage = self.card.montages.get(self.card.montage or "")
        return bool(montage and self.card.thresholds != montage.operating_points[self.sensitivity].thresholds)

    def for_montage(self, name: str) -> Self:
        """The same model with the thresholds of one of its card's montages, and no others to choose from."""
        card = self.card.with_montages({name: self.card.montages[name]}, name, self.sensitivity)
        if self.has_edited_thresholds:
            card = replace(card, thresholds=self.card.thresholds)
        return replace(self, card=card)

    def for_pairs(self, pairs: Sequence[str]) -> Self:
        """The same model with the thresholds that the monitor uses on these pairs."""
        return self.for_montage(self.card.montage_for(pairs)) if self.card.montages else self

    def for_channels(self, labels: Sequence[str]) -> Self:
        """As `for_pairs`, with the pairs that the model takes from these channels, if it can take any."""
        try:
            return self.for_pairs(self.card.inputs.pairs_in(Wiring(labels)))
        except InputError:
            return self

    def streaming_network(self) -> StreamingNetwork | None:
        if self.accelerated or not self.card.stages:
            return None
        frames_a_hop = self.card.inputs.hop_samples // self.card.inputs.stride_samples
        return StreamingNetwork(self.card.stages, self.graphs, self.runtime, frames_a_hop)

    def window_counts(
        self, windows_uv: NDArray[np.float32], line_gains: NDArray[np.float32] | None = None
    ) -> NDArray[np.int8]:
        """The output counts for the arguments of `Inputs.prepare`, with one invoke for each window."""
        graph = self.window_graph(windows_uv.shape[1])
        batch = self.window.input_quantization.quantize(self.card.inputs.prepare(windows_uv, line_gains))
        return np.array([graph(window[None]).reshape(-1) for window in batch])

    def probabilities(self, counts: NDArray[np.int8]) -> NDArray[np.float64]:
        if counts.shape[1] == 1 and counts.dtype == np.int8:
            return self._sigmoid_table.take(counts)
        return to_probabilities(self.window.output_quantization.dequantize(counts))

    @cached_property
    def _sigmoid_table(self) -> NDArray[np.float64]:
        """The probability for each count of a single output. Negative counts index from the end."""
        counts = np.arange(256, dtype=np.uint8).view(np.int8)
        return to_probabilities(self.window.output_quantization.dequantize(counts[:, None]))[:, 0]


def to_probabilities(logits: NDArray[np.float64]) -> NDArray[np.float64]:
    """A sigmoid for one output, a softmax for more. Graphs end in logits: an int8 sigmoid would saturate."""
    if logits.shape[1] == 1:
        odds_against: NDArray[np.float64] = np.exp(-np.maximum(logits, -700))
        return 1 / (1 + odds_against)
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)  # type: ignore[no-any-return]


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def load_model(folder: Path | str, *, runtime: str | None = None) -> Model:
    """Open a model folder, checking each graph against its hash.

    `shipped` stands for the shipped seizure model, unless there is a model folder of that name.
    """
    folder = Path(folder)
    if folder == Path("shipped") and not (folder / CARD_FILE).exists():
        folder = SHIPPED / "seizure"
    found = find_runtime(runtime)
    if not (folder / CARD_FILE).is_file():
        raise InputError(f"{folder} has no {CARD_FILE}. Give a model folder that edge-convert wrote.")
    cure = "Copy it again, or make it anew with edge-convert."
    with stored_json(folder / CARD_FILE, version=FORMAT_VERSION, cure=cure) as content:
        card = Card.from_json(content)
    try:
        names = [WINDOW_FILE, *(stage.file for stage in card.stages if stage.kind == "graph")]
        model = Model(card, {name: _read_checked(folder, name, card) for name in names}, found, folder)
        _try_out(model)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from error
    except (OSError, RuntimeError, *DAMAGE) as error:
        cause = f"{CARD_FILE} lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"The model in {folder} is damaged: {cause}. {cure}") from error
    return model


def load_models(
    folders: Sequence[Path | str] = (), *, runtime: str | None = None, sensitivity: str = "standard"
) -> tuple[Model, ...]:
    """The shipped models, each replaced by a given one of the same task.

    `sensitivity` chooses the seizure model's operating point: `low`, `standard` or `high`.
    """
    models: dict[str, Model] = {}
    for folder in folders:
        model = load_model(folder, runtime=runtime)
        if models.setdefault(model.card.task, model) is not model:
            raise InputError(f"Two of the models are for the task {model.card.task}. Give one for each task.")
    for task in ("seizure", "slow-onset"):
        if task not in models and (task == "seizure" or (SHIPPED / task / CARD_FILE).exists()):
            models[task] = replace(load_model(SHIPPED / task, runtime=runtime), is_default=True)
    models["seizure"] = models["seizure"].with_sensitivity(sensitivity)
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
