"""HED-SCORE: the tags that name a seizure or seizure-free EEG, and the sidecars that map codes to tags."""

import functools
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from edge.recordings.bids import sidecars
from edge.recordings.text.lines import all_lines
from firmware_bridge.errors import InputError

# The seizure tags of SCORE 1.0 to 2.1 are these words in some order, then "seizure".
_QUALIFIERS = """
    absence arrest atonic atypical automatism autonomic aware awareness behavior bilateral clonic cognitive
    electroencephalographic electrographic emotional epileptic eyelid focal generalized hyperkinetic impaired
    motor myoclonia myoclonic negative nonmotor sensory subtle to tonic typical unclassified unknown
"""
_ICTAL_PHASE = "ictal-eeg-activity|episode-phase-(initial|subsequent)|(initial|subsequent)-ictal-phase"
_TAGS = {
    "sz": rf"(({'|'.join(_QUALIFIERS.split())})-(onset-)?)+seizure|epileptic-spasm(-episode)?"
    rf"|status-epilepticus|{_ICTAL_PHASE}",
    "postictal": "episode-phase-postictal|post-ictal-phase|postictal-eeg-activity",
    "bckg": "background-activity|posterior-dominant-rhythm|mu-rhythm|other-organized-rhythm",
}
_DOUBT = re.compile(r"\?|(?<!not-)possibl|probabl|suspect", re.IGNORECASE)


def tag_label(text: str) -> str | None:
    """`sz`, `postictal` or `bckg` for one tag in its short form, with or without a library's prefix."""
    tag = re.sub(r"^[a-z]+:", "", text.strip().lower())
    return next((label for label, pattern in _TAGS.items() if re.fullmatch(pattern, tag)), None)


@functools.lru_cache(maxsize=1024)
def deciding_tag(hed: str) -> str:
    """The one tag of a HED string that says what the stretch is. The whole string, if none does.

    HED's `Onset` and `Offset` are added as words, so that `to_labels` pairs the two rows.
    """
    terms = [term.strip() for term in re.split(r"[(),/]", hed) if term.strip()]
    names = [re.sub(r"^[a-z]+:", "", term.lower()) for term in terms]
    if "seizure-pnes" in names:
        return terms[names.index("seizure-pnes")]
    if _DOUBT.search(hed):
        return hed
    # In a tag's long form the last term is the most exact.
    by_label = {tag_label(term): term for term in terms}
    in_ictal_phase = any(re.fullmatch(_ICTAL_PHASE, name) for name in names)
    if "postictal" in by_label and not in_ictal_phase:
        return by_label["postictal"]
    if "sz" in by_label:
        edge = "seizure onset" if "onset" in names else "seizure end" if "offset" in names else None
        return edge or by_label["sz"]
    return by_label.get("bckg", hed)


class HedSidecar:
    """What the `events.json` files that apply to an events file say in HED."""

    def __init__(self, events_path: Path) -> None:
        columns: dict[str, Any] = {}
        for path in reversed(sidecars(events_path, "events.json")):
            columns |= _read_object(path)
        self._tags = {
            column: {level: tags for level, tags in described["HED"].items() if isinstance(tags, str)}
            for column, described in columns.items()
            if isinstance(described, dict) and isinstance(described.get("HED"), dict)
        }
        every = (tags for levels in self._tags.values() for tags in levels.values())
        found = re.findall(r"definition/([\w-]+)[^,]*,\s*\(([^)]*)", "\n".join(every), re.IGNORECASE)
        self._definitions = {name.lower(): tags for name, tags in found}

    def strings(self, row: Mapping[str, str]) -> Iterator[str]:
        """The HED strings of a row's values."""
        return (levels[row[c]] for c, levels in self._tags.items() if row.get(c) in levels)

    def expanded(self, hed: str) -> str:
        """With the tags of each definition in place of `Def/NAME`."""
        return re.sub(r"(?i)\bdef/([\w-]+)", lambda use: self._definitions.get(use[1].lower(), use[0]), hed)


def _read_object(path: Path) -> dict[str, Any]:
    text = "\n".join(all_lines(path))
    if '"HED"' not in text:
        return {}  # a fault in such a sidecar cannot hide a seizure
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct it.") from error
    return content if isinstance(content, dict) else {}
