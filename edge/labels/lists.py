"""Files that label many recordings: a plain table, CHB-MIT's summaries, and Siena's hand-typed lists."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from edge.labels.vocabulary import canonical, mentions_seizure
from edge.recordings import Annotation, Recording
from edge.recordings.text import cells
from edge.recordings.text.cells import all_lines, tidy
from edge.recordings.text.table import TableRow, find_header, read_table_rows
from firmware_bridge.errors import InputError

WHOLE_RECORDING_S = math.inf
"""The duration of a label that covers its whole recording, whose length is not known yet."""

FILE_SPELLINGS = ("file", "filename", "path", "filepath", "recording")
PERSON_SPELLINGS = (
    *(f"{who}{suffix}" for who in ("person", "participant", "subject", "patient") for suffix in ("", "id")),
    "pid",
)
_COLUMNS = {
    "file": FILE_SPELLINGS,
    "person": PERSON_SPELLINGS,
    "start": ("start", "starts", "startsec", "starttime", "onset", "onsets", "begin"),
    "end": ("end", "ends", "endsec", "endtime", "offset", "offsets", "stop", "stoptime"),
    "duration": ("duration", "durations"),
    "label": ("label", "eventtype", "trialtype", "class", "event", "type"),
    "source": ("source", "site", "dataset"),
}

_CHBMIT_FILE = re.compile(r"^file ?name ?: ?(.+)$", re.IGNORECASE | re.MULTILINE)
_CHBMIT_COUNT = re.compile(r"^number of seizures in file ?: ?(\d{1,6})", re.IGNORECASE | re.MULTILINE)
_CHBMIT_TIME = re.compile(
    r"^seizure ?\d* (start|end) time ?: ?(\d{1,9}(?:\.\d+)?) ?(?:s\w*)?$", re.IGNORECASE | re.MULTILINE
)

_DAY_S = 86_400
_SAME_TIME_S = 2
_SIENA_FIELD = re.compile(
    r"(filename|registrationstart|registrationend|start|end)(?:time)?:(.*)", re.IGNORECASE
)
_SIENA_CLOCK = re.compile(r"(?<!\d)(\d{1,2})[.:]([0-5]\d)[.:]([0-5]\d)(\(electr)?", re.IGNORECASE)


@dataclass
class Listing:
    file: str
    """The recording's name, as the list spells it."""
    person: str | None
    source: str | None = None
    annotations: list[Annotation] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    fault: str | None = None
    """Why these labels cannot be trusted. The list's other recordings are not affected."""
    suspected_fault: str | None = None
    """A problem suspected from the list alone. `annotations_for` checks it against the recording."""

    def annotations_for(self, recording: Recording) -> list[Annotation]:
        """The labels in seconds from the recording's start. Raises InputError if they do not fit it."""
        return self.annotations


def is_label_table(lines: list[str]) -> bool:
    header = find_header(lines, _COLUMNS)
    found = set(header.columns) if header and header.delimiter != cells.WHITESPACE else set()
    return {"file", "label"} <= found or len(found & {"file", "person", "start", "end", "label"}) >= 4


def read_label_table(path: Path) -> list[Listing]:
    listings: dict[str, Listing] = {}
    for record in read_table_rows(path, _COLUMNS, required=("file", "label")):
        if ("start" in record.cells) != ("end" in record.cells or "duration" in record.cells):
            raise InputError(f"{path} has only one of the columns start and end. Add the other.")
        file, person = record.text("file").replace("\\", "/"), record.text("person").rstrip(".") or None
        if not file:
            raise record.error("the file is missing. Name it in every row")
        listing = listings.setdefault(file.casefold(), Listing(file, person, record.text("source") or None))
        listing.person = listing.person or person
        try:
            if person and person.casefold() != (listing.person or "").casefold():
                raise record.error(f"{file} belongs to both {listing.person} and {person}. Correct one")
            listing.annotations.append(_annotation(record))
        except InputError as error:
            listing.fault = listing.fault or str(error)
    if not listings:
        raise InputError(f"{path} has a header but no rows. Add a row for each label.")
    return list(listings.values())


def _annotation(record: TableRow) -> Annotation:
    text = record.text("label")
    # Every row here is meant as a label, so one that is not understood must not turn into background.
    if canonical(text) is None and not mentions_seizure(text) and not _is_remark(text):
        raise record.error(
            f"{text!r} is not a known label. "
            "Use sz, bckg, preictal, postictal, interictal, suppression, attenuation or artefact"
        )
    start_s, end_s, duration_s = (record.seconds(column) for column in ("start", "end", "duration"))
    if start_s is None and end_s is None and duration_s is None:
        return Annotation(0.0, WHOLE_RECORDING_S, text)
    if start_s is not None and end_s is not None:
        duration_s = round(end_s - start_s, 9)
    if start_s is None or duration_s is None:
        raise record.error("the start or the end is missing. Give both, or neither for the whole recording")
    if start_s < 0 or duration_s <= 0:
        raise record.error(f"a label cannot run from {start_s:g} s to {start_s + duration_s:g} s. Correct it")
    return Annotation(start_s, duration_s, text)


def _is_remark(text: str) -> bool:
    return cells.key(text) in ("artefact", "artifact", "sleep", "wake", "note")


def is_summary(path: Path) -> bool:
    """Whether this is CHB-MIT's `chbNN-summary.txt`."""
    return path.name.lower().endswith("-summary.txt")


def read_summary(path: Path) -> list[Listing]:
    _, *parts = _CHBMIT_FILE.split("\n".join(" ".join(tidy(line).split()) for line in all_lines(path)))
    if not parts:
        raise InputError(f"{path} has no line 'File Name: ...'. Use the summary as CHB-MIT gives it.")
    person = re.sub("-summary$", "", path.stem.lower())
    return [_chbmit_listing(file, person, text) for file, text in zip(parts[::2], parts[1::2], strict=True)]


def _chbmit_listing(file: str, person: str, text: str) -> Listing:
    listing = Listing(file, person, "chbmit")
    count, times = _CHBMIT_COUNT.search(text), _CHBMIT_TIME.findall(text)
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
    """Whether this is Siena's `Seizures-list-PNxx.txt`, which gives clock times."""
    return re.fullmatch(r"seizures?[-_ ]list.*\.txt", path.name.lower()) is not None


def read_seizure_list(path: Path) -> list[Listing]:
    person = re.sub(r"(?i)^seizures?[-_ ]list[-_ ]*", "", path.stem) or path.absolute().parent.name
    listings: dict[str, SienaListing] = {}
    current = None
    for number, line in enumerate(all_lines(path), 1):
        match = _SIENA_FIELD.fullmatch(re.sub(r"(?i)^seizure|\s", "", tidy(line)))
        if match is None:
            continue
        name, value = match[1].lower(), match[2]
        if name == "filename":
            file = tidy(line).partition(":")[2].strip()
            current = listings.setdefault(file, SienaListing(file, person, "siena"))
        elif current is None:
            raise InputError(f"{path}, line {number}: a time comes before any 'File name'. Correct the list.")
        elif clocks := _SIENA_CLOCK.findall(value):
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
        listing.suspected_fault = _past_the_end(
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
