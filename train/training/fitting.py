"""The training loop: early stopping on the validation people, and a checkpoint after every epoch."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import Progress

from edge.model.folder import to_probabilities
from edge.model.inputs import Inputs
from firmware_bridge.errors import EegEdgeError
from train.architectures._base import Network
from train.backend import keras, tf
from train.data.sampler import Sampler
from train.data.windows import Batch, Windows
from train.metrics import auc
from train.training.run import Run

_VALIDATION_WINDOWS = 800
_PAIRS_AT_ONCE = 160
log = logging.getLogger(__name__)


class Predictor:
    """The float network's probabilities, of shape (windows, outputs)."""

    def __init__(self, network: Network, inputs: Inputs) -> None:
        signature = [tf.TensorSpec(network.input.shape)]
        self._forward = tf.function(lambda batch: network(batch, training=False), input_signature=signature)
        self._inputs = inputs

    def __call__(
        self, uv: NDArray[np.float32], line_gains: NDArray[np.float32] | None = None
    ) -> NDArray[np.float64]:
        """For the arguments of `Inputs.prepare`."""
        size = max(1, _PAIRS_AT_ONCE // uv.shape[1])
        parts = (slice(at, at + size) for at in range(0, len(uv), size))
        batches = (
            self._inputs.prepare(uv[at], None if line_gains is None else line_gains[at]) for at in parts
        )
        logits = np.concatenate([self._forward(batch).numpy() for batch in batches])
        return to_probabilities(logits.astype(np.float64))

    def score(self, windows: Windows) -> NDArray[np.float64]:
        return np.concatenate([self(uv) for uv in windows.cut_in_batches()])


def fit(run: Run, network: Network, batches: Iterator[Batch], validation: Windows, out: Path) -> Run:
    """Train, keeping the best epoch so far in `out`. After Ctrl-C that folder is a usable run."""
    recipe, design = run.recipe, run.recipe.architecture_spec
    steps = math.ceil(recipe["epoch_windows"] / recipe["batch_size"])
    optimizer = design.optimizer(recipe.settings, steps)
    step, predict = _training_step(network, optimizer), Predictor(network, run.inputs)
    validation = validation.balanced(_VALIDATION_WINDOWS) if len(validation) else validation
    best, best_epoch = (-math.inf, 0.0), 0
    console = Console(stderr=True)
    try:
        for epoch in range(1, recipe["epochs"] + 1):
            began_s, losses = time.perf_counter(), []
            with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
                label = f"Epoch {epoch} of {recipe['epochs']}"
                for batch in progress.track(_prefetched(islice(batches, steps)), steps, description=label):
                    weights = np.ones(len(batch.uv), np.float32) if batch.weights is None else batch.weights
                    prepared = design.training_batch(run.inputs, batch.uv, recipe.settings)
                    losses.append(float(step(prepared, batch.labels, weights)))
            record = {
                "epoch": epoch,
                "loss": float(np.mean(losses)),
                "seconds": time.perf_counter() - began_s,
            }
            if not math.isfinite(record["loss"]):
                raise EegEdgeError(
                    f"The loss became {record['loss']} in epoch {epoch}. Lower the learning rate."
                )
            merit, measured = best, ""
            if len(validation):
                record |= _validate(validation.label, predict.score(validation))
                merit = (record["validation_auc"], -record["validation_loss"])
                measured = f", validation AUC {merit[0]:.4f}"
            log.info("Epoch %d: loss %.3f%s, %.0f s", epoch, record["loss"], measured, record["seconds"])
            run = replace(run, history=[*run.history, record])
            if merit > best or not recipe["patience"]:
                best, best_epoch, run = merit, epoch, run.with_weights_of(network)
            run.save(out)
            if recipe["patience"] and epoch - best_epoch >= recipe["patience"]:
                log.info("No gain for %d epochs. Keeping epoch %d.", recipe["patience"], best_epoch)
                break
            design.after_epoch(optimizer, run.history)
            if isinstance(batches, Sampler) and epoch < recipe["epochs"]:
                batches.focus(predict)
    except KeyboardInterrupt:
        (run if best_epoch else run.with_weights_of(network)).save(out)
        log.warning("Interrupted. %s holds the best weights so far, and edge-convert takes it.", out)
        raise
    return run


def _prefetched(batches: Iterator[Batch]) -> Iterator[Batch]:
    """The same batches in the same order, each made while the one before it trains."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, batches, None)
        while batch := coming.result():
            coming = pool.submit(next, batches, None)
            yield batch


def _validate(labels: NDArray[np.int64], scores: NDArray[np.float64]) -> dict[str, float]:
    by_class = np.hstack([1 - scores, scores]) if scores.shape[1] == 1 else scores
    loss = -np.log(by_class[np.arange(len(labels)), labels].clip(1e-9)).mean()
    return {"validation_auc": auc(labels, scores), "validation_loss": float(loss)}


def _training_step(network: Network, optimizer: Any) -> Callable[..., Any]:
    optimizer.build(network.trainable_variables)

    def step(batch: Any, labels: Any, weights: Any) -> Any:
        with tf.GradientTape() as tape:
            logits = network(batch, training=True)
            if logits.shape[1] == 1:
                losses = tf.nn.sigmoid_cross_entropy_with_logits(tf.cast(labels, tf.float32), logits[:, 0])
            else:
                losses = keras.losses.sparse_categorical_crossentropy(labels, logits, from_logits=True)
            loss = tf.reduce_mean(losses * weights) + sum(network.losses)
        optimizer.apply(tape.gradient(loss, network.trainable_variables), network.trainable_variables)
        return loss

    signature = [tf.TensorSpec(network.input.shape), tf.TensorSpec([None], tf.int64), tf.TensorSpec([None])]
    return tf.function(step, input_signature=signature)  # type: ignore[no-any-return]
