"""Other people's libraries: importing an optional one, and hiding the banners that native ones print."""

import importlib
import os
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from firmware_bridge.errors import InputError

_MOST_CHARACTERS = 400


def is_absent(module: str, error: Exception) -> bool:
    """Whether `error`, from importing `module`, means that it is not installed, and not that it is broken."""
    return isinstance(error, ModuleNotFoundError) and error.name == module.partition(".")[0]


def describe(error: Exception) -> str:
    """An import error in one line."""
    return textwrap.shorten(f"{type(error).__name__}: {error}", _MOST_CHARACTERS).rstrip(".")


def import_extra(module: str, *, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except Exception as error:  # A broken library can raise anything.
        problem = "is not installed" if is_absent(module, error) else f"fails to import ({describe(error)})"
        raise InputError(
            f"This needs {module}, which {problem}. In the eeg-edge folder, run: pip install '.[{extra}]'"
        ) from error


@contextmanager
def silenced(descriptor: int = 2) -> Iterator[None]:
    """Within the block, discard what any thread writes to the descriptor, by default stderr."""
    stream = sys.stderr if descriptor == 2 else sys.stdout
    if stream is None:
        yield
        return
    stream.flush()
    saved, sink = os.dup(descriptor), os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, descriptor)
    try:
        yield
    finally:
        stream.flush()
        os.dup2(saved, descriptor)
        os.close(saved)
        os.close(sink)
