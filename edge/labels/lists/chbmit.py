"""CHB-MIT's `chbNN-summary.txt`."""

import re
from pathlib import Path

from edge.labels.lists.listing import WHOLE_RECORDING_S, Listing
from edge.recordings import Annotation
from edge.recordings.text.cells import tidy
from edge.recordings.text.lines import all_lines
from firmware_bridge.errors import InputError

_FILE = re.compile(r"^file ?name ?: ?(.+)$", re.IGNORECASE | re.MULTILINE)
_COUNT = re.compile(r"^number of seizures in file ?: ?(\d{1,6})", re.IGNORECASE | re.MULTILINE)
_TIME = re.compile(
    r"^seizure ?\d* (start|end) time ?: ?(\d{1,9}(?:\.\d+)?) ?(?:s\w*)?$", re.IGNORECASE | re.MULTILINE
)


def is_summary(path: Path) -> bool:
    return path.name.lower().endswith("-summary.txt")


def read_summary(path: Path) -> list[Listing]:
    _, *parts = _FILE.split("\n".join(" ".join(tidy(line).split()) for line in all_lines(path)))
    if not parts:
        raise InputError(f"{path} has no line 'File Name: ...'. Use the summary as CHB-MIT gives it.")
    person = re.sub("-summary$", "", path.stem.lower())
    return [_listing(file, person, text) for file, text in zip(parts[::2], parts[1::2], strict=True)]


def _listing(file: str, person: str, text: str) -> Listing:
    listing = Listing(file, person, "chbmit")
    count, times = _COUNT.search(text), _TIME.findall(text)
    edges = [edge.lower() for edge, _ in times]
    if count is None or len(edges) != 2 * int(count[1]) or edges != ["start", "end"] * int(count[1]):
        listing.fault = "The summary's count of seizures does not match the times it lists. Correct it."
        return listing
    for (_, start), (_, end) in zip(times[::2], times[1::2], strict=True):
        if float(end) <= float(start):
            listing.fault = f"The summary has a seizure from {start} s to {end} s. Correct it."
        listing.annotations.append(Annotation(float(start), float(end) - float(start), "sz"))
    if not times:
        listing.annotations.append(Annotation(0.0, WHOLE_RECORDING_S, "bckg"))
    return listing
