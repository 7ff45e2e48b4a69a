"""Recordings of several files: which one opens the recording, and which only belong to it."""

import re
from pathlib import Path

from edge.recordings.brainvision.reader import DATA_SUFFIXES, HEADER_SUFFIXES, MARKER_SUFFIXES
from edge.recordings.recording import beside, reading
from edge.recordings.text.probe import FileProbe
from edge.recordings.through_mne import is_nihon_kohden

_MAIN_SUFFIXES = {
    **dict.fromkeys((*DATA_SUFFIXES, *MARKER_SUFFIXES), HEADER_SUFFIXES),
    ".dat": (*HEADER_SUFFIXES, ".lay"),
    ".fdt": (".set",),
    **dict.fromkeys((".21e", ".pnt"), (".eeg",)),
}


def main_file(path: Path) -> Path:
    """The file by which a recording is opened, given any of its files."""
    suffixes = _MAIN_SUFFIXES.get(path.suffix.lower(), ())
    if not (suffixes and path.is_file()):
        return path
    return beside(path, *(path.stem + suffix for suffix in suffixes)) or path


def size_bytes(path: Path) -> int:
    """The size of a recording with the samples that are named as it is, without opening it."""
    samples = (path.with_suffix(s) for s, mains in _MAIN_SUFFIXES.items() if path.suffix.lower() in mains)
    return sum(file.stat().st_size for file in (path, *filter(Path.is_file, samples)))


def is_further_file(path: Path) -> bool:
    """Whether the file belongs to a recording that a search of its folder finds under another name."""
    if main_file(path) != path:
        return True
    suffix = path.suffix.lower()
    if split := re.fullmatch(r"(.*)-\d+(\.fif(?:\.gz)?)", path.name):  # FIF goes on in NAME-1.fif after 2 GB
        return beside(path, split[1] + split[2]) is not None
    if suffix == ".lay":  # Persyst also writes one for each file of another format that it opens
        return beside(path, *(path.stem + other for other in (".edf", ".bdf", ".eeg"))) is not None
    if suffix == ".eeg":  # a header may name samples that are not called as it is
        with reading(path):
            has_header = any(file.suffix.lower() in HEADER_SUFFIXES for file in path.parent.iterdir())
            return has_header and not (path.is_file() and is_nihon_kohden(FileProbe(path).start))
    if suffix == ".txt":  # BrainVision's samples as text
        return any(path.with_suffix(header).exists() for header in HEADER_SUFFIXES)
    return re.search(r"_split-0*([2-9]|[1-9]\d+)_\w+\.fif$", path.name) is not None
