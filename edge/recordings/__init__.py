"""Reads EEG recordings in every supported file format, and writes EDF+."""

from edge.recordings.edf_writer import write_edf
from edge.recordings.formats import open_recording
from edge.recordings.recording import Annotation, Channel, ReadOptions, Recording
from edge.support.text import spreadsheet_safe

__all__ = [
    "Annotation",
    "Channel",
    "ReadOptions",
    "Recording",
    "open_recording",
    "spreadsheet_safe",
    "write_edf",
]
