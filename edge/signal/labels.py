"""Channel labels as equipment writes them, resolved to electrodes of the 10-10 system."""

import functools
import re

_ROWS = {"Fp": 2, "AF": 10, "F": 10, "FC": 6, "C": 6, "CP": 6, "P": 10, "PO": 10, "O": 2}
_ELECTRODES = [f"{row}{place}" for row, last in _ROWS.items() for place in ("z", *range(1, last + 1))]
_ELECTRODES += [f"{row}{place}" for row in ("FT", "T", "TP") for place in range(7, 11)]
_ELECTRODES += ["Nz", "Iz", "O9", "O10", "T1", "T2"]
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
# CHB-MIT spells some of its occipital labels with a zero.
_BY_SPELLING = {name.upper(): name for name in _ELECTRODES} | _OLD_NAMES | {"01": "O1", "02": "O2"}
_COMMON_REFERENCE = re.compile(r"REF\d?|AVG?|AVE|AR|CAR|LE|LM|G2|GND|CS2|A12|A1A2|M1M2|SRB\d?")

MASTOIDS = ("A1", "A2", "M1", "M2")
"""References on an ear lobe or a mastoid, as sleep laboratories use."""
COMMON = "Ref"
"""Stands for whatever reference a recording's referential channels share."""


def electrode_name(text: str) -> str | None:
    """The modern name of an electrode: `t3` gives `T7`."""
    return _BY_SPELLING.get(text.strip(" .").upper())


@functools.lru_cache(maxsize=1024)
def parse_label(label: str) -> tuple[str, str] | None:
    """The electrode and the reference that a channel measures between, or None if it names no electrode.

    `EEG Fp1-Ref` gives `("Fp1", COMMON)`, `FP1-F7` gives `("Fp1", "F7")`, and `C3-A2` gives `("C3", "A2")`.
    """
    text = re.sub(r"^EEG[\s_:-]*|^RAW_|\s*[(\[].*$", "", label.strip().upper())
    # Readers number duplicate labels, as in T8-P8-1.
    parts = [part for part in re.split(r"\s*[-–:_/]\s*", text) if not re.fullmatch(r"\d", part)]
    electrode = electrode_name(parts[0]) if 1 <= len(parts) <= 2 else None
    if electrode is None:
        return None
    reference = parts[1].strip(" .") if len(parts) == 2 else ""
    if not reference or _COMMON_REFERENCE.fullmatch(reference):
        return electrode, COMMON
    return electrode, electrode_name(reference) or reference


def hemisphere(pair: str) -> str | None:
    """`left` or `right`, or None for a pair on the midline or across it.

    A mastoid is only a reference, so `C3-A2` is on the left.
    """
    scalp = "-".join(end for end in pair.split("-") if end not in MASTOIDS)
    numbers = [int(number) for number in re.findall(r"\d+", scalp)]
    sides = {"left" if number % 2 else "right" for number in numbers}
    return sides.pop() if len(sides) == 1 else None
