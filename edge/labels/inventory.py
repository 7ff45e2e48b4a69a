"""Classifies the files under a folder: recordings, nights, lists of labels and events files."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from edge.labels import temple
from edge.labels.corpus import Remark
from edge.labels.events import is_events_file
from edge.labels.lists.chbmit import is_summary, read_summary
from edge.labels.lists.listing import Listing
from edge.labels.lists.papers import is_papers_table
from edge.labels.lists.siena import is_seizure_list, read_seizure_list
from edge.labels.lists.table import FILE_SPELLINGS, PERSON_SPELLINGS, is_label_table, read_label_table
from edge.recordings.bids import is_data_set, is_other_modality
from edge.recordings.file_sets import is_further_file
from edge.recordings.formats import has_recording_suffix
from edge.recordings.night.manifest import is_night
from edge.recordings.text.lines import first_lines
from edge.recordings.text.sd_card import is_sd_card_file
from edge.recordings.text.table import Table, find_table
from edge.recordings.text.table_rows import TableRow, read_table_rows
from firmware_bridge.errors import InputError

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_SIDE_FOLDERS = ("derivatives", "sourcedata", "code", "__MACOSX")
_BIDS_SIDE_FOLDERS = ("phenotype", "stimuli")
_SIDE_FILES = re.compile(
    r"(.*_)?(channels|electrodes|scans|sessions|participants|scores|subject_info)|(_?aa)?readme.*|licen[cs]e.*"
    r"|.*sums|\d\d_tcp_.*montage"
)
_INDEX_COLUMNS = {
    "file": FILE_SPELLINGS,
    "person": PERSON_SPELLINGS,
    "source": ("source",),
    "group": ("group",),
}


@dataclass
class Inventory:
    recordings: list[Path] = field(default_factory=list)
    nights: list[Path] = field(default_factory=list)
    papers_tables: list[Table] = field(default_factory=list)
    lists: dict[Path, list[Listing]] = field(default_factory=dict)
    events: dict[Path, Path] = field(default_factory=dict)
    """Each events file, under the `base_name` that it shares with its recording."""
    index: dict[str, list[TableRow]] = field(default_factory=dict)
    """The rows of every `recordings.tsv`, by the file's name in lower case. Read it with `index_row`."""
    unreadable: list[Remark] = field(default_factory=list)

    def add(self, path: Path) -> None:
        suffix = path.suffix.lower()
        if path.is_dir():
            self.nights.append(path)
        elif has_recording_suffix(path):
            self.recordings.append(path)
        elif suffix in temple.SUFFIXES and suffix not in _TEXT_SUFFIXES:
            self._add_events(path)
        elif suffix not in _TEXT_SUFFIXES or not path.is_file() or _SIDE_FILES.fullmatch(path.stem.lower()):
            return
        elif (listings := read_list(path)) is not None:
            self.lists[path] = listings
        elif is_events_file(path):
            self._add_events(path)
        elif path.name.lower() == "recordings.tsv":
            for row in read_table_rows(path, _INDEX_COLUMNS, required=("file",)):
                self.index.setdefault(_indexed_path(row).name.lower(), []).append(row)
        else:
            lines = first_lines(path)
            table = find_table(path, lines)
            if table and is_papers_table(table):
                self.papers_tables.append(table)
            elif table or is_sd_card_file(lines):
                self.recordings.append(path)

    def _add_events(self, path: Path) -> None:
        rivals = filter(None, (path, self.events.get(base_name(path))))
        self.events[base_name(path)] = min(rivals, key=_preference)

    def index_row(self, recording: Path) -> TableRow | None:
        """The recording's row in a `recordings.tsv`. Raises InputError if several fit it and disagree.

        A row whose path leads to a file is about that file alone. Any other row is matched by the file's
        name, and one in a table above the recording is preferred.
        """
        named = self.index.get(recording.name.lower(), [])
        loose = [row for row in named if not os.path.isfile(_indexed_path(row))]  # noqa: PTH113 - never raises
        rows = [row for row in named if _indexed_path(row) == recording]
        rows = rows or [row for row in loose if row.path.parent in recording.parents] or loose
        if len({(row.text("person"), row.text("source"), row.text("group")) for row in rows}) > 1:
            raise InputError("Its rows in recordings.tsv disagree. Keep one, or add each file's folder.")
        return rows[0] if rows else None


def take_inventory(folder: Path, *, deep: bool = True) -> Inventory:
    inventory = Inventory()
    for path in _walk(folder, inventory.unreadable, deep=deep):
        try:
            if not (is_other_modality(path) or is_further_file(path) or temple.is_session_report(path)):
                inventory.add(path)
        except InputError as error:
            inventory.unreadable.append(remark_from(path, error))
    return inventory


def read_list(path: Path) -> list[Listing] | None:
    """None if the file is not a list of recordings and their labels."""
    if is_summary(path):
        return read_summary(path)
    if is_seizure_list(path):
        return read_seizure_list(path)
    if path.suffix.lower() in _TEXT_SUFFIXES and path.is_file() and is_label_table(first_lines(path)):
        return read_label_table(path)
    return None


def base_name(path: Path) -> Path:
    """The key that a recording shares with its events file: its name without `_eeg` or `_events`."""
    stem = Path(path.name.lower().removesuffix(".gz")).stem
    # EmotivPRO adds a suffix for each further stream in the file, such as .md for motion.
    return path.with_name(re.sub(r"(_(i?eeg|events|intervalmarker)|(\.(md|mc|pm|fe|bp))+)$", "", stem) + ".")


def remark_from(path: Path, error: InputError) -> Remark:
    """Turn an error into a remark, removing the path so that files with the same fault can be grouped."""
    reason = str(error).replace(f"{path}, line", "Line", 1).replace(f"{path} ", "It ", 1)
    return Remark(path, reason.replace(f"{path.parent}{os.sep}", ""))


def _preference(events: Path) -> int:
    """Lowest for the events file to use, of several that a recording has."""
    endings = ("events.tsv", "events.csv", *temple.SUFFIXES)
    return next(rank for rank, ending in enumerate(endings) if events.name.lower().endswith(ending))


def _indexed_path(row: TableRow) -> Path:
    return Path(os.path.normpath(row.path.parent / row.text("file").replace("\\", "/")))


def _walk(root: Path, unreadable: list[Remark], *, deep: bool) -> Iterator[Path]:
    """Yield the files in sorted order. A recorded night is yielded as its folder."""

    def report(error: OSError) -> None:
        unreadable.append(Remark(Path(error.filename), f"It cannot be read: {error.strerror}."))

    seen = set()
    for name, folders, files in os.walk(root, onerror=report, followlinks=True):
        folder = Path(name)
        if folder.resolve() in seen:
            folders.clear()
        elif is_night(folder):
            folders.clear()
            yield folder
        else:
            side = _SIDE_FOLDERS + (_BIDS_SIDE_FOLDERS if is_data_set(folder) else ())
            folders[:] = sorted(f for f in folders if deep and f[0] != "." and f not in side)
            yield from (folder / file for file in sorted(files) if not file.startswith((".", "~$")))
        seen.add(folder.resolve())
