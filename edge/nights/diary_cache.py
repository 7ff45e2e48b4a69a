"""Remembers each night's line of the diary. Working one out reads all the night's files."""

import hashlib
import json
import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from datetime import date, datetime
from pathlib import Path
from typing import Any

from edge.labels.verdicts import Opinion
from edge.nights.diary import DiaryEpisode, DiaryNight, diary_night
from edge.nights.night import NightFolders, Period, list_nights, read_night
from edge.support.files import write_json
from edge.support.state import cache_folder

log = logging.getLogger(__name__)

VERSION = 1


class CachedDiary:
    """The diary of one `--record` folder. Without a usable cache file it is only slower."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = (
            cache_folder() / "diaries" / f"{hashlib.sha256(os.fsencode(folder)).hexdigest()[:32]}.json"
        )
        self._known: dict[str, DiaryNight] = {}
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            content = json.loads(self._file.read_bytes())
            if content["version"] == VERSION:
                self._known = {key: _decoded(night) for key, night in content["nights"].items()}

    def read(self) -> list[DiaryNight]:
        """The nights as they are now, by evening."""
        nights = {}
        for folders in list_nights(self._folder):
            key = _fingerprint(folders)
            nights[key] = self._known.get(key) or diary_night(read_night(folders))
        # A problem may pass without a change to any file, as when a disk was busy.
        known = {key: night for key, night in nights.items() if not night.problems}
        if known.keys() != self._known.keys():
            self._known = known
            self._save()
        return sorted(nights.values(), key=lambda night: night.evening)

    def _save(self) -> None:
        try:
            self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)  # It lists a person's seizures.
            nights = {key: _encoded(night) for key, night in self._known.items()}
            write_json(self._file, {"version": VERSION, "nights": nights})
        except (OSError, ValueError) as error:
            log.debug("The diary is not cached: %s", error)


def _fingerprint(folders: NightFolders) -> str:
    """Changes with any file of the night, and with each install of eeg-edge, which may count differently."""
    states = []
    for file in (Path(__file__), *(file for path in folders.paths for file in sorted(path.glob("[!.]*")))):
        with suppress(OSError):
            states.append((str(file), (status := file.stat()).st_size, status.st_ctime_ns))
    return hashlib.sha256(ascii(states).encode()).hexdigest()


def _encoded(night: DiaryNight) -> object:
    return json.loads(json.dumps(asdict(night), default=lambda time: time.isoformat()))


def _decoded(value: dict[str, Any]) -> DiaryNight:
    def timed(record: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
        return record | {key: record[key] and datetime.fromisoformat(record[key]) for key in keys}

    def episode(record: dict[str, Any]) -> DiaryEpisode:
        record["opinion"] = record["opinion"] and Opinion(record["opinion"])
        return DiaryEpisode(**timed(record, ("onset",)))

    parts: dict[str, Any] = {
        "evening": date.fromisoformat(value["evening"]),
        "watched": tuple(Period(**timed(each, ("start", "end"))) for each in value["watched"]),
        "episodes": tuple(map(episode, value["episodes"])),
        "problems": (),
    }
    return DiaryNight(**timed(value, ("began", "ended")) | parts)
