"""Converting a run that was fine-tuned on one person, whose recordings may hold no seizure at all."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convert.parity import auc_gate
from edge.model import Model
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from train.architectures._base import Network
from train.data.windows import Windows
from train.metrics import auc
from train.personal.comparing import predictor
from train.personal.rehearsal import SyntheticWindows
from train.training.dataset import Dataset

MAX_FLIPPED_SHARE = 0.05
MAX_MEAN_DIFFERENCE = 0.03
_ANCHORS = 100
_GATE_WINDOWS = 300
_REPORT_WINDOWS = 1500


def anchor_windows(inputs: Inputs, *, held_out: bool) -> NDArray[np.float32]:
    anchors = SyntheticWindows(inputs, held_out=held_out)
    rows = np.resize(np.arange(anchors.slots), len(inputs.pairs))
    return anchors.draw(_ANCHORS, np.random.default_rng(0))[:, rows]


def gate(
    network: Network, model: Model, dataset: Dataset, thresholds: Thresholds, max_auc_drop: float
) -> dict[str, Any]:
    """int8 must agree with float, and keep the AUC too where there is one."""
    windows = dataset.windows("validation" if dataset.split.validation else "train").balanced(_GATE_WINDOWS)
    uv = np.concatenate([windows.cut(), anchor_windows(dataset.inputs, held_out=True)])
    float_scores, int8_scores = (
        predictor(network, dataset.inputs)(uv),
        model.probabilities(model.window_counts(uv))[:, 0],
    )
    aucs = [auc(windows.label, scores[: len(windows)]) for scores in (float_scores, int8_scores)]
    by_auc = auc_gate(aucs[0], aucs[1], max_auc_drop)
    flipped = float(np.mean((float_scores >= thresholds.on) != (int8_scores >= thresholds.on)))
    difference = float(np.abs(float_scores - int8_scores).mean())
    agrees = flipped <= MAX_FLIPPED_SHARE and difference <= MAX_MEAN_DIFFERENCE
    return by_auc | {
        "flipped_share": round(flipped, 4),
        "max_flipped_share": MAX_FLIPPED_SHARE,
        "mean_difference": round(difference, 4),
        "max_mean_difference": MAX_MEAN_DIFFERENCE,
        "passed": agrees and (by_auc["passed"] or math.isnan(aucs[0])),
    }


def latest_windows(dataset: Dataset) -> Windows:
    return dataset.windows("test" if dataset.split.test else "train").balanced(_REPORT_WINDOWS)
