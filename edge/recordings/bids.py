"""BIDS: which sidecars apply to a file, the units in `channels.tsv`, and the files of other modalities."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from edge.recordings.recording import UNKNOWN_UNITS, Channel, ReadOptions
from edge.recordings.text.table import TableRow, read_table_rows
from firmware_bridge.channels import parse_label, uv_per_unit
from firmware_bridge.errors import InputError

_DESCRIPTION = "dataset_description.json"
_OTHER_SUFFIXES = ("ecg", "ekg", "emg", "eog", "mov", "motion", "physio")
_OTHER_FOLDERS = (*_OTHER_SUFFIXES, "anat", "beh", "dwi", "fmap", "func", "nirs", "perf", "pet")
_CHANNEL_COLUMNS = {"name": ("name", "channel", "label"), "units": ("units", "unit"), "type": ("type",)}
_OTHER_TYPES = re.compile(r"[HV]?EOG|E[CK]G|EMG|MISC|TRIG|RESP|TEMP|GSR|PPG|AUDIO|EYEGAZE|PUPIL|SYSCLOCK")
_EDF_LABEL_CHARACTERS = 16


def sidecars(path: Path, ending: str) -> list[Path]:
    """The files such as `*_channels.tsv` that apply to `path`, the most specific first.

    By BIDS's inheritance principle, one applies if it lies in the same folder or above it in the data set,
    and every entity in its name, such as `run-2`, is also in the name of `path`.
    """
    own, found = _entities(path.name), []
    for folder in _levels(path.absolute().parent):
        names = (name for name in _names(folder) if f"_{name.lower()}".endswith(f"_{ending}"))
        applying = [folder / name for name in names if not name.startswith(".") and _entities(name) <= own]
        found += sorted(applying, key=lambda file: (-len(_entities(file.name)), file))
    return found


def is_other_modality(path: Path) -> bool:
    """Whether this is a data set's ECG, movement or the like. Such files lie beside the EEG."""
    in_folder = path.parent.name.lower() in _OTHER_FOLDERS and _is_level(path.parent.parent)
    suffix = path.name.lower().partition(".")[0].rpartition("_")[2]
    return path.name.lower().startswith("sub-") and (
        suffix in _OTHER_SUFFIXES or (in_folder and suffix != "eeg")
    )


def is_data_set(folder: Path) -> bool:
    return (folder / _DESCRIPTION).exists()


def with_sidecar_units(
    path: Path, channels: Sequence[Channel], options: ReadOptions, warnings: list[str]
) -> tuple[list[Channel], tuple[Path, ...]]:
    """Give each channel without a unit that of `--unit`, or else that of `channels.tsv`.

    Also returns the sidecar, if it was used.
    """
    silent = [channel for channel in channels if not channel.unit]
    sidecar = next(iter(sidecars(path, "channels.tsv")), None) if silent else None
    rows: list[TableRow] = []
    try:
        rows = read_table_rows(sidecar, _CHANNEL_COLUMNS, required=("name", "units")) if sidecar else []
    except InputError as error:
        warnings.append(f"No unit is taken from the sidecar: {error}")
    stated = {channel: _as_stated(channel, rows) for channel in silent}
    if options.unit:
        scales = {uv_per_unit(channel.unit) for channel in stated.values() if channel.may_be_eeg}
        if sidecar and scales - {None, uv_per_unit(options.unit)}:
            warnings.append(f"--unit is used, although {sidecar.name} gives another unit.")
        return [channel if channel.unit else replace(channel, unit=options.unit) for channel in channels], ()
    used = (sidecar,) if sidecar and any(channel.unit for channel in stated.values()) else ()
    return [stated.get(channel, channel) for channel in channels], used


def _as_stated(channel: Channel, rows: Sequence[TableRow]) -> Channel:
    label, ends = channel.label.casefold(), parse_label(channel.label)
    own = [row for row in rows if label in _spellings(row.text("name"))]
    own = own or [row for row in rows if ends and parse_label(row.text("name")) == ends]
    if not own:
        return channel
    unit = own[0].text("units")
    return replace(
        channel,
        unit="" if unit.lower() in UNKNOWN_UNITS else unit,
        may_be_eeg=not _OTHER_TYPES.fullmatch(own[0].text("type").upper()),
    )


def _spellings(name: str) -> tuple[str, str]:
    return name.casefold(), name[:_EDF_LABEL_CHARACTERS].strip().casefold()


def _entities(name: str) -> set[str]:
    """The parts of a file's name other than its suffix. `run-01` and `run-1` are the same."""
    parts = name.lower().rpartition(".")[0].split("_")
    if len(parts) == 1 and parts[0] in ("channels", "events"):
        return set()
    if "-" not in parts[-1] and len(parts) > 1:
        parts.pop()
    return {re.sub(r"^run-0+(?=\d)", "run-", part) for part in parts}


def _levels(folder: Path) -> Iterator[Path]:
    """The folder, and those above it up to the data set's root, which is the one that holds `sub-…`."""
    yield folder
    while not is_data_set(folder) and (_is_level(folder) or _is_level(folder.parent)):
        folder = folder.parent
        yield folder
        if not _is_level(folder):
            return


def _is_level(folder: Path) -> bool:
    return folder.name.lower().startswith(("sub-", "ses-"))


def _names(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208 - a Path for each of thousands of files would be slow
    except OSError:
        return []
