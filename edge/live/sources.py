"""The sources of the live loop: a recording played back, and the board or stream that `[board]` names."""

import math
import time
from collections.abc import Iterator
from typing import Any, Protocol

from firmware_bridge.board import open_board
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, Source, StreamInfo, StreamItem

_TURN_S = 0.2
_FASTEST_BLOCK_S = 10.0
_NOT_FOR_LSL = ("port", "ble", "device", "baud")


class Playable(Protocol):
    """A `Recording` or a `SyntheticEeg`."""

    @property
    def info(self) -> StreamInfo: ...

    def blocks(self, block_s: float) -> Iterator[Samples]: ...


class Replay:
    """Plays at `speed` times real time. A gap in the recording is counted, but takes no time."""

    measured_rate_hz: float | None = None

    def __init__(self, recording: Playable, *, speed: float = math.inf) -> None:
        self._info = recording.info
        self._blocks = recording.blocks(min(_TURN_S * speed, _FASTEST_BLOCK_S))
        self._samples_per_s = speed * self._info.rate_hz
        self._due_s: float | None = None

    def read(self, timeout_s: float) -> list[StreamItem] | None:
        if self._due_s is None:
            self._due_s = time.monotonic()
            return [self._info]
        block = next(self._blocks, None)
        if block is None:
            return None
        self._due_s += block.uv.shape[1] / self._samples_per_s
        time.sleep(max(0.0, self._due_s - time.monotonic()))
        return [block]

    def close(self) -> None:
        self._blocks = iter(())


def open_live_source(*, lsl: str | None = None, **options: Any) -> Source:
    """A Lab Streaming Layer stream if `lsl` names one. Otherwise `options` go to `open_board`."""
    if not lsl:
        return open_board(**options)
    from edge.live.lsl import open_lsl  # --help does not wait for SciPy

    for key in _NOT_FOR_LSL:
        if options.pop(key, None) is not None:
            raise InputError(f"--{key} does not apply to --lsl. Leave it out.")
    return open_lsl(lsl, **options)
