"""Maps the free text of annotations to the project's labels. The label `suppression` means PGES."""

import re
from collections.abc import Iterable
from dataclasses import replace

from edge.labels.hed import tag_label
from edge.labels.intervals import merged
from edge.recordings import Annotation
from edge.recordings.text import cells
from firmware_bridge.errors import InputError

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
    """Whether this marks time that is neither seizure nor free of it: no EEG, or EEG that nobody saw."""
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
