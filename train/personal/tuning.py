"""The fine-tuning loop: a few steps, with penalties for leaving the starting model's weights and answers."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from edge.model import Model
from edge.model.inputs import Inputs
from edge.support.settings import NonNegativeFloat, PositiveInt, check_fields
from firmware_bridge.errors import EegEdgeError
from train.architectures._base import Network
from train.data.augment import vary_amplifier
from train.data.windows import Windows
from train.evaluation.detectors import ModelDetector, Predict
from train.personal.rehearsal import SyntheticWindows, Uv, ordinary_windows, quiet_windows
from train.training.dataset import Dataset

_HALF_BATCH = 16
_GAIN_SPREAD = 0.15
_HARD_SHARE = 0.7
_SURE_LOGIT = 4.0
_MARGIN_LOGITS = 1.0  # How far below `off` a false alarm's windows are pushed.
_OVERLAID = 5  # The rehearsal windows of a batch that get an artefact. All of them hold a seizure.
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuning:
    epochs: PositiveInt = 3
    epoch_steps: PositiveInt = 40
    learning_rate: NonNegativeFloat = 0.001
    anchor_weight: NonNegativeFloat = 0.5
    """The penalty on the distance from the starting model's logits on rehearsal windows."""
    weight_pull: NonNegativeFloat = 0.01
    """The penalty on the squared distance from the starting model's weights."""

    def __post_init__(self) -> None:
        check_fields(self, where="fine-tuning")


def tune(
    network: Network, teacher: Network, parent: Model, dataset: Dataset, tuning: Tuning
) -> list[dict[str, float]]:
    """Changes `network`, which starts as a copy of `teacher`, and returns each epoch's loss."""
    inputs = dataset.inputs
    step = _training_step(network, teacher, tuning)
    batches = _batches(dataset, parent, float_predict(teacher, inputs))
    history = []
    for epoch in range(1, tuning.epochs + 1):
        losses = [
            float(step(inputs.prepare(own), targets, inputs.prepare(clean), inputs.prepare(overlaid)))
            for own, targets, clean, overlaid in islice(batches, tuning.epoch_steps)
        ]
        history.append({"epoch": epoch, "loss": float(np.mean(losses))})
        if not math.isfinite(history[-1]["loss"]):
            raise EegEdgeError(f"The loss became {history[-1]['loss']}. Lower the learning rate.")
        log.info("Epoch %(epoch)d: loss %(loss).3f", history[-1])
    return history


def float_predict(network: Network, inputs: Inputs) -> Predict:
    from train.training.fitting import Predictor

    predictor = Predictor(network, inputs)
    return lambda uv, line_gains=None: predictor(uv, line_gains)[:, 0]


def _batches(
    dataset: Dataset, parent: Model, teacher: Predict
) -> Iterator[tuple[Uv, NDArray[np.float32], Uv, Uv]]:
    """The wearer's windows, their targets, and rehearsal windows without and with the wearer's artefacts."""
    inputs, thresholds = dataset.inputs, parent.card.thresholds
    rng = np.random.default_rng(dataset.recipe.seed)
    windows, synthetic = dataset.windows("train").labelled, SyntheticWindows(inputs)
    quiet_uv = quiet_windows(ordinary_windows(dataset, ["train"], rng), teacher, thresholds)
    chances = _chances(windows, parent)
    negatives = chances * (windows.label == 0)
    slots = max(len(prepared.rows["full"]) for prepared in windows.recordings)
    low_enough = special.expit(special.logit(thresholds.off) - _MARGIN_LOGITS)

    def cut(index: int) -> Uv:
        prepared = windows.recordings[windows.recording[index]]
        uv = prepared.window(int(windows.end[index]), inputs, slots=slots)
        return vary_amplifier(uv, rng, gain_spread=_GAIN_SPREAD)

    while True:
        chosen = rng.choice(len(windows), _HALF_BATCH, p=chances)
        own = np.stack([*map(cut, chosen)])
        # With no seizure to push back, targets of 0 would lower every score. So ask for the least change.
        targets = windows.label[chosen] if windows.label.any() else np.minimum(teacher(own), low_enough)
        on_the_wearer = [synthetic.with_seizure(uv, rng) for uv in rng.choice(quiet_uv, _HALF_BATCH // 2)]
        clean = np.concatenate([synthetic.draw(_HALF_BATCH // 2, rng), on_the_wearer])
        overlaid = clean.copy()
        if negatives.any():
            # Otherwise the model could learn that the wearer's artefact rules out a seizure under it.
            for at, index in enumerate(rng.choice(len(windows), _OVERLAID, p=negatives / negatives.sum())):
                rows = np.resize(rng.permutation(slots), synthetic.slots) if inputs.any_pairs else slice(None)
                overlaid[at] += np.float32(rng.uniform(0.3, 1)) * cut(index)[rows]
        yield own, targets.astype(np.float32), clean, overlaid


def _chances(windows: Windows, parent: Model) -> NDArray[np.float64]:
    """The chance of drawing each window: equal for the classes, and highest for negatives that score high."""
    scores = np.zeros(len(windows))
    for prepared, theirs in windows.by_recording():
        trace = ModelDetector(parent).score_entry(prepared.entry)
        scores[theirs] = np.interp(windows[theirs].end_s, trace.t, np.nan_to_num(trace.probability))
    chances = np.zeros(len(windows))
    for label in np.unique(windows.label):
        members = windows.label == label
        hardness = np.ones(members.sum()) if label else scores[members] ** 4 + 1e-12
        chances[members] = _HARD_SHARE * hardness / hardness.sum() + (1 - _HARD_SHARE) / len(hardness)
    return chances / chances.sum()  # type: ignore[no-any-return]


def _training_step(network: Network, teacher: Network, tuning: Tuning) -> Callable[..., Any]:
    from train.backend import keras, tf

    steps = tuning.epochs * tuning.epoch_steps
    schedule = keras.optimizers.schedules.CosineDecay(tuning.learning_rate, steps, 0.1)
    optimizer = keras.optimizers.Adam(schedule, global_clipnorm=1.0)
    variables = network.trainable_variables
    optimizer.build(variables)

    def step(own: Any, targets: Any, clean: Any, overlaid: Any) -> Any:
        wanted = tf.clip_by_value(teacher(clean, training=False), -_SURE_LOGIT, _SURE_LOGIT)
        with tf.GradientTape() as tape:
            # Never in training mode: one person's statistics must not replace the normalization's.
            logits, answers = network(own, training=False), network(overlaid, training=False)
            loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(targets, logits[:, 0]))
            # Where the starting model is confident, more confidence is no error.
            surer = (tf.abs(wanted) >= _SURE_LOGIT) & (answers * tf.sign(wanted) > _SURE_LOGIT)
            errors = keras.losses.huber(wanted, tf.where(surer, wanted, answers))
            loss += tuning.anchor_weight * tf.reduce_mean(errors)
            moves = zip(variables, teacher.trainable_variables, strict=True)
            loss += tuning.weight_pull * sum(tf.reduce_sum((now - before) ** 2) for now, before in moves)
        optimizer.apply(tape.gradient(loss, variables), variables)
        return loss

    return tf.function(step, autograph=False)  # type: ignore[no-any-return]
