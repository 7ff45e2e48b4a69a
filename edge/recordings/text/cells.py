"""Reads a text file's lines in bounded pieces, and parses cells as people and spreadsheets write them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from enum import Enum
from itertools import islice
from pathlib import Path

from edge.support.files import open_regular, reading
from edge.support.text import decode
from firmware_bridge.errors import InputError

MAX_LINE_CHARACTERS = 65_536
MAX_LIST_BYTES = 32 << 20
MAX_LIST_LINES = 500_000
PIECE_CHARACTERS = 1 << 20
_MAX_LINES_A_ROW = 100
# The padding that a card or disk leaves after the text when it loses power, and DOS's end-of-file mark.
_FILLER = "\0\x1a\xff\ufffd"

WHITESPACE = " "
_MISSING = re.compile(r"|-+|\.|\?|[+-]?(nan|inf|infinity)|n/?a|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_ACCOUNTANTS_NEGATIVE = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
_CLOCK = re.compile(r"(?:[^:]+[ T])?(\d{1,3}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")


@dataclass(frozen=True)
class FilePosition:
    """Where a piece begins, so that reading can start there again."""

    offset: int = 0
    line: int = 1


START = FilePosition()


def pieces(path: Path, start: FilePosition = START) -> Iterator[tuple[FilePosition, list[str]]]:
    """Yield lists of whole lines, without line ends. The same `start` always gives the same pieces."""
    with reading(path), path.open(encoding=encoding_of(path), errors="replace") as file:
        file.seek(start.offset)
        place = start
        while text := file.read(PIECE_CHARACTERS):
            text += file.readline(MAX_LINE_CHARACTERS + 1)
            lines = text.removeprefix("\ufeff").rstrip(_FILLER).removesuffix("\n").split("\n")
            if max(map(len, lines)) > MAX_LINE_CHARACTERS:
                raise InputError(
                    f"{path} has a line of over {MAX_LINE_CHARACTERS} characters. "
                    "A table needs a row for each sample and a column for each channel."
                )
            yield place, lines
            place = FilePosition(file.tell(), place.line + len(lines))


def first_lines(path: Path) -> list[str]:
    for _, lines in pieces(path):
        return lines
    return []


def all_lines(path: Path) -> list[str]:
    """The lines of a small file, such as a list of labels."""
    with reading(path):
        is_too_large = path.stat().st_size > MAX_LIST_BYTES
    every = (line for _, lines in pieces(path) for line in lines)
    if is_too_large or len(lines := list(islice(every, MAX_LIST_LINES + 1))) > MAX_LIST_LINES:
        raise InputError(
            f"{path} is too large for labels. Split it into files of at most {MAX_LIST_BYTES >> 20} MB "
            f"and {MAX_LIST_LINES:,} lines."
        )
    return lines


def encoding_of(path: Path) -> str:
    """The encoding of a file that may be too large to decode at once, judged by its first piece."""
    with open_regular(path) as file:
        # End the piece between two characters: at a line's end, and on a whole UTF-16 or UTF-32 unit.
        start = file.read(PIECE_CHARACTERS) + file.readline(MAX_LINE_CHARACTERS)
        return decode(start + file.read(-len(start) % 4)).encoding


class DecimalMark(Enum):
    POINT = "."
    COMMA = ","
    EITHER = "either"
    """Both occur, and neither groups thousands."""
    UNCLEAR = "unclear"
    """No cell has shown whether a comma marks decimals or thousands."""


def rows_of(path: Path, lines: Iterable[str], first_line: int, delimiter: str) -> Iterator[tuple[int, str]]:
    """Each row's line number and text, without comments. A line break between quotes becomes a space."""
    numbered = enumerate(lines, first_line)
    opens_quote = re.compile(f'(^|{re.escape(delimiter)}) *"[^"]*$')
    for line_number, line in numbered:
        if not line.strip(" \r") or is_comment(line):
            continue
        while line.count('"') % 2 and opens_quote.search(line):
            later, more = next(numbered, (0, None))
            # An unclosed quote would merge the rows below it into one cell, and lose them.
            is_too_long = later - line_number > _MAX_LINES_A_ROW
            if more is None or is_too_long or delimiter in more.partition('"')[0].replace(" ", ""):
                raise InputError(f"{path}, line {line_number}: a quote is not closed. Correct it.")
            line += f" {more}"
        yield line_number, line


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        return [cell.strip('"') for cell in line.split()]
    if '"' in line and len(delimiter) == 1:
        with suppress(csv.Error):
            return [
                tidy(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
    return [tidy(cell) for cell in line.split(delimiter)]


def tidy(cell: str) -> str:
    """Strip spaces and invisible characters, and convert full-width letters and digits to ASCII."""
    if not cell.isascii():
        cell = re.sub("[\ufeff\u200b-\u200f]", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")
    return cell.strip()


def key(name: str) -> str:
    """A column's name without case, punctuation or a bracketed unit: `Start time (s)` gives `starttime`."""
    return re.sub(r"[(\[].*|[\W_]", "", tidy(name).lower())


def bracketed(name: str) -> str:
    match = re.search(r"[(\[]\s*(.*?)\s*[)\]]$", name)
    return match[1] if match else ""


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_comment(line: str) -> bool:
    return re.match(r'\s*"?(%|//|```|#(?![A-Z/0]+[!?]|N/A))', line) is not None


def decimal_mark(cells: Iterable[str], delimiter: str) -> DecimalMark:
    """Infer the decimal mark from many cells, because a single one such as `1,234` is ambiguous."""
    seen, proven = set(), set()
    for cell in cells:
        if re.fullmatch(r"[+-]?[\d '’]*[.,][\d.,]*([eE][+-]?\d+)?", cell) and cell != ".":
            mark, other = (",", ".") if cell.rfind(",") > cell.rfind(".") else (".", ",")
            seen.add(mark)
            if other in cell or not _GROUPED[mark].fullmatch(cell):
                proven.add(mark)
    if len(proven) == 2:
        return DecimalMark.EITHER
    if delimiter in (";", ", ") and "," in seen and "." not in proven:
        return DecimalMark.COMMA
    if proven:
        return DecimalMark(proven.pop())
    if seen == {"."}:
        return DecimalMark.POINT
    return DecimalMark.EITHER if delimiter == ";" else DecimalMark.UNCLEAR


def number(cell: str, mark: DecimalMark = DecimalMark.EITHER) -> float:
    """Parse a number. An empty cell or one such as `n/a` gives NaN, and other text raises ValueError."""
    if mark is not DecimalMark.COMMA and _PLAIN.fullmatch(cell):
        return float(cell)
    if is_missing(cell):
        return math.nan
    if negative := _ACCOUNTANTS_NEGATIVE.fullmatch(cell):
        return -number(negative[1] or negative[2], mark)
    text = re.sub("[ '’]", "", cell) if _SPACED.fullmatch(cell) else cell
    if mark is DecimalMark.UNCLEAR and "," in text and _GROUPED[","].fullmatch(text):
        raise ValueError(f"the comma in {cell!r} may mark decimals or thousands. Save it with decimal points")
    for grouping, decimal in (",.", ".,"):
        if _GROUPED[grouping].fullmatch(text) and (mark.value == decimal or decimal in text):
            text = text.replace(grouping, "")
            break
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise ValueError(f"{cell[:40]!r} is not a number. Correct it")
    return float(text)


def is_number(cell: str) -> bool:
    with suppress(ValueError):
        return not math.isnan(number(cell))
    return False


def clock_s(cell: str) -> float:
    """Unix time for an ISO timestamp, seconds since midnight for any other time of day, or else NaN."""
    if ":" not in cell:
        return math.nan
    with suppress(ValueError, OverflowError, OSError):
        return datetime.fromisoformat(cell).timestamp()
    match = _CLOCK.fullmatch(cell)
    return (
        int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3].replace(",", ".")) if match else math.nan
    )
