"""A night's `events.jsonl`: the monitor's events, and readings of its clocks, in the order they came."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from edge.events import Event

LOG = "events.jsonl"


@dataclass(frozen=True)
class LoggedEvent:
    event: Event
    elapsed_s: float
    """Seconds since the night began, on the monotonic clock."""

    def line(self) -> bytes:
        return _line({**self.event.to_json(), "elapsed_s": round(self.elapsed_s, 3)})


@dataclass(frozen=True)
class ClockReading:
    """One instant on three clocks: signal time (`t`), the monotonic clock and the wall clock."""

    t: float
    elapsed_s: float
    time: datetime
    synchronized: bool | None
    closing: bool = False
    """True in the last line of a night that ended normally."""

    @property
    def origin_s(self) -> float:
        """The Unix time at which the night began, according to this reading."""
        return self.time.timestamp() - self.elapsed_s

    def line(self) -> bytes:
        return _line(
            {
                "clock": self.time.isoformat(timespec="milliseconds"),
                "synchronized": self.synchronized,
                "t": round(self.t, 3),
                "elapsed_s": round(self.elapsed_s, 3),
                "closing": self.closing,
            }
        )


def read_log(folder: Path, *, start_t: float) -> tuple[list[LoggedEvent], list[ClockReading]]:
    """Read the log, counting `t` and `onset` from `start_t`. Lines damaged by a power cut are skipped."""
    events, readings = [], []
    path = folder / LOG
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            value = json.loads(line)
            elapsed_s, t = float(value.pop("elapsed_s")), value["t"] - start_t
            if "event" in value:
                event = Event.from_json(value)
                events.append(LoggedEvent(replace(event, t=t, onset=event.onset - start_t), elapsed_s))
            else:
                time = datetime.fromisoformat(value["clock"])
                readings.append(ClockReading(t, elapsed_s, time, value["synchronized"], value["closing"]))
    return events, readings


def _line(value: object) -> bytes:
    return json.dumps(value).encode() + b"\n"
