"""Puts one person's recordings in time order, and splits them into earlier and later ones."""

import re
from collections.abc import Sequence

from edge.labels import Entry
from edge.support.text import printable
from firmware_bridge.errors import InputError
from train.data.split import BY_RECORDING, Split, group_name

_EARLIER_SHARE = 2 / 3
_TRAINING_SHARE = 3 / 4
_FEWEST_FOR_VALIDATION = 3
_NAMES_SHOWN = 12


def recordings_of(entries: Sequence[Entry], person: str | None) -> list[Entry]:
    """In time order. The person need not be named where the data hold only one."""
    people = sorted({entry.person for entry in entries if entry.person is not None})
    if not entries:
        raise InputError("There is no labelled recording. Give verdicts on a night in edge-review first.")
    if people and (person is not None or len(people) > 1):
        wanted = person if person is None or person in people else person.removeprefix("sub-")
        if wanted not in people:
            cause = "The data hold several people" if person is None else f"Nobody is called {person!r}"
            names = ", ".join(people[:_NAMES_SHOWN]) + ", …" * (len(people) > _NAMES_SHOWN)
            raise InputError(printable(f"{cause}. Give --person one of {names}."))
        entries = [entry for entry in entries if entry.person == wanted]
    # Nights are numbered, because a Pi's clock cannot be trusted to order them.
    if all(entry.start_time and not entry.path.is_dir() for entry in entries):
        return sorted(entries, key=lambda entry: (entry.start_time, _counting_order(entry)))
    return sorted(entries, key=_counting_order)


def _counting_order(entry: Entry) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(entry.path))


def split_in_time(entries: Sequence[Entry]) -> Split:
    """The last third is the test. With few recordings there is no validation part, and with one no test."""
    test = _cut(entries, _EARLIER_SHARE)
    validation = _cut(entries[:test], _TRAINING_SHARE) if test >= _FEWEST_FOR_VALIDATION else test
    names = tuple(group_name(entry, BY_RECORDING) for entry in entries)
    return Split(BY_RECORDING, names[:validation], names[validation:test], names[test:])


def _cut(entries: Sequence[Entry], share: float) -> int:
    """The index that best leaves this share of the recordings, and of the seizures, before it."""
    seizures = [sum(label.text == "sz" for label in entry.labels) for entry in entries]

    def misfit(place: int) -> float:
        by_seizures = abs(sum(seizures[:place]) / sum(seizures) - share) if any(seizures) else 0.0
        return abs(place / len(entries) - share) + by_seizures

    # A postictal file stays with the seizure before it.
    places = [at for at in range(1, len(entries)) if {a.text for a in entries[at].labels} != {"postictal"}]
    return min(places, key=misfit, default=len(entries))
