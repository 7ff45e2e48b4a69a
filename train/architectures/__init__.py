"""One file an architecture: `zhu_rgb.py` is `--arch zhu-rgb`, and defines `ARCHITECTURE`."""

import importlib
import pkgutil

from firmware_bridge.errors import InputError
from train.architectures._base import Architecture

NAMES = tuple(m.name.replace("_", "-") for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_"))

__all__ = ["NAMES", "Architecture", "find_architecture"]


def find_architecture(name: str) -> Architecture:
    if name not in NAMES:
        raise InputError(f"There is no architecture {name!r}. Choose from {', '.join(NAMES)}.")
    architecture: Architecture = importlib.import_module(f"{__name__}.{name.replace('-', '_')}").ARCHITECTURE
    return architecture
