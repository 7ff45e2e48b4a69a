"""What an architecture provides. Only `inputs`, `build` and `optimizer` have no default."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from edge.support.settings import check_table

Settings = Mapping[str, Any]
Network = Any
"""A Keras model. Import Keras inside methods, so that bad arguments are refused without waiting for it."""


class Architecture(ABC):
    defaults: ClassVar[Settings] = {}
    """Its own settings, and the common or task settings that it overrides."""
    task_defaults: ClassVar[Mapping[str, Settings]] = {}
    """By task, the settings that it overrides for that task alone."""

    @abstractmethod
    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        """Complete `common` with the pairs, the layout and any scaling of the architecture's own."""

    @abstractmethod
    def build(self, inputs: Inputs, outputs: int, settings: Settings) -> Network:
        """A network from `inputs.shape` to (windows, outputs) logits."""

    @abstractmethod
    def optimizer(self, settings: Settings, steps_an_epoch: int) -> Any: ...

    def fit_inputs(self, inputs: Inputs, sample_uv: NDArray[np.float32], settings: Settings) -> Inputs:
        """Fit the inputs to a sample of the training windows, such as to their mean and deviation."""
        return inputs

    def training_batch(self, inputs: Inputs, uv: NDArray[np.float32], settings: Settings) -> NDArray[Any]:
        return inputs.prepare(uv)

    def after_epoch(self, optimizer: Any, history: Sequence[Mapping[str, float]]) -> None:  # noqa: B027
        """Adjust the learning rate, where it depends on the history of training."""

    def exported(self, network: Network, inputs: Inputs) -> Callable[[Any], Any]:
        """The network as a function of one window, written in operators that convert to int8.

        It also streams if it is a chain of unpadded convolutions on the `folded` layout.
        """
        return lambda window: network(window, training=False)


def choice(settings: Settings, name: str, choices: Sequence[str]) -> str:
    """A setting's value, which must be one of `choices`."""
    hint = Literal[tuple(choices)]  # type: ignore[valid-type]
    return str(check_table({name: settings[name]}, {name: hint}, where="the recipe")[name])


def cosine_adamw(settings: Settings, steps_an_epoch: int) -> Any:
    """AdamW, with a short warm-up to `learning_rate` and then a cosine decay over all the epochs."""
    from train.backend import keras

    steps, peak = settings["epochs"] * steps_an_epoch, settings["learning_rate"]
    schedule = keras.optimizers.schedules.CosineDecay(
        peak / 10, steps, alpha=0.01, warmup_target=peak, warmup_steps=max(1, steps // 30)
    )
    return keras.optimizers.AdamW(schedule, weight_decay=settings["weight_decay"])
