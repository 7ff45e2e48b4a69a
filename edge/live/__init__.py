"""The live loop, and the `Listener` interface through which everything else attaches to it."""

from edge.live.api import watch
from edge.live.listener import Listener, Status
from edge.live.replay import Replay

__all__ = ["Listener", "Replay", "Status", "watch"]
