"""Joins and cuts labelled intervals."""

from collections.abc import Iterable

from edge.recordings import Annotation
from edge.support import spans

_TOUCHING_S = 1e-6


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
