"""The PGES table of Zhu's and Vance's papers. Each row is a sample: a PID, a 0/1 label and ten pairs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge.labels.corpus import Corpus, Entry, Remark
from edge.recordings import Annotation, Channel, ReadOptions, Recording
from edge.recordings.text import cells
from edge.recordings.text.cells import FilePosition
from edge.recordings.text.reader import TextLayout, TextRecording
from edge.recordings.text.rows import RowReader, Rows, TextCodes
from edge.recordings.text.table import Table
from firmware_bridge.channels import parse_label, uv_per_unit
from firmware_bridge.errors import InputError

PAIRS = ("Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8", "T8-P8", "P8-O2", "Fz-Cz", "Cz-Pz")
RATE_HZ = 200.0
_LABEL_KEYS = ("label", "labels", "y", "class", "target")


@dataclass(frozen=True)
class _PapersColumns:
    table: Table
    pid_column: int
    label_column: int
    pair_columns: tuple[int, ...]
    channels: tuple[Channel, ...]


@dataclass
class _PidRows:
    place: FilePosition
    rows: int = 0
    onset_row: int | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class _PidEntry(Entry):
    shape: _PapersColumns
    place: FilePosition
    rows: int

    @property
    def name(self) -> str:
        return f"{self.path.name}, PID {self.person}"

    def open(self) -> Recording:
        return TextRecording(
            self.path, ReadOptions(), TextLayout("papers' table", self.shape.channels, self._read)
        )

    def _read(self, warnings: set[str]) -> Iterator[Rows]:
        shape, codes, left = self.shape, TextCodes(), self.rows
        own = codes(self.person or "")
        reader = RowReader(
            shape.table, (shape.pid_column, *shape.pair_columns), {shape.pid_column: codes}, keyed=True
        )
        for _, values in reader.read(warnings, self.place):
            mine = values[values[:, 0] == own, 1:]
            if len(mine):
                yield Rows(mine)
            left -= len(mine)
            if left <= 0:
                return


def is_papers_table(table: Table) -> bool:
    has_pair = any(cells.key(pair) in table.keys for pair in PAIRS)
    return "pid" in table.keys and (has_pair or len(table.names) >= len(PAIRS) + 2)


def read_papers_table(table: Table, options: ReadOptions) -> Corpus:
    """One entry for each PID, labelled `suppression` (PGES) up to its first 1 and `postictal` from there."""
    warnings: set[str] = set()
    shape = _shape(table, options, warnings)
    rate_hz, entries = shape.channels[0].rate_hz, []
    for pid, found in _rows_by_pid(shape, warnings).items():
        onset_row = found.rows if found.onset_row is None else found.onset_row
        if found.onset_row is None:
            warnings.add(f"PID {pid} has no 1, so it is suppressed throughout.")
        labels = (
            Annotation(0.0, onset_row / rate_hz, "suppression"),
            Annotation(onset_row / rate_hz, (found.rows - onset_row) / rate_hz, "postictal"),
        )
        entries.append(
            _PidEntry(
                table.path,
                pid,
                table.path.stem,
                tuple(label for label in labels if label.duration_s),
                fully_labelled=False,
                duration_s=found.rows / rate_hz,
                options=options,
                shape=shape,
                place=found.place,
                rows=found.rows,
            )
        )
    return Corpus(tuple(entries), warnings=tuple(Remark(table.path, text) for text in sorted(warnings)))


def _shape(table: Table, options: ReadOptions, warnings: set[str]) -> _PapersColumns:
    keys = table.keys
    pid = keys.index("pid")
    label = next((keys.index(key) for key in _LABEL_KEYS if key in keys), pid + 1)
    by_key = {cells.key(pair): pair for pair in PAIRS}
    names = {c: by_key.get(keys[c], name) for c, name in enumerate(table.names) if c not in (pid, label)}
    pairs = {column: name for column, name in names.items() if parse_label(name)}
    if len(pairs) < len(PAIRS):
        others = [column for column in names if column > pid and keys[column]]
        if pairs or len(others) != len(PAIRS) or label >= len(keys):
            raise InputError(
                f"{table.path} must have the columns PID, label, {', '.join(PAIRS)}. Check its header."
            )
        pairs = dict(zip(others, PAIRS, strict=True))
        warnings.add(f"The pairs are not named, so the papers' order is assumed: {', '.join(PAIRS)}.")
    channels = []
    for column, name in pairs.items():
        stated = filter(uv_per_unit, (cells.bracketed(table.names[column]), table.units[column]))
        unit = next(stated, options.unit)
        if unit is None:
            warnings.add("The table does not state its unit, so microvolts are assumed. Else give --unit.")
        channels.append(Channel(name, options.rate_hz or RATE_HZ, unit or "uV"))
    return _PapersColumns(table, pid, label, tuple(pairs), tuple(channels))


def _rows_by_pid(shape: _PapersColumns, warnings: set[str]) -> dict[str, _PidRows]:
    path = shape.table.path
    codes, previous = TextCodes(), None
    by_pid: dict[str, _PidRows] = {}
    columns = (shape.pid_column, shape.label_column, *shape.pair_columns)
    for place, values in RowReader(shape.table, columns, {shape.pid_column: codes}, keyed=True).read(
        warnings
    ):
        for run in np.split(values, np.flatnonzero(np.diff(values[:, 0])) + 1):
            pid = codes.texts[int(run[0, 0])]
            if not pid:
                raise InputError(f"{path} has a row with no PID. Give it in every row.")
            if pid != previous and pid in by_pid:
                raise InputError(
                    f"{path} has the rows of PID {pid} in two places. Keep them together, in order."
                )
            if not np.isin(run[:, 1], (0, 1)).all():
                raise InputError(f"{path} has a label other than 0 or 1 for PID {pid}. Correct it.")
            found, ones = by_pid.setdefault(pid, _PidRows(place)), np.flatnonzero(run[:, 1])
            if found.onset_row is None and ones.size:
                found.onset_row = found.rows + int(ones[0])
            found.rows += len(run)
            previous = pid
    return by_pid
