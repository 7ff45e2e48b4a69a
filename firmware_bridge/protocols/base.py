"""What the decoders share: joining samples into blocks, and reporting a low battery."""

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.stream import Notice, Samples, StreamItem

_LOW_PERCENT = 10
_CHARGED_PERCENT = 15


def placeholder_labels(channels: int) -> tuple[str, ...]:
    return tuple(f"ch{number}" for number in range(1, channels + 1))


class BlockBuilder:
    """Joins decoded pieces into one `Samples` for each run without a loss, and sets its `lost_before`."""

    def __init__(self) -> None:
        self._items: list[StreamItem] = []
        self._pieces: list[NDArray[np.float64]] = []
        self._readings: list[NDArray[np.float64] | None] = []
        self._lost = 0
        self._started = False
        self.acceleration_g: NDArray[np.float64] | None = None
        """The latest reading, shape (3,), which holds for the samples added from now on."""

    def add(self, uv: NDArray[np.float64]) -> None:
        self._pieces.append(uv)
        self._readings.append(self.acceleration_g)
        self._started = True

    def lose(self, samples: int) -> None:
        """Note lost samples. Those before the first sample of the stream do not count."""
        if samples and self._started:
            self._end_run()
            self._lost += samples

    def add_item(self, item: StreamItem) -> None:
        self._end_run()
        self._items.append(item)

    def take(self) -> list[StreamItem]:
        self._end_run()
        items, self._items = self._items, []
        return items

    def _end_run(self) -> None:
        if not self._pieces:
            return
        acceleration_g = None
        if known := [reading for reading in self._readings if reading is not None]:
            readings = [known[0]] * (len(self._readings) - len(known)) + known
            acceleration_g = np.repeat(readings, [piece.shape[1] for piece in self._pieces], axis=0).T
        self._items.append(Samples(np.concatenate(self._pieces, axis=1), self._lost, acceleration_g))
        self._pieces, self._readings, self._lost = [], [], 0


class BatteryWatch:
    def __init__(self, owner: str) -> None:
        """`owner` begins each message, as in `The Muse`."""
        self._owner = owner
        self._low: bool | None = None
        self._percent = 0.0

    def feed(self, percent: float) -> list[Notice]:
        """No notice if the level has hardly changed."""
        low = percent < (_CHARGED_PERCENT if self._low else _LOW_PERCENT)
        if low == self._low and abs(percent - self._percent) < 1:
            return []
        self._low, self._percent = low, percent
        advice = " Take it off before charging it." if low else ""
        return [Notice("low_battery", f"{self._owner}'s battery is at {percent:.0f}%.{advice}", low, percent)]
