"""Tells a file's format by its content, since names and extensions mislead."""

from pathlib import Path

from edge.recordings.arrays.reader import ArrayRecording
from edge.recordings.edf.header import looks_like_edf
from edge.recordings.edf.reader import EdfRecording
from edge.recordings.options import MAX_DURATION_S, NO_OPTIONS, ReadOptions
from edge.recordings.recording import Recording, reading
from edge.recordings.text.boards import brainflow_layout, is_openbci_log, openbci_layout
from edge.recordings.text.lines import first_lines
from edge.recordings.text.plain import plain_layout
from edge.recordings.text.reader import Layout, TextRecording
from edge.recordings.text.sd_card import is_sd_card_file, sd_card_layout
from edge.recordings.text.table import find_table
from firmware_bridge.errors import InputError

_ARRAY_MARKS = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB": "mat"}
_FORMATS = "EDF, BDF, an OpenBCI, BrainFlow or Muse log, CSV, TSV, .npy, .npz or .mat"


def open_recording(path: Path | str, options: ReadOptions = NO_OPTIONS) -> Recording:
    """Open a file of any supported format, or a recorded night. Bad input raises InputError only."""
    path = Path(path)
    with reading(path):
        recording = _open_night(path) if path.is_dir() else _open_file(path, options)
    if recording.duration_s > MAX_DURATION_S:
        raise InputError(
            f"{path} would last {recording.duration_s / 86_400:.3g} days "
            f"(limit: {MAX_DURATION_S / 86_400:g}). Check its rate and its times, or export it in parts."
        )
    return recording


def is_night_folder(path: Path) -> bool:
    return (path / "night.json").is_file()


def _open_night(folder: Path) -> Recording:
    if not is_night_folder(folder):
        raise InputError(f"{folder} is a folder, and not one recorded night. Name a recording in it.")
    from edge.nights import open_night  # nights are made of recordings, so it imports this package

    return open_night(folder)


def _open_file(path: Path, options: ReadOptions) -> Recording:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save the recording to a file first.")
    with path.open("rb") as file:
        start = file.read(512)
    suffix = path.suffix.lower()
    if not start:
        raise InputError(f"{path} is empty. Copy or export it again.")
    if start.startswith((b"version https://git-lfs", b"/annex/objects")):
        raise InputError(f"{path} only points to its data. Fetch them with git lfs pull or git annex get.")
    for mark, kind in _ARRAY_MARKS.items():
        if start.startswith(mark):
            return ArrayRecording(path, options, kind=kind)
    if looks_like_edf(start) or suffix in (".edf", ".bdf"):
        return EdfRecording(path, options)
    if start[:1] == b"\x80" and start[1:2] in b"\x02\x03\x04\x05":
        raise InputError(f"{path} is a pickle, which is never loaded. Save the array with numpy.save.")
    if suffix == ".mat":
        return ArrayRecording(path, options, kind="mat")
    if sum(0 < byte < 8 or 13 < byte < 26 for byte in start) > 8:
        raise InputError(f"{path} is in a format that cannot be read. Export it as {_FORMATS}.")
    return TextRecording(path, options, _text_layout(path, options))


def _text_layout(path: Path, options: ReadOptions) -> Layout:
    lines = first_lines(path)
    if is_sd_card_file(lines):
        return sd_card_layout(path, lines, options)
    table = find_table(path, lines)
    if is_openbci_log(lines):
        return openbci_layout(table, options) if table else Layout("OpenBCI GUI log", (), lambda _: iter(()))
    if table is None:
        raise InputError(f"{path} holds no rows of samples. Give {_FORMATS}.")
    if any(key.startswith("exgchannel") for key in table.keys):
        return openbci_layout(table, options)
    return brainflow_layout(table, options) or plain_layout(table, options)
