"""The electrode placements that models are trained and measured on."""

from collections.abc import Sequence

from edge.signal.montage import PAPER_PAIRS, Wiring

_ELECTRODES = {
    "cyton": ("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"),
    "temples": ("Fp1", "F7", "T7", "P7", "Fp2", "F8", "T8", "P8"),
    "four": ("F7", "P7", "F8", "P8"),
}
_FULL_PAIRS = 12

PLACEMENTS = ("full", "ten", *_ELECTRODES)
"""`full` is every neighbouring pair that a recording has, and `ten` is the papers' montage."""


def placement_pairs(wiring: Wiring, placement: str) -> tuple[str, ...]:
    """A placement's pairs in a recording that has more electrodes; empty if it lacks any of them."""
    if placement == "full":
        return wiring.pairs()
    wanted = PAPER_PAIRS if placement == "ten" else Wiring(_ELECTRODES[placement]).pairs()
    try:
        return wiring.fixed_pairs(wanted)
    except ValueError:
        return ()


def placement_of(pairs: Sequence[str]) -> str | None:
    if len(pairs) >= _FULL_PAIRS:
        return "full"
    known = {"ten": PAPER_PAIRS} | {name: Wiring(leads).pairs() for name, leads in _ELECTRODES.items()}
    return next((name for name, theirs in known.items() if set(theirs) == set(pairs)), None)
