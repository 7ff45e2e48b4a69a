"""A model is a folder: its card, and the graphs whose hashes the card holds. `loading` opens one."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from edge.model.card import SENSITIVITIES, Card
from edge.model.runtime import Graph, Runtime
from edge.model.streaming import StreamingNetwork
from edge.signal.montage import Wiring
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
