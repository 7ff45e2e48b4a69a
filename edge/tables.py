"""Markdown tables, padded so that they read in a terminal too."""

import re
from collections.abc import Iterable, Sequence

from edge.recordings.spreadsheet import printable


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[re.sub(r"([|<\\])", r"\\\1", printable(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
