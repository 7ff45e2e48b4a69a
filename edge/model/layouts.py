"""The shapes in which networks take a window."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from firmware_bridge.errors import InputError

Windows = NDArray[np.float32]


def _folded(windows: Windows, size: int) -> Windows:
    """(windows, pairs, samples / size, size): neighbouring samples as channels, which convolves faster."""
    return windows.reshape(*windows.shape[:2], -1, size)


def _channels(windows: Windows, size: int) -> Windows:
    """(windows, 1, samples, pairs)"""
    return windows.transpose(0, 2, 1)[:, None]


def _rgb(windows: Windows, size: int) -> Windows:
    """(windows, 4, samples, 3): of the papers' ten pairs, the left, midline and right ones as colours."""
    return windows[:, [[0, 8, 4], [1, 9, 5], [2, 8, 6], [3, 9, 7]]].transpose(0, 1, 3, 2)


def _volume(windows: Windows, size: int) -> Windows:
    """(windows, pairs, size, size). One window at a time stays in the cache, which is twice as fast."""
    return np.stack([_drawn(traces, size) for traces in windows])


def _drawn(traces: Windows, size: int) -> Windows:
    """Each trace as a square image, from 1 in the top row to -1 in the bottom one.

    The trace is drawn with one column a sample, and shrunk to a square. A pixel holds the square root of the
    share of its column's line segments that cross it. Without the root, int8 would round a fast trace to 0.
    """
    row = (1 - traces.clip(-1, 1)) * np.float32((size - 1) / 2)
    strokes, height = traces.shape[1] - 1, size + 2
    column = np.arange(strokes) * size // strokes
    column_start = (np.arange(len(traces))[:, None] * size + column) * height

    def steps(edge: Windows) -> NDArray[np.float64]:
        """Differences whose cumulative sum down a column is each pixel's share below these edges."""
        whole = np.floor(edge)
        places, cells = (column_start + whole.astype(np.intp)).ravel(), len(traces) * size * height
        spilled = np.bincount(places, (edge - whole).ravel(), cells)
        return np.bincount(places, minlength=cells) - spilled + np.roll(spilled, 1)

    changes = steps(np.minimum(row[:, :-1], row[:, 1:])) - steps(np.maximum(row[:, :-1], row[:, 1:]) + 1)
    ink = changes.reshape(len(traces), size, height).cumsum(axis=-1)[..., :size]
    shares = np.maximum(ink, 0) / np.bincount(column)[:, None]
    images: Windows = np.sqrt(shares).astype(np.float32).swapaxes(1, 2)
    return images


def _image(windows: Windows, size: int) -> Windows:
    """(windows, size, size, pairs): the same drawings, as the channels of one image."""
    return _volume(windows, size).transpose(0, 2, 3, 1)


_KINDS: dict[str, Callable[[Windows, int], Windows]] = {
    "folded": _folded,
    "channels": _channels,
    "rgb": _rgb,
    "image": _image,
    "volume": _volume,
}


@dataclass(frozen=True)
class Layout:
    kind: str = "folded"
    size: int = 1
    standardize: bool = False
    """Z-score each window by its own mean and deviation."""
    step: int = 1
    """The decimation factor."""
    samples: int = 0
    """If not 0, each window is resampled to this many, for a network that was trained at another rate."""

    def __post_init__(self) -> None:
        if self.kind not in _KINDS or min(self.size, self.step) < 1 or self.samples < 0:
            raise InputError(f"There is no input layout {self.kind!r} of size {self.size}, step {self.step}.")

    @property
    def frame_samples(self) -> int:
        """The samples of signal in one frame of the `folded` layout."""
        return self.size * self.step

    def arrange(self, windows: Windows) -> Windows:
        if self.samples:
            windows = signal.resample_poly(windows, self.samples, windows.shape[-1], -1, padtype="edge")
        if self.standardize:
            centred = windows - windows.mean(axis=(1, 2), keepdims=True)
            windows = centred / (centred.std(axis=(1, 2), keepdims=True) + np.float32(1e-6))
        return np.ascontiguousarray(_KINDS[self.kind](windows, self.size))
