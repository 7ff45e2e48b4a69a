"""Tables with a column for each channel: muse-lsl's, Mind Monitor's, and generic CSV or TSV."""

import math
import re
from dataclasses import replace

from edge.recordings.recording import Channel, ReadOptions, Recording, require_rate_and_unit
from edge.recordings.text import cells
from edge.recordings.text.reader import TextLayout, TextRecording
from edge.recordings.text.rows import Columns, RowTiming, seconds_per_epoch_unit
from edge.recordings.text.table import FileProbe, Table
from firmware_bridge.channels import parse_label, uv_per_unit
from firmware_bridge.errors import InputError

_SLOWEST_EEG_HZ = 20
_MUSE = ("tp9", "af7", "af8", "tp10")
_MUSE_RATE_HZ = 256.0
_MUSE_JITTER_S = 0.018  # samples are lost twelve at a time, so a jump well under 47 ms is only jitter
_TIME = re.compile(
    r"(?:t|times?|timestamps?|datetime|elapsed(?:time)?|)(s|secs?|seconds|ms|millis\w*|us|micros\w*)?"
)
_INDEX = re.compile(r"(sample|row|packet)?(index|idx|number|no|count|counter|id)|samples?|row|n|unnamed0")
_MARKER = re.compile(r"(markers?|stim|events?|annotations?|labels?|trigger)\d*")
_STATED_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|rate|fs|srate|sfreq)(?:[ _]*\(?hz\)?)?"
    r"[\s\"]*[:=,;\t][\s\"]*(\d+(?:[.,]\d+)?)\s*(k?)",
    re.IGNORECASE,
)
_STATED_UNIT = re.compile(r"\bunits?[\s\"]*[:=,;\t][\s\"]*(\w+)", re.IGNORECASE)


def open_plain_table(file: FileProbe, options: ReadOptions) -> Recording | None:
    return TextRecording(file.path, options, _plain_layout(file.table, options)) if file.table else None


def _plain_layout(table: Table, options: ReadOptions) -> TextLayout:
    keys, time = table.keys, _time_column(table)
    markers = [column for column, key in enumerate(keys) if _MARKER.fullmatch(key)]
    if {f"raw{name}" for name in _MUSE} <= set(keys):
        chosen = [keys.index(f"raw{name}") for name in _MUSE]
        columns = Columns(table, chosen, time, ragged=True, has_remark_rows=True)
        return _muse_layout("Mind Monitor CSV", columns, options, rails_uv=(0.0, 1682.815))
    channels = [c for c in range(len(keys)) if c != time and c not in markers and _is_channel(table, c)]
    if not channels:
        raise InputError(f"{table.path} has no column of samples. Give a recording, not a table of events.")
    electrodes = {keys[column] for column in channels if parse_label(table.names[column])}
    if "timestamps" in keys and electrodes == set(_MUSE) and not any(_unit(table, c) for c in channels):
        columns = Columns(table, [c for c in channels if keys[c] in _MUSE], time, markers=markers)
        return _muse_layout("muse-lsl CSV", columns, options, rails_uv=None)

    preamble = "\n".join(table.preamble)
    stated = _STATED_RATE.search(preamble)
    stated_hz = cells.number(stated[1]) * (1000 if stated[2] else 1) if stated else None
    columns, timing = _with_time_unit(
        Columns(table, channels, time, markers=markers), stated_hz or options.rate_hz
    )
    warnings = []
    if time is not None and timing is None:
        warnings.append(f"The column {table.names[time]!r} does not fit the rate, and is not used.")
    units = [_unit(table, column) for column in channels]
    common = next(filter(uv_per_unit, _STATED_UNIT.findall(preamble)), options.unit)
    rate_hz, _ = require_rate_and_unit(
        table.path,
        stated_hz or (timing.rate_hz if timing else options.rate_hz),
        common or next(filter(uv_per_unit, units), None),
    )
    return TextLayout(
        "table",
        [
            Channel(_label(table.names[column]) or f"ch{number}", rate_hz, unit or common or "")
            for number, (column, unit) in enumerate(zip(channels, units, strict=True), 1)
        ],
        columns.rows,
        warnings,
        jitter_s=timing.jitter_s if timing else 0.0,
        codes=columns.codes,
    )


def _muse_layout(
    name: str, columns: Columns, options: ReadOptions, *, rails_uv: tuple[float, float] | None
) -> TextLayout:
    table = columns.table
    measured = columns.timing() if columns.time is not None and table.holds_text(columns.time) else None
    if measured and measured.rate_hz < _SLOWEST_EEG_HZ:
        raise InputError(
            f"{table.path} has one row every {1 / measured.rate_hz:.2g} s, which is too slow to be raw EEG. "
            "In Mind Monitor, set the recording interval to Constant and record again."
        )
    columns, timing = _with_time_unit(columns, options.rate_hz)
    rate_hz = options.rate_hz or _MUSE_RATE_HZ
    if timing and abs(timing.rate_hz / rate_hz - 1) > 0.1:  # the first Muse ran at 220 or 500 Hz
        rate_hz = timing.rate_hz
    return TextLayout(
        name,
        [Channel(table.names[column], rate_hz, "uV", rails_uv) for column in columns.channels],
        columns.rows,
        jitter_s=max(timing.jitter_s if timing else 0.0, _MUSE_JITTER_S),
        codes=columns.codes,
    )


def _with_time_unit(columns: Columns, known_hz: float | None) -> tuple[Columns, RowTiming | None]:
    """Determine the unit of the time column. If no unit fits, stop using that column."""
    table, time = columns.table, columns.time
    if time is None:
        return columns, None
    if (
        table.holds_text(time)
        and not known_hz
        and all(math.isnan(cells.clock_s(row[time])) for row in table.head)
    ):
        raise InputError(
            f"{table.path} has times such as {table.head[-1][time][:40]!r}, which cannot be read. "
            "Write them as bare numbers or as 2026-01-13 10:00:00.004, or give --rate."
        )
    stated_s = _time_unit_s(table, time)
    for unit_s in [stated_s] if stated_s else [1.0, 1e-3, 1e-6] if known_hz else [1.0]:
        timed = replace(columns, time_unit_s=unit_s)
        timing = timed.timing()
        if timing and known_hz and abs(timing.rate_hz / known_hz - 1) < 0.02:
            return timed, replace(timing, rate_hz=known_hz)
        # Bare numbers that step by 1 or 4 may be samples or milliseconds, so they give no rate.
        if timing and (stated_s or (unit_s == 1 and timing.rate_hz >= _SLOWEST_EEG_HZ)):
            return timed, timing
    return replace(columns, time=None), None


def _time_unit_s(table: Table, column: int) -> float | None:
    if table.holds_text(column):
        return 1.0
    suffix = _TIME.fullmatch(table.keys[column])
    unit = (
        cells.bracketed(table.names[column]) or table.units[column] or (suffix and suffix[1]) or ""
    ).lower()
    for starts, unit_s in ((("ms", "milli"), 1e-3), (("us", "μs", "micro"), 1e-6), (("se",), 1.0)):
        if unit.startswith(starts):
            return unit_s
    return 1.0 if unit == "s" else seconds_per_epoch_unit(table.typical(column))


def _time_column(table: Table) -> int | None:
    for column, key in enumerate(table.keys):
        if key and _TIME.fullmatch(key) and any(row[column] for row in table.head):
            return column
    for column, name in enumerate(table.names):
        is_clock = any(not math.isnan(cells.clock_s(row[column])) for row in table.head[:3])
        if is_clock or (not name and seconds_per_epoch_unit(table.typical(column))):
            return column
    return None


def _is_channel(table: Table, column: int) -> bool:
    name, key = table.names[column], table.keys[column]
    if parse_label(_label(name)):
        return True
    if table.holds_text(column) or (key and (_INDEX.fullmatch(key) or _TIME.fullmatch(key))):
        return False
    if any(table.names):
        return name != ""
    return any(row[later] for row in table.head for later in range(column, len(row)))


def _unit(table: Table, column: int) -> str:
    name = table.names[column]
    in_brackets = cells.bracketed(name)
    suffix = name[len(_label(name)) :].strip(" _/")
    unit = in_brackets or table.units[column] or suffix
    # Brackets may hold a remark instead, as in "C3 (left)".
    return unit if uv_per_unit(unit) or (unit != "-" and not parse_label(name)) else ""


def _label(name: str) -> str:
    """The name without its unit."""
    match = re.fullmatch(r"(.+?)[ _/]*[ _/(\[]\s*(\w+)\s*[)\]]?", name)
    return match[1] if match and uv_per_unit(match[2]) else name
