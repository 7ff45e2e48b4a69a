"""Training, validation and test people."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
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
    """`person`, `file` or `recording`. For the last two, the names below are those of recordings."""
    train: tuple[str, ...]
    validation: tuple[str, ...]
    test: tuple[str, ...]

    @property
    def leaks(self) -> bool:
        """Whether one person may be in two parts unnoticed, which makes the figures too good."""
        return self.by == "file"

    def part_of(self, entry: Entry) -> Part | None:
        return self._parts.get(group_name(entry, self.by))

    @cached_property
    def _parts(self) -> dict[str, Part]:
        return {name: part for part in reversed(PARTS) for name in getattr(self, part)}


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
    """One fold of a cross-validation. It is stratified by the classes that people have, then by source.

    Each set of people in `together` goes into one part.
    """
    if by not in ("person", "file"):
        raise InputError(f"Split by person or by file, not by {by!r}.")
    if not fold < folds or folds < 3:
        raise InputError(f"Use at least 3 folds and a fold below their number, not fold {fold} of {folds}.")
    held: dict[str, set[int]] = {}
    sources: dict[str, str] = {}
    joined_as = {name: min(names) for names in together for name in names}
    members: dict[str, set[str]] = {}
    for entry, theirs in zip(entries, classes, strict=True):
        if theirs:
            own = group_name(entry, by)
            name = joined_as.get(own, own)
            held.setdefault(name, set()).update(theirs)
            members.setdefault(name, set()).add(own)
            sources.setdefault(name, entry.source)

    def place(name: str) -> tuple[list[int], str, bytes]:
        rarest_first = sorted(-label for label in held[name])
        return [*rarest_first, 1], sources[name], hashlib.sha256(f"{seed} {name}".encode()).digest()

    names = sorted(held, key=place)
    test = names[fold::folds]
    rest = [name for at, name in enumerate(names) if at % folds != fold]
    validation = rest[:: folds + 1]
    training = [name for at, name in enumerate(rest) if at % (folds + 1)]
    # In a small set a part may lack a class. It then takes a person who has it from another part.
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
