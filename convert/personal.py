"""Converting a run that was fine-tuned on one person, whose recordings may hold no seizure at all."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from convert.parity import MAX_MEAN_DIFFERENCE, FloatNetwork, auc_gate
from convert.report import Gate
from edge.model import Model
from edge.model.card import OperatingPoint, Thresholds
from edge.model.inputs import Inputs
from train.data.split import Part
from train.evaluation.detectors import ModelDetector
from train.evaluation.figures import brief
from train.evaluation.harness import judge_all
from train.metrics import auc
from train.personal.comparison import by_sensitivity
from train.personal.tuning import SyntheticWindows
from train.training.dataset import Dataset
from train.training.run import Run

MAX_FLIPPED_SHARE = 0.05
_SYNTHETIC_WINDOWS = 100
_GATE_WINDOWS = 300


def synthetic_windows(inputs: Inputs, *, held_out: bool) -> NDArray[np.float32]:
    """Synthetic seizures and background, with their slots repeated to fill the graph's."""
    synthetic = SyntheticWindows(inputs, held_out=held_out)
    rows = np.resize(np.arange(synthetic.slots), len(inputs.pairs))
    return synthetic.draw(_SYNTHETIC_WINDOWS, np.random.default_rng(0))[:, rows]


def with_operating_points(model: Model, run: Run, dataset: Dataset) -> Model:
    """The run's thresholds, each with the int8 model's figures on the wearer's recordings."""
    personal = run.figures["personal"]
    stored = personal.get("thresholds_by_sensitivity", {})
    # A run of release 0.1.0 has only the standard thresholds.
    thresholds = {name: Thresholds(**each) for name, each in stored.items()} or by_sensitivity(
        Thresholds(**personal["thresholds"])
    )
    model = replace(model, card=replace(model.card, thresholds=thresholds["standard"]))
    judged = judge_all(ModelDetector(model), dataset.entries(reported_part(dataset)), thresholds)[0]
    measured_on = (
        "the wearer's later recordings" if dataset.split.test else "the recordings that it learnt from"
    )
    points = {
        name: OperatingPoint(
            theirs, {"measured_on": measured_on, **brief([each.at(name) for each in judged])}
        )
        for name, theirs in thresholds.items()
    }
    return replace(model, card=replace(model.card, operating_points=points))


def gate(predict: FloatNetwork, model: Model, dataset: Dataset, max_auc_drop: float) -> Gate:
    """int8 must agree with float, and keep the AUC too where there is one."""
    windows = dataset.windows("validation" if dataset.split.validation else "train").balanced(_GATE_WINDOWS)
    uv = np.concatenate([windows.cut(), synthetic_windows(dataset.inputs, held_out=True)])
    float_scores, int8_scores = predict(uv)[:, 0], model.probabilities(model.window_counts(uv))[:, 0]
    thresholds = model.card.thresholds
    aucs = [auc(windows.label, scores[: len(windows)]) for scores in (float_scores, int8_scores)]
    by_auc = auc_gate(aucs[0], aucs[1], max_auc_drop)
    flipped = float(np.mean((float_scores >= thresholds.on) != (int8_scores >= thresholds.on)))
    difference = float(np.abs(float_scores - int8_scores).mean())
    agrees = flipped <= MAX_FLIPPED_SHARE and difference <= MAX_MEAN_DIFFERENCE
    return {
        **by_auc,
        "flipped_share": round(flipped, 4),
        "max_flipped_share": MAX_FLIPPED_SHARE,
        "mean_difference": round(difference, 4),
        "max_mean_difference": MAX_MEAN_DIFFERENCE,
        "passed": agrees and (by_auc["passed"] or math.isnan(aucs[0])),
    }


def reported_part(dataset: Dataset) -> Part:
    """The later recordings, if there are any."""
    return "test" if dataset.split.test else "train"
