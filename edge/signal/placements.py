"""The electrode placements that models are trained and measured on.

A placement is one of `PLACEMENTS`, or electrodes with commas between them.
"""

import functools
from collections.abc import Mapping, Sequence

from edge.signal.montage import FULL_PAIRS, PAPER_PAIRS, Wiring
from edge.support.text import printable
from firmware_bridge.errors import InputError

_ELECTRODES = {
    "cyton": "Fp1,Fp2,C3,C4,P7,P8,O1,O2",
    "temples": "Fp1,F7,T7,P7,Fp2,F8,T8,P8",
    "four": "F7,P7,F8,P8",
    "glasses": "F7,T7,F8,T8",
    "best-eight": "F3,F4,T7,T8,C3,C4,O1,O2",  # These two are the first in `edge-evaluate --search`.
    "best-four": "F3,F4,P7,P8",
    "single": "F7,T7",
}
_FEWEST_FULL_PAIRS = 12
_LEAST_SHARED = 0.75

PLACEMENTS = ("full", "ten", *_ELECTRODES)
"""`full` is every neighbouring pair that a recording has, and `ten` is the papers' montage.

`single` is a recording's only pair, or F7-T7 if it has more.
"""
TRAINING_PLACEMENTS = ("full", "ten", "cyton", "temples", "four")


@functools.lru_cache(maxsize=256)
def nominal_pairs(placement: str) -> tuple[str, ...]:
    """A placement's pairs on a head that has every electrode. Raises InputError if it is no placement."""
    if placement in ("full", "ten"):
        return FULL_PAIRS if placement == "full" else PAPER_PAIRS
    wiring = Wiring([name.strip() for name in _ELECTRODES.get(placement, placement).split(",")])
    if wiring.unknown or not wiring.pairs():
        raise InputError(
            f"There is no placement '{printable(placement)}'. Choose from {', '.join(PLACEMENTS)}, "
            "or list two or more 10-20 electrodes, such as F7,T7,F8,T8."
        )
    return wiring.pairs()


def placement_name(placement: str) -> str:
    """The name of a list of electrodes that has one. Any other placement is returned without spaces."""
    pairs = set(nominal_pairs(placement))
    named = (name for name in PLACEMENTS if name not in ("full", "single"))
    return next((name for name in named if set(nominal_pairs(name)) == pairs), "".join(placement.split()))


def placement_pairs(wiring: Wiring, placement: str) -> tuple[str, ...]:
    """A placement's pairs in a recording that has more electrodes; empty if it lacks any of them."""
    if placement == "full" or (placement == "single" and len(wiring.pairs()) == 1):
        return wiring.pairs()
    wanted = nominal_pairs(placement)
    try:
        return wiring.fixed_pairs(wanted)
    except InputError:
        return ()


def placement_of(pairs: Sequence[str]) -> str | None:
    if len(pairs) >= _FEWEST_FULL_PAIRS:
        return "full"
    if len(pairs) == 1:
        return "single"
    return next((name for name in PLACEMENTS if set(nominal_pairs(name)) == set(pairs)), None)


def is_placement(pairs: Sequence[str], name: str, theirs: Sequence[str]) -> bool:
    """Whether figures that were measured as `name`, on the pairs `theirs`, hold for these pairs.

    Those of `single` hold for none, since they pool pairs from different parts of the head.
    """
    return name != "single" and (set(pairs) == set(theirs) or name == placement_of(pairs))


def most_alike(pairs: Sequence[str], measured: Mapping[str, Sequence[str]]) -> str | None:
    """Their own montage, or else the one that shares most of their electrodes. None if that is too few."""
    ours = _electrodes(pairs)

    def likeness(name: str) -> tuple[bool, bool, float]:
        theirs = _electrodes(measured[name])
        same = name != "single" and set(pairs) == set(measured[name])
        return same, name == placement_of(pairs), len(ours & theirs) / max(len(ours), len(theirs))

    name = max(sorted(measured), key=likeness)
    return name if max(likeness(name)) >= _LEAST_SHARED else None


def _electrodes(pairs: Sequence[str]) -> set[str]:
    return {electrode for pair in pairs for electrode in pair.split("-")}
