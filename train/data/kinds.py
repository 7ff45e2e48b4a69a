"""What the labels say of a moment or a window: seizure, a kind of seizure-free EEG, or unknown."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from edge.labels import Entry
from edge.recordings import Annotation
from edge.signal.preprocessing import RATE_HZ
from edge.support.spans import runs

SEIZURE, UNKNOWN = "seizure", "unknown"
BACKGROUND, PREICTAL, POSTICTAL = "background", "preictal", "postictal"
ATTENUATED = ("suppression", "attenuation")
NEGATIVES = {
    BACKGROUND: ("bckg", "interictal"),
    PREICTAL: ("preictal",),
    POSTICTAL: ("postictal", *ATTENUATED),
}
"""The label texts of each kind of seizure-free EEG. Later kinds win where labels overlap."""


def kinds_at(entry: Entry, t: NDArray[np.float64]) -> NDArray[np.str_]:
    """The kind of the signal just before each of these rising times."""
    kinds = np.full(len(t), BACKGROUND if entry.fully_labelled else UNKNOWN, "U10")
    spans = {kind: [a for a in entry.labels if a.text in texts] for kind, texts in NEGATIVES.items()}
    spans |= {UNKNOWN: list(entry.excluded), SEIZURE: [a for a in entry.labels if a.text == "sz"]}
    for kind, labels in spans.items():
        for label in labels:
            kinds[slice(*np.searchsorted(t, (label.onset_s, label.end_s), "right"))] = kind
    return kinds


def stretches(entry: Entry, kind: str) -> list[tuple[float, float]]:
    """The start and end of each run of whole seconds of this kind, without those labelled as attenuated."""
    seconds = np.arange(1.0, int(entry.duration_s) + 1)
    ends = (seconds * RATE_HZ).astype(np.int64)
    wanted = (kinds_at(entry, seconds) == kind) & (share_covered(entry, ATTENUATED, ends, RATE_HZ) == 0)
    return [(float(first), float(stop)) for first, stop in runs(wanted)]


def window_kinds(entry: Entry, ends: NDArray[np.int64], window_samples: int) -> NDArray[np.str_]:
    """A window is a seizure when over half of it is, seizure-free when none of it is, and else unknown."""
    ictal = share_covered(entry, {"sz"}, ends, window_samples)
    negative = (ictal == 0) & is_known(entry, ends, window_samples)
    kinds = kinds_at(entry, ends / RATE_HZ)
    kinds[kinds == UNKNOWN] = BACKGROUND  # Other labels, such as an artefact's, also rule a seizure out.
    return np.where(ictal > 0.5, SEIZURE, np.where(negative, kinds, UNKNOWN))


def is_known(entry: Entry, ends: NDArray[np.int64], window_samples: int) -> NDArray[np.bool_]:
    """Whether the labels speak for the whole of each window."""
    labelled = entry.fully_labelled | (_share_under(entry.labels, ends, window_samples) == 1)
    return np.asarray(labelled & (_share_under(entry.excluded, ends, window_samples) == 0))


def share_covered(
    entry: Entry, texts: Collection[str], ends: NDArray[np.int64], window_samples: int
) -> NDArray[np.float64]:
    """The share of each window that lies under labels with these texts."""
    return _share_under((label for label in entry.labels if label.text in texts), ends, window_samples)


def _share_under(
    labels: Iterable[Annotation], ends: NDArray[np.int64], window_samples: int
) -> NDArray[np.float64]:
    edges, totals = [0], [0]  # The samples under a label, counted from the recording's start up to each edge.
    for label in sorted(labels):
        start = max(edges[-1], round(label.onset_s * RATE_HZ))
        stop = max(start, round(label.end_s * RATE_HZ))
        edges += [start, stop]
        totals += [totals[-1], totals[-1] + stop - start]
    return (np.interp(ends, edges, totals) - np.interp(ends - window_samples, edges, totals)) / window_samples


def with_whole_windows(entry: Entry, window_s: float) -> Entry:
    """Widen each reviewed false alert by half a window on each side, to cover the windows that raised it."""
    if entry.fully_labelled:
        return entry

    def widened(label: Annotation) -> Annotation:
        onset_s = max(0.0, label.onset_s - window_s / 2)
        return Annotation(onset_s, label.end_s + window_s / 2 - onset_s, label.text)

    return replace(entry, labels=tuple(widened(a) if a.text == "bckg" else a for a in entry.labels))
