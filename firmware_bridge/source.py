"""The two kinds of `Source`: a board or stream that is read live, and a recording that is played back.

`BoardSource` reads on its own thread, reconnects after every failure, and queues what it reads.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from contextlib import closing, suppress
from typing import Protocol

from firmware_bridge.boards.base import Session
from firmware_bridge.errors import DeviceError, EegEdgeError
from firmware_bridge.stream import Samples, StreamInfo, StreamItem
from firmware_bridge.timing import SILENT_S, GapEstimator
from firmware_bridge.transports.link import InterruptibleClock, Stopped

POLL_S = 0.1
QUEUE_S = 30.0
"""The queue's limit. With this much signal unread, the board's thread stops reading the link."""

_RECONNECT_AFTER_S = 3.5
_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 4.0
_HOST_STALL_S = 0.4

_log = logging.getLogger(__name__)

_TURN_S = 0.2
_FASTEST_BLOCK_S = 10.0


def poll_forever(
    connect: Callable[[], Session],
    clock: InterruptibleClock,
    gaps: GapEstimator,
    *,
    session: Session | None = None,
    period_s: float = POLL_S,
) -> Generator[list[StreamItem], None, None]:
    """Yield the items of each poll, reconnecting after any failure, until the clock is stopped."""
    pause_s = _FIRST_PAUSE_S
    while True:
        try:
            with closing(session or connect()) as session:
                for items in _poll_session(session, clock, gaps, period_s):
                    if items and isinstance(items[-1], Samples):
                        pause_s = _FIRST_PAUSE_S
                    yield items
        except EegEdgeError as error:
            yield gaps.disconnected(str(error))
        except Exception as error:  # A bug in a decoder must not end monitoring.
            _log.debug("The board's reader failed", exc_info=True)
            yield gaps.disconnected(f"Reading the board failed unexpectedly: {error!r}.")
        session = None
        clock.sleep(pause_s)
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)


def _poll_session(
    session: Session, clock: InterruptibleClock, gaps: GapEstimator, period_s: float
) -> Generator[list[StreamItem], None, None]:
    gaps.connected(wrap_samples=session.wrap_samples)
    polled_s, silent_s = clock.now_s(), 0.0
    while silent_s < _RECONNECT_AFTER_S:
        items = session.poll(period_s)
        now_s = clock.now_s()
        elapsed_s, polled_s = now_s - polled_s, now_s
        if elapsed_s > period_s + _HOST_STALL_S:
            gaps.host_stalled(now_s)
            elapsed_s = period_s  # The host's own stall does not count as the board's silence.
        silent_s = 0.0 if any(isinstance(item, Samples) for item in items) else silent_s + elapsed_s
        items = gaps.feed(items, now_s)
        yield items + gaps.went_silent(session.explain_silence()) if silent_s >= SILENT_S else items
    raise DeviceError(session.explain_silence())


class BoardSource:
    """A `Source` that ends only when it is closed."""

    def __init__(
        self, connect: Callable[[InterruptibleClock], Session], *, wait: bool, rate_advice: str | None = None
    ) -> None:
        self._clock = InterruptibleClock()
        self._gaps = GapEstimator(rate_advice=rate_advice)
        self._changed = threading.Condition()
        self._items: list[StreamItem] = []
        self._queued_s = 0.0
        self._rate_hz = 1.0
        opened: Future[None] = Future()
        self._thread = threading.Thread(
            target=self._run, args=(lambda: connect(self._clock), wait, opened), name="board", daemon=True
        )
        self._thread.start()
        try:
            opened.result()
        except BaseException:
            self.close()
            raise

    @property
    def measured_rate_hz(self) -> float | None:
        return self._gaps.measured_rate_hz

    def read(self, timeout_s: float) -> list[StreamItem] | None:
        with self._changed:
            if not self._items and not self._clock.stopped.is_set():
                self._changed.wait(timeout_s)
            items, self._items, self._queued_s = self._items, [], 0.0
            self._changed.notify_all()
        return None if not items and self._clock.stopped.is_set() else items

    def close(self) -> None:
        self._clock.stopped.set()
        with self._changed:
            self._changed.notify_all()
        self._thread.join(timeout=15)

    def _run(self, connect: Callable[[], Session], wait: bool, opened: Future[None]) -> None:
        try:
            session = None if wait else connect()
        except BaseException as error:
            opened.set_exception(error)
            return
        opened.set_result(None)
        with (
            suppress(Stopped),
            closing(poll_forever(connect, self._clock, self._gaps, session=session)) as polls,
        ):
            for items in polls:
                if items:
                    self._put(items)

    def _put(self, items: list[StreamItem]) -> None:
        with self._changed:
            while self._queued_s >= QUEUE_S and not self._clock.stopped.is_set():
                self._changed.wait()
            for item in items:
                if isinstance(item, StreamInfo):
                    self._rate_hz = item.rate_hz
                # Other items count too, or an unread source would grow with every outage.
                self._queued_s += item.uv.shape[1] / self._rate_hz if isinstance(item, Samples) else POLL_S
            self._items += items
            self._changed.notify_all()


class Playable(Protocol):
    """A `Recording` or a `SyntheticEeg`."""

    @property
    def info(self) -> StreamInfo: ...

    def blocks(self, block_s: float) -> Iterator[Samples]: ...


class Replay:
    """Plays a recording at `speed` times real time. A gap in it is counted, but takes no time."""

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
