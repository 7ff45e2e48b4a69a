"""An int8 model's score at every hop of a recording, by the monitor's own code."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model import Model
from edge.model.inputs import Inputs
from edge.model.scorer import Scorer
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.stream import Samples
from train.data.cache import placements_in

Floats = NDArray[np.float64]
HopScorer = Callable[[int, int], Floats]
"""From a first hop and the one after the last, to a probability for each."""


@dataclass(frozen=True, eq=False)
class Trace:
    entry: Entry
    t: Floats
    probability: Floats
    """Of the last class. NaN where the monitor would be blind."""


def score_entry(model: Model, entry: Entry, placement: str = "full") -> Trace:
    recording, inputs = entry.open(), model.card.inputs
    pairs = placements_in(Wiring(recording.info.labels), inputs)[placement]
    scorer = Scorer(model, SignalPath(recording.info, pairs, inputs.filters))
    t, probability = score_stream(
        scorer.path, recording.blocks(), inputs, lambda first, stop: scorer.score(first, stop)[:, -1]
    )
    return Trace(entry, t, probability)


def score_stream(
    path: SignalPath, stream: Iterable[Samples], inputs: Inputs, score_hops: HopScorer
) -> tuple[Floats, Floats]:
    """The end of each window in seconds, and what `score_hops` makes of it."""
    first_hop = next_hop = -(-inputs.window_samples // inputs.hop_samples)
    parts = [np.zeros(0)]
    for _ in path.follow(stream):
        stop = path.filtered_uv.count // inputs.hop_samples + 1
        if stop > next_hop:
            parts.append(score_hops(next_hop, stop))
            next_hop = stop
    return np.arange(first_hop, next_hop) * inputs.hop_samples / RATE_HZ, np.concatenate(parts)
