"""Lines of numbers from home-made boards: a column for each channel, perhaps after a sample number or time.

The first lines determine the layout. A later line of another shape is damaged, and counts as a lost sample.
"""

import math
import re
from collections import Counter, deque
from itertools import pairwise
from statistics import median

import numpy as np

from firmware_bridge.protocols.base import BlockBuilder, placeholder_labels
from firmware_bridge.stream import LinkDown, Notice, StreamInfo, StreamItem

MAX_LINE_BYTES = 1024

_PROBE_LINES = 24
_AGREEING_LINES = 18
_LONGEST_LOSS_S = 60
_WRAPS = (2**8, 2**15, 2**16, 2**31, 2**32)
_SHORT_CYCLE = 1024  # Some sketches restart their sample number every second.
_LARGEST_VALUE = 1e12
_SEPARATORS = bytes.maketrans(b",;\0", b"   ")
_PLOTTER_LABEL = re.compile(rb"[A-Za-z][\w-]*\s*[:=]")
_LOOKS_LIKE_DATA = re.compile(rb"\d\s*$|^\s*-?\d")


def _parse(line: bytes) -> list[float] | None:
    if len(line) > MAX_LINE_BYTES:
        return None
    if b":" in line or b"=" in line:
        line = _PLOTTER_LABEL.sub(b" ", line)
    try:
        return [float(field) for field in line.replace(b"ovf", b"nan").split()]
    except ValueError:
        return None


class TextDecoder:
    """Lines have no checksum, so a corrupted digit goes unnoticed. Frames are the safer format."""

    wrap_samples = 1

    def __init__(self, *, labels: tuple[str, ...], rate_hz: float, uv_per_count: float) -> None:
        self.info = StreamInfo("text", rate_hz, labels)
        self.problem: str | None = None
        """Why the lines cannot be used, or None."""
        self._uv_per_count = uv_per_count
        self._channels = len(labels)
        self._blocks = BlockBuilder()
        self._unread = b""
        self._in_first_line = True
        self._probe: deque[list[float] | None] = deque(maxlen=_PROBE_LINES)
        self._columns = 0
        self._numbered = False
        self._rows: list[list[float]] = []
        self._next_number: float | None = None
        self._unconfirmed: list[float] | None = None
        self._damaged = 0

    def feed(self, data: bytes) -> list[StreamItem]:
        *lines, unread = (self._unread + data.translate(_SEPARATORS)).replace(b"\r", b"\n").split(b"\n")
        self._unread = unread[: MAX_LINE_BYTES + 1]
        if lines and self._in_first_line:
            self._in_first_line, lines = False, lines[1:]  # The first line may be incomplete.
        for line in lines:
            values = _parse(line)
            if values or (values is None and _LOOKS_LIKE_DATA.search(line[:MAX_LINE_BYTES])):
                (self._take if self._columns else self._detect_layout)(values)
        self._flush()
        return self._blocks.take()

    def _detect_layout(self, values: list[float] | None) -> None:
        self._probe.append(values)
        if len(self._probe) < _PROBE_LINES:
            return
        columns, lines = Counter(len(row or ()) for row in self._probe).most_common(1)[0]
        if not columns or lines < _AGREEING_LINES:
            return
        steps = [b[0] - a[0] for a, b in pairwise(row for row in self._probe if row and len(row) == columns)]
        # A sample number or a time rises evenly, except at a wrap or a damaged line.
        even = sum(0 <= step <= 3 * median(steps) for step in steps) >= len(steps) - 3 and median(steps) > 0
        if columns != self._channels and not (columns == self._channels + 1 and even):
            self.problem = (
                f"The board's lines hold {columns} numbers, but --electrodes names {self._channels}. "
                "Name every column after any sample number or time, with - for one that is not EEG."
            )
            return
        self.problem, self._columns = None, columns
        counting = steps.count(1) >= len(steps) - 3
        self._numbered = counting and columns > self._channels
        if counting and not self._numbered and self.info.labels[:1] != placeholder_labels(1):
            detail = (
                f"The column read as {self.info.labels[0]} counts up like a sample number. "
                "If it is one, --electrodes has a name too many."
            )
            self._blocks.add_item(Notice("doubtful_columns", detail))
        for row in self._probe:
            self._take(row)

    def _take(self, values: list[float] | None) -> None:
        if self._numbered and values and len(values) == self._channels and self._next_number in _WRAPS:
            values = [0.0, *values]  # the ADS1299 libraries leave out a sample number of 0
        if values is None or len(values) != self._columns:
            self._damaged += 1
        elif not self._numbered:
            self._keep(values, lost=self._damaged)
        elif self._next_number in (None, values[0]):
            self._keep(values, lost=0)
        elif self._unconfirmed is not None and values[0] == self._unconfirmed[0] + 1:
            self._jump_to(self._unconfirmed)  # This line confirms the jump in the sample number.
            self._keep(values, lost=0)
        else:
            self._damaged += self._unconfirmed is not None
            self._unconfirmed = values

    def _jump_to(self, values: list[float]) -> None:
        expected = self._next_number or 0
        jump = values[0] - expected
        if 0 < jump <= _LONGEST_LOSS_S * self.info.rate_hz:
            self._keep(values, lost=int(jump))
        elif expected <= _SHORT_CYCLE or expected in _WRAPS:
            self._keep(values, lost=self._damaged)
        else:
            self._flush()
            self._blocks.add_item(LinkDown("The board restarted. Check its battery."))
            self._keep(values, lost=0)

    def _keep(self, values: list[float], *, lost: int) -> None:
        if lost:
            self._flush()
            self._blocks.lose(lost)
        self._rows.append(values[-self._channels :])
        self._next_number, self._unconfirmed, self._damaged = values[0] + 1, None, 0

    def _flush(self) -> None:
        if self._rows:
            counts = np.array(self._rows).T
            self._blocks.add(np.where(np.abs(counts) < _LARGEST_VALUE, counts, math.nan) * self._uv_per_count)
            self._rows = []
