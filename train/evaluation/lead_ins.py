"""A person's ordinary EEG, put in front of a recording so that the monitor has learnt their background.

The result is semi-synthetic: the pieces are real, but they were not recorded in this order.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.labels import Entry
from edge.recordings import Recording
from firmware_bridge.channels import parse_label
from firmware_bridge.stream import StreamInfo
from train.data.kinds import BACKGROUND, POSTICTAL, PREICTAL, stretches

LEAD_IN_S = 150
_SHORTEST_STRETCH_S = 12
_JOIN_S = 1.0
_MOST_DONORS = 24

Uv = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class LeadIn:
    uv: Uv
    """Raw µV on the recording's channels, `LEAD_IN_S` long, ending where the recording begins."""
    origin: str
    """`ordinary`; `spread`, if made from ordinary EEG of fewer channels; or `postictal`."""


@dataclass(frozen=True)
class _Stretch:
    entry: Entry
    start_s: float
    stop_s: float


def excerpt(entry: Entry, start_s: float, stop_s: float) -> Uv:
    """Raw µV, with NaN for gaps."""
    return _excerpt(entry.open(), start_s, stop_s)


def _excerpt(recording: Recording, start_s: float, stop_s: float) -> Uv:
    start, stop = (round(s * recording.info.rate_hz) for s in (start_s, stop_s))
    uv = np.full((len(recording.info.labels), stop - start), np.nan)
    position = 0
    for samples in recording.blocks():
        first = position + samples.lost_before
        position = first + samples.uv.shape[1]
        if (low := max(first, start)) < (high := min(position, stop)):
            uv[:, low - start : high - start] = samples.uv[:, low - first : high - first]
        if position >= stop:
            break
    return uv


def joined(parts: Sequence[Uv], rate_hz: float) -> Uv:
    """The parts in a row, at the last one's offset, each bent over its last second to meet the next."""
    offset_uv = _offset_uv(parts[-1][:, : round(10 * rate_hz)])
    parts = [*(part - _offset_uv(part) + offset_uv for part in parts[:-1]), parts[-1]]
    for part, following in zip(parts[-2::-1], parts[:0:-1], strict=True):
        ramp = np.linspace(0, 1, min(round(_JOIN_S * rate_hz), part.shape[1]))
        part[:, -len(ramp) :] += np.nan_to_num(following[:, :1] - part[:, -1:]) * ramp
    return np.hstack(parts)


class LeadIns:
    """Chooses by the order of the files and never by a score, so every detector meets the same signal."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._by_person: dict[str, list[Entry]] = defaultdict(list)
        for entry in entries:
            # In a partly labelled night, the stretches called background are the false alerts.
            if entry.person is not None and entry.fully_labelled:
                self._by_person[entry.person].append(entry)
        self._places = {entry: at for theirs in self._by_person.values() for at, entry in enumerate(theirs)}
        # One person's recordings give each other their lead-ins, and usually come in a row.
        self.open = functools.lru_cache(maxsize=4 * _MOST_DONORS)(Entry.open)
        self._stretches_of = functools.lru_cache(maxsize=None)(stretches)

    def ordinary(self, entry: Entry, duration_s: float = LEAD_IN_S) -> LeadIn | None:
        """Signal on the recording's channels, not yet joined to it. None if the person has none."""
        info = self._info(entry)
        ordinary = list(self._stretches(entry, (BACKGROUND, PREICTAL)))
        if same := [each for each in ordinary if self._info(each.entry).labels == info.labels]:
            return LeadIn(self._repeated(same, info.rate_hz, duration_s), "ordinary")
        postictal = [
            each
            for each in self._stretches(entry, (POSTICTAL,))
            if self._info(each.entry).labels == info.labels
        ]
        if not postictal:
            return None
        postictal_uv = self._repeated(postictal, info.rate_hz, duration_s)
        channels = [parse_label(label) or label for label in info.labels]
        for first in ordinary:
            labels = self._info(first.entry).labels
            theirs = [parse_label(label) or label for label in labels]
            if set(theirs) < set(channels):
                donors = [each for each in ordinary if self._info(each.entry).labels == labels]
                few_uv = self._repeated(donors, info.rate_hz, duration_s)
                return LeadIn(_spread(few_uv, [*map(channels.index, theirs)], postictal_uv), "spread")
        return LeadIn(postictal_uv, "postictal")

    def before(self, entry: Entry) -> LeadIn | None:
        """The same, made to meet the recording's first sample without a step."""
        if (lead_in := self.ordinary(entry)) is None:
            return None
        uv = joined([lead_in.uv, _excerpt(self.open(entry), 0, 10)], self._info(entry).rate_hz)
        return LeadIn(uv[:, : lead_in.uv.shape[1]], lead_in.origin)

    def _stretches(self, entry: Entry, kinds: Sequence[str]) -> Iterator[_Stretch]:
        """From the recording before this one backwards, and from this one last."""
        theirs = self._by_person.get(entry.person or "", [])
        if (at := self._places.get(entry)) is None:
            return
        others = [theirs[at - back] for back in range(1, min(len(theirs), _MOST_DONORS + 1))]
        # With many files, those that hold ordinary EEG may lie far away.
        others += [other for other in theirs[-_MOST_DONORS:] if other not in others and other is not entry]
        for donor in (*sorted(others, key=lambda other: other.group != entry.group), entry):
            for kind in kinds:
                for start_s, stop_s in self._stretches_of(donor, kind):
                    if stop_s - start_s >= _SHORTEST_STRETCH_S:
                        yield _Stretch(donor, start_s, stop_s)

    def _repeated(self, choices: Sequence[_Stretch], rate_hz: float, duration_s: float) -> Uv:
        """As many of the stretches as it takes, and all of them again if they are too short."""
        parts, wanted = [], round(duration_s * rate_hz)
        for each in choices:
            uv = _excerpt(self.open(each.entry), each.start_s, min(each.stop_s, each.start_s + duration_s))
            ratio = Fraction(rate_hz / self._info(each.entry).rate_hz).limit_denominator(1000)
            if ratio != 1:
                uv = signal.resample_poly(uv, *ratio.as_integer_ratio(), axis=1, padtype="edge")
            parts.append(uv)
            if (length := sum(part.shape[1] for part in parts)) >= wanted:
                break
        return joined(parts[::-1] * -(-wanted // length), rate_hz)[:, -wanted:]

    def _info(self, entry: Entry) -> StreamInfo:
        return self.open(entry).info


def _offset_uv(uv: Uv) -> Uv:
    present = np.isfinite(uv)
    total: Uv = np.where(present, uv, 0).sum(axis=1, keepdims=True)
    return total / np.maximum(1, present.sum(axis=1, keepdims=True))  # type: ignore[no-any-return]


def _spread(few_uv: Uv, rows: Sequence[int], model_uv: Uv) -> Uv:
    """Fill all channels from a few, in the proportions that the channels have in `model_uv`.

    Neighbouring channels take different donors, so that their sum grows as that of real pairs does.
    """
    levels_uv = np.median(np.abs(np.nan_to_num(model_uv - _offset_uv(model_uv))), axis=1)
    proportions = levels_uv / max(levels_uv[list(rows)].mean(), 1e-6)
    uv: Uv = few_uv[np.arange(len(model_uv)) % len(few_uv)] * proportions[:, None]
    uv[list(rows)] = few_uv
    return uv
