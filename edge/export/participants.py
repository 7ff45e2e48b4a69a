"""Finds each participant's nights, and gives each participant a label that is not their name."""

import hashlib
import logging
import re
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from edge.nights.night import NightFolders, find_parts, list_nights
from edge.recordings.night.log import read_log
from edge.recordings.recording import reading
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Wearer:
    """One `--record` folder."""

    folder: Path
    nights: tuple[NightFolders, ...]
    fingerprints: frozenset[str]
    """One for each recording, by which a later export knows the same person. They reveal nothing."""


def find_wearers(folders: Sequence[Path]) -> list[Wearer]:
    """A folder that holds no night stands for those of its folders that do."""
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
    wearers: Sequence[Wearer], given: Sequence[str], members: Mapping[str, Set[str]]
) -> list[str]:
    """The labels given; or else a wearer's label among the data set's `members`, or the next free number."""
    labels = _checked(given, wearers, members) if given else []
    for wearer in wearers[len(labels) :]:
        known = (label for label, prints in members.items() if prints & wearer.fingerprints)
        numbers = (label for label in map("{:02}".format, count(1)) if label not in members)
        labels.append(next(each for choices in (known, numbers) for each in choices if each not in labels))
    owners = {label: prints for label, prints in members.items() if label not in labels}
    for label, wearer in zip(labels, wearers, strict=True):
        for other in (each for each, prints in owners.items() if prints & wearer.fingerprints):
            log.warning(
                "Warning: sub-%s has nights that sub-%s has too, so a split by person would leak.",
                label,
                other,
            )
        owners[label] = wearer.fingerprints
    return labels


def _checked(given: Sequence[str], wearers: Sequence[Wearer], members: Mapping[str, Set[str]]) -> list[str]:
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
    nights, fingerprints = list_nights(folder), set()
    for path in (path for night in nights for path in night.paths):
        with suppress(OSError, IndexError):  # An event's id is random, and holds no time or host.
            fingerprints.add(hashlib.sha256(read_log(path, start_t=0.0)[0][0].event.id.encode()).hexdigest())
    return Wearer(folder, tuple(nights), frozenset(fingerprints))
