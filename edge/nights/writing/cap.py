"""Keeps the folder of recorded nights under its size cap by deleting the oldest ones."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path

from edge.labels.verdicts import is_reviewed
from edge.nights.writing.files import is_being_recorded
from edge.recordings.night.manifest import find_nights, serial_number

log = logging.getLogger(__name__)


def make_room(folder: Path, *, cap_bytes: int, wanted_bytes: int, keep: Path | None) -> int:
    """Delete the oldest nights until `wanted_bytes` more would fit. Returns the bytes left under the cap.

    It never deletes `keep`, a night that is reviewed or being recorded, a link, or a folder whose name
    lacks the recorder's serial number.
    """
    sizes = {night: _size_bytes(night) for night in find_nights(folder)}
    room = cap_bytes - sum(sizes.values())
    for night, size in sizes.items():
        if room >= wanted_bytes:
            break
        ours = serial_number(night) and not night.is_symlink() and night not in (keep, folder)
        if ours and not is_reviewed(night) and not is_being_recorded(night):
            shutil.rmtree(night)
            log.info("Deleted the oldest unreviewed night, %s, to stay under the size cap.", night.name)
            room += size
    return room


def _size_bytes(night: Path) -> int:
    total = 0
    for path in night.iterdir():
        with suppress(FileNotFoundError):  # edge-review may have just renamed a temporary file
            total += path.stat().st_size
    return total
