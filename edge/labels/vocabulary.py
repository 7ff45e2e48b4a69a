"""Turns annotations into the project's labels, from free text or HED-SCORE tags. `suppression` means PGES."""

import functools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from edge.recordings import Annotation
from edge.recordings.bids import sidecars
from edge.recordings.text import cells
from edge.recordings.text.cells import all_lines
from edge.support import spans
from edge.support.stored import parse_json
from firmware_bridge.errors import InputError

_TOUCHING_S = 1e-6

# The seizure tags of SCORE 1.0 to 2.1 are these words in some order, then "seizure".
_HED_QUALIFIERS = """
    absence arrest atonic atypical automatism autonomic aware awareness behavior bilateral clonic cognitive
    electroencephalographic electrographic emotional epileptic eyelid focal generalized hyperkinetic impaired
    motor myoclonia myoclonic negative nonmotor sensory subtle to tonic typical unclassified unknown
"""
_ICTAL_PHASE = "ictal-eeg-activity|episode-phase-(initial|subsequent)|(initial|subsequent)-ictal-phase"
_HED_TAGS = {
    "sz": rf"(({'|'.join(_HED_QUALIFIERS.split())})-(onset-)?)+seizure|epileptic-spasm(-episode)?"
    rf"|status-epilepticus|{_ICTAL_PHASE}",
    "postictal": "episode-phase-postictal|post-ictal-phase|postictal-eeg-activity",
    "bckg": "background-activity|posterior-dominant-rhythm|mu-rhythm|other-organized-rhythm",
}
_HED_DOUBT = re.compile(r"\?|(?<!not-)possibl|probabl|suspect", re.IGNORECASE)

_SPELLINGS = {
    "sz": "sz seizure seizures seiz ictal fnsz gnsz spsz cpsz absz tnsz cnsz tcsz atsz mysz",
    "bckg": "bckg background baseline normal healthy nonseizure noseizure noseizures seizurefree nonictal",
    "preictal": "preictal preseizure",
    "postictal": "postictal postseizure",
    "interictal": "interictal",
    "suppression": "suppression pges postictalsuppression",
    "attenuation": "attenuation postictalattenuation",
}
_LABELS = {spelling: label for label, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_SEIZURE = re.compile(r"(?<!\bpost )(?<!\bpre )(?<!\binter )(?<!\bno )(?<!\bnon )\b(sz|seizures?|ictal)\b")
_DOUBT = re.compile(r"\?|\b(possibl|probabl|suspect|maybe|questionabl|not\b|false|pseudo|detect|alarm|free)")
_NOT_EPILEPTIC = re.compile(r"\b(pnes|psychogenic|non ?epileptic)\b")
_BEGINS = re.compile(r"\b(onset|starts?|begins?)\b")
_ENDS = re.compile(r"\b(offset|end(s|ed)?|stops?)\b")
_BARE_END = re.compile(r"(\w )?((eeg|electrographic) (end|offset)|offset)")
_EXCLUDED = ("impd", "badacqskip", "badblind", "unreviewed")


def merged(labels: Iterable[Annotation], *, touching: bool) -> list[Annotation]:
    """Join the labels that have the same text and overlap. With `touching`, also those that only meet."""
    joined: list[Annotation] = []
    reach_s = _TOUCHING_S if touching else -_TOUCHING_S
    for label in sorted(labels, key=lambda label: (label.text, label.onset_s)):
        last = joined[-1] if joined else None
        if last is None or last.text != label.text or label.onset_s > last.end_s + reach_s:
            joined.append(label)
        elif label.end_s > last.end_s:
            joined[-1] = _between(last.onset_s, label.end_s, label.text)
    return sorted(joined)


def without(label: Annotation, holes: Iterable[Annotation]) -> list[Annotation]:
    """The parts of a label that lie outside all the holes."""
    whole = (label.onset_s, label.end_s)
    parts = spans.without([whole], [(hole.onset_s, hole.end_s) for hole in holes])
    if parts == [whole]:
        return [label]
    return [_between(start_s, end_s, label.text) for start_s, end_s in parts if end_s - start_s > _TOUCHING_S]


def _between(onset_s: float, end_s: float, text: str) -> Annotation:
    return Annotation(onset_s, round(end_s - onset_s, 9), text)


def tag_label(text: str) -> str | None:
    """`sz`, `postictal` or `bckg` for one tag in its short form, with or without a library's prefix."""
    tag = re.sub(r"^[a-z]+:", "", text.strip().lower())
    return next((label for label, pattern in _HED_TAGS.items() if re.fullmatch(pattern, tag)), None)


@functools.lru_cache(maxsize=1024)
def deciding_tag(hed: str) -> str:
    """The tag that decides the label of a HED string, or the whole string if no tag does.

    HED's `Onset` and `Offset` are added as words, so that `to_labels` pairs the two rows.
    """
    terms = [term.strip() for term in re.split(r"[(),/]", hed) if term.strip()]
    names = [re.sub(r"^[a-z]+:", "", term.lower()) for term in terms]
    if "seizure-pnes" in names:
        return terms[names.index("seizure-pnes")]
    if _HED_DOUBT.search(hed):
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
    """The HED tags and definitions in the `events.json` sidecars of an events file."""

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
        return {}  # Without HED it names no seizure, so it does not matter if it is damaged.
    try:
        return parse_json(text)
    except ValueError as error:
        raise InputError(f"{path} cannot be used: {error}. Correct it.") from error


def canonical(text: str) -> str | None:
    """`sz`, `bckg`, `preictal`, `postictal`, `interictal`, `suppression`, `attenuation`, or None."""
    if "?" in text:
        return None
    if re.fullmatch(r"sz([_-](foc|gen|uo|um)\w*)", text.strip().lower()):  # SzCORE's types of seizure
        return "sz"
    return _LABELS.get(cells.key(text)) or tag_label(text)


def is_impedance_check(text: str) -> bool:
    return cells.key(text) == "impd"


def is_excluded(text: str) -> bool:
    """Whether this marks time that has no label, because it has no EEG or nobody reviewed it."""
    return cells.key(text) in _EXCLUDED


def mentions_seizure(text: str) -> bool:
    label = canonical(text)
    if label is not None:
        return label == "sz"
    return bool(_SEIZURE.search(_words(text))) and not _NOT_EPILEPTIC.search(_words(text))


def doubts_seizure(text: str) -> bool:
    return mentions_seizure(text) and _DOUBT.search(_words(text)) is not None


def to_labels(annotations: Iterable[Annotation]) -> tuple[list[Annotation], list[str]]:
    """The labels among annotations, and warnings of what was interpreted or left out.

    Raises InputError if a seizure is mentioned without a clear start and end, because the signal there
    would otherwise be used as background.
    """
    labels, warnings, doubtful = [], [], []
    ignored: set[str] = set()
    opened: Annotation | None = None
    for note in sorted(annotations):
        label = canonical(note.text)
        words, mentions = _words(note.text), mentions_seizure(note.text)
        if is_excluded(note.text):
            continue
        if doubts_seizure(note.text):
            doubtful.append(note)
        elif label and note.duration_s > 0:
            labels.append(replace(note, text=label))
        elif opened and (_BARE_END.fullmatch(words) or (mentions and _ENDS.search(words))):
            labels.append(Annotation(opened.onset_s, note.onset_s - opened.onset_s, "sz"))
            warnings.append(f"A seizure is taken to run from {opened.text!r} to {note.text!r}.")
            opened = None
        elif mentions and _ENDS.search(words):
            doubtful.append(note)
        elif mentions and note.duration_s > 0 and not _BEGINS.search(words):
            labels.append(replace(note, text="sz"))
            warnings.append(f"{note.text!r} is taken as a seizure.")
        elif mentions and not _within_seizure(note, labels):
            if opened and note.text == opened.text:  # a second seizure, so the first has no end
                raise _unclear(opened)
            opened = opened or note
        elif not mentions and (label or note.duration_s > 0):
            ignored.add(note.text)
    for note in [*doubtful, *filter(None, [opened])]:
        if not _within_seizure(note, labels):
            raise _unclear(note)
    if ignored:
        shown = ", ".join(map(repr, sorted(ignored)[:5])) + (" and more" if len(ignored) > 5 else "")
        warnings.append(f"Not used, because they are not known labels or have no duration: {shown}.")
    seizures = merged((label for label in labels if label.text == "sz"), touching=False)
    return sorted({*seizures, *(label for label in labels if label.text != "sz")}), warnings


def _words(text: str) -> str:
    return " ".join(re.findall(r"[a-z]+|\?", cells.tidy(text).lower()))


def _within_seizure(note: Annotation, labels: list[Annotation]) -> bool:
    return any(label.text == "sz" and label.onset_s <= note.onset_s <= label.end_s for label in labels)


def _unclear(note: Annotation) -> InputError:
    return InputError(
        f"{note.text!r} at {note.onset_s:g} s may mark a seizure, but not its start and end. "
        "Label it as sz with a duration, or remove it."
    )
