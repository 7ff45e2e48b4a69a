"""Prints what the monitor does with each kind of fault: python -m benchmarks.faults

Synthetic EEG passes through the emulated Cyton, the real handshake, decoder and loss counting, and the live
loop with the shipped models. Only the clock and the wire are simulated.
"""

import threading
from collections.abc import Iterable, Iterator, Sequence

from edge.detection import Settings
from edge.events import Event, EventKind, OpenConditions, Priority, State, Topic, conditions_in
from edge.live import Listener
from edge.live.loop import TURN_S, LiveLoop, LoopOptions
from edge.model import Model, load_models
from edge.support.host import Host
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.emulators import InjectedFault, parse_fault, rehearse
from firmware_bridge.stream import Samples, StreamItem

PHASES = script(("background", 150), ("seizure", 50), ("slow", 30))
SEIZURE_S = 150
CASES = {
    "None": "",
    "10 packets lost": "drop@30+0.04",
    "Exactly 256 packets lost": "drop@30+1.024",
    "Packets lost for 5 s": "drop@30+5",
    "0.6 s lost every 11.5 s": " ".join(f"drop@{30 + 11.5 * n:g}+0.6" for n in range(17)),
    "3 s lost every 9 s": " ".join(f"drop@{30 + 9 * n}+3" for n in range(22)),
    "Junk between packets for 10 s": "garbage@30+10",
    "Bytes cut out for 10 s": "corrupt@30+10",
    "Bursts 0.5 s apart": "burst@0+230:0.5",
    "Clock 2.5% fast": "clock@0+230:1.025",
    "Clock 2.5% slow": "clock@0+230:0.975",
    "Half the declared rate": "clock@0+230:0.5",
    "Board silent for 10 s": "stall@30+10",
    "Board silent for 70 s": "stall@30+70",
    "Board restarts": "restart@30+3",
    "Dongle unplugged for 10 s": "unplug@30+10",
    "C3 railed from then on": "rail@30+200:3",
    "C3 flat for 30 s": "flat@30+30:3",
    "Mains hum on C3 for 30 s": "mains@30+30:3",
    "All leads off for 30 s": "rail@30+30",
    "All leads off in the seizure": "rail@180+30",
    "Gain 100 times too high for 30 s": "gain@30+30:100",
}


class SimulatedClockSource(Host):
    """A source whose clock is simulated, and moves by `turn_s` at each read."""

    measured_rate_hz: float | None = None

    def __init__(self, polls: Iterator[tuple[float, list[StreamItem]]], turn_s: float) -> None:
        self._polls, self._turn_s = polls, turn_s
        self._next = next(polls, None)
        self.now_s = self._next[0] if self._next else 0.0

    def monotonic_s(self) -> float:
        return self.now_s

    def sleep(self, seconds: float) -> None:
        pass

    def read(self, timeout_s: float) -> list[StreamItem] | None:
        if self._next is None:
            return None
        self.now_s += self._turn_s
        items: list[StreamItem] = []
        while self._next and self._next[0] <= self.now_s:
            items += self._next[1]
            self._next = next(self._polls, None)
        return items

    def close(self) -> None:
        self._next = None


class EventCollector(Listener):
    def __init__(self) -> None:
        self.events: list[Event] = []

    def on_event(self, event: Event) -> None:
        self.events.append(event)


def monitor(
    blocks: Iterable[Samples],
    faults: Sequence[InjectedFault],
    models: Sequence[Model],
    *,
    device: str = "cyton",
    poll_s: float = 0.1,
    turn_s: float = TURN_S,
    listeners: Sequence[Listener] = (),
) -> list[Event]:
    """The events of a live run on an emulated board with these faults, in simulated time."""
    board = SimulatedClockSource(rehearse(device, blocks, faults=faults, period_s=poll_s), turn_s)
    collector = EventCollector()
    options = LoopOptions(host=board)
    listeners = [collector, *listeners]
    LiveLoop(
        board, models, Settings(), listeners=listeners, conditions=OpenConditions(), options=options
    ).run(threading.Event())
    return collector.events


def describe(events: Sequence[Event]) -> str:
    """Each technical condition as `name` start-end, in seconds of signal."""
    parts: list[str] = []
    for condition in conditions_in(event for event in events if event.topic is Topic.EQUIPMENT):
        (start, *escalations), end = condition.starts, condition.end
        high = " (high)" if start.priority is Priority.HIGH else ""
        words = [" ".join([f"`{start.event}`", *start.condition[1].split(), f"at {start.t:.0f}{high}"])]
        words += [f"high at {each.t:.0f}" for each in escalations]
        if end:
            words.append("still on at the end" if end.unresolved else f"ends at {end.t:.0f}")
        parts.append(", ".join(words))
    return "; ".join(parts) or "none"


def main() -> None:
    models = load_models()
    print("| Fault | `--fault` | Technical events (s) | Samples lost | Seizure alert (s) | False alerts |")
    print("|---|---|---|--:|--:|--:|")
    for name, text in CASES.items():
        events = monitor(SyntheticEeg(PHASES).blocks(), [*map(parse_fault, text.split())], models)
        alerts = [
            event.t for event in events if event.event == EventKind.SEIZURE and event.state is State.START
        ]
        found = next((f"{t:.1f}" for t in alerts if t >= SEIZURE_S), "missed")
        false = sum(t < SEIZURE_S for t in alerts)
        lost = events[-1].extra["lost_samples"]
        flag = text and f"`{text.split()[0]}`{', …' if ' ' in text else ''}"
        print(f"| {name} | {flag} | {describe(events)} | {lost} | {found} | {false} |")


if __name__ == "__main__":
    main()
