"""Runs a detector over recordings in its steady state and from a cold start, and has the judge score both."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

from edge.labels import Entry
from edge.model.card import Thresholds
from edge.support.text import printable
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo
from train.evaluation.altering import Alteration
from train.evaluation.detectors import Detector
from train.evaluation.judging import LATE_S, Judged, judge, labelled_seizures
from train.evaluation.lead_ins import LeadIns

COLD_START_S = 120


def judge_all(
    detector: Detector,
    entries: Sequence[Entry],
    alternatives: Mapping[str, Thresholds] | None = None,
    *,
    alter: Alteration | None = None,
    cold_start: bool = False,
) -> tuple[list[Judged], dict[str, list[str]]]:
    """Each recording that the detector can take, and the names of the others by reason.

    A recording follows a lead-in of the same person's EEG, where `entries` hold any.
    """
    judged: list[Judged] = []
    skipped: dict[str, list[str]] = {}
    lead_ins = LeadIns(entries)
    for entry in entries:
        try:
            result = _judge_steady_state(detector, entry, lead_ins, alternatives, alter)
            if cold_start:
                result = replace(result, cold_start=_judge_cold_start(detector, entry, alternatives))
            judged.append(result)
        except InputError as error:
            skipped.setdefault(printable(str(error)), []).append(entry.name)
    return judged, skipped


def _judge_steady_state(
    detector: Detector,
    entry: Entry,
    lead_ins: LeadIns,
    alternatives: Mapping[str, Thresholds] | None,
    alter: Alteration | None,
) -> Judged:
    recording = entry.open()
    info = recording.info
    detector.pairs_in(info)  # Refuses a recording before its lead-in is built.
    lead_in = lead_ins.before(entry)
    stream = chain([Samples(lead_in.uv)] if lead_in else [], recording.blocks())
    trace = detector.score(info, alter(entry, info, stream) if alter else stream)
    lead_in_s = lead_in.uv.shape[1] / info.rate_hz if lead_in else 0
    judged = judge(entry, trace, detector.inputs, alternatives, lead_in_s=lead_in_s)
    return replace(judged, lead_in=lead_in.origin if lead_in else None)


def _judge_cold_start(
    detector: Detector, entry: Entry, alternatives: Mapping[str, Thresholds] | None
) -> Judged:
    """The first `COLD_START_S`, and all of any seizure that begins in them."""
    until_s: float = COLD_START_S
    for seizure in labelled_seizures(entry):
        if seizure.onset_s < until_s:
            until_s = max(until_s, seizure.end_s + LATE_S)
    labels = tuple(label for label in entry.labels if label.onset_s < until_s)
    beginning = replace(entry, labels=labels, duration_s=min(entry.duration_s, until_s))
    recording = entry.open()
    trace = detector.score(recording.info, _until(recording.info, recording.blocks(), until_s))
    return replace(judge(beginning, trace, detector.inputs, alternatives), window_scores={})


def _until(info: StreamInfo, stream: Iterable[Samples], until_s: float) -> Iterator[Samples]:
    left = round(until_s * info.rate_hz)
    for samples in stream:
        if (left := left - samples.lost_before) <= 0:
            return
        yield replace(samples, uv=samples.uv[:, :left])
        left -= samples.uv.shape[1]
