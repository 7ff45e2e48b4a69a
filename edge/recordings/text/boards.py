"""The logs of the OpenBCI GUI and of BrainFlow, with the facts about each board that the logs omit."""

import math
import re
from dataclasses import dataclass, replace

from edge.recordings.options import ReadOptions
from edge.recordings.recording import Channel, Recording, numbered_labels, require_rate_and_unit
from edge.recordings.text import cells
from edge.recordings.text.probe import FileProbe
from edge.recordings.text.reader import TextLayout, TextRecording
from edge.recordings.text.rows import Columns
from edge.recordings.text.table import Table
from edge.recordings.text.timing import seconds_per_epoch_unit
from firmware_bridge.errors import InputError
from firmware_bridge.protocols import cyton

# The host stamps samples as they arrive, in bursts up to half a second apart.
_ARRIVAL_JITTER_S = 0.25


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
    return _layout(f"OpenBCI GUI log, {board.name}", board, rate_hz, columns, warnings)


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
    return _layout(f"BrainFlow log, {board.name}", board, rate_hz, columns, [warning])


def _layout(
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
