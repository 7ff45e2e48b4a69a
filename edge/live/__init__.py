"""The live loop, the `Listener` interface through which all else attaches to it, and `watch`."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

from edge.events import Event, OpenConditions
from edge.live.listener import Listener, Status
from firmware_bridge.source import Replay

if TYPE_CHECKING:
    from edge.detection import Settings
    from edge.model import Model
    from firmware_bridge.stream import Source

__all__ = ["Listener", "Replay", "Status", "watch"]


def watch(
    source: Source,
    on_event: Callable[[Event], object] = lambda event: None,
    *,
    models: Sequence[Model] | None = None,
    settings: Settings | None = None,
    listeners: Sequence[Listener] = (),
    duration_s: float | None = None,
    stop: threading.Event | None = None,
) -> Event:
    """Monitor a board from `open_board`, or a `Replay`, on this thread. Returns the summary.

    It ends with the source, after `duration_s` seconds of signal, or once `stop` is set, and then closes
    the source and the listeners. `on_event` runs on the sample path, so it must not wait for anything.
    """
    # Imported here because they load SciPy, and every command's --help imports this package.
    from edge.detection import Settings
    from edge.live.loop import LiveLoop, LoopOptions
    from edge.model import load_models

    with ExitStack() as stack:
        for listener in listeners:
            stack.callback(listener.close)
        stack.callback(source.close)
        loop = LiveLoop(
            source,
            load_models() if models is None else models,
            settings or Settings(),
            listeners=[*listeners, _EventCallback(on_event)],
            conditions=OpenConditions(),
            options=LoopOptions(duration_s=duration_s, live=not isinstance(source, Replay)),
        )
        return loop.run(stop or threading.Event())


class _EventCallback(Listener):
    def __init__(self, function: Callable[[Event], object]) -> None:
        self._function = function

    def on_event(self, event: Event) -> None:
        self._function(event)
