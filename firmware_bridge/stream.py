"""What every source of EEG delivers, whether it is a board or a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.errors import InputError


@dataclass(frozen=True)
class StreamInfo:
    """Describes the samples that follow."""

    device: str
    rate_hz: float
    labels: tuple[str, ...]
    """An electrode or a bipolar pair for each channel, or a placeholder where the source cannot know."""
    rails_uv: tuple[tuple[float, float], ...] | None = None
    """The lowest and highest value that each channel can hold, where known."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Consecutive samples."""

    uv: NDArray[np.float64]
    """Shape (channels, samples). NaN marks a value that is missing."""
    lost_before: int = 0
    """How many samples went missing between the previous block and this one."""
    acceleration_g: NDArray[np.float64] | None = None
    """Shape (3, samples), each reading held until the next, on boards that have an accelerometer."""

    def part(self, start: int, stop: int) -> "Samples":
        """Samples `start` to `stop` of the block. The gap before the block stays with its first part."""
        acceleration_g = None if self.acceleration_g is None else self.acceleration_g[:, start:stop]
        return Samples(self.uv[:, start:stop], 0 if start else self.lost_before, acceleration_g)


def checked_samples(samples: object, channels: int) -> Samples:
    """A caller's block, with float64 values and an int `lost_before`. Raises InputError if it is unusable.

    Other real types are converted, because sums of squares overflow or lose precision in them.
    """
    if not isinstance(samples, Samples):
        raise InputError(f"The block has type {type(samples).__name__}. Wrap the values in Samples(uv).")
    uv, lost = samples.uv, samples.lost_before
    is_plain = type(uv) is np.ndarray and uv.dtype == np.float64 and uv.ndim == 2 and len(uv) == channels
    if is_plain and type(lost) is int and lost >= 0:
        return samples
    return Samples(_checked_uv(uv, channels), _checked_lost(lost), samples.acceleration_g)


def _checked_uv(uv: object, channels: int) -> NDArray[np.float64]:
    if not isinstance(uv, np.ndarray):
        raise InputError(f"Samples.uv has type {type(uv).__name__}. Give np.array(uv, dtype=float).")
    if uv.ndim == 2 and uv.shape[1] == 0:
        return np.zeros((channels, 0))
    if uv.dtype.kind not in "fiu":
        raise InputError(
            f"Samples.uv has dtype {uv.dtype}. Give µV as floats or integers, with NaN for a missing value."
        )
    if uv.ndim != 2 or len(uv) != channels:
        if uv.shape == (channels,):
            cure = "For a single sample, give uv[:, None]."
        elif uv.ndim == 2 and uv.shape[1] == channels:
            cure = "Transpose it: give uv.T."
        else:
            cure = "Give one row for each of the StreamInfo's labels."
        raise InputError(f"Samples.uv has shape {uv.shape}, not ({channels} channels, samples). {cure}")
    return np.asarray(np.ma.filled(uv.astype(np.float64, copy=False), np.nan))


def _checked_lost(lost: object) -> int:
    number = lost.item() if isinstance(lost, np.ndarray | np.generic) and lost.size == 1 else lost
    if number is None:
        return 0
    if isinstance(number, Real) and float(number) >= 0 and float(number).is_integer():
        return int(float(number))
    raise InputError(f"Samples.lost_before is {lost!r}. Give the whole number of samples lost, 0 or more.")


@dataclass(frozen=True)
class LinkDown:
    """Samples have stopped for a known cause. The next `Samples` show that the link is back."""

    cause: str


@dataclass(frozen=True)
class Notice:
    """A condition that the source knows of has begun, or has ended."""

    name: str
    """The kind of event that it becomes, such as `low_battery`."""
    detail: str
    active: bool = True
    battery_percent: float | None = None
    """With `low_battery`, which is then sent again whenever the level changes."""
    extra: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """Further keys of the event. A `subject` tells apart conditions of one kind."""


StreamItem = StreamInfo | Samples | LinkDown | Notice


class Source(Protocol):
    """A live source. `StreamInfo` comes first, and again only if the stream's layout changes."""

    @property
    def measured_rate_hz(self) -> float | None:
        """The sampling rate by the host's clock, or None until there are enough samples to measure it."""

    def read(self, timeout_s: float) -> list[StreamItem] | None:
        """Return the next items, waiting up to `timeout_s` for some. None means that the source has ended."""

    def close(self) -> None:
        """Stop the board and release the link."""
