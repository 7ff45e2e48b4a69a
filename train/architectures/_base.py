"""What an architecture provides, the settings that several share, and architectures from a user's file."""

import hashlib
import sys
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from edge.signal.montage import PAPER_PAIRS
from edge.support.settings import check_table
from firmware_bridge.channels import electrode_name
from firmware_bridge.errors import InputError

Settings = Mapping[str, Any]
Network = Any
"""A Keras model. Import Keras inside methods, so that bad arguments are refused without waiting for it."""

# The halves are those of Zhu's Table 3: one side, and the midline.
_MONTAGES = {"full": PAPER_PAIRS, "left": (*PAPER_PAIRS[:4], *PAPER_PAIRS[8:]), "right": PAPER_PAIRS[4:]}


class Architecture(ABC):
    """A subclass must define `inputs`, `build` and `optimizer`."""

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


def chosen_pairs(settings: Settings) -> tuple[str, ...]:
    """The setting `montage`: a name, or a list of pairs. A channel that is no electrode keeps its label."""
    if settings["montage"] in _MONTAGES:
        return _MONTAGES[settings["montage"]]
    pairs = tuple(_spelled(part.strip()) for part in settings["montage"].split(","))
    if not all(pairs) or len(set(pairs)) < len(pairs):
        raise InputError(
            f"The setting montage must be {', '.join(_MONTAGES)}, or different pairs such as F7-T7,F8-T8, "
            f"not {settings['montage']!r}."
        )
    return pairs


def _spelled(pair: str) -> str:
    ends = [electrode_name(end) or "" for end in pair.split("-")]
    return "-".join(ends) if len(ends) == 2 and all(ends) else pair


class OwnArchitecture(str):
    """The name of an architecture from outside the package, with its code attached.

    Runs and cards store only the name. The code runs only when the user names its file.
    """

    design: Architecture
    sha256: str | None
    """Of its file, if it came from one."""

    @classmethod
    def of(cls, design: Architecture, name: str | None = None, sha256: str | None = None) -> Self:
        own = cls(name or type(design).__name__)
        for setting, default in design.defaults.items():
            if type(default) not in (bool, int, float, str):
                raise InputError(
                    f"The default of {own}'s setting {setting} must be a number, a text or a bool, "
                    f"not {default!r}."
                )
        own.design, own.sha256 = design, sha256
        return own

    @classmethod
    def from_file(cls, path: Path) -> Self:
        """Runs the file. It can import the modules that lie beside it."""
        try:
            source = path.expanduser().read_bytes()
        except OSError as error:
            raise InputError(
                f"The architecture {path} cannot be read: {error.strerror}. Check the path."
            ) from error
        path, sha256 = path.expanduser().resolve(), hashlib.sha256(source).hexdigest()
        module = ModuleType(f"own_architecture_{sha256[:16]}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module  # Dataclasses look their module up.
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except Exception as error:  # The user's code can raise anything.
            lines = [
                each.lineno
                for each in traceback.extract_tb(error.__traceback__)
                if each.filename == str(path)
            ]
            where = f" at line {lines[-1]}" if lines else ""
            raise InputError(f"{path} fails{where}. {type(error).__name__}: {error}") from error
        if not isinstance(design := getattr(module, "ARCHITECTURE", None), Architecture):
            raise InputError(
                f"{path} must set ARCHITECTURE to an instance of an Architecture. "
                "See docs/your-own-network.md."
            )
        return cls.of(design, path.name, sha256)

    @classmethod
    def absent(cls, name: str, settings: Settings) -> Self:
        """For a stored name. It has the stored settings, and builds nothing."""
        attributes = {"name": name, "defaults": dict(settings)}
        return cls.of(type("Absent", (_Absent,), attributes)(), name)


class _Absent(Architecture):
    name: str

    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        raise self._refusal()

    def build(self, inputs: Inputs, outputs: int, settings: Settings) -> Network:
        raise self._refusal()

    def optimizer(self, settings: Settings, steps_an_epoch: int) -> Any:
        raise self._refusal()

    def _refusal(self) -> InputError:
        return InputError(
            f"This needs the code of {self.name}, which is not one of eeg-edge's architectures. "
            "Name its Python file with --arch."
        )
