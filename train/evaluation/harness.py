"""Runs a detector over recordings, as they are or altered, and judges its steady state and cold start."""

import zlib
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import signal

from edge.labels import Entry
from edge.model.card import Thresholds
from edge.recordings import Recording
from edge.signal.preprocessing import RATE_HZ
from edge.support.text import printable
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo
from train.data.augment import INTERFERENCE, log_uniform
from train.evaluation.detectors import Detector
from train.evaluation.judging import LATE_S, Judged, judge, labelled_seizures
from train.evaluation.lead_ins import LeadIn, LeadIns

COLD_START_S = 120

ByPlacement = Mapping[str, Sequence[Judged]]

INTERFERENCE_PEAK_UV = (20.0, 200.0)

Alteration = Callable[[Entry, StreamInfo, Iterable[Samples]], Iterable[Samples]]
"""Makes a stream semi-synthetic: it adds interference, or imitates another amplifier."""


def judge_all(
    detector: Detector,
    entries: Sequence[Entry],
    alternatives: Mapping[str, Thresholds] | None = None,
    *,
    alter: Alteration | None = None,
    cold_start: bool = False,
) -> tuple[list[Judged], dict[str, list[str]]]:
    """Each recording that the detector can take, and the names of the others by reason.

    A recording follows a lead-in of the same person's EEG, where `entries` hold any. Without
    `alternatives`, the detector's sensitivities are judged beside its own thresholds.
    """
    judged: list[Judged] = []
    skipped: dict[str, list[str]] = {}
    for case in cases_of(entries):
        try:
            judged.append(case.judge(detector, alternatives, alter=alter, cold_start=cold_start))
        except InputError as error:
            skipped.setdefault(printable(str(error)), []).append(case.entry.name)
    return judged, skipped


def judge_placements(
    detectors: Mapping[str, Detector],
    entries: Sequence[Entry],
    alternatives: Mapping[str, Thresholds] | None = None,
    *,
    cold_starts: Collection[str] = (),
    only: Container[Entry] | None = None,
) -> dict[str, list[Judged]]:
    """As `judge_all` for each detector, with each recording opened and led in once.

    With `only`, the other recordings just give lead-ins.
    """
    judged: dict[str, list[Judged]] = {name: [] for name in detectors}
    for case in cases_of(entries):
        if only is not None and case.entry not in only:
            continue
        for name, detector in detectors.items():
            with suppress(InputError):
                judged[name].append(case.judge(detector, alternatives, cold_start=name in cold_starts))
    return judged


def cases_of(entries: Sequence[Entry]) -> Iterator["Case"]:
    lead_ins = LeadIns(entries)
    return (Case(entry, lead_ins) for entry in entries)


class Case:
    """A recording and its lead-in. Neither is read until a detector needs it."""

    def __init__(self, entry: Entry, lead_ins: LeadIns) -> None:
        self.entry, self._lead_ins = entry, lead_ins

    @cached_property
    def recording(self) -> Recording:
        return self._lead_ins.open(self.entry)

    @cached_property
    def _lead_in(self) -> LeadIn | None:
        return self._lead_ins.before(self.entry)

    @property
    def lead_in_s(self) -> float:
        return self._lead_in.uv.shape[1] / self.recording.info.rate_hz if self._lead_in else 0

    def stream(self) -> Iterable[Samples]:
        return chain([Samples(self._lead_in.uv)] if self._lead_in else [], self.recording.blocks())

    def judge(
        self,
        detector: Detector,
        alternatives: Mapping[str, Thresholds] | None = None,
        *,
        alter: Alteration | None = None,
        cold_start: bool = False,
    ) -> Judged:
        """Raises InputError if the detector cannot take the recording."""
        info = self.recording.info
        pairs = detector.pairs_in(info)
        alternatives = detector.sensitivities(info) if alternatives is None else alternatives
        trace = detector.score(info, alter(self.entry, info, self.stream()) if alter else self.stream())
        return replace(
            judge(self.entry, trace, detector.inputs, alternatives, lead_in_s=self.lead_in_s),
            pairs=pairs,
            lead_in=self._lead_in.origin if self._lead_in else None,
            cold_start=self.judge_cold_start(detector, alternatives) if cold_start else None,
        )

    def judge_cold_start(self, detector: Detector, alternatives: Mapping[str, Thresholds]) -> Judged:
        """The first `COLD_START_S`, and all of any seizure that begins in them."""
        entry, info = self.entry, self.recording.info
        until_s: float = COLD_START_S
        for seizure in labelled_seizures(entry):
            if seizure.onset_s < until_s:
                until_s = max(until_s, seizure.end_s + LATE_S)
        labels = tuple(label for label in entry.labels if label.onset_s < until_s)
        beginning = replace(entry, labels=labels, duration_s=min(entry.duration_s, until_s))
        trace = detector.score(info, _until(info, self.recording.blocks(), until_s))
        return replace(judge(beginning, trace, detector.inputs, alternatives), window_scores={})


def _until(info: StreamInfo, stream: Iterable[Samples], until_s: float) -> Iterator[Samples]:
    left = round(until_s * info.rate_hz)
    for samples in stream:
        if (left := left - samples.lost_before) <= 0:
            return
        yield replace(samples, uv=samples.uv[:, :left])
        left -= samples.uv.shape[1]


def with_interference(kind: str) -> Alteration:
    """Adds one kind of interference to some channels. Its rhythm and size are drawn anew for each block."""

    def alter(entry: Entry, info: StreamInfo, stream: Iterable[Samples]) -> Iterator[Samples]:
        rng = np.random.default_rng(zlib.crc32(f"{kind} {entry.name}".encode()))
        for samples in stream:
            channels, length = samples.uv.shape
            positions = np.arange(length) * RATE_HZ / info.rate_hz
            trace = INTERFERENCE[kind](rng, int(length * RATE_HZ / info.rate_hz) + RATE_HZ)
            reached = np.less(rng.random(channels), rng.uniform(0.2, 1))
            reached[rng.integers(channels)] = True
            gains_uv = log_uniform(rng, *INTERFERENCE_PEAK_UV) * reached
            gains_uv = gains_uv * rng.uniform(0.2, 1, channels) * rng.choice([-1, 1], channels)
            added_uv = np.outer(gains_uv, np.interp(positions, np.arange(len(trace)), trace))
            yield replace(samples, uv=samples.uv + added_uv)

    return alter


def with_gain(factor: float) -> Alteration:
    return lambda entry, info, stream: (replace(samples, uv=factor * samples.uv) for samples in stream)


def with_filter(kind: str, corner_hz: float) -> Alteration:
    """A first-order filter, as an amplifier's coupling or roll-off is. A gap stays a gap."""

    def alter(entry: Entry, info: StreamInfo, stream: Iterable[Samples]) -> Iterator[Samples]:
        taps = signal.butter(1, corner_hz, kind, fs=info.rate_hz)
        state = None
        for samples in stream:
            present = np.nan_to_num(samples.uv)
            if state is None:
                state = signal.lfilter_zi(*taps) * present[:, :1]
            filtered, state = signal.lfilter(*taps, present, zi=state)
            yield replace(samples, uv=np.where(np.isnan(samples.uv), np.nan, filtered))

    return alter


AMPLIFIERS = {
    "gain 0.5": with_gain(0.5),
    "gain 2": with_gain(2),
    "high-pass 1.6 Hz": with_filter("highpass", 1.6),
    "low-pass 15 Hz": with_filter("lowpass", 15),
}
