"""What a Cyton writes to its SD card: a counter and 24-bit counts, in hexadecimal."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edge.recordings.options import ReadOptions
from edge.recordings.recording import Recording
from edge.recordings.text.boards import CYTON, DAISY
from edge.recordings.text.lines import pieces
from edge.recordings.text.probe import FileProbe
from edge.recordings.text.reader import TextLayout, TextRecording
from edge.recordings.text.rows import Rows
from firmware_bridge.protocols.cyton import UV_PER_COUNT

_SAMPLE = re.compile(r"([0-9A-F]{2}(?:(?:,[0-9A-F]{6}){8}){1,2})(?:,[0-9A-F]{0,4})*", re.IGNORECASE)
_REMARK = re.compile(r"|%.*|[0-9A-F]{8}(,\s*[0-9A-F]{8})?", re.IGNORECASE)


def is_sd_card_file(lines: list[str]) -> bool:
    filled = [line for line in map(str.strip, lines[:200]) if not _REMARK.fullmatch(line)]
    return sum(_SAMPLE.fullmatch(line) is not None for line in filled) > len(filled) / 2


def open_sd_card_file(file: FileProbe, options: ReadOptions) -> Recording | None:
    path, lines = file.path, file.lines
    if not is_sd_card_file(lines):
        return None
    widths = [match[1].count(",") for line in lines[:200] if (match := _SAMPLE.fullmatch(line.strip()))]
    board = DAISY if widths.count(16) > widths.count(8) else CYTON
    rate_hz = options.rate_hz or float(CYTON.rate_hz)
    assumed = "a gain of 24 is" if options.rate_hz else "250 Hz (else give --rate) and a gain of 24 are"
    layout = TextLayout(
        f"OpenBCI SD card, {board.name}",
        board.layout_channels(rate_hz),
        lambda warnings: _rows(path, board.channels, warnings),
        [f"The card states neither rate nor gain, so {assumed} assumed."],
        placement=board.placement,
        inverted=True,
    )
    return TextRecording(path, options, layout)


def _rows(path: Path, channels: int, warnings: set[str]) -> Iterator[Rows]:
    for _, lines in pieces(path):
        samples, ended = [], False
        for line in map(str.strip, lines):
            # The Cyton allocates the file in advance, so anything after the footer is old data on the card.
            if ended := line.lower().startswith("%total time"):
                break
            match = _SAMPLE.fullmatch(line)
            if match and match[1].count(",") == channels:
                samples.append(match[1])
            elif not _REMARK.fullmatch(line):
                warnings.add("Some rows are damaged or cut short, and are left out.")
        if samples:
            raw = bytes.fromhex("".join(samples).replace(",", ""))
            table = np.frombuffer(raw, np.uint8).reshape(len(samples), -1).astype(np.int32)
            counts = (table[:, 1::3] << 24 | table[:, 2::3] << 16 | table[:, 3::3] << 8) >> 8
            yield Rows(counts * UV_PER_COUNT, counter=table[:, 0].astype(np.float64))
        if ended:
            return
