"""Reads a text file's lines in pieces of bounded size, whatever its encoding and line ends."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from edge.recordings.recording import reading
from firmware_bridge.errors import InputError

MAX_LINE_CHARACTERS = 65_536
MAX_LIST_BYTES = 32 << 20
PIECE_CHARACTERS = 1 << 20
# The padding that a card or disk leaves after the text when it loses power, and DOS's end-of-file mark.
_FILLER = "\0\x1a\xff\ufffd"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
            lines = text.rstrip(_FILLER).removesuffix("\n").split("\n")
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
    """Read a whole file into memory. This is for lists of labels, and refuses a large file."""
    with reading(path):
        if path.stat().st_size > MAX_LIST_BYTES:
            raise InputError(f"{path} is over {MAX_LIST_BYTES >> 20} MB, too large for labels. Split it.")
    return [line for _, lines in pieces(path) for line in lines]


def encoding_of(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(PIECE_CHARACTERS)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if start[1:16:2] == bytes(8) and 0 not in start[0:16:2]:
        return "utf-16-le"
    if start[0:16:2] == bytes(8) and 0 not in start[1:16:2]:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start.rstrip(b"\xff"))
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
