"""The default for seizures: a small encoder on each pair's spectrogram, then the maximum and the mean."""

from dataclasses import replace
from typing import Any, ClassVar

from edge.model.inputs import Inputs
from edge.signal.montage import FULL_PAIRS
from edge.signal.spectrogram import Spectrogram
from firmware_bridge.errors import InputError
from train.architectures._base import Architecture, Network, Settings, cosine_adamw

_WIDTH_FRAMES = 3
_SHORTEST_WINDOW_S = 4


class SpectrogramNetwork(Architecture):
    defaults: ClassVar[Settings] = {
        "hop_s": 0.5,
        "band_filters": 32,
        "filters": 24,
        "head_filters": 48,
        "learning_rate": 0.006,
        "weight_decay": 0.2,
        "epochs": 19,
        "batch_size": 48,
        "patience": 0,  # Early stopping on few people is noisy, and would cut the schedule short.
        "augment": True,
    }
    task_defaults: ClassVar = {"seizure": {"background": True}}

    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        if common.window_s < _SHORTEST_WINDOW_S:
            raise InputError(f"spectrogram needs a window of at least {_SHORTEST_WINDOW_S} s.")
        return replace(
            common,
            pairs=FULL_PAIRS,
            any_pairs=True,
            averages_pairs=True,
            join_pairs=True,
            spectrogram=Spectrogram(),
        )

    def build(self, inputs: Inputs, outputs: int, settings: Settings) -> Network:
        from train.backend import keras, layers

        def pooled(x: Any) -> Any:
            # The maximum finds a focal seizure. The mean tells a wide one from an artefact on one lead.
            return keras.ops.concatenate([keras.ops.max(x, 1, True), keras.ops.mean(x, 1, True)], axis=-1)

        # The activations are bounded, so that a rare artefact cannot coarsen the int8 steps.
        window = keras.Input((None, *inputs.shape[1:]))
        x = layers.Conv2D(settings["band_filters"], 1, activation="relu6")(window)
        x = layers.Conv2D(settings["filters"], (1, _WIDTH_FRAMES), activation="relu6")(x)
        x = layers.Lambda(lambda x: keras.ops.mean(x, axis=2, keepdims=True))(x)
        x = layers.Conv2D(settings["head_filters"], 1, activation="relu6")(x)
        x = layers.Dropout(0.1)(layers.Lambda(pooled)(x))
        x = layers.Conv2D(settings["filters"], 1, activation="relu")(x)
        return keras.Model(window, layers.Flatten()(layers.Conv2D(outputs, 1)(x)))

    def optimizer(self, settings: Settings, steps_an_epoch: int) -> Any:
        return cosine_adamw(settings, steps_an_epoch)
