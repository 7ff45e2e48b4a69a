"""Writes a participant's folder of a BIDS data set: a session a night, and a run for each of its parts.

Only numbers and our own words are written. Whatever a user typed, or a board or a stream called itself, could
be a name.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from edge.export.calendar import StudyNight
from edge.export.signal import write_signal
from edge.export.tables import NIGHT_FIGURES, Row, write_tsv
from edge.labels.events import write_events
from edge.nights.night import Night, Part
from edge.recordings import Annotation
from edge.signal.labels import channel_name, parse_label, parse_mastoid_label
from edge.support.files import write_json
from edge.support.spans import without
from firmware_bridge.boards import BOARDS

TASK = "szMonitoring"
BLIND, UNREVIEWED = "BAD_blind", "unreviewed"
_OTHER_TYPES = {"ECG": "E[CK]G", "EOG": "[A-Z]?EOG", "EMG": "EMG"}


@dataclass(frozen=True)
class Acquisition:
    """What BIDS asks for, and a night does not record."""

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
        "SamplingFrequency": signal.rate_hz,
        "RecordingDuration": signal.duration_s,
        "RecordingType": "continuous",
        "EEGReference": acquisition.reference or "n/a",
        "PowerLineFrequency": acquisition.mains_hz or "n/a",
        "SoftwareFilters": "n/a",
        **{f"{kind}ChannelCount": counts[kind] for kind in ("EEG", *_OTHER_TYPES, "MISC")},
        "TriggerChannelCount": 0,
    }
    write_json(folder / f"{stem}_eeg.json", sidecar)
