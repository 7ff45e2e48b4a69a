"""A day of signal with random faults, at full speed: python -m benchmarks.soak [--hours 24] [--seed 0]

The signal takes the same path as in benchmarks.faults, in longer blocks. It passes if every fault is
reported, every seizure away from a fault is found as it is without faults, memory is flat, and no fault adds
a seizure alert. Otherwise it exits with 1. Alerts while the gain is 100 times too high are counted
separately, because the monitor still scores that signal.
"""

import json
import math
import resource
import sys
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from benchmarks.faults import monitor
from edge.detection import Monitor, Step
from edge.events import Event, EventKind, State
from edge.live import Listener, Status
from edge.model import Model, load_models
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.emulators import FaultKind, InjectedFault
from firmware_bridge.stream import Samples

POLL_S, TURN_S = 0.5, 2.0
BLOCK_S = 1.0
WINDOW_S = 10.0
QUIET_AFTER_S = 45.0
"""By then a fault has been reported, and the monitor has recovered from it."""
SAME_WITHIN_S = 3.0
"""Alerts this close count as the same: times are known only to a block, and an outage shifts the hops."""
MEMORY_LIMIT_MB = 5.0

_LOSS, _NOTHING = "lost_samples", "nothing"
EXPECTED: dict[FaultKind, tuple[str, float, float]] = {
    # How each fault must be reported, and its shortest and longest duration in seconds.
    FaultKind.DROP: (_LOSS, 0.01, 3),
    FaultKind.CORRUPT: (_LOSS, 1, 10),
    FaultKind.GARBAGE: (_NOTHING, 1, 10),
    FaultKind.BURST: (_NOTHING, 10, 60),
    FaultKind.CLOCK: (_NOTHING, 30, 60),
    FaultKind.STALL: (EventKind.SIGNAL_LOST, 3, 90),
    FaultKind.RESTART: (EventKind.SIGNAL_LOST, 1, 10),
    FaultKind.UNPLUG: (EventKind.SIGNAL_LOST, 3, 90),
    FaultKind.RAIL: (EventKind.BAD_ELECTRODE, 5, 90),
    FaultKind.FLAT: (EventKind.BAD_ELECTRODE, 5, 90),
    FaultKind.MAINS: (EventKind.BAD_ELECTRODE, 5, 90),
    FaultKind.GAIN: (EventKind.IMPLAUSIBLE_AMPLITUDE, 15, 60),
}


def make_night(duration_s: float, rng: np.random.Generator, seed: int) -> SyntheticEeg:
    """A seizure about every 16 minutes, half of them followed by PGES."""
    phases: list[tuple[str, float]] = []
    while (left_s := duration_s - sum(length_s for _, length_s in phases)) > 1200:
        phases += [("background", rng.uniform(700, 900)), ("seizure", rng.uniform(30, 90))]
        phases += [("suppression", rng.uniform(20, 80))] * (rng.random() < 0.5) + [("slow", 60)]
    return SyntheticEeg(script(*phases, ("background", left_s)), seed=seed)


def make_faults(duration_s: float, rng: np.random.Generator) -> list[InjectedFault]:
    """A fault about every four minutes, placed without regard to the seizures."""
    faults: list[InjectedFault] = []
    start_s = 60.0
    while start_s < duration_s - 200:
        kind = list(EXPECTED)[rng.integers(len(EXPECTED))]
        report, shortest_s, longest_s = EXPECTED[kind]
        value = float(rng.choice([0.975, 1.025])) if kind is FaultKind.CLOCK else None
        if report == EventKind.BAD_ELECTRODE and rng.random() < 0.8:
            value = float(rng.integers(1, 9))
        faults.append(InjectedFault(kind, start_s, rng.uniform(shortest_s, longest_s), value))
        start_s += faults[-1].duration_s + rng.uniform(2 * QUIET_AFTER_S, 330)
    return faults


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


class SoakObserver(Listener):
    """Times reports by the seconds that the board has played, since an event's `t` drifts at each outage."""

    def __init__(self, eeg: SyntheticEeg) -> None:
        self._eeg = eeg
        self._played_s = 0.0
        self.reports: list[tuple[float, str]] = []
        self.alerts_s: list[float] = []
        self.memory_mb: list[float] = []
        self._turn: list[Event] = []

    def blocks(self) -> Iterator[Samples]:
        for block in self._eeg.blocks(BLOCK_S):
            self._played_s += BLOCK_S
            if self._played_s >= 3600 and not self._played_s % 60:
                self.memory_mb.append(resident_mb())
            yield block

    def on_samples(self, samples: Samples, step: Step) -> None:
        if samples.lost_before:
            self.reports.append((self._played_s, _LOSS))

    def on_event(self, event: Event) -> None:
        if event.state is State.START:
            self._turn.append(event)

    def on_status(self, status: Status) -> None:
        for event in self._turn:
            self.reports.append((self._played_s, " ".join(event.condition).strip()))
            if event.event == EventKind.SEIZURE:
                self.alerts_s.append(event.t + self._played_s - BLOCK_S - status.t)
        self._turn.clear()


def clean_alerts_s(eeg: SyntheticEeg, models: Sequence[Model]) -> list[float]:
    clean = Monitor(eeg.info, models)
    events = [event for block in eeg.blocks(120) for event in clean.feed(block).events]
    return [event.t for event in events if event.event == EventKind.SEIZURE and event.state is State.START]


def outcome(fault: InjectedFault, reports: list[tuple[float, str]], eeg: SyntheticEeg) -> str:
    """`reported`, `harmless` (no technical report, as it should be) or `wrong`."""
    end_s = fault.start_s + fault.duration_s + QUIET_AFTER_S
    seen = {
        report
        for _, report in reports[bisect_left(reports, (fault.start_s,)) : bisect_left(reports, (end_s,))]
    }
    wanted = EXPECTED[fault.kind][0]
    if wanted == _NOTHING:
        blinded = seen & {
            EventKind.SIGNAL_LOST,
            EventKind.SIGNAL_GAP,
            EventKind.WRONG_RATE,
            EventKind.FAST_SOURCE,
        }
        return "wrong" if blinded else "reported" if _LOSS in seen else "harmless"
    if wanted == EventKind.BAD_ELECTRODE:
        wanted = f"{wanted} {eeg.info.labels[int(fault.value) - 1]}" if fault.value else EventKind.SIGNAL_LOST
    return "reported" if wanted in seen else "wrong"


def first_alert_s(alerts_s: Sequence[float], start_s: float, end_s: float) -> float:
    return min((t for t in alerts_s if start_s - SAME_WITHIN_S <= t <= end_s + WINDOW_S), default=math.inf)


def outside(alerts_s: Sequence[float], spans_s: Sequence[tuple[float, float]]) -> list[float]:
    return [t for t in alerts_s if all(first_alert_s([t], *span) == math.inf for span in spans_s)]


def soak(hours: float, seed: int) -> dict[str, Any]:
    rng, models, began_s = np.random.default_rng(seed), load_models(), time.process_time()
    eeg = make_night(hours * 3600, rng, seed)
    faults, observer = make_faults(eeg.duration_s, rng), SoakObserver(eeg)
    events = monitor(observer.blocks(), faults, models, poll_s=POLL_S, turn_s=TURN_S, listeners=[observer])
    outcomes = {fault: outcome(fault, observer.reports, eeg) for fault in faults}
    clean_s, faulty_s = clean_alerts_s(eeg, models), observer.alerts_s
    seizures = [(onset_s, onset_s + length_s) for onset_s, length_s, text in eeg.annotations if text == "sz"]

    gain_spans_s = [(f.start_s, f.start_s + f.duration_s) for f in faults if f.kind is FaultKind.GAIN]
    away = [
        (start_s, end_s)
        for start_s, end_s in seizures
        if not any(start_s - f.duration_s - QUIET_AFTER_S < f.start_s < end_s for f in faults)
    ]
    pairs_s = [(first_alert_s(clean_s, *span), first_alert_s(faulty_s, *span)) for span in away]
    false_s = outside(faulty_s, seizures + gain_spans_s)
    memory_mb = observer.memory_mb or [resident_mb()]
    result = {
        "hours": hours,
        "faults": dict(Counter(outcomes.values())),
        "faults_wrong": [str(fault) for fault in faults if outcomes[fault] == "wrong"],
        "seizures": len(seizures),
        "found_without_faults": sum(first_alert_s(clean_s, *span) < math.inf for span in seizures),
        "found_with_faults": sum(first_alert_s(faulty_s, *span) < math.inf for span in seizures),
        "away_from_faults": len(away),
        "of_those_as_without_faults": sum(a == b or abs(a - b) <= SAME_WITHIN_S for a, b in pairs_s),
        "false_alerts_without_faults": len(outside(clean_s, seizures)),
        "false_alerts_with_faults": len(false_s),
        "false_alerts_after": {
            f"{t:.0f}": str(faults[max(0, bisect_left(faults, t, key=lambda fault: fault.start_s) - 1)])
            for t in false_s
        },
        "gain_faults": len(gain_spans_s),
        "alerts_in_gain_faults": len(outside(faulty_s, seizures)) - len(false_s),
        "exceptions": sum(
            event.event in (EventKind.DETECTOR_FAILED, EventKind.LISTENER_FAILED) for event in events
        ),
        "t_drift_s": round(events[-1].t - eeg.duration_s, 1),
        "memory_after_first_hour_mb": round(memory_mb[0], 1),
        "memory_growth_mb": round(max(memory_mb) - memory_mb[0], 1),
        **events[-1].extra,
        "cpu_s": round(time.process_time() - began_s),
    }
    result["passed"] = (
        not (result["faults_wrong"] or result["exceptions"])
        and result["of_those_as_without_faults"] == len(away)
        and result["false_alerts_with_faults"] <= result["false_alerts_without_faults"]
        and result["memory_growth_mb"] <= MEMORY_LIMIT_MB
    )
    return result


@click.command(help=__doc__)
@click.option("--hours", type=click.FloatRange(min=0.1), default=24.0)
@click.option("--seed", type=click.IntRange(min=0), default=0)
def main(hours: float, seed: int) -> None:
    result = soak(hours, seed)
    print(json.dumps(result, indent=1))
    sys.exit(not result["passed"])


if __name__ == "__main__":
    main()
