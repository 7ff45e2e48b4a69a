"""Import an optional library, or say which extra to install."""

import importlib
from types import ModuleType

from firmware_bridge.errors import InputError


def import_extra(module: str, *, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which cannot be imported ({error}). "
            f"In the eeg-edge folder, run: pip install '.[{extra}]'"
        ) from error
