"""Keeps a `--record` folder under its size cap, by deleting the EEG that lies away from every episode.

It works on one hourly file at a time. That file is replaced by a file of its scores, so that the night's
watched and blind time stay as they were, and by a file for the EEG around each episode. The log and the
verdicts are never touched. A crash at any step leaves a night that opens, with or without that hour's EEG.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from math import ceil
from pathlib import Path

from edge.labels.verdicts import Review, is_reviewed, read_review
from edge.nights.review import find_cases
from edge.recordings.edf import parse_annotations
from edge.recordings.edf_writer import annotation
from edge.recordings.night import NightRecording, OpenedFile
from edge.recordings.night_files import (
    ANNOTATION_BYTES,
    HOUR_PATTERN,
    SignalFile,
    find_nights,
    is_being_recorded,
    serial_number,
    write_manifest,
)
from edge.support.files import locked, replacing, sync_folder
from edge.support.spans import Interval, merged
from edge.support.stored import DAMAGE
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

KEPT_AROUND_EPISODE_S = 180.0
_RECENT_RECORDINGS = 7
"""The latest recordings may be reviewed soon, so they wait as long as the reviewed ones."""
_RECORDS_A_COPY = 60


def make_room(
    folder: Path, *, cap_bytes: int, wanted_bytes: int, keep: Path | None, on_loss: Callable[[Path], None]
) -> int:
    """Delete EEG until `wanted_bytes` more would fit. Returns the bytes left under the cap.

    The oldest nights go first, and reviewed ones after the rest. `on_loss` is called with a reviewed night
    when it first loses EEG. Nothing is taken from `keep`, from a night that is being recorded, from a link,
    or from a folder whose name lacks the recorder's serial number, and nothing at all if that would not help.
    """
    nights = find_nights(folder)
    room = cap_bytes - sum(map(_size_bytes, nights))
    if room >= wanted_bytes:
        return room
    hours = {night: sorted(night.glob(HOUR_PATTERN)) for night in nights if _is_finished(night, keep)}
    if room + sum(_size_bytes(night, HOUR_PATTERN) for night in hours) < wanted_bytes:
        return room
    for night in sorted(hours, key=lambda each: is_reviewed(each) or each in nights[-_RECENT_RECORDINGS:]):
        for hour in hours[night]:
            before = _size_bytes(night)
            with locked(night, wait=False) as is_ours:  # edge-review may be adding a seizure.
                if not (is_ours and _trim(hour, on_loss)):
                    break
            room += before - _size_bytes(night)
            if room >= wanted_bytes:
                return room
    return room


def _is_finished(night: Path, keep: Path | None) -> bool:
    ours = serial_number(night) > 0 and not night.is_symlink()
    return ours and night != keep and not is_being_recorded(night)


def _trim(path: Path, on_loss: Callable[[Path], None]) -> bool:
    """Returns False, and changes nothing, if the night is damaged, because its episodes are then unknown."""
    try:
        night = NightRecording(path.parent)
        hour = next((each for each in night.files if each.path == path), None)
        if night.signal_problems or night.log_problem_in([hour] if hour else []):
            return False
        kept = _episode_spans(night)
    except (InputError, *DAMAGE):
        return False
    if hour is None:  # After a crash, the file may be one that was already replaced.
        if any(each.path == _derived(path, "scores") for each in night.files):
            path.unlink()
        return True
    new = [*_copy_episodes(night, hour, kept), _copy_scores(night, hour)]
    files = (each for old in night.manifest.files for each in (new if old == hour.entry else [old]))
    sync_folder(night.path)
    write_manifest(night.path, replace(night.manifest, files=tuple(files)))
    sync_folder(night.path)
    path.unlink()
    log.info("Deleted the EEG away from episodes in %s, to stay under the size cap.", path)
    if is_reviewed(night.path) and not night.deleted_spans:
        on_loss(night.path)
    return True


def _episode_spans(night: NightRecording) -> list[Interval]:
    """Each episode as the detector timed it and as a person did, and each lost signal after a seizure."""
    cases = (case for review in (Review(), read_review(night.path)) for case in find_cases(night, review))
    spans = [(case.onset_s, case.end_s) for case in cases]
    spans += ((each.event.t, each.event.t) for each in night.events if each.event.about_wearer)
    return merged((start - KEPT_AROUND_EPISODE_S, end + KEPT_AROUND_EPISODE_S) for start, end in spans)


def _copy_episodes(night: NightRecording, hour: OpenedFile, spans: list[Interval]) -> Iterator[SignalFile]:
    samples, rate_hz = hour.layout.samples, night.info.rate_hz
    for number, span in enumerate(spans):
        start, end = ((t * rate_hz - hour.first_sample) / samples for t in span)
        if records := range(max(int(start), 0), min(ceil(end), hour.records)):
            name = _derived(hour.path, "episode", f"-{number}").name
            entry = replace(hour.entry, name=name, first_sample=hour.first_sample + records.start * samples)
            yield _copy(night, hour, entry, records)


def _copy_scores(night: NightRecording, hour: OpenedFile) -> SignalFile:
    entry = replace(hour.entry, name=_derived(hour.path, "scores").name, scores_only=True)
    return _copy(night, hour, entry, range(hour.records))


def _copy(night: NightRecording, hour: OpenedFile, entry: SignalFile, records: range) -> SignalFile:
    """Write these records as the file `entry`. Samples and scores are copied as bytes."""
    old, new = hour.layout, night.manifest.layout(entry)
    kept = slice(old.score_bytes.start if entry.scores_only else 0, -ANNOTATION_BYTES)
    start = night.times.at(entry.first_sample / night.info.rate_hz)

    def notes(number: int, raw: bytes) -> bytes:
        if not raw.startswith(b"+"):  # It was never written, and must stay so.
            return b""
        marks = [] if entry.scores_only else parse_annotations(raw, start_s=records.start * old.record_s)[0]
        text = annotation(number * old.record_s)
        for mark in marks:
            more = annotation(max(mark.onset_s, 0), mark.duration_s, mark.text)
            text += more if len(text + more) <= ANNOTATION_BYTES else b""
        return text

    with replacing(night.path / entry.name, private=True) as scratch, scratch.open("wb") as file:
        file.write(new.file.header(start, len(records)))
        for first in range(0, len(records), _RECORDS_A_COPY):
            rows = old.split(hour.read_raw(records[first], min(_RECORDS_A_COPY, len(records) - first)))
            texts = [notes(first + i, row[-ANNOTATION_BYTES:].tobytes()) for i, row in enumerate(rows)]
            file.write(new.file.records([rows[:, kept]], texts))
    return entry


def _derived(hour: Path, kind: str, ending: str = "") -> Path:
    return hour.with_stem(hour.stem.replace("hour", kind) + ending)


def _size_bytes(night: Path, pattern: str = "*") -> int:
    total = 0
    for path in night.glob(pattern):
        with suppress(FileNotFoundError):  # edge-review may have just renamed a temporary file
            total += path.stat().st_size
    return total
