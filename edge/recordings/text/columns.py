"""Says which columns of a table hold what, and reads them as such."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from edge.recordings.text import cells
from edge.recordings.text.reader import Rows
from edge.recordings.text.rows import Codes, RowReader
from edge.recordings.text.table import Table
from edge.recordings.text.timing import Clock, measure_clock, seconds_per_epoch_unit


@dataclass(frozen=True)
class Columns:
    table: Table
    channels: Sequence[int]
    time: int | None = None
    time_unit_s: float = 1.0
    counter: int | None = None
    markers: Sequence[int] = ()
    ragged: bool = False
    has_remark_rows: bool = False
    """Whether a row with no values is a remark, and so no sample."""
    codes: Codes = field(default_factory=Codes)

    def rows(self, warnings: set[str]) -> Iterator[Rows]:
        keys = [column for column in (self.time, self.counter) if column is not None]
        converters = dict.fromkeys(self.markers, self.codes.__call__)
        if self.time is not None and self.table.holds_text(self.time):
            converters[self.time] = lambda cell: cells.clock_s(cells.tidy(cell))
        order = [*self.channels, *keys, *self.markers]
        reader = RowReader(self.table, order, converters, ragged=self.ragged, keyed=bool(keys))
        for _, values in reader.read(warnings):
            if self.has_remark_rows:
                values = values[~np.isnan(values[:, : len(self.channels)]).all(axis=1)]
            if self.time is not None and seconds_per_epoch_unit(self.table.typical(self.time)):
                times = values[:, order.index(self.time)]
                times[times == 0] = np.nan  # not stamped, rather than 1970
            if len(values):
                yield Rows(
                    values[:, : len(self.channels)],
                    None if self.time is None else values[:, order.index(self.time)] * self.time_unit_s,
                    None if self.counter is None else values[:, order.index(self.counter)],
                    values[:, -len(self.markers) :] if self.markers else None,
                )

    def clock(self) -> Clock | None:
        for rows in self.rows(set()) if self.time is not None else ():
            return None if rows.times_s is None else measure_clock(rows.times_s)
        return None
