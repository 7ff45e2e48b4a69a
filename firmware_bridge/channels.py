"""Channels as equipment describes them: labels resolved to electrodes of the 10-10 system, and units."""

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
_SENSOR_DOT = re.compile(r"(BTE[ _]?(?:LEFT|RIGHT)|CROSS[ _]?TOP)(?:[ _.-]?SD)?")

_UV_PER_PREFIX = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
# Micro is the only prefix outside ASCII, so it is also recognized after a wrong code page has garbled it.
_MICRO = re.compile("[\x81-\x9f¡-ÿƒμ\ufffd]+")

MASTOIDS = ("A1", "A2", "M1", "M2")
"""References on an ear lobe or a mastoid, as sleep laboratories use."""
BEHIND_THE_EAR = {"BTEleft": "left", "BTEright": "right", "CROSStop": None}
"""SeizeIT2's pairs, each with its side. Their electrodes have no 10-10 names, so each is used as recorded."""
COMMON = "Ref"
"""Stands for whatever reference a recording's referential channels share."""


@functools.lru_cache(maxsize=64)
def uv_per_unit(unit: str) -> float | None:
    """Microvolts in one `unit`, or None if it is not a unit of voltage."""
    match = re.fullmatch(r"(\w*?)\s*v(?:olts?)?", _MICRO.sub("u", unit.strip().lower()))
    return _UV_PER_PREFIX.get(match[1]) if match else None


def electrode_name(text: str) -> str | None:
    """The modern name of an electrode: `t3` gives `T7`."""
    return _BY_SPELLING.get(text.strip(" .").upper())


@functools.lru_cache(maxsize=1024)
def parse_label(label: str) -> tuple[str, str] | None:
    """The electrode and the reference that a channel measures between, or None if it names no electrode.

    `EEG Fp1-Ref` gives `("Fp1", COMMON)`, `FP1-F7` gives `("Fp1", "F7")`, and `C3-A2` gives `("C3", "A2")`.
    A pair of `BEHIND_THE_EAR` takes the electrode's place: `BTEleft SD` gives `("BTEleft", COMMON)`.
    """
    if behind := _SENSOR_DOT.fullmatch(_bare(label)):
        return next(name for name in BEHIND_THE_EAR if name.upper() == re.sub("[ _]", "", behind[1])), COMMON
    ends = _ends(label)
    return ends if ends and ends[0] not in MASTOIDS else None


def parse_mastoid_label(label: str) -> tuple[str, str] | None:
    """As `parse_label`, for the channels that begin with a mastoid or an ear: `M2`, `A1-Ref` or `A2-C3`."""
    ends = _ends(label)
    return ends if ends and ends[0] in MASTOIDS else None


def channel_name(label: str) -> str:
    """What events call a channel: `EEG T3-Ref` gives `T7`, and `C3:A2` gives `C3-A2`."""
    ends = parse_label(label) or parse_mastoid_label(label)
    return "-".join([ends[0], *filter(_site, ends[1:])]) if ends else label


def hemisphere(pair: str) -> str | None:
    """`left` or `right`, or None for a pair on the midline or across it.

    A mastoid is only a reference, so `C3-A2` is on the left.
    """
    if pair in BEHIND_THE_EAR:
        return BEHIND_THE_EAR[pair]
    scalp = "-".join(end for end in pair.split("-") if end not in MASTOIDS)
    numbers = [int(number) for number in re.findall(r"\d+", scalp)]
    sides = {"left" if number % 2 else "right" for number in numbers}
    return sides.pop() if len(sides) == 1 else None


def _bare(label: str) -> str:
    return re.sub(
        r"^EEG ?\d[\s_:.-]+(?=[A-Z])|^EEG[\s_:.-]*|^RAW_|\s*[(\[].*$|\s+EEG$", "", label.strip().upper()
    )


def _site(text: str) -> str | None:
    return electrode_name(text) or (text if text in MASTOIDS else None)


def _ends(label: str) -> tuple[str, str] | None:
    # Readers number duplicate labels, as in T8-P8-1.
    parts = [part for part in re.split(r"\s*[-–:_/]\s*", _bare(label)) if not re.fullmatch(r"\d", part)]
    if len(parts) == 1 and not _site(parts[0]):
        parts = _two_sites(parts[0])
    site = _site(parts[0]) if 1 <= len(parts) <= 2 else None
    if site is None:
        return None
    reference = parts[1].strip(" .") if len(parts) == 2 else ""
    if not reference or _COMMON_REFERENCE.fullmatch(reference):
        return site, COMMON
    return site, electrode_name(reference) or reference


def _two_sites(text: str) -> list[str]:
    """Split `C3A2`, `C3 A2` or `C3.A2`. Both halves must be known, because `O2 SAT` is no EEG."""
    match = re.fullmatch(r"([A-Z]{1,2}(?:Z|\d\d?))[ .]*([A-Z]{1,2}(?:Z|\d\d?))\.*", text)
    if match is None or not (_site(match[1]) and _site(match[2])) or _COMMON_REFERENCE.fullmatch(text):
        return []
    return [match[1], match[2]]
