"""An int8 model's score at every hop of a recording, by the monitor's own code."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.model import Model
from edge.model.scorer import Scorer
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from train.data.cache import placements_in


@dataclass(frozen=True, eq=False)
class Trace:
    entry: Entry
    t: NDArray[np.float64]
    probability: NDArray[np.float64]
    """Of the last class. NaN where the monitor would be blind."""


def score_entry(model: Model, entry: Entry, placement: str = "full") -> Trace:
    recording, inputs = entry.open(), model.card.inputs
    pairs = placements_in(Wiring(recording.info.labels), inputs)[placement]
    scorer = Scorer(model, SignalPath(recording.info, pairs, inputs.filters))
    next_hop, parts = scorer.first_hop, [np.zeros(0)]
    for _ in scorer.path.follow(recording.blocks()):
        stop = max(next_hop, scorer.path.filtered_uv.count // scorer.hop_samples + 1)
        parts.append(scorer.score(next_hop, stop)[:, -1])
        next_hop = stop
    return Trace(
        entry, np.arange(scorer.first_hop, next_hop, dtype=np.float64) * inputs.hop_s, np.concatenate(parts)
    )
