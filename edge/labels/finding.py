"""Finds the recordings in a folder, and the labels of each."""

import csv
from pathlib import Path

from edge.labels.corpus import Corpus, Entry
from edge.labels.events import read_events
from edge.recordings import ReadOptions, open_recording
from edge.recordings.options import NO_OPTIONS


def find_corpus(path: Path | str, options: ReadOptions = NO_OPTIONS) -> Corpus:
    root, entries = Path(path), []
    index = root / "recordings.tsv"
    rows = csv.DictReader(index.read_text().splitlines() if index.exists() else [], delimiter="\t")
    sources = {row["file"]: row.get("source") for row in rows}
    for file in sorted(root.rglob("*_eeg.edf")):
        recording = open_recording(file, options)
        labels = read_events(file.with_name(file.name.removesuffix("_eeg.edf") + "_events.tsv"))
        person, source = file.name.split("_")[0].removeprefix("sub-"), sources.get(file.name) or root.name
        entries.append(
            Entry(file, person, source, labels, True, recording.duration_s, recording.start_time, options)
        )
    return Corpus(tuple(entries))
