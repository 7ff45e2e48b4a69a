"""Recorded nights: `edge-run --record` writes them, `edge-review` adds verdicts, and training reads them."""

from edge.labels.verdicts import night_labels
from edge.recordings.night.manifest import find_nights, is_night
from edge.recordings.night.recording import NightRecording, open_night

__all__ = ["NightRecording", "find_nights", "is_night", "night_labels", "open_night"]
