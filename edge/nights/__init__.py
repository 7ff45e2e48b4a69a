"""Recorded nights: `edge-run --record` writes them, `edge-review` judges them, training reads them."""

from edge.nights.manifest import find_nights, is_night
from edge.nights.recording import NightRecording, open_night
from edge.nights.verdicts import night_labels

__all__ = ["NightRecording", "find_nights", "is_night", "night_labels", "open_night"]
