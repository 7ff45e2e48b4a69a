"""Better quantization, for a model that has failed the gate.

Each step is kept only if it brings int8 closer to float on the training people. The validation people play no
part, so the gate that follows is still a test.
"""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from convert.graphs.equalization import equalized
from convert.graphs.flatbuffer import Values, logits
from convert.graphs.quantize import Calibration, Ranges, quantize_graph
from convert.parity import MAX_MEAN_DIFFERENCE
from convert.report import RemedyStep
from edge.model.folder import to_probabilities
from train.data.windows import Windows

CALIBRATION_WINDOWS = 600
_JUDGED_WINDOWS = 300
_CLIPPED_VALUES = 0.0001
_CLIPPED_WINDOWS = (0.1, 0.25)
_CLIPPED_WINDOWS_IN_VECTORS = (0.005, 0.03, 0.1)
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Remedy:
    float_graph: bytes
    """The same function as the given graph, though its channels may be equalized."""
    int8_graph: bytes
    judged_windows: int
    tried: list[RemedyStep]


def find_remedy(
    float_graph: bytes, int8_graph: bytes, training: Windows, calibration_uv: NDArray[np.float32]
) -> Remedy:
    """`int8_graph` is the one that failed. It is returned if nothing does better."""
    windows = training.inputs.prepare(calibration_uv)
    search = _Search(float_graph, training.balanced(_JUDGED_WINDOWS))
    search.consider("The first conversion", int8_graph)

    calibration = Calibration.observe(float_graph, windows)
    search.consider(
        f"Calibrated on {len(windows)} windows", quantize_graph(float_graph, calibration.ranges())
    )
    if (balanced := equalized(float_graph, calibration.channel_peaks)) is not None:
        theirs = Calibration.observe(balanced, windows)
        if search.consider("Channels equalized", quantize_graph(balanced, theirs.ranges())):
            float_graph, calibration = balanced, theirs

    # Feature maps have rare peaks, and bear far more clipping than the short vectors near the output.
    ranges = calibration.ranges()
    for part, clippings in _clippings(calibration):
        for name, clipped in clippings.items():
            changed = {index: clipped[index] for index in part}
            if part and search.consider(name, quantize_graph(float_graph, {**ranges, **changed})):
                ranges = {**ranges, **changed}
    return Remedy(float_graph, search.best, len(search.windows), search.tried)


def _clippings(calibration: Calibration) -> list[tuple[list[int], dict[str, Ranges]]]:
    """Sets of tensors, each with the ranges to try for it."""
    maps = [index for index in calibration.extremes if calibration.is_feature_map(index)]
    by_value = calibration.ranges_by_value(_CLIPPED_VALUES)
    of_maps = {f"Feature maps clipped in {100 * _CLIPPED_VALUES:g}% of values": by_value} | {
        f"Feature maps clipped in {share:.0%} of windows": calibration.ranges(share)
        for share in _CLIPPED_WINDOWS
    }
    of_vectors = {
        f"Vectors clipped in {100 * share:g}% of windows": calibration.ranges(share)
        for share in _CLIPPED_WINDOWS_IN_VECTORS
    }
    return [(maps, of_maps), ([index for index in calibration.extremes if index not in maps], of_vectors)]


class _Search:
    """Holds the best int8 graph so far, and a record of all that were tried."""

    def __init__(self, float_graph: bytes, judged: Windows) -> None:
        self.windows: Values = judged.inputs.prepare(judged.cut())
        self._people, self._wanted = judged.people, self._scores(float_graph)
        self.best = b""
        self.tried: list[RemedyStep] = []
        self._misordered, self._difference = np.inf, np.inf

    def consider(self, name: str, int8_graph: bytes) -> bool:
        scores = self._scores(int8_graph)
        misordered = misordered_share(self._wanted, scores, self._people)
        difference = float(np.abs(scores - self._wanted).mean())
        # Hard clipping can keep the order and still flatten the scores that thresholds are set on.
        kept = misordered < self._misordered and difference <= max(self._difference, MAX_MEAN_DIFFERENCE)
        if kept:
            self.best, self._misordered, self._difference = int8_graph, misordered, difference
        self.tried.append(
            {
                "step": name,
                "misordered_share": round(misordered, 4),
                "mean_difference": round(difference, 4),
                "kept": kept,
            }
        )
        log.info(
            "%s: %.2f%% misordered%s.", name, 100 * misordered, ", kept" * (kept and len(self.tried) > 1)
        )
        return kept

    def _scores(self, graph: bytes) -> NDArray[np.float64]:
        return to_probabilities(logits(graph, self.windows).astype(np.float64))


def misordered_share(
    wanted: NDArray[np.float64], found: NDArray[np.float64], people: NDArray[np.intp]
) -> float:
    """How often two of one person's windows swap places, as a mean over people. A new tie counts half.

    Swaps are what move an AUC, but they need no labels, and are far less noisy than it. Pooled over people,
    the wide gaps between people would hide them.
    """
    shares = []
    for person in np.unique(people):
        if (count := int(np.sum(theirs := people == person))) > 1:
            before, after = (np.sign(each[theirs, None] - each[None, theirs]) for each in (wanted, found))
            shares.append(np.abs(before - after).mean() / 2 * count / (count - 1))
    if not shares and len(people) > 1:
        return misordered_share(wanted, found, np.zeros_like(people))
    return float(np.mean(shares or [0]))
