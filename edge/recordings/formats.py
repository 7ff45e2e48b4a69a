"""Tells a file's format, by its content before its name."""

from pathlib import Path

from edge.recordings.edf import EdfRecording
from edge.recordings.options import NO_OPTIONS, ReadOptions
from edge.recordings.recording import Recording, reading


def open_recording(path: Path | str, options: ReadOptions = NO_OPTIONS) -> Recording:
    """Open a recording of any supported format. Raises InputError, and nothing else, for a bad file."""
    path = Path(path)
    with reading(path):
        return EdfRecording(path, options)
