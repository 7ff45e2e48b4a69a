"""Which bipolar pairs a set of channels allows, and how to derive them."""

import functools
import math
import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.channels import (
    BEHIND_THE_EAR,
    MASTOIDS,
    channel_name,
    electrode_name,
    parse_label,
    parse_mastoid_label,
)
from firmware_bridge.errors import InputError

PAPER_PAIRS = ("Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8", "T8-P8", "P8-O2", "Fz-Cz", "Cz-Pz")
FULL_PAIRS = (*PAPER_PAIRS, "Fp1-F3", "F3-C3", "C3-P3", "P3-O1", "Fp2-F4", "F4-C4", "C4-P4", "P4-O2")

# Front to back. After a slash comes the electrode that headsets offer in place of the usual one.
_CHAINS = (
    "Fp1/AF3 F7 T7 P7 O1",
    "Fp2/AF4 F8 T8 P8 O2",
    "Fp1/AF3 F3 C3/FC5 P3 O1",
    "Fp2/AF4 F4 C4/FC6 P4 O2",
    "Fz Cz Pz",
)
_STAND_INS = {"O1": "P3", "O2": "P4"}
_SPARSE_PAIRS = 4
_MOST_ADDED_PAIRS = 14
_ROWS = {"N": -1, "Fp": 0, "AF": 1, "F": 2, "FT": 3, "FC": 3, "T": 4, "C": 4, "TP": 5, "CP": 5, "P": 6}
_ROWS |= {"PO": 7, "O": 8, "I": 9}
_TWO_STEPS = [
    (f"{front}-{middle}", f"{middle}-{back}")
    for places in ([place.split("/") for place in chain.split()] for chain in _CHAINS)
    for at in range(len(places) - 2)
    for front, middle, back in product(*places[at : at + 3])
]


@functools.lru_cache(maxsize=64)
def onward_rows(pairs: tuple[str, ...]) -> NDArray[np.intp]:
    """For each pair of direct neighbours, the row of the next such pair along its chain; else -1."""
    rows = np.full(len(pairs), -1)
    for first, second in _TWO_STEPS:
        if first in pairs and second in pairs:
            rows[pairs.index(first)] = pairs.index(second)
    rows.setflags(write=False)
    return rows


@functools.lru_cache(maxsize=64)
def joined_rows(pairs: tuple[str, ...]) -> tuple[tuple[int, int], ...]:
    """Each row that has an onward row, with that row."""
    return tuple((row, onward) for row, onward in enumerate(onward_rows(pairs).tolist()) if onward >= 0)


def joined(uv: NDArray[np.float32], pairs: tuple[str, ...], usable: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Each pair plus the next along its chain, where that one is usable."""
    if not (joins := joined_rows(pairs)):
        return uv
    summed = uv.copy()
    for row, onward in joins:
        if usable[onward]:
            summed[row] += uv[onward]
    return summed


@dataclass(frozen=True, eq=False)
class Montage:
    pairs: tuple[str, ...]
    channels: tuple[int, ...]
    """The source channels that the pairs need."""
    names: tuple[str, ...]
    """What to call each of those channels."""
    weights: NDArray[np.float64]
    """Shape (pairs, channels)."""

    def derive(self, channel_uv: NDArray[np.float64]) -> NDArray[np.float64]:
        return channel_uv if self.is_as_recorded else self.weights @ channel_uv

    @property
    def is_as_recorded(self) -> bool:
        return self.names == self.pairs


class Wiring:
    """Channels as edges between electrodes. Any two electrodes that a path joins make a pair."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels = tuple(labels)
        self._edges: dict[str, list[tuple[str, int, int]]] = defaultdict(list)
        self._behind_the_ear: dict[str, int] = {}
        self.electrodes: tuple[str, ...] = ()
        self.unknown = tuple(label for label in labels if label not in ("", "-"))
        self._connect(parse_label)
        # An ear's own channel is the last resort. Many caps also number their channels A1, A2 and so on.
        if any(map(parse_mastoid_label, self.unknown)) and not self.pairs():
            self._connect(parse_mastoid_label)

    def pairs(self, only: Iterable[str] | None = None) -> tuple[str, ...]:
        """The neighbouring pairs among these electrodes, for a model that takes any."""
        present = [name for name in self.electrodes if only is None or name in only]
        pairs: list[str] = []
        for chain in _CHAINS:
            choices = (next((e for e in place.split("/") if e in present), None) for place in chain.split())
            pairs += [f"{front}-{back}" for front, back in pairwise(filter(None, choices))]
        pairs = [pair for pair in dict.fromkeys(pairs) if self._terms(pair)]
        if len(pairs) < _SPARSE_PAIRS:
            pairs += self._join_leftovers(present, pairs)
        if len(pairs) < 2:
            pairs += self._mastoid_pairs(present, pairs)
        if len(pairs) < 2:
            pairs += [name for name in self._behind_the_ear if only is None or name in only]
        return tuple(pairs)

    def stand_in(self, electrode: str) -> str:
        return electrode if electrode in self.electrodes else _STAND_INS.get(electrode, electrode)

    def fixed_pairs(self, wanted: Sequence[str]) -> tuple[str, ...]:
        """The wanted pairs, with P3 and P4 for a missing O1 and O2. Refuses if any other is missing."""
        pairs = [p if self._terms(p) else "-".join(map(self.stand_in, p.split("-"))) for p in wanted]
        missing = dict.fromkeys(p for p, found in zip(wanted, pairs, strict=True) if not self._terms(found))
        if missing:
            raise InputError(
                f"The model needs {', '.join(missing)}, which the channels ({self.describe()}) do not give. "
                "Name the leads with --electrodes, or use a spectrogram model, which takes any pairs."
            )
        return tuple(pairs)

    def any_pairs(self) -> tuple[str, ...]:
        """The neighbouring pairs. Raises InputError if there is none."""
        pairs = self.pairs()
        if not pairs:
            raise InputError(
                f"Too few usable electrodes: the channels ({self.describe()}) give no pair. "
                "Name the leads with --electrodes, such as F7,P7,F8,P8."
            )
        return pairs

    def montage(self, pairs: Sequence[str]) -> Montage:
        terms = [self._terms(pair) for pair in pairs]
        channels = tuple(dict.fromkeys(channel for term in terms for channel in term))
        weights = np.array([[term.get(channel, 0) for channel in channels] for term in terms], np.float64)
        names = tuple(channel_name(self._labels[channel]) for channel in channels)
        return Montage(tuple(pairs), channels, names, weights)

    def describe(self) -> str:
        return ", ".join(self._labels[:8]) + (", …" if len(self._labels) > 8 else "")

    def _connect(self, parse: Callable[[str], tuple[str, str] | None]) -> None:
        for channel, ends in enumerate(map(parse, self._labels)):
            if ends and ends[0] in BEHIND_THE_EAR:
                self._behind_the_ear.setdefault(ends[0], channel)
            elif ends:
                self._edges[ends[0]].append((ends[1], channel, 1))
                self._edges[ends[1]].append((ends[0], channel, -1))
        self.electrodes = tuple(name for name in self._edges if electrode_name(name))
        self.unknown = tuple(label for label in self.unknown if not parse(label))

    def _terms(self, pair: str) -> dict[int, int]:
        """The fewest channels whose signed sum is the pair; empty if there are none."""
        if pair in self._behind_the_ear:
            return {self._behind_the_ear[pair]: 1}
        start, _, goal = pair.partition("-")
        paths: dict[str, dict[int, int]] = {start: {}}
        waiting = deque([start])
        while waiting and goal not in paths:
            here = waiting.popleft()
            for there, channel, sign in self._edges.get(here, ()):
                if there not in paths:
                    paths[there] = {**paths[here], channel: sign}
                    waiting.append(there)
        if goal not in paths and pair in self._labels:
            return {self._labels.index(pair): 1}  # a model trained on a channel that has no electrode's name
        return paths.get(goal, {})

    def _mastoid_pairs(self, present: list[str], pairs: list[str]) -> list[str]:
        """Each electrode that no pair has reached, against the mastoid that it was recorded to."""
        used = {electrode for pair in pairs for electrode in pair.split("-")}
        added = []
        for electrode in (name for name in present if name not in used):
            references = [other for other, _, _ in self._edges[electrode] if other in MASTOIDS]
            if not references and not pairs:
                # The mastoids have channels of their own. Sleep laboratories take the opposite one.
                opposite_first = sorted(MASTOIDS, key=lambda name: _is_left(name) == _is_left(electrode))
                references = [name for name in opposite_first if self._terms(f"{electrode}-{name}")][:1]
            added += [f"{electrode}-{reference}" for reference in dict.fromkeys(references)]
        return added[:_MOST_ADDED_PAIRS]

    def _join_leftovers(self, present: list[str], pairs: list[str]) -> list[str]:
        """Pair each electrode that no chain reached with its nearest neighbour, back one first."""
        used = {electrode for pair in pairs for electrode in pair.split("-")}
        added = []
        for electrode in sorted(present, key=lambda name: -_position(name)[1]):
            partners = [other for other in present if self._terms(f"{electrode}-{other}")]
            if electrode not in used and partners:
                nearest = min(partners, key=lambda other: math.dist(_position(electrode), _position(other)))
                added.append(f"{electrode}-{nearest}")
                used |= {electrode, nearest}
        return added[:_MOST_ADDED_PAIRS]


def _is_left(name: str) -> bool:
    return name[-1] in "13579"


def _position(electrode: str) -> tuple[int, int]:
    """Column and row on the 10-10 grid."""
    row, place = re.split(r"(?=z$)|(?<=\D)(?=\d)", electrode)
    number = 0 if place == "z" else int(place)
    return (number + 1) // 2 * (-1 if number % 2 else 1), _ROWS[row]
