"""What every source of EEG delivers, whether it is a board or a file."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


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


@dataclass(frozen=True)
class LinkDown:
    """Samples have stopped for a known cause. The next `Samples` show that the link is back."""

    cause: str


@dataclass(frozen=True)
class Notice:
    """A condition of the source that degrades monitoring has begun, or has ended."""

    name: str
    """The kind of event that it becomes, such as `low_battery`."""
    detail: str
    active: bool = True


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
