"""From samples to events, with no I/O and no clock."""

from edge.detection.monitor import Monitor, Step
from edge.detection.settings import Settings

__all__ = ["Monitor", "Settings", "Step"]
