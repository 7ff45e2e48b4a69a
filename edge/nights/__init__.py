"""Recorded nights: `edge-run --record` writes them, `edge-review` adds verdicts, and training reads them."""

from edge.labels.verdicts import night_labels
from edge.recordings.night import NightRecording, open_night
from edge.recordings.night_files import find_nights, is_night

__all__ = ["NightRecording", "find_nights", "is_night", "night_labels", "open_night"]
