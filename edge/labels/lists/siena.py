"""Siena's `Seizures-list-PNxx.txt`, which gives clock times and was typed by hand."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from edge.labels.lists.listing import Listing
from edge.recordings import Annotation, Recording
from edge.recordings.text.cells import tidy
from edge.recordings.text.lines import all_lines
from firmware_bridge.errors import InputError

_DAY_S = 86_400
_SAME_TIME_S = 2
_FIELD = re.compile(r"(filename|registrationstart|registrationend|start|end)(?:time)?:(.*)", re.IGNORECASE)
_CLOCK = re.compile(r"(?<!\d)(\d{1,2})[.:]([0-5]\d)[.:]([0-5]\d)(\(electr)?", re.IGNORECASE)


@dataclass
class SienaListing(Listing):
    clocks_s: dict[str, list[int]] = field(default_factory=dict)
    """Seconds since midnight, under the name of their field."""

    def annotations_for(self, recording: Recording) -> list[Annotation]:
        start_s = self._start_s(recording)
        seizures = self.seizures(start_s)
        if fault := _past_the_end(seizures, recording.duration_s):
            raise InputError(fault)
        return seizures

    def seizures(self, start_s: int) -> list[Annotation]:
        return [
            Annotation(float((start - start_s) % _DAY_S), float((end - start) % _DAY_S), "sz")
            for start, end in zip(self.clocks_s["start"], self.clocks_s["end"], strict=True)
        ]

    def _start_s(self, recording: Recording) -> int:
        """The start time in the list, or the one in the recording if only that fits the listed end time."""
        listed_s, time = self.clocks_s["registrationstart"][0], recording.start_time
        if time is None or "registrationend" not in self.clocks_s:
            return listed_s
        own_s = time.hour * 3600 + time.minute * 60 + time.second
        implied_s = self.clocks_s["registrationend"][0] - recording.duration_s
        if _apart_s(own_s, implied_s) <= _SAME_TIME_S < _apart_s(listed_s, implied_s):
            self.warnings.append(
                f"The list's start time does not fit, so the file's {time:%H.%M.%S} is used."
            )
            return own_s
        return listed_s


def is_seizure_list(path: Path) -> bool:
    return re.fullmatch(r"seizures?[-_ ]list.*\.txt", path.name.lower()) is not None


def read_seizure_list(path: Path) -> list[Listing]:
    person = re.sub(r"(?i)^seizures?[-_ ]list[-_ ]*", "", path.stem) or path.absolute().parent.name
    listings: dict[str, SienaListing] = {}
    current = None
    for number, line in enumerate(all_lines(path), 1):
        match = _FIELD.fullmatch(re.sub(r"(?i)^seizure|\s", "", tidy(line)))
        if match is None:
            continue
        name, value = match[1].lower(), match[2]
        if name == "filename":
            file = tidy(line).partition(":")[2].strip()
            current = listings.setdefault(file, SienaListing(file, person, "siena"))
        elif current is None:
            raise InputError(f"{path}, line {number}: a time comes before any 'File name'. Correct the list.")
        elif clocks := _CLOCK.findall(value):
            hours, minutes, seconds, _ = next((clock for clock in clocks if clock[3]), clocks[0])
            current.clocks_s.setdefault(name, []).append(int(hours) * 3600 + int(minutes) * 60 + int(seconds))
            if len(clocks) > 1:
                current.warnings.append(f"The list gives two times, and {hours}.{minutes}.{seconds} is used.")
        else:
            current.fault = f"Line {number} of the list holds no time. Write it as 19.58.36."
    if not listings:
        raise InputError(f"{path} has no line 'File name: ...'. Use the list as Siena gives it.")
    for listing in listings.values():
        _fill_annotations(listing)
    return list(listings.values())


def _fill_annotations(listing: SienaListing) -> None:
    """Convert the listing's clock times to annotations, without opening its recording."""
    clocks_s = listing.clocks_s
    if "registrationstart" not in clocks_s or not 0 < len(clocks_s.get("start", ())) == len(
        clocks_s.get("end", ())
    ):
        listing.fault = listing.fault or "The list lacks a start or an end time. Complete it."
        return
    start_s = clocks_s["registrationstart"][0]
    listing.annotations = listing.seizures(start_s)
    if "registrationend" in clocks_s:
        listing.doubt = _past_the_end(
            listing.annotations, (clocks_s["registrationend"][0] - start_s) % _DAY_S
        )


def _past_the_end(seizures: list[Annotation], duration_s: float) -> str | None:
    for seizure in seizures:
        if seizure.end_s > duration_s + _SAME_TIME_S:
            return (
                f"The seizure listed from {seizure.onset_s:g} s to {seizure.end_s:g} s ends "
                f"{seizure.end_s - duration_s:g} s past the end of the recording. Correct the list."
            )
    return None


def _apart_s(one_s: float, other_s: float) -> float:
    return min((one_s - other_s) % _DAY_S, (other_s - one_s) % _DAY_S)
