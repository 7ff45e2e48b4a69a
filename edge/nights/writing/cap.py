"""Keeps the folder of recorded nights under its size cap, deleting first the nights that matter least."""

import logging
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from edge.events import State
from edge.labels.verdicts import is_reviewable, is_reviewed
from edge.nights.writing.files import is_being_recorded
from edge.recordings.night.log import read_log
from edge.recordings.night.manifest import find_nights, serial_number

log = logging.getLogger(__name__)


def make_room(
    folder: Path, *, cap_bytes: int, wanted_bytes: int, keep: Path | None, on_loss: Callable[[Path], None]
) -> int:
    """Delete nights until `wanted_bytes` more would fit. Returns the bytes left under the cap.

    Nights without alerts go first, the oldest first. `on_loss` is called for each one that had alerts.
    It never deletes `keep`, a night that is reviewed or being recorded, a link, or a folder whose name
    lacks the recorder's serial number. It deletes nothing if all that it may delete would not be enough.
    """
    sizes = {night: _size_bytes(night) for night in find_nights(folder)}
    room = cap_bytes - sum(sizes.values())
    if room >= wanted_bytes:
        return room
    deletable = [night for night in sizes if night not in (keep, folder) and _may_delete(night)]
    if room + sum(sizes[night] for night in deletable) < wanted_bytes:
        return room
    with_alerts = set(filter(_has_alerts, deletable))
    for night in sorted(deletable, key=with_alerts.__contains__):
        if room >= wanted_bytes:
            break
        shutil.rmtree(night)
        room += sizes[night]
        log.info("Deleted the unreviewed night %s, to stay under the size cap.", night.name)
        if night in with_alerts:
            on_loss(night)
    return room


def _may_delete(night: Path) -> bool:
    ours = serial_number(night) > 0 and not night.is_symlink()
    return ours and not is_reviewed(night) and not is_being_recorded(night)


def _has_alerts(night: Path) -> bool:
    """Whether there is anything in it to review. If its log cannot be read, there may be."""
    try:
        events, _ = read_log(night, start_t=0.0)
    except OSError:
        return True
    return any(each.event.state is State.START and is_reviewable(each.event) for each in events)


def _size_bytes(night: Path) -> int:
    total = 0
    for path in night.iterdir():
        with suppress(FileNotFoundError):  # edge-review may have just renamed a temporary file
            total += path.stat().st_size
    return total
