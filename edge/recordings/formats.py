"""The table of file formats. A file's content decides its format, because names often mislead."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from edge.recordings.arrays.reader import open_array
from edge.recordings.edf.reader import open_edf
from edge.recordings.night.manifest import is_night
from edge.recordings.night.recording import open_night
from edge.recordings.options import MAX_DURATION_S, NO_OPTIONS, ReadOptions
from edge.recordings.recording import Recording, reading
from edge.recordings.text.boards import open_brainflow_log, open_openbci_log
from edge.recordings.text.plain import open_plain_table
from edge.recordings.text.probe import FileProbe
from edge.recordings.text.sd_card import open_sd_card_file
from firmware_bridge.errors import InputError


@dataclass(frozen=True)
class FileFormat:
    name: str
    """The name by which error messages list the format."""
    open: Callable[[FileProbe, ReadOptions], Recording | None]
    """Returns None if the file has another format. Raises InputError if it has this one but is unusable."""
    suffixes: tuple[str, ...] = ()
    """A search of a folder takes any file with one of these as a recording. It also finds text tables."""


FORMATS = (
    FileFormat("a NumPy or MATLAB array", open_array, (".npy", ".npz", ".mat", ".set")),
    FileFormat("EDF, BDF", open_edf, (".edf", ".bdf", ".rec")),
    FileFormat("a Cyton's SD card file", open_sd_card_file),
    FileFormat("an OpenBCI GUI log", open_openbci_log),
    FileFormat("a BrainFlow log", open_brainflow_log),
    FileFormat("a Muse log, CSV or TSV", open_plain_table),
)
"""Tried in this order. The last takes any table of numbers, so a new format goes above it."""


def open_recording(path: Path | str, options: ReadOptions = NO_OPTIONS) -> Recording:
    """Open a file of any supported format, or a recorded night. Bad input raises InputError only."""
    path = Path(path)
    with reading(path):
        if path.is_dir() and not is_night(path):
            raise InputError(f"{path} is a folder, and not one recorded night. Name a recording in it.")
        recording = open_night(path) if path.is_dir() else _open_file(path, options)
    if recording.duration_s > MAX_DURATION_S:
        raise InputError(
            f"{path} would last {recording.duration_s / 86_400:.3g} days "
            f"(limit: {MAX_DURATION_S / 86_400:g}). Check its rate and its times, or export it in parts."
        )
    return recording


def has_recording_suffix(path: Path) -> bool:
    return any(path.suffix.lower() in each.suffixes for each in FORMATS)


def _open_file(path: Path, options: ReadOptions) -> Recording:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save the recording to a file first.")
    file = FileProbe(path)
    if not file.start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    if file.start.startswith((b"version https://git-lfs", b"/annex/objects")):
        raise InputError(f"{path} only points to its data. Fetch them with git lfs pull or git annex get.")
    if file.start[:1] == b"\x80" and file.start[1:2] in b"\x02\x03\x04\x05":
        raise InputError(f"{path} is a pickle, which is never loaded. Save the array with numpy.save.")
    for file_format in FORMATS:
        if (recording := file_format.open(file, options)) is not None:
            return recording
    names = ", ".join(each.name for each in FORMATS)
    if file.is_text:
        raise InputError(f"{path} holds no rows of samples. Give {names}.")
    raise InputError(f"{path} is in a format that cannot be read. Export it as {names}.")
