"""What was seen from outside the monitor during a simulated night. Times are the simulation's own seconds."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tests.simulation.plan import Plan

Span = tuple[float, float]
Json = dict[str, Any]


@dataclass
class Run:
    """One process of edge-run."""

    started_s: float
    looping_s: float = math.inf
    """When the live loop began."""
    stopped_s: float = math.inf
    """When it was killed or told to stop."""
    exited_s: float = math.inf
    ended_by: str = ""
    nights: list[Path] = field(default_factory=list)
    memory: list[tuple[float, int, int]] = field(default_factory=list)
    """A time, the bytes that the monitor held then, and the length of its longest queue."""


class Attempt(NamedTuple):
    """One message, offered to one receiver."""

    receiver: str
    began_s: float
    ended_s: float
    payload: Json
    taken: bool

    @property
    def ids(self) -> list[str]:
        """The alarms and warnings that it announces. A repeat may stand for several."""
        is_alert = self.payload["state"] == "start" and self.payload["priority"] != "low"
        return self.payload.get("ids", [self.payload["id"]]) if is_alert else []


class Display(NamedTuple):
    """What the live page was given, from this time until the next `Display`."""

    at_s: float
    alarms: list[Json] | None
    """None once the monitor has stopped."""
    sounding: bool


class Finding(NamedTuple):
    """An alarm that the detector raises on the same signal with no fault, and the phase that it is about."""

    kind: str
    at_s: float
    onset_s: float
    """Of the episode."""
    start_s: float
    end_s: float


@dataclass
class History:
    plan: Plan
    scored_s: np.ndarray
    """For each second of the night, how much of it got a seizure score."""
    nights_folder: Path
    totals: Counter[str] = field(default_factory=Counter)
    """Of all runs, since one that is killed prints no summary."""
    findings: list[Finding] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)
    printed: list[tuple[float, Json]] = field(default_factory=list)
    attempts: list[Attempt] = field(default_factory=list)
    displays: list[Display] = field(default_factory=list)
    ringing: dict[str, list[Span]] = field(default_factory=lambda: {"buzzer": [], "speaker": [], "mqtt": []})
    """When each device gave the alarm. MQTT does so by its state."""
    rehearsals: list[tuple[float, list[Path]]] = field(default_factory=list)
    """When one ended with its alarm unanswered, and which of the wearer's files it had changed."""
    heartbeats_s: list[float] = field(default_factory=list)
    acknowledged_s: list[float] = field(default_factory=list)
    muted: list[tuple[str, float, float]] = field(default_factory=list)
    """Each `pause` and `standby` that the carer began, and the latest that it may last."""
    wrong_clock: list[tuple[float, float, float]] = field(default_factory=list)
    """From when and until when the time of day was wrong, and by how many seconds."""
    second_monitors: list[tuple[float, int | None]] = field(default_factory=list)
    """When one was started on the same state folder, and its exit status. None if it went on running."""
    defects: list[tuple[float, str]] = field(default_factory=list)
    """Exceptions that nobody injected."""

    @property
    def down(self) -> list[Span]:
        """When no live loop was running."""
        stops_s = [0.0, *(run.stopped_s for run in self.runs)]
        starts_s = [*(min(run.looping_s, run.stopped_s) for run in self.runs), math.inf]
        return list(zip(stops_s, starts_s, strict=True))

    def shown(self, start_s: float, end_s: float) -> Iterator[Display]:
        """The displays that were up at any time between these two."""
        for display, following in zip(self.displays, [*self.displays[1:], None], strict=True):
            is_up = display.alarms is not None and display.at_s <= end_s
            if is_up and (following is None or following.at_s > start_s):
                yield display


def timeline(history: History) -> Iterator[tuple[float, str]]:
    for incident in history.plan.incidents:
        yield incident.start_s, f"PLAN {incident}"
    for episode in history.plan.episodes:
        yield (
            episode.onset_s,
            "PLAN " + ", ".join(f"{kind} {length_s:.0f} s" for kind, length_s in episode.phases),
        )
    for finding in history.findings:
        yield finding.at_s, f"PLAN without faults, {finding.kind} is raised here"
    for run in history.runs:
        yield run.started_s, "edge-run starts"
    for at_s, event in history.printed:
        yield at_s, f"{_name(event)}: {event['detail']}"
    for display in history.displays:
        flags = ("active", "acknowledged", "paused")
        shown = (" ".join([each["event"], *filter(each.get, flags)]) for each in display.alarms or ())
        yield display.at_s, f"    shown: {'; '.join(shown) or 'nothing'}"
    for each in history.attempts:
        yield each.began_s, f"    {each.receiver} {'takes' if each.taken else 'FAILS'} {_name(each.payload)}"


def _name(event: dict[str, Any]) -> str:
    return f"{event['event']} {event['state']} {event['priority']} [{event['id'][:6]}]"
