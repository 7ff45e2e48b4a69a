"""Classifies the files under a path, and matches each recording to its labels and to the person recorded."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from edge.labels.corpus import Corpus, Entry, Remark
from edge.labels.events import (
    TEMPLE_SUFFIXES,
    EventsFile,
    is_events_file,
    is_session_report,
    read_events_file,
    temple_person,
)
from edge.labels.lists import (
    FILE_SPELLINGS,
    PERSON_SPELLINGS,
    WHOLE_RECORDING_S,
    Listing,
    is_label_table,
    is_seizure_list,
    is_summary,
    read_label_table,
    read_seizure_list,
    read_summary,
)
from edge.labels.papers import is_papers_table, read_papers_table
from edge.labels.verdicts import night_labels
from edge.labels.vocabulary import canonical, is_excluded, is_impedance_check, merged, to_labels, without
from edge.recordings import Annotation, ReadOptions, Recording, open_recording
from edge.recordings.bids import is_data_set, is_other_modality, sidecars
from edge.recordings.formats import has_recording_suffix, is_further_file, main_file
from edge.recordings.night_files import is_night
from edge.recordings.recording import NO_OPTIONS
from edge.recordings.text.cells import first_lines
from edge.recordings.text.devices import is_sd_card_file
from edge.recordings.text.table import Table, TableRow, find_table, read_table_rows
from edge.support.files import reading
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

_SLACK_S = 1.0
_SAME_PERSON = {"chb21": "chb01"}  # recorded again 18 months later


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
        elif suffix in TEMPLE_SUFFIXES and suffix not in _TEXT_SUFFIXES:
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

        A row whose path exists applies to that file alone. Any other row is matched by the file's name,
        and rows in a folder above the recording are preferred.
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
            if not (is_other_modality(path) or is_further_file(path) or is_session_report(path)):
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
    """Ranks a recording's events files. The one with the lowest rank is used."""
    endings = ("events.tsv", "events.csv", *TEMPLE_SUFFIXES)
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


def find_corpus(path: Path | str, options: ReadOptions = NO_OPTIONS) -> Corpus:
    """Find the labelled recordings at `path`: a folder, a list of labels, or a single recording.

    A recording that cannot be used goes into `skipped` with the reason. Raises InputError only if `path`
    itself cannot be read.
    """
    path = Path(os.path.abspath(path))  # noqa: PTH100 - resolve() would lose the names that labels refer to
    with reading(path):
        path.stat()
        path = main_file(path)
        if path.is_dir():
            return _CorpusBuilder(path, take_inventory(path), options).corpus()
        inventory = Inventory()
        inventory.add(path)
        if inventory.papers_tables:
            return read_papers_table(inventory.papers_tables[0], options)
        # Search the file's folder too: for a list's recordings, or for a recording's labels.
        listed = (path.parent / listing.file for listing in inventory.lists.get(path, ()))
        around = take_inventory(path.parent, deep=not all(map(os.path.isfile, listed)))
        if inventory.lists:
            inventory = replace(inventory, recordings=around.recordings, index=around.index)
            return _CorpusBuilder(path.parent, inventory, options).corpus(listed_only=True)
        own = [file for file in around.recordings if base_name(file) in inventory.events]
        if not own and not inventory.recordings:
            raise InputError(
                f"{path} is neither a recording nor a table of file, person, start, end and label."
            )
        around = replace(around, nights=[], papers_tables=[], events=around.events | inventory.events)
        return _CorpusBuilder(path.parent, around, options).corpus(only=own or [path])


class _Labels(NamedTuple):
    labels: list[Annotation]
    excluded: list[Annotation]
    warnings: list[str]


class _CorpusBuilder:
    def __init__(self, root: Path, inventory: Inventory, options: ReadOptions) -> None:
        self._root, self._inventory, self._options = root, inventory, options
        self._skipped: list[Remark] = []
        self._warnings: list[Remark] = []
        # Names that differ only in case are one person or group, spelt as it first was.
        self._people: dict[str, str] = {}
        self._groups: dict[str, str] = {}
        self._listings: dict[Path, Listing] = {}
        self._inherited: set[Path] = set()
        folders = {path.parent for path in inventory.recordings} - {root}
        self._classes = {folder: label for folder in folders if (label := canonical(folder.name))}
        self._unmatched = list(inventory.unreadable)
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        for path in inventory.recordings:
            self._by_stem[path.stem.casefold()].append(path)
        for list_path, listings in inventory.lists.items():
            for listing in listings:
                self._match(list_path, listing, alone=len(listings) == 1)

    def corpus(self, *, listed_only: bool = False, only: list[Path] | None = None) -> Corpus:
        inventory, entries = self._inventory, []
        paths = only or sorted({*self._listings, *(() if listed_only else inventory.recordings)})
        for path in [*paths, *inventory.nights]:
            try:
                entries.append(self._night(path) if path in inventory.nights else self._entry(path))
            except InputError as error:
                self._skipped.append(remark_from(path, error))
        for table in inventory.papers_tables:
            try:
                found = read_papers_table(table, self._options)
            except InputError as error:
                self._skipped.append(remark_from(table.path, error))
            else:
                entries += found.entries
                self._warnings += found.warnings
        if only is None:
            claimed = {base_name(path) for path in (*paths, *self._inherited)}
            orphans = [path for name, path in inventory.events.items() if name not in claimed]
            self._skipped += [Remark(path, "No recording of that name is in its folder.") for path in orphans]
            self._skipped += self._unmatched
        return Corpus(tuple(entries), tuple(self._skipped), tuple(dict.fromkeys(self._warnings)))

    def _match(self, list_path: Path, listing: Listing, *, alone: bool) -> None:
        """Match a listing to its recording, allowing for another case or a missing suffix or folder."""
        folder, written = list_path.parent, Path(listing.file)
        exact = Path(os.path.normpath(folder / written))
        tail = f"/{written.as_posix().casefold()}"
        matches = [exact] if os.path.isfile(exact) else []  # noqa: PTH113 - never raises, whatever the name
        matches = matches or [
            path
            for stem in {written.stem.casefold(), written.name.casefold()}
            for path in self._by_stem.get(stem, ())
            if folder in path.parents
            and any(form.as_posix().casefold().endswith(tail) for form in (path, path.with_suffix("")))
        ]
        if not matches and listing.source == "siena":
            # The published lists have PNO6-1.edf for PN06-1.edf, and PN01.edf for the only file PN01-1.edf.
            stem = written.stem.casefold().replace("pno", "pn0").rstrip("-")
            stems = (stem, f"{stem}-1") if alone else (stem,)
            matches = [path for s in stems for path in self._by_stem.get(s, ()) if folder in path.parents]
        if len(matches) != 1:
            found = "it is not there" if not matches else "several files have that name. Add its folder"
            self._unmatched.append(Remark(exact, f"{list_path.name} lists it, but {found}."))
        elif self._listings.setdefault(matches[0], listing) is not listing:
            self._listings[matches[0]].fault = f"It is listed again in {list_path.name}. Keep one listing."

    def _entry(self, path: Path) -> Entry:
        listing = self._listings.get(path)
        if listing and listing.fault:
            raise InputError(listing.fault)
        recording = open_recording(path, self._options)
        recording.info  # noqa: B018 - raises where there is no EEG to use
        labels, excluded, warnings = self._labels(recording, listing)
        labels = _clip_to_recording(labels, recording.duration_s, warnings)
        # Assume that a file with one seizure label has all its seizures labelled. Other labels say nothing
        # about the time outside them.
        has_seizure = any(label.text == "sz" for label in labels)
        complete = has_seizure or _covers_recording(labels, recording.duration_s)
        labels = _background_without(labels, excluded)
        person = self._person(recording, listing, warnings)
        row = self._inventory.index_row(path)
        group = row.text("group") if row else ""
        self._warnings += [Remark(path, text) for text in (*recording.warnings, *warnings)]
        return Entry(
            path,
            person,
            (listing and listing.source) or self._source(path),
            tuple(labels),
            fully_labelled=complete,
            duration_s=recording.duration_s,
            start_time=recording.start_time,
            options=self._options,
            group=self._groups.setdefault(group.casefold(), group) if group else None,
            excluded=tuple(
                note for note in excluded if note.duration_s and note.onset_s < recording.duration_s
            ),
            companions=recording.companions,
        )

    def _labels(self, recording: Recording, listing: Listing | None) -> _Labels:
        if listing:
            labels, warnings = to_labels(listing.annotations_for(recording))
            if not labels:
                raise InputError("Its rows say nothing of seizures. If it has none, add a row labelled bckg.")
            return _Labels(labels, [], warnings + listing.warnings)
        reason = "It has no labels. If it is free of seizures, label it bckg."
        excluded: list[Annotation] = []
        only_checks = False
        for events, remarks in self._events_of(recording):
            if events.detected:
                reason = (
                    "Its marks are a detector's (made by eeg-edge, or with a confidence under 1), and are "
                    "never taken as labels. Give labels that a person has checked."
                )
                continue
            labels, warnings = to_labels(events.annotations)
            if events.by_channel:  # one channel's background may lie within another's seizure
                labels = merged(labels, touching=True)
                labels = _background_without(labels, [label for label in labels if label.text == "sz"])
            excluded += [note for note in events.annotations if is_excluded(note.text)]
            if labels:
                return _Labels(labels, excluded, warnings + remarks)
            only_checks |= {is_impedance_check(note.text) for note in events.annotations} == {True}
        if only_checks:  # SeizeIT2 writes no bckg row in a file that has impedance checks
            return _Labels([Annotation(0.0, WHOLE_RECORDING_S, "bckg")], excluded, [])
        if label := self._class_of(recording.path):
            return _Labels([Annotation(0.0, WHOLE_RECORDING_S, label)], excluded, [])
        raise InputError(reason)

    def _events_of(self, recording: Recording) -> Iterator[tuple[EventsFile, list[str]]]:
        """Each source of a recording's events with its warnings, best first. Each is read only if needed."""
        own = self._inventory.events.get(base_name(recording.path))
        if own:
            yield read_events_file(own), []
        if recording.annotations:
            yield EventsFile(recording.annotations, detected=recording.written_by_us), []
        if not own and recording.path.name.lower().startswith("sub-"):
            # A bare events.tsv would apply to every recording in the data set, which no seizure does.
            for path in [path for path in sidecars(recording.path, "events.tsv") if "_" in path.name][:1]:
                self._inherited.add(path)
                yield read_events_file(path), [f"Its events are inherited from {path.name}."]

    def _class_of(self, path: Path) -> str | None:
        # A folder's name counts as a label only if there are at least two such classes. Otherwise a whole
        # data set kept in a folder called "seizures" would be labelled as seizure.
        return self._classes.get(path.parent) if len(set(self._classes.values())) > 1 else None

    def _night(self, folder: Path) -> Entry:
        labels = night_labels(folder)
        if not labels:
            raise InputError("The night is not reviewed, and alerts are not labels. Run edge-review on it.")
        night = open_recording(folder)
        name = folder.parent.name
        return Entry(folder, name, name, tuple(labels), False, night.duration_s, night.start_time)

    def _person(self, recording: Recording, listing: Listing | None, warnings: list[str]) -> str | None:
        path = recording.path
        row = self._inventory.index_row(path)
        in_name = re.search(r"(?:^|_)sub-([^_.]+)", path.name, re.IGNORECASE)
        in_folders = [folder.name for folder in path.parents if folder.name.lower().startswith("sub-")]
        name = (listing and listing.person) or (row and row.text("person")) or (in_name and in_name[1])
        name = name or next(iter(in_folders), None) or temple_person(path)
        if not name and not self._class_of(path):
            name = recording.patient_code
            if not name and self._root in path.parent.parents:
                name = path.relative_to(self._root).parts[0]
                warnings.append("No person is named, so each top folder is taken as one.")
        if not name:
            return None
        name = re.sub("(?i)^sub-", "", name)
        name = _SAME_PERSON.get(name.lower(), name)
        return self._people.setdefault(name.casefold(), name)

    def _source(self, path: Path) -> str:
        row = self._inventory.index_row(path)
        above_person = (
            folder.parent.name for folder in path.parents if folder.name.lower().startswith("sub-")
        )
        return (row and row.text("source")) or next(above_person, self._root.name)


def _clip_to_recording(labels: list[Annotation], duration_s: float, warnings: list[str]) -> list[Annotation]:
    kept = []
    for label in labels:
        if label.onset_s >= duration_s + (0 if label.text == "sz" else _SLACK_S):
            raise InputError(
                f"A {label.text} label starts at {label.onset_s:g} s, past the end of the recording at "
                f"{duration_s:g} s. Check that the file is whole, and that times are seconds from its start."
            )
        if duration_s + _SLACK_S < label.end_s < WHOLE_RECORDING_S:
            warnings.append(
                f"A {label.text} label runs {label.end_s - duration_s:g} s past the end, and is cut."
            )
        onset_s, end_s = max(label.onset_s, 0.0), min(label.end_s, duration_s)
        if end_s > onset_s:
            kept.append(Annotation(onset_s, round(end_s - onset_s, 9), label.text))
    if not kept:
        raise InputError("None of its labels lies within it. Give times in seconds from its start.")
    return kept


def _background_without(labels: list[Annotation], holes: list[Annotation]) -> list[Annotation]:
    return sorted(
        part for label in labels for part in (without(label, holes) if label.text == "bckg" else [label])
    )


def _covers_recording(labels: list[Annotation], duration_s: float) -> bool:
    reached_s = 0.0
    for label in sorted(labels):
        if label.onset_s <= reached_s + _SLACK_S:
            reached_s = max(reached_s, label.end_s)
    return reached_s >= duration_s - _SLACK_S
