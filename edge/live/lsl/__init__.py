"""Lab Streaming Layer as a source, through the liblsl that mne-lsl brings."""

from edge.live.lsl.connection import open_lsl

__all__ = ["open_lsl"]
