"""The exported BIDS data set: a session for each night, and a run for each of the night's parts.

Only numbers and our own words are written, because whatever a user typed, or a board called itself, could be
a name. A participant is added whole or not at all. The files at the top are written once, so that the
researcher's authors, licence and columns stay.
"""

import math
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from importlib import metadata, resources
from pathlib import Path

import numpy as np

from edge.labels.events import write_events
from edge.nights.export_tables import NIGHT_FIGURES, Row, StudyNight, write_tsv
from edge.nights.night import Night, Part
from edge.recordings import Annotation
from edge.recordings.night import NightRecording
from edge.recordings.night_files import BdfLayout
from edge.recordings.text.cells import all_lines
from edge.support.files import PRIVATE_FOLDER, locked, sync_folder, write_atomically, write_json
from edge.support.spans import without
from edge.support.stored import DAMAGE, read_json, read_stored, write_stored
from firmware_bridge.boards import BOARDS
from firmware_bridge.channels import channel_name, parse_label, parse_mastoid_label
from firmware_bridge.errors import InputError

VERSION = 1
FINGERPRINTS = ".edge-export.json"
_GENERATOR = "eeg-edge"
_DESCRIPTION, _PARTICIPANTS, _STAGING = "dataset_description.json", "participants.tsv", ".unfinished"
_REPLACED = ".replaced"
"""Holds a participant's earlier export until the new one is in its place."""

TASK = "szMonitoring"
BLIND, UNREVIEWED = "BAD_blind", "unreviewed"
_OTHER_TYPES = {"ECG": "E[CK]G", "EOG": "[A-Z]?EOG", "EMG": "EMG"}

_BLOCK_VALUES = 120_000


@dataclass(frozen=True)
class _Fingerprints:
    recordings: tuple[str, ...]
    deleted_s: Mapping[str, float] = field(default_factory=dict)
    """By fingerprint, the seconds of EEG that the size cap had already deleted."""


class DataSet:
    """Made by `open_data_set`. Participants are written to a hidden folder, until `publish` moves them in."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._staging = folder, folder / _STAGING
        self._participants_table = _read_participants(folder / _PARTICIPANTS)
        self.members = {
            path.name.removeprefix("sub-"): _read_fingerprints(path) for path in sorted(folder.glob("sub-*/"))
        }
        """By participant, the fingerprint of each exported recording, with its seconds of deleted EEG."""

    def stage(self, participant: str) -> Path:
        """The folder to write the participant into."""
        return self._staging / f"sub-{participant}"

    def sign(self, participant: str, fingerprints: Mapping[str, float]) -> None:
        deleted_s = {key: seconds for key, seconds in fingerprints.items() if seconds}
        content = _Fingerprints(tuple(sorted(fingerprints)), deleted_s)
        write_stored(self.stage(participant) / FINGERPRINTS, content, version=VERSION)

    def publish(self) -> None:
        """Move the staged participants in, in place of any with the same labels."""
        staged = sorted(self._staging.glob("sub-*"))
        for path in self._staging.rglob("*"):  # The earlier copy goes only once the new one is on the disk.
            if path.is_dir():
                sync_folder(path)
            elif path.suffix == ".bdf":  # The other files were written atomically.
                with path.open("rb") as file:
                    os.fsync(file.fileno())
        if not (self._folder / _DESCRIPTION).exists():
            write_json(self._folder / _DESCRIPTION, _description())
            for template in (resources.files("edge.nights") / "templates").iterdir():
                write_atomically(self._folder / template.name, template.read_bytes())
        for subject in staged:
            if (place := self._folder / subject.name).exists():
                (self._folder / _REPLACED).mkdir(exist_ok=True)
                place.rename(self._folder / _REPLACED / subject.name)
            subject.chmod(PRIVATE_FOLDER)
            subject.rename(place)
        sync_folder(self._folder)
        lines = self._participants_table
        listed, blanks = set(map(_first_cell, lines)), "\tn/a" * lines[0].count("\t")
        present = (path.name for path in sorted(self._folder.glob("sub-*/")))
        if added := [name + blanks for name in present if name not in listed]:
            write_atomically(self._folder / _PARTICIPANTS, "\n".join([*lines, *added, ""]))


@contextmanager
def open_data_set(folder: Path) -> Iterator[DataSet]:
    """Open a new or empty folder, or one that edge-export made. On leaving, unpublished work is removed."""
    is_new = not folder.exists()
    if not (is_new or _is_ours_or_empty(folder)):
        raise InputError(f"{folder} is not empty, and edge-export did not make it. Give --bids a new folder.")
    folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
    with locked(folder, wait=False) as is_ours:
        if not is_ours:
            raise InputError(f"Another edge-export is writing {folder}. Wait for it to end.")
        _clean_up(folder)  # after an export that was killed
        (folder / _STAGING).mkdir(PRIVATE_FOLDER)
        try:
            yield DataSet(folder)
        finally:
            _clean_up(folder)
            if is_new and not any(folder.iterdir()):
                folder.rmdir()


def _clean_up(folder: Path) -> None:
    """Put back each participant whose replacement never arrived, and delete unfinished work."""
    shutil.rmtree(folder / _STAGING, ignore_errors=True)
    if (folder / _REPLACED).is_dir():
        for earlier in (folder / _REPLACED).iterdir():
            if not (folder / earlier.name).exists():
                earlier.rename(folder / earlier.name)
        # Renamed first, so that a half-deleted copy can never be put back.
        shutil.rmtree((folder / _REPLACED).rename(folder / _STAGING), ignore_errors=True)


def _is_ours_or_empty(folder: Path) -> bool:
    if not folder.is_dir():
        return False
    if any(folder.glob(f"sub-*/{FINGERPRINTS}")):
        return True
    with suppress(InputError, *DAMAGE):
        return bool(read_json(folder / _DESCRIPTION)["GeneratedBy"][0]["Name"] == _GENERATOR)
    return all(path.name.startswith(".") or path.name == "lost+found" for path in folder.iterdir())


def _description() -> dict[str, object]:
    return {
        "Name": "Nights of wearable EEG",
        "BIDSVersion": "1.10.0",
        "DatasetType": "raw",
        "GeneratedBy": [{"Name": _GENERATOR, "Version": metadata.version("eeg-edge")}],
    }


def _read_fingerprints(subject: Path) -> dict[str, float]:
    if not (subject / FINGERPRINTS).exists():
        return {}
    stored = read_stored(subject / FINGERPRINTS, _Fingerprints, version=VERSION)
    return {key: stored.deleted_s.get(key, 0.0) for key in stored.recordings}


def _first_cell(line: str) -> str:
    return line.split("\t")[0].strip(' "')


def _read_participants(path: Path) -> list[str]:
    """The table's lines, which a researcher may have given more columns."""
    if not path.exists():
        return ["participant_id"]
    lines = [line for line in all_lines(path) if line.strip()]
    if lines and _first_cell(lines[0]) == "participant_id":
        return lines
    raise InputError(f"{path} is not as BIDS wants it. Save it with tabs, and participant_id first.")


@dataclass(frozen=True)
class Acquisition:
    """Facts that BIDS asks for but a night does not record."""

    mains_hz: int | None = None
    reference: str | None = None


def session_name(place: StudyNight) -> str:
    return f"ses-{place.number:03}"


def write_session(subject: Path, place: StudyNight, night: Night, acquisition: Acquisition) -> int:
    """Returns the number of runs. A night that had no signal gets none, and no folder."""
    session = subject / session_name(place)
    prefix, scans = f"{subject.name}_{session.name}", []
    for number, part in enumerate((each for each in night.parts if each.recording.duration_s), 1):
        stem = f"{prefix}_task-{TASK}_run-{number:02}"
        start = place.clock(part.recording.times.at(0.0)).replace(microsecond=0)
        _write_run(session / "eeg", stem, part, start, acquisition)
        scans.append({"filename": f"eeg/{stem}_eeg.bdf", "acq_time": start.isoformat()})
    if scans:
        write_tsv(session / f"{prefix}_scans.tsv", ("filename", "acq_time"), scans)
    return len(scans)


def write_sessions_table(subject: Path, rows: Sequence[Row]) -> None:
    """`rows` are the diary's, each with its `session_id`."""
    write_tsv(subject / f"{subject.name}_sessions.tsv", ("session_id", "night", *NIGHT_FIGURES), rows)


def events_of(part: Part) -> list[Annotation]:
    """The labels, and a row for all other time, which SzCORE would otherwise take for background."""
    duration_s, blind = part.recording.duration_s, part.coverage.blind_spans
    found = [each for each in part.labels if each.text != "bckg"]
    rest = without([(0.0, duration_s)], ((each.onset_s, each.end_s) for each in found))
    watched = without(rest, blind)
    unreviewed = without(watched, ((each.onset_s, each.end_s) for each in part.labels))
    spans = {BLIND: without(rest, watched), UNREVIEWED: unreviewed, "bckg": without(watched, unreviewed)}
    others = (
        Annotation(round(start_s, 2), round(end_s - start_s, 2), text)
        for text, each in spans.items()
        for start_s, end_s in each
    )
    events = sorted([*found, *(each for each in others if each.duration_s)])
    return events or [Annotation(0.0, duration_s, UNREVIEWED)]


def describe_channels(labels: Sequence[str]) -> list[tuple[str, str]]:
    """Each channel's name, made of electrodes or else of its type and place, and its BIDS type."""
    channels, seen = [], Counter[str]()
    for number, label in enumerate(labels, 1):
        if parse_label(label) or parse_mastoid_label(label):
            name, kind = channel_name(label), "EEG"
        else:
            kinds = (
                each for each, word in _OTHER_TYPES.items() if re.search(f"(?<![A-Z]){word}", label.upper())
            )
            kind = next(kinds, "MISC")
            name = f"{kind}{number}"
        seen[name] += 1
        channels.append((name if seen[name] == 1 else f"{name}-{seen[name]}", kind))
    return channels


def _write_run(folder: Path, stem: str, part: Part, start: datetime, acquisition: Acquisition) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    recording = part.recording
    channels = describe_channels(recording.info.labels)
    signal = write_signal(folder / f"{stem}_eeg.bdf", recording, [name for name, _ in channels], start)
    write_events(
        folder / f"{stem}_events.tsv",
        events_of(part),
        duration_s=recording.duration_s,
        start_time=start,
        trial_type=True,
    )
    rows = ({"name": name, "type": kind, "units": "µV"} for name, kind in channels)
    write_tsv(folder / f"{stem}_channels.tsv", ("name", "type", "units"), rows)
    counts, board = Counter(kind for _, kind in channels), BOARDS.get(recording.info.device)
    sidecar = {
        "TaskName": TASK,
        "TaskDescription": "A night of monitoring for seizures with eeg-edge.",
        **({"ManufacturersModelName": board.title} if board else {}),
        **signal,
        "RecordingType": "continuous",
        "EEGReference": acquisition.reference or "n/a",
        "PowerLineFrequency": acquisition.mains_hz or "n/a",
        "SoftwareFilters": "n/a",
        **{f"{kind}ChannelCount": counts[kind] for kind in ("EEG", *_OTHER_TYPES, "MISC")},
        "TriggerChannelCount": 0,
    }
    write_json(folder / f"{stem}_eeg.json", sidecar)


def write_signal(
    path: Path, recording: NightRecording, names: Sequence[str], start: datetime
) -> dict[str, float]:
    """Copy the EEG into one BDF+ file, a block at a time. Returns the sidecar's rate and duration.

    A missing sample is the lowest digital value, under a `BAD_ACQ_SKIP` annotation, as in the night.
    """
    # The hours' ranges can differ: without a board's rails, the recorder widens a range when it must.
    ranges = np.array([file.ranges_uv for file in recording.manifest.files])
    widest = zip(ranges[..., 0].min(axis=0).tolist(), ranges[..., 1].max(axis=0).tolist(), strict=True)
    layout = BdfLayout(replace(recording.info, labels=tuple(names)), tuple(widest), eeg_only=True)
    rate_hz, samples = recording.info.rate_hz, layout.samples
    records = math.ceil(round(recording.duration_s * rate_hz) / samples)
    step = max(1, _BLOCK_VALUES // (samples * len(names)))
    with path.open("wb") as file:
        file.write(layout.file.header(start, records))
        for first in range(0, records, step):
            uv = recording.excerpt(first * samples / rate_hz, min(first + step, records) * samples / rate_hz)
            file.write(layout.encode(uv, layout.notes(first, np.isnan(uv.sum(axis=0)))))
    return {"SamplingFrequency": samples / layout.record_s, "RecordingDuration": records * layout.record_s}
