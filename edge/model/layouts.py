"""The shapes in which networks take a window."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.errors import InputError

Windows = NDArray[np.float32]


def _folded(windows: Windows, size: int) -> Windows:
    """(windows, pairs, samples / size, size): neighbouring samples as channels, which convolves faster."""
    return windows.reshape(*windows.shape[:2], -1, size)


def _channels(windows: Windows, size: int) -> Windows:
    """(windows, 1, samples, pairs)"""
    return windows.transpose(0, 2, 1)[:, None]


_KINDS: dict[str, Callable[[Windows, int], Windows]] = {"folded": _folded, "channels": _channels}


@dataclass(frozen=True)
class Layout:
    kind: str = "folded"
    size: int = 1
    standardize: bool = False
    """Z-score each window by its own mean and deviation."""

    def __post_init__(self) -> None:
        if self.kind not in _KINDS or self.size < 1:
            raise InputError(f"There is no input layout {self.kind!r} of size {self.size}.")

    def arrange(self, windows: Windows) -> Windows:
        if self.standardize:
            centred = windows - windows.mean(axis=(1, 2), keepdims=True)
            windows = centred / (centred.std(axis=(1, 2), keepdims=True) + np.float32(1e-6))
        return np.ascontiguousarray(_KINDS[self.kind](windows, self.size))
