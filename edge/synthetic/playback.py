"""Converts a recording to the electrodes and the sampling rate of an emulated board."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.synthetic import scalp_place
from firmware_bridge.channels import COMMON, electrode_name, hemisphere, parse_label
from firmware_bridge.emulators.player import AT_REST_G
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples

UNUSED = "-"
_FILTER_LOBES = 10  # as in scipy's resample_poly


def choose_electrodes(file_labels: Sequence[str], usual: Sequence[str]) -> tuple[str, ...]:
    """The usual electrodes, with the nearest spare one on the same side for each that the file lacks."""
    present = [name for name in _electrodes_in(file_labels) if electrode_name(name)]
    if not present:  # behind-the-ear pairs are played as they were recorded
        return (*_electrodes_in(file_labels), *[UNUSED] * len(usual))[: len(usual)]
    spare = [name for name in present if name not in usual]
    chosen = []
    for name in usual:
        if name not in present:
            distances = {other: math.dist(scalp_place(name), scalp_place(other)) for other in spare}
            alike = [other for other in spare if hemisphere(other) == hemisphere(name)]
            name = min(alike, key=distances.__getitem__, default=UNUSED)
            spare = [other for other in spare if other != name]
        chosen.append(name)
    return tuple(chosen)


def lead_weights(file_labels: Sequence[str], leads: Sequence[str]) -> NDArray[np.float64]:
    """Shape (leads, channels): each lead's potential as a sum of the file's channels.

    A channel is the difference of two potentials, so least squares recovers them up to a constant for
    each group that the channels connect. That constant cancels in every pair that the file could give.
    """
    electrodes = _electrodes_in(file_labels)
    if not electrodes:
        return np.eye(len(leads), len(file_labels))
    differences = np.array([_difference_row(label, electrodes) for label in file_labels])
    for lead in leads:
        if lead != UNUSED and not set(parse_label(lead) or (lead,)) <= {*electrodes, COMMON}:
            raise InputError(f"The file has no electrode {lead}. Choose from {', '.join(electrodes)}.")
    weights = np.array([_difference_row(lead, electrodes) for lead in leads]) @ np.linalg.pinv(differences)
    return np.where(np.abs(weights) < 1e-9, 0.0, weights)


def fit_to_board(
    blocks: Iterable[Samples], weights: NDArray[np.float64], *, from_hz: float, to_hz: float
) -> Iterator[Samples]:
    """Apply `lead_weights` and resample, keeping gaps and acceleration.

    A lead that needs a missing value reads 0.
    """
    resampler = _ZeroPhaseResampler(Fraction(to_hz / from_hz).limit_denominator(1000))
    lost, moves = 0, False

    def split(rows: NDArray[np.float64], lost_before: int = 0) -> Samples:
        return Samples(rows[:-3], lost_before, rows[-3:] if moves else None)

    for block in _with_gaps(blocks):
        if block.lost_before:
            yield from map(split, resampler.flush())
            lost += round(block.lost_before * to_hz / from_hz)
        if block.uv.shape[1]:
            missing = np.isnan(block.uv)
            uv = np.where((weights != 0) @ missing, 0.0, weights @ np.where(missing, 0.0, block.uv))
            moves |= block.acceleration_g is not None
            moves_g = (
                AT_REST_G.repeat(uv.shape[1], axis=1)
                if block.acceleration_g is None
                else block.acceleration_g
            )
            yield split(resampler.push(np.vstack([uv, moves_g])), lost)
            lost = 0
    yield from map(split, resampler.flush())


def _electrodes_in(labels: Sequence[str]) -> list[str]:
    ends = (end for label in labels for end in parse_label(label) or ())
    return [end for end in dict.fromkeys(ends) if end != COMMON]


def _difference_row(label: str, electrodes: Sequence[str]) -> list[int]:
    plus, minus = parse_label(label) or (None, None)
    return [(name == plus) - (name == minus) for name in electrodes]


def _with_gaps(blocks: Iterable[Samples]) -> Iterator[Samples]:
    """Samples that are missing on every channel become losses."""
    for block in blocks:
        yield Samples(block.uv[:, :0], block.lost_before)
        absent = np.asarray(np.isnan(block.uv).all(axis=0))
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(absent)) + 1).tolist(), len(absent)]):
            run = replace(block.part(start, stop), lost_before=0)
            yield Samples(run.uv[:, :0], stop - start) if absent[start:stop].all() else run


class _ZeroPhaseResampler:
    """Adds no delay, so annotations keep their times. It holds back samples that the filter still needs."""

    def __init__(self, ratio: Fraction) -> None:
        self._up, self._down = ratio.as_integer_ratio()
        self._margin = self._down * math.ceil(_FILTER_LOBES / min(self._up, self._down))
        self._held: NDArray[np.float64] | None = None
        self._sent = 0

    def push(self, uv: NDArray[np.float64]) -> NDArray[np.float64]:
        held = uv if self._held is None else np.concatenate([self._held, uv], axis=1)
        ready = max(self._sent, (held.shape[1] - self._margin) // self._down * self._down)
        resampled = self._resample(held)[:, : (ready - self._sent) * self._up // self._down]
        self._sent = min(ready, self._margin)
        self._held = held[:, ready - self._sent :]
        return resampled

    def flush(self) -> Iterator[NDArray[np.float64]]:
        if self._held is not None:
            yield self._resample(self._held)
        self._held, self._sent = None, 0

    def _resample(self, uv: NDArray[np.float64]) -> NDArray[np.float64]:
        # Taking the mean out keeps an electrode's offset from leaking through the filter as a tone.
        resampled: NDArray[np.float64] = signal.resample_poly(
            uv, self._up, self._down, axis=1, window=("kaiser", 8), padtype="mean"
        )
        return resampled[:, self._sent * self._up // self._down :]
