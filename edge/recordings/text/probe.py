"""The start of a file, from which each format decides whether it can read the file."""

from functools import cached_property
from pathlib import Path

from edge.recordings.text.lines import first_lines
from edge.recordings.text.table import Table, find_table
from firmware_bridge.errors import InputError

_START_BYTES = 512
_MOST_CONTROL_BYTES_IN_TEXT = 8


class FileProbe:
    """The lines and the table are parsed only if a format asks for them, and then only once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.suffix = path.suffix.lower()
        with path.open("rb") as file:
            self.start = file.read(_START_BYTES)

    def refuse_pointer(self) -> None:
        if self.start.startswith((b"version https://git-lfs", b"/annex/objects")):
            raise InputError(
                f"{self.path} only points to its data. Fetch them with git lfs pull or git annex get."
            )

    @property
    def is_text(self) -> bool:
        # Zero bytes do not count as control bytes, because UTF-16 text is full of them.
        return sum(0 < byte < 8 or 13 < byte < 26 for byte in self.start) <= _MOST_CONTROL_BYTES_IN_TEXT

    @cached_property
    def lines(self) -> list[str]:
        """The first lines, or none if the file is binary."""
        return first_lines(self.path) if self.is_text else []

    @cached_property
    def table(self) -> Table | None:
        """The table of numbers that begins in those lines, if there is one."""
        return find_table(self.path, self.lines)
