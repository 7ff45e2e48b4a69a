"""The fine-tuning loop: a few steps, with penalties for leaving the starting model's weights and answers.

A wearer does not have the starting model's training data. Synthetic windows stand in for them: the new model
is trained to repeat the starting model's answers on those (pseudo-rehearsal).
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal, special

from edge.model import Model
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.signal.background import SEGMENT_SAMPLES, segment_levels_uv
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ
from edge.support.settings import NonNegativeFloat, PositiveInt, check_fields
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from firmware_bridge.errors import EegEdgeError
from train.architectures._base import Network
from train.data.augment import log_uniform, stretch, vary_amplifier
from train.data.split import Part
from train.data.windows import Windows
from train.evaluation.detectors import ModelDetector, Predict
from train.training.dataset import Dataset

_HALF_BATCH = 16
_OWN_GAIN_SPREAD = 0.15
_HARD_SHARE = 0.7
_SURE_LOGIT = 4.0
_MARGIN_LOGITS = 1.0  # How far below `off` a false alarm's windows are pushed.
_OVERLAID = 5  # The rehearsal windows of a batch that get an artefact. All of them hold a seizure.
log = logging.getLogger(__name__)

_PEOPLE = 6
_SLOTS = 6
_PACE = 1.8
_GAIN_SPREAD = 0.5
_FOCAL_SHARE = 0.5
_SEIZURE_SHARE = 0.75
_SEIZURE_GAINS = (0.3, 2)
_RHYTHM_HZ = (2, 9)
_ORDINARY_WINDOWS = 200
_FIRST_SEEDS = {False: 1000, True: 2000}

Uv = NDArray[np.float32]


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
        return vary_amplifier(uv, rng, gain_spread=_OWN_GAIN_SPREAD)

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


class SyntheticWindows:
    """Each synthetic person's signal is scaled by their background, as the monitor would scale it."""

    def __init__(self, inputs: Inputs, *, held_out: bool = False) -> None:
        """`held_out` gives other synthetic people, for checking."""
        self._inputs = inputs
        self.slots = _SLOTS if inputs.any_pairs else len(inputs.pairs)
        first = _FIRST_SEEDS[held_out]
        self._people = [self._person(seed) for seed in range(first, first + _PEOPLE)]

    def draw(self, count: int, rng: np.random.Generator, *, seizure_share: float = _SEIZURE_SHARE) -> Uv:
        """Shape (windows, slots, samples). Those that hold a seizure come first."""
        return np.stack([self._window(rng, ictal=at < seizure_share * count) for at in range(count)])

    def with_seizure(self, uv: Uv, rng: np.random.Generator) -> Uv:
        """Add a seizure to a window: anything from a faint, focal one to a large, generalized one."""
        seizure_uv = self._cut(self._people[rng.integers(len(self._people))][1], rng)
        reached = rng.random(self.slots) < (rng.random() if rng.random() < _FOCAL_SHARE else 1)
        reached[rng.integers(self.slots)] = True
        return uv + np.float32(log_uniform(rng, *_SEIZURE_GAINS)) * seizure_uv * reached[:, None]

    def _window(self, rng: np.random.Generator, *, ictal: bool) -> Uv:
        uv = self._cut(self._people[rng.integers(len(self._people))][0], rng)
        # The background undoes part of any gain of the amplifier.
        spread = _GAIN_SPREAD * (1 - self._inputs.background.exponent if self._inputs.background else 1)
        return vary_amplifier(self.with_seizure(uv, rng) if ictal else uv, rng, gain_spread=spread)

    def _cut(self, uv: Uv, rng: np.random.Generator) -> Uv:
        """A random window, at a random pace."""
        rows = np.resize(rng.permutation(len(uv)), self.slots) if self._inputs.any_pairs else slice(None)
        samples = round(self._inputs.window_samples * log_uniform(rng, 1 / _PACE, _PACE))
        start = rng.integers(uv.shape[1] - samples)
        return stretch(uv[rows, start : start + samples], self._inputs.window_samples)

    def _person(self, seed: int) -> tuple[Uv, Uv]:
        """Their background and their seizure, each of shape (pairs, samples)."""
        inputs = self._inputs
        length_s = max(round(4 * inputs.window_s), SEGMENT_SAMPLES // RATE_HZ)
        eeg = SyntheticEeg(
            script(("background", length_s), ("seizure", length_s)), electrodes=TEN_TWENTY, seed=seed
        )
        path = SignalPath(eeg.info, inputs.pairs_in(Wiring(TEN_TWENTY)), inputs.filters)
        parts, read = [], 0
        for _ in path.follow(eeg.blocks(10)):
            parts.append(path.filtered_uv.read(read, path.filtered_uv.count).copy())
            read = path.filtered_uv.count
        uv, pairs = np.hstack(parts), path.montage.pairs
        if inputs.background:
            ordinary_uv = uv[:, : length_s * RATE_HZ // SEGMENT_SAMPLES * SEGMENT_SAMPLES]
            good = np.ones((len(uv), ordinary_uv.shape[1] // RATE_HZ), bool)
            uv *= inputs.background.gains(np.median(segment_levels_uv(ordinary_uv, good), axis=1))[:, None]
        uv = inputs.fill(uv, pairs, np.ones(len(pairs), bool), len(pairs))
        return uv[:, RATE_HZ : (length_s - 1) * RATE_HZ], uv[:, (length_s + 1) * RATE_HZ :]


def ordinary_windows(dataset: Dataset, parts: Sequence[Part], rng: np.random.Generator) -> Uv:
    """Evenly spaced windows of the wearer that are not labelled as seizure, in the synthetic windows' slots.

    If there is none, synthetic background takes their place.
    """
    inputs = dataset.inputs
    recordings = [each for part in parts for each in dataset.part(part)]
    windows = dataset.recipe.task_spec.windows(recordings, inputs, dataset.recipe.settings)
    windows = windows[windows.label != 1]
    if not len(windows):
        return SyntheticWindows(inputs).draw(_ORDINARY_WINDOWS, rng, seizure_share=0)
    uv = windows[:: math.ceil(len(windows) / _ORDINARY_WINDOWS)].cut()
    return np.stack([rng.permutation(each)[:_SLOTS] for each in uv]) if inputs.any_pairs else uv


def quiet_windows(uv: Uv, predict: Predict, thresholds: Thresholds) -> Uv:
    """Those that score below `off`, or else the lowest. A high score is then due to what is added to them."""
    scores = predict(uv)
    return uv[scores <= max(thresholds.off, scores.min())]


def with_rhythm(uv: Uv, rng: np.random.Generator) -> Uv:
    """A window made seizure-like from its own signal: louder, and with one band raised to a sharp rhythm."""
    band = signal.iirpeak(log_uniform(rng, *_RHYTHM_HZ), log_uniform(rng, 2, 10), fs=RATE_HZ)
    rhythm = signal.lfilter(*band, uv)
    rhythm /= rhythm.std(axis=1, keepdims=True) + 1e-6
    rhythm += rng.uniform(-0.6, 0.6) * (rhythm**2 - 1)  # A second harmonic sharpens one side of each wave.
    rhythm *= uv.std(axis=1, keepdims=True) * log_uniform(rng, 0.7, 3)
    mixed: Uv = (uv * log_uniform(rng, 0.8, 2.5) + rhythm).astype(np.float32)
    return mixed
