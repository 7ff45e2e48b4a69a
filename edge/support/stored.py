"""The one reader of stored JSON.

A stored format is a frozen dataclass with a version. Its type hints are the rules, as in `settings`:

    write_stored(path, review, version=1)
    review = read_stored(path, Review, version=1)

A hint may also be a dataclass, `Mapping[str, X]`, a tuple of fixed length, `date`, `datetime` or `Any`.
Unknown keys are ignored, and an absent key takes its field's default. A format that must migrate older
versions reads its content with `stored_json`, and builds the parts with `from_json`.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, asdict, fields, is_dataclass
from datetime import date, datetime
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

from edge.support.files import read_at_most, reading, write_json
from edge.support.settings import TOO_DEEP, checked_value, hints_of, refuse_unknown, within_depth
from firmware_bridge.errors import InputError

Stored = TypeVar("Stored")

MAX_BYTES = 64 << 20
DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError)
"""What code can raise when it uses JSON that holds wrong values."""

_RESTORE = "Restore it from a copy."
_cached_hints: Callable[[type], Mapping[str, Any]] = cache(hints_of)


def write_stored(path: Path, value: Any, *, version: int, private: bool = False) -> None:
    """Write a dataclass atomically, under the key `version`."""

    def as_json(items: list[tuple[str, Any]]) -> dict[str, Any]:
        return {key: item.isoformat() if isinstance(item, date) else item for key, item in items}

    write_json(path, {"version": version, **asdict(value, dict_factory=as_json)}, private=private)


def read_stored(
    path: Path, kind: type[Stored], *, version: int, required: Sequence[str] = (), cure: str = _RESTORE
) -> Stored:
    """Build the dataclass `kind` from a file. `required` lists keys whose defaults must not be used."""
    with stored_json(path, version=version, cure=cure) as content:
        for key in required:
            if key not in content:
                raise KeyError(key)
        return from_json(kind, content)


@contextmanager
def stored_json(path: Path, *, version: int, cure: str = _RESTORE) -> Iterator[dict[str, Any]]:
    """Yield the content of a file of this version or an older one.

    Every failure is an InputError that names the file, also one of the `DAMAGE` errors within the block.
    """
    try:
        content = read_json(path)
        # Cards, runs and checkpoints were released with the longer key.
        found = content["format_version" if "format_version" in content else "version"]
        if from_json(int, found, "its version") > version:
            raise InputError(
                f"{path} has format version {found}, from a newer eeg-edge. Upgrade eeg-edge to read it."
            )
        yield content
    except InputError:
        raise
    except DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"{path} is damaged: {cause.rstrip('.')}. {cure}") from error


def read_json(path: Path) -> dict[str, Any]:
    """A file's JSON object. Raises InputError if it cannot be read, and ValueError if it is damaged."""
    with reading(path):
        return parse_json(read_at_most(path, MAX_BYTES))


def parse_json(content: bytes | str) -> dict[str, Any]:
    """Parse a JSON object. Raises ValueError for anything else, and for one that is nested too deeply."""
    try:
        value = json.loads(content)
    except RecursionError:
        raise ValueError(TOO_DEEP) from None
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not valid JSON, from line {error.lineno} on") from error
    if not isinstance(value, dict):
        raise ValueError("it is not a JSON object")
    return within_depth(value)


def from_json(kind: type[Stored], value: Any, name: str = "it") -> Stored:
    """Build `kind` from parsed JSON. Raises KeyError for an absent key, and ValueError for a wrong value."""
    built: Stored = _build(kind, value, name)
    return built


def exactly(kind: type[Stored], value: Any) -> Stored:
    """As `from_json`, for a part that people may edit: a misspelt key is refused, not ignored."""
    built = from_json(kind, value, kind.__name__.lower())
    refuse_unknown(value, hints_of(kind), f"a key of the {kind.__name__.lower()}")
    return built


def _build(hint: Any, value: Any, name: str) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Any:
        return value
    if origin in (Union, UnionType) and arguments[1:] == (NoneType,):
        return None if value is None else _build(arguments[0], value, name)
    if isinstance(hint, type) and is_dataclass(hint):
        given, hints = checked_value(value, dict, name), _cached_hints(hint)
        has_default = {f.name for f in fields(hint) if (f.default, f.default_factory) != (MISSING, MISSING)}
        keys = (key for key in hints if key in given or key not in has_default)
        return hint(**{key: _build(hints[key], given[key], key) for key in keys})
    if origin in (Mapping, dict):
        return {
            key: _build(arguments[1], item, key) for key, item in checked_value(value, dict, name).items()
        }
    if origin in (tuple, list):
        items = checked_value(value, list, name)
        item_hints = arguments[:1] * len(items) if origin is list or ... in arguments else arguments
        if len(items) != len(item_hints):
            raise ValueError(f"{name} must have {len(item_hints)} items")
        return origin(_build(*each, f"an item of {name}") for each in zip(item_hints, items, strict=True))
    if hint in (date, datetime):
        return hint.fromisoformat(checked_value(value, str, name))
    return float(checked_value(value, float, name)) if hint is float else checked_value(value, hint, name)
