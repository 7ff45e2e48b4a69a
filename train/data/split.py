"""Training, validation and test people."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

from edge.labels import Entry
from firmware_bridge.errors import InputError

Part = Literal["train", "validation", "test"]
PARTS: tuple[Part, ...] = ("train", "validation", "test")
BY_RECORDING = "recording"
"""How a personal run is split: one person's recordings, in time order."""


@dataclass(frozen=True)
class Split:
    by: str
    """`person`, or else the names below are recordings'."""
    train: tuple[str, ...]
    validation: tuple[str, ...]
    test: tuple[str, ...]

    @property
    def leaks(self) -> bool:
        """Whether one person may be in two parts, by accident. Figures are then too good."""
        return self.by == "file"

    def part_of(self, entry: Entry) -> Part | None:
        name = group_name(entry, self.by)
        return next((part for part in PARTS if name in getattr(self, part)), None)


def group_name(entry: Entry, by: str) -> str:
    if by != "person":
        return f"{entry.path.parent.name}/{entry.name}"
    if entry.person is None:
        raise InputError(
            "These data do not say who was recorded, so they cannot be split by person. "
            "Add a person column, or use --split file, whose results leak."
        )
    return entry.person


def split_entries(
    entries: Sequence[Entry],
    classes: Sequence[Collection[int]],
    *,
    by: str,
    folds: int,
    fold: int,
    seed: int,
    together: Sequence[Collection[str]] = (),
) -> Split:
    """One fold of a cross-validation. People are dealt out by the classes that they have, then by source.

    Each set of people in `together` is dealt as one.
    """
    if by not in ("person", "file"):
        raise InputError(f"Split by person or by file, not by {by!r}.")
    if not fold < folds or folds < 3:
        raise InputError(f"Use at least 3 folds and a fold below their number, not fold {fold} of {folds}.")
    held: dict[str, set[int]] = {}
    sources: dict[str, str] = {}
    dealt_as = {name: min(names) for names in together for name in names}
    members: dict[str, set[str]] = {}
    for entry, theirs in zip(entries, classes, strict=True):
        if theirs:
            own = group_name(entry, by)
            name = dealt_as.get(own, own)
            held.setdefault(name, set()).update(theirs)
            members.setdefault(name, set()).add(own)
            sources.setdefault(name, entry.source)

    def place(name: str) -> tuple[list[int], str, bytes]:
        rarest_first = sorted(-label for label in held[name])
        return [*rarest_first, 1], sources[name], hashlib.sha256(f"{seed} {name}".encode()).digest()

    names = sorted(held, key=place)
    test = names[fold::folds]
    rest = [name for name in names if name not in test]
    validation = rest[:: folds + 1]
    training = [name for name in rest if name not in validation]
    # Small sets: a part that the deal left without a class takes a person who has it.
    for label in sorted(set().union(*held.values()), reverse=True):
        for part in (test, validation, training):
            if not any(label in held[name] for name in part):
                donors = [[n for n in donor if label in held[n]] for donor in (training, validation, test)]
                spare = next((having[-1] for having in donors if len(having) > 1), None)
                for donor in (training, validation, test):
                    if spare in donor:
                        donor.remove(spare)
                        part.append(spare)
                        break
    everything = set().union(*held.values())
    if any(
        set().union(*(held[name] for name in part)) != everything for part in (training, validation, test)
    ):
        fewest = min(sum(label in theirs for theirs in held.values()) for label in everything)
        groups = "people" if by == "person" else "files"
        raise InputError(
            f"Too few {groups} to split: training, validation and test each need every class, and one class "
            f"is in only {fewest} of the {len(held)} {groups}. Add recordings of more people."
        )
    parts = ([own for name in part for own in members[name]] for part in (training, validation, test))
    return Split(by, *(tuple(sorted(part)) for part in parts))
