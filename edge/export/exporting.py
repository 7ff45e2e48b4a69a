"""One export: checks where it may write, goes through the nights one by one, and only then publishes."""

import logging
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from edge.export import bids, tables
from edge.export.bids import Acquisition
from edge.export.calendar import number_nights
from edge.export.dataset import DataSet, open_data_set
from edge.export.participants import Wearer, choose_labels, find_wearers
from edge.nights.diary import DiaryNight, diary_night
from edge.nights.night import Night, read_night
from edge.support.text import printable
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)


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
    episodes: list[tables.Row] = field(default_factory=list)
    nights: list[tables.Row] = field(default_factory=list)
    runs: int = 0
    watched_s: float = 0.0
    seizures: int = 0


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
        done = [_export_wearer(*each, data_set, request) for each in zip(wearers, labels, strict=True)]
        if data_set:
            if not any(each.runs for each in done):
                raise InputError("No night has any EEG that can be read. Leave out --bids.")
            data_set.publish()
    if request.diary:
        rows = (row for each in done for row in each.episodes)
        tables.write_csv(request.diary, tables.EPISODE_COLUMNS, rows, keep_dates=request.keep_dates)
    if request.nights:
        rows = (row for each in done for row in each.nights)
        tables.write_csv(request.nights, tables.NIGHT_COLUMNS, rows, keep_dates=request.keep_dates)
    return done


def _export_wearer(wearer: Wearer, label: str, data_set: DataSet | None, request: ExportRequest) -> Exported:
    done, sessions = Exported(wearer.folder, label), []
    places = number_nights((each.evening for each in wearer.nights), keep_dates=request.keep_dates)
    for folders in sorted(wearer.nights, key=lambda each: each.evening):
        night, place = read_night(folders), places[folders.evening]
        summary = diary_night(night)
        _warn(night, summary, wearer.folder / night.name)
        done.episodes += tables.episode_rows(label, place, summary)
        done.nights.append(tables.night_row(label, place, summary))
        done.watched_s += summary.watched_s
        done.seizures += summary.tally.seizures
        if data_set and (
            runs := bids.write_session(data_set.stage(label), place, night, request.acquisition)
        ):
            log.info("Wrote night %d of sub-%s.", place.number, label)
            done.runs += runs
            sessions.append({"session_id": bids.session_name(place), **done.nights[-1]})
    if data_set and sessions:
        bids.write_sessions_table(data_set.stage(label), sessions)
        data_set.sign(label, wearer.fingerprints)
    return done


def _warn(night: Night, summary: DiaryNight, name: Path) -> None:
    warnings = [*summary.problems]
    warnings += (f"{part.path}: {text}" for part in night.parts for text in part.recording.warnings)
    if night.being_recorded:
        warnings.append(f"{name} is still being recorded, and is exported as it stands.")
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
    """Before the work, which can take minutes."""
    if path.suffix.lower() != ".csv" or (path.exists() and not path.is_file()):
        raise InputError(f"{flag} takes the name of a file that ends in .csv, not {path}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Add --overwrite to replace it.")
    folder = next(each for each in path.absolute().parents if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{path} cannot be written. Check the path and the permissions of {folder}.")
