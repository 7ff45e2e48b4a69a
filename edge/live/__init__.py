"""The live loop, and what it feeds."""

from edge.live.api import watch
from edge.live.listener import Listener, Status
from edge.live.replay import Replay

__all__ = ["Listener", "Replay", "Status", "watch"]
