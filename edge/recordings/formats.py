"""The table of file formats, and recordings that have several files.

A file's content decides its format, because names often mislead.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from edge.recordings.arrays import open_array
from edge.recordings.brainvision import DATA_SUFFIXES, HEADER_SUFFIXES, MARKER_SUFFIXES, open_brainvision
from edge.recordings.edf import open_edf
from edge.recordings.night import NightRecording
from edge.recordings.night_files import is_night
from edge.recordings.recording import MAX_DURATION_S, NO_OPTIONS, ReadOptions, Recording, beside
from edge.recordings.text.devices import open_brainflow_log, open_emotiv, open_openbci_log, open_sd_card_file
from edge.recordings.text.plain import open_plain_table
from edge.recordings.text.table import FileProbe
from edge.recordings.through_mne import is_nihon_kohden, open_with_mne
from edge.support.files import reading
from firmware_bridge.errors import InputError

_MAIN_SUFFIXES = {
    **dict.fromkeys((*DATA_SUFFIXES, *MARKER_SUFFIXES), HEADER_SUFFIXES),
    ".dat": (*HEADER_SUFFIXES, ".lay"),
    ".fdt": (".set",),
    **dict.fromkeys((".21e", ".pnt"), (".eeg",)),
}


@dataclass(frozen=True)
class FileFormat:
    name: str
    """The name by which error messages list the format."""
    open: Callable[[FileProbe, ReadOptions], Recording | None]
    """Returns None if the file has another format. Raises InputError if it has this one but is unusable."""
    suffixes: tuple[str, ...] = ()
    """A search of a folder takes any file with one of these as a recording. It also finds text tables."""


FORMATS = (
    FileFormat(
        "EEGLAB, FIF, Nihon Kohden, Persyst", open_with_mne, (".set", ".fif", ".fif.gz", ".eeg", ".lay")
    ),
    FileFormat("a NumPy or MATLAB array", open_array, (".npy", ".npz", ".mat")),
    FileFormat("EDF, BDF", open_edf, (".edf", ".bdf", ".rec")),
    FileFormat("BrainVision", open_brainvision, HEADER_SUFFIXES),
    FileFormat("an Emotiv export", open_emotiv),
    FileFormat("a Cyton's SD card file", open_sd_card_file),
    FileFormat("an OpenBCI GUI log", open_openbci_log),
    FileFormat("a BrainFlow log", open_brainflow_log),
    FileFormat("a Muse log, CSV or TSV", open_plain_table),
)
"""Tried in this order. The last takes any table of numbers, so a new format goes above it."""

_LONE_PARTS = {
    **dict.fromkeys(MARKER_SUFFIXES, "has only a BrainVision recording's markers. Give its .vhdr file"),
    ".eeg": "may be a BrainVision recording's samples. Give its .vhdr file, or export it as EDF",
    ".fdt": "has only an EEGLAB recording's samples. Give its .set file",
}
_UNREAD_BY_SUFFIX = {
    ".xdf": "XDF",
    ".xdfz": "XDF",
    ".gdf": "GDF",
    ".cnt": "Neuroscan or ANT Neuro",
    ".cdt": "Curry",
    ".trc": "Micromed",
    ".e": "Nicolet",
    ".erd": "Natus XLTEK",
    ".ebm": "Embla",
    ".ncs": "Neuralynx",
    ".nedf": "Neuroelectrics",
    ".nwb": "Neurodata Without Borders",
    ".mff": "EGI",
    ".mefd": "MEF",
    ".hea": "WFDB",
}
_AMBIGUOUS_SUFFIXES = (".e", ".hea")  # also a batch job's errors, and what PhysioNet puts beside EDF files
_UNREAD_BY_SIGNATURE = {b"XDF:": ".xdf", b"GDF ": ".gdf", b"* MICROMED": ".trc", b"Version 3.0\0": ".cnt"}


def open_recording(path: Path | str, options: ReadOptions = NO_OPTIONS) -> Recording:
    """Open a file of any supported format, or a recorded night. Bad input raises InputError only."""
    path = Path(path)
    with reading(path):
        if path.is_dir() and not is_night(path):
            _refuse_unread(path, path.suffix.lower())
            raise InputError(f"{path} is a folder, and not one recorded night. Name a recording in it.")
        recording = NightRecording(path) if path.is_dir() else _open_file(main_file(path), options)
    if path.is_dir() and not recording.channels:
        raise InputError(
            f"{path} holds no EEG, because the board never answered. edge-review shows the wait."
        )
    if recording.duration_s > MAX_DURATION_S:
        raise InputError(
            f"{path} would last {recording.duration_s / 86_400:.3g} days "
            f"(limit: {MAX_DURATION_S / 86_400:g}). Check its rate and its times, or export it in parts."
        )
    return recording


def has_recording_suffix(path: Path) -> bool:
    """Formats that cannot be read count too, so that the user is told about them."""
    suffixes = (*(suffix for each in FORMATS for suffix in each.suffixes), *_UNREAD_BY_SUFFIX)
    return path.name.lower().endswith(suffixes) and path.suffix.lower() not in _AMBIGUOUS_SUFFIXES


def _open_file(path: Path, options: ReadOptions) -> Recording:
    file = FileProbe(path)
    if not file.start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    file.refuse_pointer()
    for signature, suffix in _UNREAD_BY_SIGNATURE.items():
        if file.start.startswith(signature):
            _refuse_unread(path, suffix)
    if file.suffix in (*MARKER_SUFFIXES, ".fdt"):
        raise InputError(f"{path} {_LONE_PARTS[file.suffix]}.")
    if file.start[:1] == b"\x80" and file.start[1:2] in b"\x02\x03\x04\x05" and file.suffix != ".eeg":
        raise InputError(f"{path} is a pickle, which is never loaded. Save the array with numpy.save.")
    for file_format in FORMATS:
        if (recording := file_format.open(file, options)) is not None:
            return recording
    _refuse_unread(path, file.suffix)
    if file.suffix in _LONE_PARTS:
        raise InputError(f"{path} {_LONE_PARTS[file.suffix]}.")
    names = ", ".join(each.name for each in FORMATS)
    if file.is_text:
        raise InputError(f"{path} holds no rows of samples. Give a recording: {names}.")
    raise InputError(f"{path} is in a format that cannot be read. Export it as EDF. Those read are {names}.")


def _refuse_unread(path: Path, suffix: str) -> None:
    if name := _UNREAD_BY_SUFFIX.get(suffix):
        raise InputError(
            f"{path} is in the {name} format, which cannot be read. Export it as EDF or BrainVision."
        )


def main_file(path: Path) -> Path:
    """The file by which a recording is opened, given any of its files."""
    suffixes = _MAIN_SUFFIXES.get(path.suffix.lower(), ())
    if not (suffixes and path.is_file()):
        return path
    return beside(path, *(path.stem + suffix for suffix in suffixes)) or path


def size_bytes(path: Path) -> int:
    """The size of a recording's file and of its sample files of the same stem, without opening them."""
    samples = (path.with_suffix(s) for s, mains in _MAIN_SUFFIXES.items() if path.suffix.lower() in mains)
    return sum(file.stat().st_size for file in (path, *filter(Path.is_file, samples)))


def is_further_file(path: Path) -> bool:
    """Whether the file is only a part of a recording, which a search finds by another of its files."""
    if main_file(path) != path:
        return True
    suffix = path.suffix.lower()
    if split := re.fullmatch(r"(.*)-\d+(\.fif(?:\.gz)?)", path.name):  # FIF goes on in NAME-1.fif after 2 GB
        return beside(path, split[1] + split[2]) is not None
    if suffix == ".lay":  # Persyst also writes one for each file of another format that it opens
        return beside(path, *(path.stem + other for other in (".edf", ".bdf", ".eeg"))) is not None
    if suffix == ".eeg":  # a header may name a sample file with another stem
        with reading(path):
            has_header = any(file.suffix.lower() in HEADER_SUFFIXES for file in path.parent.iterdir())
            return has_header and not (path.is_file() and is_nihon_kohden(FileProbe(path).start))
    if suffix == ".txt":  # BrainVision's samples as text
        return any(path.with_suffix(header).exists() for header in HEADER_SUFFIXES)
    return re.search(r"_split-0*([2-9]|[1-9]\d+)_\w+\.fif$", path.name) is not None
