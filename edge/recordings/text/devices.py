"""The logs of the OpenBCI GUI, BrainFlow, a Cyton's SD card and Emotiv, with the facts that they omit."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from edge.recordings.recording import (
    Channel,
    ReadOptions,
    Recording,
    local_time,
    numbered_labels,
    require_rate_and_unit,
)
from edge.recordings.text import cells
from edge.recordings.text.cells import pieces
from edge.recordings.text.reader import TextLayout, TextRecording
from edge.recordings.text.rows import Columns, Rows, seconds_per_epoch_unit
from edge.recordings.text.table import FileProbe, Table, find_table
from firmware_bridge.channels import parse_label
from firmware_bridge.errors import InputError
from firmware_bridge.protocols import cyton
from firmware_bridge.protocols.cyton import UV_PER_COUNT

# The host stamps samples as they arrive, in bursts up to half a second apart.
_ARRIVAL_JITTER_S = 0.25

_SD_SAMPLE = re.compile(r"([0-9A-F]{2}(?:(?:,[0-9A-F]{6}){8}){1,2})(?:,[0-9A-F]{0,4})*", re.IGNORECASE)
_SD_REMARK = re.compile(r"|%.*|[0-9A-F]{8}(,\s*[0-9A-F]{8})?", re.IGNORECASE)

_EMOTIV_WITHIN_LINES = 20
_CELL_START = r"(?:^|[,;\t|\"])\s*"
_EMOTIV_KEY = re.compile(
    rf"{_CELL_START}(labels\s*:|headset type\s*:|units\s*:\s*emotiv)|:\s*eeg_\d", re.IGNORECASE
)
_EMOTIV_LABELS = re.compile(rf"{_CELL_START}labels\s*:([^,;\t|\"]*)", re.IGNORECASE)
# `sampling:128`, `sampling rate:128`, or a rate for each stream: `sampling rate:eeg_128;mot_32`.
_EMOTIV_RATE = re.compile(
    rf"{_CELL_START}sampling(?: rate)?\s*:\s*(?:(?:[a-z]+_[\d.]+;)*eeg_)?(\d+(?:\.\d+)?)", re.IGNORECASE
)
_EMOTIV_MARKERS = ("marker", "markervalueint")


@dataclass(frozen=True)
class BoardProfile:
    name: str
    channels: int
    rate_hz: float
    placement: tuple[str, ...] | None = None
    rails_uv: tuple[float, float] | None = None
    is_cyton: bool = False
    """A Cyton's log has a sample counter, and inverted polarity: reference minus electrode."""
    first_column: int = 1

    def layout_channels(self, rate_hz: float) -> list[Channel]:
        return [Channel(label, rate_hz, "uV", self.rails_uv) for label in numbered_labels(self.channels)]


_CYTON_RAILS_UV = (-(2**23) * cyton.UV_PER_COUNT, (2**23 - 1) * cyton.UV_PER_COUNT)
CYTON = BoardProfile("Cyton", 8, 250, cyton.ELECTRODES[:8], _CYTON_RAILS_UV, is_cyton=True)
DAISY = BoardProfile("Cyton with Daisy", 16, 125, cyton.ELECTRODES, _CYTON_RAILS_UV, is_cyton=True)
_GANGLION = BoardProfile("Ganglion", 4, 200, rails_uv=(-15_686.0, 15_686.0))
_MUSE = BoardProfile("Muse", 4, 256, ("TP9", "AF7", "AF8", "TP10"))
_UNICORN = BoardProfile("Unicorn", 8, 250, ("Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"), first_column=0)
_BRAINFLOW_BY_TIME_COLUMN = {
    5: (_MUSE, BoardProfile("four-channel board", 4, 250)),
    6: (_MUSE, BoardProfile("four-channel board", 4, 250)),
    9: (BoardProfile("PiEEG or similar", 8, 250), _MUSE),
    13: (_GANGLION,),
    17: (_UNICORN,),
    22: (CYTON,),
    30: (DAISY, BoardProfile("synthetic board", 16, 250)),
}


def open_openbci_log(file: FileProbe, options: ReadOptions) -> Recording | None:
    has_title = any(re.match(r"\W*%\s*(OpenBCI|OBCI)", line, re.IGNORECASE) for line in file.lines[:20])
    if file.table is None:
        no_samples = TextLayout("OpenBCI GUI log", (), lambda _: iter(()))
        return TextRecording(file.path, options, no_samples) if has_title else None
    if has_title or any(key.startswith("exgchannel") for key in file.table.keys):
        return TextRecording(file.path, options, _openbci_layout(file.table, options))
    return None


def open_brainflow_log(file: FileProbe, options: ReadOptions) -> Recording | None:
    layout = _brainflow_layout(file.table, options) if file.table else None
    return TextRecording(file.path, options, layout) if layout else None


def _openbci_layout(table: Table, options: ReadOptions) -> TextLayout:
    """In every version of the GUI, a row has a counter, the channels in microvolts, then varying columns."""
    preamble = "\n".join(table.preamble).lower()
    epochs = [c for c in range(1, len(table.names)) if seconds_per_epoch_unit(table.typical(c))]
    stated_count = re.search(r"number of channels\s*=\s*(\d{1,4})", preamble)
    named = [column for column, key in enumerate(table.keys) if key.startswith("exgchannel")]
    numeric = sum(not math.isnan(table.typical(c)) and c not in epochs for c in range(1, len(table.names)))
    count = len(named) or (int(stated_count[1]) if stated_count else 0)
    count = count or next((size for size in (16, 8, 4) if numeric >= size), numeric)
    if not 0 < count < len(table.names):
        raise InputError(
            f"{table.path} should have {count or 'some'} channels, but has {len(table.names)} columns. "
            "Use the log as the OpenBCI GUI saved it."
        )
    board = {4: _GANGLION, 8: CYTON, 16: DAISY}.get(count)
    if board is None or "synthetic" in preamble:
        board = BoardProfile("unknown board", count, 250)

    warnings = []
    stated_rate = re.search(r"sample rate\s*=\s*(\d+(?:[.,]\d+)?)", preamble)
    rate_hz = cells.number(stated_rate[1]) if stated_rate else options.rate_hz
    if rate_hz is None:
        rate_hz = CYTON.rate_hz if board.is_cyton else board.rate_hz  # a Daisy's SD card has the full 250 Hz
        warnings.append(f"The file does not state its rate, so {rate_hz:g} Hz is assumed. Else give --rate.")
    clocks = [c for c in range(count + 1, len(table.names)) if table.holds_text(c)]
    time = next(iter(epochs or clocks), None)
    columns = Columns(
        table,
        named or range(1, count + 1),
        time=time,
        time_unit_s=(seconds_per_epoch_unit(table.typical(epochs[0])) or 1.0) if epochs else 1.0,
        counter=(table.keys.index("sampleindex") if "sampleindex" in table.keys else 0)
        if board.is_cyton
        else None,
        markers=[column for column, key in enumerate(table.keys) if key.startswith("marker")],
        ragged=True,
    )
    return _board_layout(f"OpenBCI GUI log, {board.name}", board, rate_hz, columns, warnings)


def _brainflow_layout(table: Table, options: ReadOptions) -> TextLayout | None:
    """BrainFlow writes no header. Its rows end in a time since 1970 and, from version 4 on, a marker."""
    width = max((c + 1 for row in table.head for c, cell in enumerate(row) if cell), default=0)
    time = next((c for c in (width - 2, width - 1) if c > 1 and 1e9 <= table.typical(c) < 4e9), None)
    if any(table.names) or time is None or (time == width - 1 and time not in (13, 22, 30)):
        return None
    columns = Columns(table, range(1, time), time=time, markers=range(time + 1, width))
    timing = columns.timing()
    measured_hz = options.rate_hz or (timing.rate_hz if timing else None)
    boards = _BRAINFLOW_BY_TIME_COLUMN.get(time, ())
    if time == 30 and 0xC0 <= table.typical(20) <= 0xC6:  # a Cyton's stop byte
        boards = (DAISY,)
    if not boards or (len(boards) > 1 and not measured_hz):
        boards = (
            BoardProfile("unknown board", time - 1, require_rate_and_unit(table.path, measured_hz, "uV")[0]),
        )
    board = min(boards, key=lambda board: abs(board.rate_hz - (measured_hz or 0)))
    # Only a Wi-Fi shield changes a board's rate. Bursts in a short file can look like a higher rate, so
    # accept only the rates that the shield offers.
    faster = timing and timing.rate_hz > 1.5 * board.rate_hz and timing.rate_hz in (250, 400, 500, 1000, 2000)
    rate_hz = options.rate_hz or (timing.rate_hz if timing and faster else board.rate_hz)
    columns = replace(
        columns,
        channels=range(board.first_column, board.first_column + board.channels),
        counter=0 if board.is_cyton else None,
    )
    warning = (
        f"BrainFlow does not name the board. By its columns this is taken as: {board.name}, "
        f"{board.channels} channels, {rate_hz:g} Hz, microvolts."
    )
    return _board_layout(f"BrainFlow log, {board.name}", board, rate_hz, columns, [warning])


def _board_layout(
    name: str, board: BoardProfile, rate_hz: float, columns: Columns, warnings: list[str]
) -> TextLayout:
    return TextLayout(
        name,
        board.layout_channels(float(rate_hz)),
        columns.rows,
        warnings,
        jitter_s=_ARRIVAL_JITTER_S,
        codes=columns.codes,
        placement=board.placement,
        inverted=board.is_cyton,
        starts_with_zeros=True,
    )


def is_sd_card_file(lines: list[str]) -> bool:
    filled = [line for line in map(str.strip, lines[:200]) if not _SD_REMARK.fullmatch(line)]
    return sum(_SD_SAMPLE.fullmatch(line) is not None for line in filled) > len(filled) / 2


def open_sd_card_file(file: FileProbe, options: ReadOptions) -> Recording | None:
    path, lines = file.path, file.lines
    if not is_sd_card_file(lines):
        return None
    widths = [match[1].count(",") for line in lines[:200] if (match := _SD_SAMPLE.fullmatch(line.strip()))]
    board = DAISY if widths.count(16) > widths.count(8) else CYTON
    rate_hz = options.rate_hz or float(CYTON.rate_hz)
    assumed = "a gain of 24 is" if options.rate_hz else "250 Hz (else give --rate) and a gain of 24 are"
    layout = TextLayout(
        f"OpenBCI SD card, {board.name}",
        board.layout_channels(rate_hz),
        lambda warnings: _sd_card_rows(path, board.channels, warnings),
        [f"The card states neither rate nor gain, so {assumed} assumed."],
        placement=board.placement,
        inverted=True,
    )
    return TextRecording(path, options, layout)


def _sd_card_rows(path: Path, channels: int, warnings: set[str]) -> Iterator[Rows]:
    for _, lines in pieces(path):
        samples, ended = [], False
        for line in map(str.strip, lines):
            # The Cyton allocates the file in advance, so anything after the footer is old data on the card.
            if ended := line.lower().startswith("%total time"):
                break
            match = _SD_SAMPLE.fullmatch(line)
            if match and match[1].count(",") == channels:
                samples.append(match[1])
            elif not _SD_REMARK.fullmatch(line):
                warnings.add("Some rows are damaged or cut short, and are left out.")
        if samples:
            raw = bytes.fromhex("".join(samples).replace(",", ""))
            table = np.frombuffer(raw, np.uint8).reshape(len(samples), -1).astype(np.int32)
            counts = (table[:, 1::3] << 24 | table[:, 2::3] << 16 | table[:, 3::3] << 8) >> 8
            yield Rows(counts * UV_PER_COUNT, counter=table[:, 0].astype(np.float64))
        if ended:
            return


def open_emotiv(file: FileProbe, options: ReadOptions) -> Recording | None:
    above = file.lines[:_EMOTIV_WITHIN_LINES]
    at = next((at for at, line in enumerate(above) if _is_emotiv_title(line)), None)
    if at is None:
        # pandas and spreadsheets are often used to drop the first line.
        facts, table = "", file.table
        if table is None or not {"eegcounter", "eeginterpolated"} & set(table.keys):
            return None
    else:
        facts, table = above[at], find_table(file.path, ["", *[""] * at, *file.lines[at + 1 :]])
    if table is None:
        raise InputError(f"{file.path} is an Emotiv export with no rows of samples. Export it again.")
    return TextRecording(file.path, options, _emotiv_layout(_named(table, facts), facts, options))


def _is_emotiv_title(line: str) -> bool:
    return bool(
        _EMOTIV_KEY.search(line) and (_EMOTIV_RATE.search(line) or re.match(r"\W*title\s*:", line, re.I))
    )


def _named(table: Table, facts: str) -> Table:
    labels = _EMOTIV_LABELS.search(facts)
    if any(table.names) or labels is None:
        return table
    names, width = cells.tidy(labels[1]).split(), len(table.names)
    filled = max((column + 1 for row in table.head for column, cell in enumerate(row) if cell), default=0)
    if not filled <= len(names) <= width:
        raise InputError(
            f"{table.path} names {len(names)} columns in its first line, but has {filled}. "
            "Correct the names after 'labels:'. With decimal commas, separate the cells by semicolons."
        )
    return replace(table, names=(*names, *[""] * (width - len(names))))


def _emotiv_layout(table: Table, facts: str, options: ReadOptions) -> TextLayout:
    keys = [key.removeprefix("eeg") for key in table.keys]
    channels = [column for column, name in enumerate(table.names) if parse_label(name)]
    if not channels:
        raise InputError(f"{table.path} is an Emotiv export with no EEG columns. Export the raw EEG too.")
    flags = [keys.index("interpolated")] if "interpolated" in keys else []
    time = keys.index("timestamp") if "timestamp" in keys else None
    markers = [column for column, key in enumerate(keys) if key in _EMOTIV_MARKERS]
    columns = Columns(table, [*channels, *flags], time, markers=markers, has_remark_rows=time is not None)
    timing, stated = columns.timing(), _EMOTIV_RATE.search(facts)
    known_hz = float(stated[1]) if stated else options.rate_hz
    rate_hz, unit = require_rate_and_unit(table.path, known_hz or (timing.rate_hz if timing else None), "uV")
    warnings = []
    if time is not None and (timing is None or abs(timing.rate_hz / rate_hz - 1) > 0.02):
        columns, timing = replace(columns, time=None), None
        warnings.append(f"The column {table.names[time]!r} does not fit the rate, and is not used.")

    def rows(repairs: set[str]) -> Iterator[Rows]:
        for piece in columns.rows(repairs):
            values = piece.values[:, : len(channels)]
            if flags and (invented := piece.values[:, -1] > 0).any():
                values[invented] = np.nan
                repairs.add("Samples that Emotiv lost and interpolated are read as gaps.")
            yield replace(piece, values=values)

    return TextLayout(
        "Emotiv CSV",
        [Channel(table.names[column], rate_hz, unit) for column in channels],
        rows,
        warnings,
        jitter_s=timing.jitter_s if timing else 0.0,
        codes=columns.codes,
        start_time=_emotiv_start_time(facts),
    )


def _emotiv_start_time(facts: str) -> datetime | None:
    with suppress(ValueError, OverflowError):
        if match := re.search(r"start timestamp\s*:\s*(\d{10}(?:\.\d+)?)", facts, re.IGNORECASE):
            return datetime.fromtimestamp(float(match[1]), UTC).astimezone()
        if match := re.search(r"recorded\s*:\s*(\d\d\.\d\d\.\d\d \d\d\.\d\d\.\d\d)", facts, re.IGNORECASE):
            return local_time(datetime.strptime(match[1], "%d.%m.%y %H.%M.%S"))  # noqa: DTZ007
    return None
