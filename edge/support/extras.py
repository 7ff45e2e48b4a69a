"""Import an optional library, or say which extra to install."""

import importlib
import textwrap
from types import ModuleType

from firmware_bridge.errors import InputError

_MOST_CHARACTERS = 400


def is_absent(module: str, error: Exception) -> bool:
    """Whether `error`, from importing `module`, means that it is not installed, and not that it is broken."""
    return isinstance(error, ModuleNotFoundError) and error.name == module.partition(".")[0]


def describe(error: Exception) -> str:
    """An import's error in one line."""
    return textwrap.shorten(f"{type(error).__name__}: {error}", _MOST_CHARACTERS).rstrip(".")


def import_extra(module: str, *, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except Exception as error:  # A broken library can raise anything.
        problem = "is not installed" if is_absent(module, error) else f"fails to import ({describe(error)})"
        raise InputError(
            f"This needs {module}, which {problem}. In the eeg-edge folder, run: pip install '.[{extra}]'"
        ) from error
