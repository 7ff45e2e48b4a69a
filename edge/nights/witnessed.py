"""Adds a seizure that a person saw, whether the monitor was watching, blind or off.

It is stored with the verdicts of the night's nearest recording. A night with no recording gets a folder that
has no signal, so that the review, the diary and the export need no second store.
"""

from datetime import datetime, timedelta
from pathlib import Path

from edge.nights.night import Night, Part, list_nights, read_night, read_part
from edge.nights.review import SHORTEST_S, add_seizure
from edge.recordings.night import evening_of
from edge.recordings.night_files import LOG, NO_STREAM, ClockReading, Manifest, is_night, write_manifest
from edge.support.files import PRIVATE_FOLDER, write_atomically
from firmware_bridge.errors import InputError

_EARLIEST_YEAR = 2000
_LONGEST_S = 12 * 3600


def add_across_restarts(night: Night, part: Part, onset_s: float, end_s: float) -> str:
    """Add a seizure in the seconds of `part`, and return its id.

    If the monitor restarted during it, each recording gets its own share, and so its label.
    """
    _check_length(end_s - onset_s)
    ids = []
    for later in night.runs[night.runs.index(part) + 1 :] if part in night.runs else night.runs:
        cut_s = part.second_at(later.began)
        if onset_s < part.second_at(later.ended) and cut_s <= end_s - SHORTEST_S and not later.is_rehearsal:
            if cut_s - onset_s >= SHORTEST_S:
                ids.append(add_seizure(part.recording, onset_s, cut_s))
            shift_s = later.coverage.start_s - cut_s
            part, onset_s, end_s = later, max(onset_s, cut_s) + shift_s, end_s + shift_s
    return [*ids, add_seizure(part.recording, onset_s, end_s)][0]


def add_at(folder: Path, onset: datetime, duration_s: float, *, now: datetime) -> tuple[Path, str]:
    """Add a seizure at a local time with no UTC offset. Returns a folder of its night, and its id."""
    if onset.tzinfo or not (onset.year >= _EARLIEST_YEAR and onset <= now.replace(tzinfo=None)):
        raise InputError(f"Give a time that has passed. It is now {now:%Y-%m-%d %H:%M}.")
    _check_length(duration_s)
    night = _night_at(folder, onset)
    parts = [part for part in night.parts if not part.is_rehearsal]

    def distance(part: Part) -> timedelta:
        began, ended = (time.replace(tzinfo=None) for time in (part.began, part.ended))
        return max(began - onset, onset - ended)

    part = min(parts, key=distance) if parts else _new_part(folder, onset.astimezone())
    # Summer time can change the UTC offset during a night, so take the one that holds at about that time.
    zone = part.recording.times.at(part.second_at(onset.replace(tzinfo=part.began.tzinfo))).tzinfo
    onset_s = round(part.second_at(onset.replace(tzinfo=zone)), 2)
    return part.path, add_across_restarts(night, part, onset_s, onset_s + duration_s)


def _check_length(duration_s: float) -> None:
    if not SHORTEST_S <= round(duration_s, 1) <= _LONGEST_S:
        raise InputError(f"A seizure must last from {SHORTEST_S:g} s to {_LONGEST_S // 3600} hours.")


def _night_at(folder: Path, time: datetime) -> Night:
    found = (read_night(each) for each in list_nights(folder) if each.evening == evening_of(time))
    return next(found, Night(evening_of(time), (), ()))


def _new_part(folder: Path, time: datetime) -> Part:
    if is_night(folder):
        raise InputError("That is another night. Give edge-review the folder that holds all the nights.")
    path = folder / f"0000_{time:%Y-%m-%d_%H%M}"  # The recorder's numbers begin at 1.
    path.mkdir(PRIVATE_FOLDER, exist_ok=True)
    write_atomically(path / LOG, ClockReading(0.0, 0.0, time, True, closing=True).line(), private=True)
    write_manifest(path, Manifest(NO_STREAM, time, 0.0, False, None, monitor_ran=False))
    return read_part(path)
