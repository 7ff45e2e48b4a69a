"""Text: decoding it, writing durations, and making it safe for terminals and spreadsheets."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


class Decoded(NamedTuple):
    text: str
    """Without a byte-order mark."""
    encoding: str


def decode(content: bytes) -> Decoded:
    """The one place where a user's bytes become text: as UTF-8, UTF-16 or UTF-32, or else as Western text.

    A statistical detector would not do, because a header field of a few bytes gives it too little evidence.
    """
    from bs4.dammit import UnicodeDammit

    if not content:  # The library would log a warning.
        return Decoded("", "utf-8")
    found = UnicodeDammit(content, user_encodings=[json.detect_encoding(content), "cp1252", "latin-1"])
    return Decoded(found.unicode_markup or "", found.original_encoding or "utf-8")


def printable(text: str) -> str:
    """The text with each line break, tab or terminal control code replaced by a space."""
    return "".join(character if character.isprintable() else " " for character in text)


def spreadsheet_safe(text: str) -> str:
    """The text as one cell: on one line, with an apostrophe before whatever could start a formula.

    A spreadsheet may split at commas or semicolons whatever the file's delimiter, so what follows those is
    guarded too. Use it for text, not for numbers.
    """
    safe, at_start = [], True
    for character in printable(text):
        if at_start and character in _FORMULA_STARTS:
            safe.append("'")
        safe.append(character)
        at_start = character in ",;" or (at_start and character in ' "')
    return "".join(safe)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table, padded so that it also reads well in a terminal."""
    lines = [[re.sub(r"([|<\\])", r"\\\1", printable(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def duration(seconds: float, *, rough: bool = False) -> str:
    """`45 s`, `12 min 03 s` or `7 h 05 min`. With `rough`, a minute or more is rounded to whole minutes."""
    minutes, second = divmod(round(seconds), 60)
    if not minutes:
        return f"{second} s"
    if rough:
        minutes = round(seconds / 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return f"{minutes} min" if rough else f"{minutes} min {second:02} s"


def elapsed(seconds: float) -> str:
    """3725 gives `1:02:05`."""
    minutes, second = divmod(round(abs(seconds)), 60)
    return f"{'−' if seconds <= -0.5 else ''}{minutes // 60}:{minutes % 60:02}:{second:02}"
