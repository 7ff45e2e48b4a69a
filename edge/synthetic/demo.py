"""The demo: a synthetic episode through an emulated Cyton on a real pseudo-terminal."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from edge.synthetic import EPISODE, SyntheticEeg
from firmware_bridge.board import open_board
from firmware_bridge.emulators import emulate
from firmware_bridge.stream import Notice, Source, StreamItem

SPEED = 25.0
DURATION_S = sum(phase.duration_s for phase in EPISODE) - 5
"""The demo stops before the signal ends, which would raise `signal_lost`."""


@contextmanager
def demo_board(speed: float) -> Iterator[Source]:
    with (
        emulate("cyton", SyntheticEeg(EPISODE).blocks(), speed=speed) as board,
        closing(open_board(**board.options)) as source,
    ):
        yield _SourceWithoutNotices(source)


class _SourceWithoutNotices:
    """Drops the source's notices: the demo is fast on purpose, so `fast_source` would only confuse."""

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def measured_rate_hz(self) -> float | None:
        return self._source.measured_rate_hz

    def read(self, timeout_s: float) -> list[StreamItem] | None:
        items = self._source.read(timeout_s)
        return items and [item for item in items if not isinstance(item, Notice)]

    def close(self) -> None:
        self._source.close()
