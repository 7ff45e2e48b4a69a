"""`edge-export`: finds and labels the participants, exports their nights one by one, and then publishes."""

import hashlib
import logging
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from edge.nights.diary import DiaryNight, diary_night
from edge.nights.export_bids import (
    Acquisition,
    DataSet,
    open_data_set,
    session_name,
    write_session,
    write_sessions_table,
)
from edge.nights.export_tables import (
    EPISODE_COLUMNS,
    NIGHT_COLUMNS,
    Row,
    episode_rows,
    night_row,
    number_nights,
    write_csv,
)
from edge.nights.night import Night, NightFolders, find_parts, list_nights, read_night
from edge.recordings.night import NightRecording
from edge.recordings.night_files import read_log
from edge.support.files import reading
from edge.support.stored import DAMAGE
from edge.support.text import printable
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

Fingerprints = Mapping[str, float]
"""A hash of each recording, by which a later export recognizes the person, with the seconds of its EEG that
the size cap has deleted. It holds no personal data."""


@dataclass(frozen=True)
class Wearer:
    """One `--record` folder."""

    folder: Path
    nights: tuple[NightFolders, ...]
    fingerprints: Fingerprints


def find_wearers(folders: Sequence[Path]) -> list[Wearer]:
    """If a folder holds no night itself, each of its subfolders that holds nights is a wearer."""
    found: list[Path] = []
    for folder in folders:
        with reading(folder):
            inner = sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")
            own = [folder] if find_parts(folder) else list(filter(find_parts, inner))
        if not own:
            raise InputError(f"{folder} holds no recorded night. Give the folder of edge-run --record.")
        used = {path for each in own for path in (each, *find_parts(each))}
        for path in (path for path in inner if path not in used):
            log.warning(
                "Warning: %s is left out. If it holds a participant's nights, name their folder too.", path
            )
        found += own
    wearers = [_wearer(folder) for folder in found]
    paths = [path.resolve() for wearer in wearers for night in wearer.nights for path in night.paths]
    if len(set(paths)) < len(paths):
        raise InputError("The same night is given twice. Give one folder for each participant.")
    if len({path.parent for path in paths}) < len(wearers):
        raise InputError(
            "Each DIR is one participant. For several nights of one, give the folder above them."
        )
    return wearers


def choose_labels(
    wearers: Sequence[Wearer], given: Sequence[str], members: Mapping[str, Fingerprints]
) -> list[str]:
    """Each wearer's label: the one given, else the one in `members`, else the next free number."""
    labels = _checked(given, wearers, members) if given else []
    for wearer in wearers[len(labels) :]:
        known = (label for label, prints in members.items() if prints.keys() & wearer.fingerprints)
        numbers = (label for label in map("{:02}".format, count(1)) if label not in members)
        labels.append(next(each for choices in (known, numbers) for each in choices if each not in labels))
    owners = {label: prints for label, prints in members.items() if label not in labels}
    for label, wearer in zip(labels, wearers, strict=True):
        for other in (each for each, prints in owners.items() if prints.keys() & wearer.fingerprints):
            log.warning(
                "Warning: sub-%s has nights that sub-%s has too, so a split by person would leak.",
                label,
                other,
            )
        owners[label] = wearer.fingerprints
    return labels


def _checked(
    given: Sequence[str], wearers: Sequence[Wearer], members: Mapping[str, Fingerprints]
) -> list[str]:
    # Some disks, and edge-train, take labels that differ only in case for one.
    spellings = {label.casefold(): label for label in members}
    labels = [
        spellings.get(label.casefold(), label) for label in (each.removeprefix("sub-") for each in given)
    ]
    for label in labels:
        if not re.fullmatch(r"[A-Za-z0-9]{1,32}", label):
            raise InputError(f"--participant {label!r} is no BIDS label. Use letters and digits, as in P07.")
    if len({label.casefold() for label in labels}) != len(wearers) or len(labels) != len(wearers):
        folders = ", ".join(str(wearer.folder) for wearer in wearers)
        raise InputError(f"Give one --participant, each different, for each of these in order: {folders}.")
    return labels


def _wearer(folder: Path) -> Wearer:
    nights, fingerprints = [each for each in list_nights(folder) if not each.is_empty], {}
    for path in (path for night in nights for path in night.paths):
        with suppress(InputError, *DAMAGE):  # An event's id is random, and holds no time or host.
            key = hashlib.sha256(read_log(path).events[0].event.id.encode()).hexdigest()
            fingerprints[key] = 0.0  # This stands if the next line fails.
            fingerprints[key] = sum(end_s - start_s for start_s, end_s in NightRecording(path).deleted_spans)
    return Wearer(folder, tuple(nights), fingerprints)


@dataclass(frozen=True, kw_only=True)
class ExportRequest:
    """edge-export's arguments."""

    folders: Sequence[Path]
    diary: Path | None
    nights: Path | None
    bids: Path | None
    participants: Sequence[str]
    acquisition: Acquisition
    keep_dates: bool
    overwrite: bool


@dataclass
class Exported:
    """What was written for one participant."""

    folder: Path
    label: str
    episodes: list[Row] = field(default_factory=list)
    nights: list[Row] = field(default_factory=list)
    runs: int = 0
    watched_s: float = 0.0
    seizures: int = 0
    damaged_nights: int = 0


def export(request: ExportRequest) -> list[Exported]:
    wearers = find_wearers(request.folders)
    _check_destinations(request, wearers)
    with open_data_set(request.bids) if request.bids else nullcontext() as data_set:
        members = data_set.members if data_set else {}
        labels = choose_labels(wearers, request.participants, members)
        for label, wearer in zip(labels, wearers, strict=True):
            if label in members and not request.overwrite:
                raise InputError(
                    f"{request.bids} already has sub-{label}. "
                    f"Add --overwrite to replace all of that participant with {wearer.folder}."
                )
            if any(wearer.fingerprints.get(key, 0) > was_s for key, was_s in members.get(label, {}).items()):
                raise InputError(
                    f"sub-{label} in {request.bids} has EEG that the size cap has since deleted from "
                    f"{wearer.folder}. Give --bids a new folder, or move sub-{label} away first."
                )
        done = [_export_wearer(*each, data_set, request) for each in zip(wearers, labels, strict=True)]
        if data_set:
            if not any(each.runs for each in done):
                raise InputError("No night has any EEG that can be read. Leave out --bids.")
            data_set.publish()
    if request.diary:
        rows = (row for each in done for row in each.episodes)
        write_csv(request.diary, EPISODE_COLUMNS, rows, keep_dates=request.keep_dates)
    if request.nights:
        rows = (row for each in done for row in each.nights)
        write_csv(request.nights, NIGHT_COLUMNS, rows, keep_dates=request.keep_dates)
    return done


def _export_wearer(wearer: Wearer, label: str, data_set: DataSet | None, request: ExportRequest) -> Exported:
    done, sessions = Exported(wearer.folder, label), []
    places = number_nights((each.evening for each in wearer.nights), keep_dates=request.keep_dates)
    for folders in wearer.nights:
        night, place = read_night(folders), places[folders.evening]
        summary = diary_night(night)
        _warn(night, summary, wearer.folder / night.name)
        done.episodes += episode_rows(label, place, summary)
        done.nights.append(night_row(label, place, summary))
        done.watched_s += summary.watched_s
        done.seizures += summary.tally.seizures
        done.damaged_nights += bool(summary.problems)
        if data_set and (runs := write_session(data_set.stage(label), place, night, request.acquisition)):
            log.info("Wrote night %d of sub-%s.", place.number, label)
            done.runs += runs
            sessions.append({"session_id": session_name(place), **done.nights[-1]})
    if data_set and sessions:
        write_sessions_table(data_set.stage(label), sessions)
        data_set.sign(label, wearer.fingerprints)
    return done


def _warn(night: Night, summary: DiaryNight, name: Path) -> None:
    warnings = [*summary.problems]
    if any(part.recording.deleted_spans for part in night.parts):
        warnings.append(f"{name} has EEG only around its episodes, because of the size cap.")
    if night.being_recorded:
        warnings.append(f"{name} is still being recorded, and is exported as it stands.")
    if summary.clock_unsynchronized:
        warnings.append(f"The clock of {name} was not synchronized, so its date and times may be wrong.")
    if summary.rehearsal:
        warnings.append(f"{name} holds a demo or a replay.")
    for text in warnings:
        log.warning("Warning: %s", printable(text))


def _check_destinations(request: ExportRequest, wearers: Sequence[Wearer]) -> None:
    named = {"--diary": request.diary, "--nights": request.nights, "--bids": request.bids}
    # realpath, unlike Path.resolve, accepts a loop of links.
    outputs = {flag: Path(os.path.realpath(path)) for flag, path in named.items() if path}
    nights = (path for wearer in wearers for night in wearer.nights for path in night.paths)
    sources = {path.resolve() for path in (*(wearer.folder for wearer in wearers), *nights)}
    for flag, path in outputs.items():
        if any(path.is_relative_to(source) or source.is_relative_to(path) for source in sources):
            raise InputError(
                f"{flag} {named[flag]} overlaps the recorded nights. Choose a place apart from them."
            )
        if any(path.is_relative_to(other) for key, other in outputs.items() if key != flag):
            raise InputError(
                f"{flag} {named[flag]} lies within another output. Choose a place apart from it."
            )
        if flag != "--bids":
            _check_table(flag, named[flag] or path, overwrite=request.overwrite)


def _check_table(flag: str, path: Path, *, overwrite: bool) -> None:
    """Check the path before the export begins, since that can take minutes."""
    if path.suffix.lower() != ".csv" or (path.exists() and not path.is_file()):
        raise InputError(f"{flag} takes the name of a file that ends in .csv, not {path}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Add --overwrite to replace it.")
    folder = next(each for each in path.absolute().parents if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{path} cannot be written. Check the path and the permissions of {folder}.")
