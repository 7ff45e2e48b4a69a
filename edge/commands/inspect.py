"""edge-inspect: what was read from a file."""

import json
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from edge.commands.common import Command, reading_options
from edge.labels import find_corpus
from edge.labels.events import is_events_file, read_events
from edge.labels.finding import read_list
from edge.labels.lists import Listing
from edge.labels.vocabulary import canonical
from edge.recordings import Annotation, ReadOptions, Recording, open_recording
from edge.recordings.night_files import is_night
from edge.support.files import reading
from edge.support.text import printable
from firmware_bridge.channels import COMMON, parse_label, parse_mastoid_label, uv_per_unit
from firmware_bridge.errors import InputError

_ANNOTATIONS_SHOWN = 20


@click.command(cls=Command)
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@reading_options
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each file.")
def main(files: tuple[Path, ...], read_options: ReadOptions, as_json: bool) -> None:
    """Show what was read from a recording: every channel, its first values, and the annotations.

    Given a file of labels, it shows those. Given a data set's folder, it shows what training would find.
    """
    failures = 0
    for path in files:
        try:
            facts = _facts(path, read_options)
        except InputError as error:
            failures += 1
            click.echo(f"Error: {printable(str(error))}", err=True)
            continue
        if as_json:
            click.echo(json.dumps(facts, allow_nan=False))
        else:
            click.echo("\n".join(map(printable, _lines(facts))) + "\n" * (len(files) > 1))
        for warning in facts["warnings"]:
            click.echo(printable(f"Warning: {path.name}: {warning}"), err=True)
    if failures:
        raise SystemExit(InputError.exit_status)


def _facts(path: Path, options: ReadOptions) -> dict[str, Any]:
    """What --json prints for one path. The text for a person is made from the same object."""
    facts: dict[str, Any] = {"file": str(path), "format": None, "duration_s": None, "start_time": None}
    facts |= {"channels": [], "annotations": [], "warnings": []}
    with reading(path):
        if path.is_dir() and not is_night(path):
            return facts | _corpus_facts(path, options)
        listings = read_list(path)
        has_events = is_events_file(path)
    if listings is not None:
        return facts | _list_facts(listings)
    if has_events:
        return facts | {"format": "events", "annotations": _annotation_rows(read_events(path))}
    return facts | _recording_facts(open_recording(path, options))


def _recording_facts(recording: Recording) -> dict[str, Any]:
    channels, eeg = [], recording.eeg_channels
    for index, (channel, values) in enumerate(zip(recording.channels, recording.first_values(), strict=True)):
        pair = parse_label(eeg.get(index, "")) or parse_mastoid_label(eeg.get(index, ""))
        channels.append(
            {
                "label": channel.label,
                "rate_hz": channel.rate_hz,
                "unit": channel.unit,
                "is_voltage": uv_per_unit(channel.unit) is not None,
                "electrode": pair and "-".join(name for name in pair if name != COMMON),
                "first_uv": [round(value, 9) if math.isfinite(value) else None for value in values],
            }
        )
    return {
        "format": recording.format,
        "duration_s": recording.duration_s,
        "start_time": recording.start_time and recording.start_time.isoformat(),
        "channels": channels,
        "annotations": _annotation_rows(recording.annotations),
        "warnings": list(recording.warnings),
    }


def _list_facts(listings: list[Listing]) -> dict[str, Any]:
    """A list labels many recordings, so each annotation's text names its file."""
    annotations, files, warnings = [], [], []
    for listing in listings:
        remarks = filter(None, (listing.fault, listing.suspected_fault, *listing.warnings))
        warnings += [f"{listing.file}: {remark}" for remark in remarks]
        notes = [replace(note, text=canonical(note.text) or note.text) for note in listing.annotations]
        files.append({"file": listing.file, "person": listing.person, "labels": _annotation_rows(notes)})
        annotations += _annotation_rows(
            replace(note, text=listing.file) for note in notes if note.text == "sz"
        )
    return {"format": "list of labels", "annotations": annotations, "recordings": files, "warnings": warnings}


def _corpus_facts(folder: Path, options: ReadOptions) -> dict[str, Any]:
    corpus = find_corpus(folder, options)
    return {
        "format": "data set",
        "duration_s": sum(entry.duration_s for entry in corpus.entries),
        "description": corpus.describe(),
        "recordings": [
            {
                "file": str(entry.path),
                "person": entry.person,
                "fully_labelled": entry.fully_labelled,
                "labels": _annotation_rows(entry.labels),
                "excluded": _annotation_rows(entry.excluded),
            }
            for entry in corpus.entries
        ],
        "skipped": [{"file": str(remark.path), "reason": remark.reason} for remark in corpus.skipped],
    }


def _annotation_rows(annotations: Iterable[Annotation]) -> list[list[Any]]:
    return [[a.onset_s, a.duration_s if math.isfinite(a.duration_s) else None, a.text] for a in annotations]


def _lines(facts: dict[str, Any]) -> list[str]:
    if "description" in facts:
        return [f"{facts['file']}: {facts['format']}", *facts["description"].split("\n")]
    length = "" if facts["duration_s"] is None else f", {facts['duration_s']:.10g} s"
    start = f", from {facts['start_time'][:19].replace('T', ' ')}" if facts["start_time"] else ""
    lines = [f"{facts['file']}: {facts['format']}{length}{start}"]
    if facts["channels"]:
        rows = [["Channel", "Read as", "Hz", "Stored in", "First values"]]
        for channel in facts["channels"]:
            values = " ".join("gap" if value is None else f"{value:.2f}" for value in channel["first_uv"])
            described = (
                channel["label"],
                channel["electrode"] or "-",
                f"{channel['rate_hz']:g}",
                channel["unit"] or "-",
            )
            rows.append([*described, values + " µV" * channel["is_voltage"]])
        lines += ["", *_aligned_table(rows)]
    if "recordings" in facts:
        rows = [["File", "Person", "Onset (s)", "Duration (s)", "Label"]]
        for each in facts["recordings"]:
            rows += [
                [each["file"], each["person"] or "-", *_annotation_cells(label)] for label in each["labels"]
            ]
        return [*lines, "", *_aligned_table(rows)]
    notes = facts["annotations"]
    if not notes:
        return [*lines, "", "No annotations."]
    lines += [
        "",
        *_aligned_table(
            [["Onset (s)", "Duration (s)", "Annotation"], *map(_annotation_cells, notes[:_ANNOTATIONS_SHOWN])]
        ),
    ]
    if len(notes) > _ANNOTATIONS_SHOWN:
        lines.append(f"And {len(notes) - _ANNOTATIONS_SHOWN} more, which --json shows.")
    return lines


def _annotation_cells(annotation: list[Any]) -> list[str]:
    onset_s, duration_s, text = annotation
    return [f"{onset_s:.10g}", "all" if duration_s is None else f"{duration_s:.10g}", text]


def _aligned_table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
