"""Architectures from outside the package. Their code runs only when the user names it."""

import hashlib
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from edge.model.inputs import Inputs
from firmware_bridge.errors import InputError
from train.architectures._base import Architecture, Network, Settings


class OwnArchitecture(str):
    """The name of such an architecture, with its code attached. Runs and cards store only the name."""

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
