"""The one checker of settings: keys, types and ranges, and how flags combine with a file's table.

A table of settings is a frozen dataclass, whose type hints are the rules and whose defaults are the defaults:

    @dataclass(frozen=True)
    class Lamp:
        pin: Annotated[int, Range(at_least=0, at_most=27)] | None = None
        colour: Literal["red", "green"] = "red"
        password: str = field(default="", repr=False)  # repr=False also keeps it out of error messages

    lamp = read_table(Lamp, table, flags, where="[lamp]")

Keys that are known only at run time go to `check_table` as a mapping from key to hint. A hint is bool, int,
float, str, Path, list, dict, an Enum, a Literal, `tuple[X, ...]`, a union, or one of these with `Annotated`.
"""

import difflib
import re
import sys
import tomllib
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields
from enum import Enum
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from edge.support.files import read_at_most
from edge.support.text import decode
from firmware_bridge.errors import InputError

Table = TypeVar("Table")

MAX_DEPTH = 32
TOO_DEEP = f"it is nested more than {MAX_DEPTH} levels deep"
_MAX_TOML_BYTES = 1 << 20
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    Path: "a path in quotes",
    list: "a list",
    dict: "a table",
}


@dataclass(frozen=True, kw_only=True)
class Range:
    """The limits of a number. Infinity and NaN are refused with or without one."""

    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    def allows(self, value: float) -> bool:
        return (
            (self.above is None or value > self.above)
            and (self.at_least is None or value >= self.at_least)
            and (self.at_most is None or value <= self.at_most)
        )

    def __str__(self) -> str:
        if self.at_least is not None:
            return f"from {self.at_least}" + ("" if self.at_most is None else f" to {self.at_most}")
        limits = (("above", self.above), ("at most", self.at_most))
        return " and ".join(f"{words} {limit}" for words, limit in limits if limit is not None)


class NotBlank:
    """Marks text that must hold more than spaces."""

    def allows(self, value: str) -> bool:
        return bool(value.strip())

    def __str__(self) -> str:
        return "that is not blank"


PositiveFloat = Annotated[float, Range(above=0)]
PositiveInt = Annotated[int, Range(at_least=1)]
NonNegativeFloat = Annotated[float, Range(at_least=0)]
NonNegativeInt = Annotated[int, Range(at_least=0)]
Share = Annotated[float, Range(above=0, at_most=1)]
NonBlankText = Annotated[str, NotBlank()]


def given_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that the user gave. click reports the others as None, or as () if they are repeatable."""
    return {key: value for key, value in flags.items() if value not in (None, ())}


def read_table(
    kind: type[Table],
    table: Mapping[str, Any],
    flags: Mapping[str, Any] | None = None,
    *,
    where: str,
    from_text: bool = False,
    folder: Path | None = None,
) -> Table:
    """Build the dataclass `kind` from a file's table. A flag that was given replaces the key of its name."""
    values = {**table, **given_flags(flags or {})}
    checked = check_table(
        values, hints_of(kind), where=where, from_text=from_text, folder=folder, secret=_secret_keys(kind)
    )
    return kind(**checked)


def check_fields(settings: Any, *, where: str) -> None:
    """Check and convert a frozen dataclass's fields. Call it in `__post_init__` if callers build one."""
    hints = hints_of(type(settings))
    values = {key: getattr(settings, key) for key in hints}
    for key, value in check_table(values, hints, where=where, secret=_secret_keys(settings)).items():
        object.__setattr__(settings, key, value)


def check_table(
    table: object,
    hints: Mapping[str, Any],
    *,
    where: str,
    required: Iterable[str] = (),
    from_text: bool = False,
    folder: Path | None = None,
    secret: Collection[str] = (),
) -> dict[str, Any]:
    """The table's values, converted to their hints. `where` names the table in messages, as in "[board]".

    With `from_text`, values may be text from a command line, such as "0.5" or "true". A path that is written
    as text starts at `folder`. No message shows the value of a key in `secret`.
    """
    if not isinstance(table, Mapping):
        raise InputError(f"Write {where} as a table, not as {table!r}.")
    refuse_unknown(table, hints, f"a setting of {where}")
    for key in required:
        if key not in table:
            raise InputError(f"Add {key} to {where}.")
    checked = {}
    for key, value in table.items():
        try:
            checked[key] = _convert(value, hints[key], from_text, folder)
        except _WrongValueError:
            wanted = _describe(hints[key])
            found = "" if key in secret else f", not {value!r}"
            quoted = isinstance(value, str) and not from_text and _fits_as_text(value, hints[key])
            cure = " Write it without quotes." if quoted else ""
            raise InputError(f"In {where}, {key} must be {wanted}{found}.{cure}") from None
    return checked


def checked_value(value: object, hint: Any, name: str) -> Any:
    """One value, converted to its hint. Raises ValueError if it does not fit."""
    try:
        return _convert(value, hint, False, None)
    except _WrongValueError:
        raise ValueError(f"{name} must be {_describe(hint)}") from None


def hints_of(kind: Any) -> Mapping[str, Any]:
    """The type hint of each field of a dataclass."""
    hints = get_type_hints(kind, include_extras=True)
    return {item.name: hints[item.name] for item in fields(kind)}


def hints_from_defaults(defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Hints for `check_table`: each setting has its default's type, and no number may be negative."""
    numbers: dict[type, Any] = {int: NonNegativeInt, float: NonNegativeFloat}
    return {key: numbers.get(type(value), type(value)) for key, value in defaults.items()}


def defaults_of(kind: Any) -> dict[str, Any]:
    """Every key of a settings dataclass with its default, in the order of the class."""
    return {
        item.name: item.default if item.default_factory is MISSING else item.default_factory()
        for item in fields(kind)
    }


def refuse_unknown(names: Iterable[str], known: Iterable[str], what: str) -> None:
    """Raise for the first unknown name, so that a misspelt setting never leaves its default in force."""
    known = list(known)
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name.lower(), known, n=1)
            cure = f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(known)}."
            raise InputError(f"{name!r} is not {what}. {cure}")


def read_toml(path: Path, *, if_unreadable: str) -> dict[str, Any]:
    """`if_unreadable` is the cure to give if the file cannot be opened."""
    try:
        text = decode(read_at_most(path, _MAX_TOML_BYTES)).text
        if re.search(r"(?:\.[\w-]+){200}", text):  # tomllib takes quadratic time and memory for a dotted key.
            raise ValueError(TOO_DEEP)
        return within_depth(tomllib.loads(text))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {if_unreadable}") from error
    except (ValueError, RecursionError) as error:
        cause = TOO_DEEP if isinstance(error, RecursionError) else error
        raise InputError(
            f'{path} is not valid TOML: {cause}. Write key = "text", key = 1.5 or key = true, '
            "with straight quotes and ordinary spaces."
        ) from error


def within_depth(document: dict[str, Any]) -> dict[str, Any]:
    """Raises ValueError for TOML or JSON so deep that code which walks it could overflow the stack."""
    level: list[Any] = [document]
    for _ in range(MAX_DEPTH):
        items = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        if not (level := [item for item in items if isinstance(item, dict | list)]):
            return document
    raise ValueError(TOO_DEEP)


def resolve_path(text: str, folder: Path | None) -> Path:
    """A path from a settings file: `~` is expanded, and a relative path starts at the file's `folder`."""
    try:
        return (folder or Path()) / Path(text).expanduser()
    except RuntimeError as error:
        raise InputError(f"The home folder in {text!r} is unknown. Give the whole path.") from error


class _WrongValueError(Exception):
    """A value does not fit its hint. `check_table` words the message."""


def _secret_keys(kind: Any) -> list[str]:
    return [item.name for item in fields(kind) if not item.repr]


def _choices(hint: Any) -> tuple[Any, ...]:
    if get_origin(hint) is Literal:
        return get_args(hint)
    return tuple(hint) if isinstance(hint, type) and issubclass(hint, Enum) else ()


def _convert(value: Any, hint: Any, from_text: bool, folder: Path | None) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        value = _convert(value, arguments[0], from_text, folder)
        if all(limit.allows(value) for limit in arguments[1:]):
            return value
    elif origin in (Union, UnionType):
        if value is None and NoneType in arguments:
            return None
        for option in arguments:
            with suppress(_WrongValueError):
                return _convert(value, option, from_text, folder)
    elif origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_convert(item, arguments[0], from_text, folder) for item in items)
    elif choices := _choices(hint):
        if value in choices:
            return choices[choices.index(value)]
    elif from_text and hint in (bool, int, float, str):
        return _convert_plain(_parse_text(str(value).strip(), hint), hint, folder)
    else:
        return _convert_plain(value, hint, folder)
    raise _WrongValueError


def _convert_plain(value: Any, kind: type, folder: Path | None) -> Any:
    if kind in (int, float):
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if is_number and abs(value) <= sys.float_info.max and (kind is float or value == int(value)):
            return value if kind is float else int(value)
    elif isinstance(value, str) and "\0" in value:
        pass  # The system refuses it in a path, a port or a command.
    elif kind is Path and isinstance(value, str):
        if value.strip():
            return resolve_path(value, folder)
    elif isinstance(value, kind):
        return value
    raise _WrongValueError


def _parse_text(text: str, kind: type) -> Any:
    try:
        return {"true": True, "false": False}[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        raise _WrongValueError from None


def _fits_as_text(text: str, hint: Any) -> bool:
    try:
        _convert(text, hint, True, None)
    except _WrongValueError:
        return False
    return True


def _describe(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return " ".join([_describe(arguments[0]), *map(str, arguments[1:])])
    if origin in (Union, UnionType):
        return " or ".join(_describe(option) for option in arguments if option is not NoneType)
    if origin is tuple:
        return f"a list, with each item {_describe(arguments[0])}"
    if choices := [str(choice) for choice in _choices(hint)]:
        return " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]]))
    return _TYPE_NAMES[hint]
