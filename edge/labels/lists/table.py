"""A plain table of file, person, start, end and label."""

from pathlib import Path

from edge.labels.lists.listing import WHOLE_RECORDING_S, Listing
from edge.labels.vocabulary import canonical, mentions_seizure
from edge.recordings import Annotation
from edge.recordings.text import cells
from edge.recordings.text.table_rows import TableRow, find_header, read_table_rows
from firmware_bridge.errors import InputError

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
