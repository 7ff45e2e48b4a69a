"""What gaps in the signal cost: python -m benchmarks.gaps SEIZURES BACKGROUND

Real EEG goes through the monitor with the shipped seizure model, and loses samples at regular times.
A seizure follows a lead-in of the same person's EEG, and counts if it lasts 20 s or more. The model has seen
most of these people, so compare the rows with each other only.

Without folders, it prints what gaps do to mains hum.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np

from benchmarks.boards import GANGLION, HUM_SHARES, hum_uv, share_suppressed
from edge.detection import Monitor
from edge.events import Event, EventKind, Priority, State
from edge.labels import Entry, find_corpus
from edge.model import Model, load_models
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.stream import Samples, StreamInfo
from train.evaluation.judging import EARLY_S, LATE_S, labelled_seizures
from train.evaluation.lead_ins import LeadIns, excerpt

_SHORTEST_SEIZURE_S = 20
_SHORTEST_BACKGROUND_S, _LONGEST_BACKGROUND_S = 120, 600
_WARNINGS = ("signal_lost", "signal_intermittent", "sample_loss")


@dataclass(frozen=True)
class Gaps:
    length_s: float
    period_s: float
    flat: bool = False
    """The samples arrive, but all read zero."""

    def __str__(self) -> str:
        kind = "flat" if self.flat else "lost"
        return f"{self.length_s:g} s {kind} every {self.period_s:g} s" if self.length_s else "none"

    def applied(self, uv: np.ndarray, rate_hz: float, phase: float = 0.5) -> np.ndarray:
        t = np.arange(uv.shape[1]) / rate_hz + phase * self.period_s
        return np.where(t % self.period_s < self.length_s, 0 if self.flat else np.nan, uv)


CASES = (
    Gaps(0, 1),
    Gaps(0.4, 2.1),
    Gaps(0.6, 11.5),
    Gaps(2, 12.3),
    Gaps(5, 12.3),
    Gaps(8, 12.3),
    Gaps(2, 7.3, flat=True),
)


@dataclass
class Tally:
    found: int = 0
    seizures: int = 0
    false_alarms: int = 0
    warnings: int = 0
    scored_hops: int = 0
    hops: int = 0
    background_s: float = 0.0

    def add(self, entry: Entry, lead_in_s: float, events: Sequence[Event], scores: np.ndarray) -> None:
        starts = [event for event in events if event.state is State.START]
        alerts_s = [event.t - lead_in_s for event in starts if event.event == EventKind.SEIZURE]
        if seizures := labelled_seizures(entry):
            for seizure in seizures:
                if seizure.duration_s >= _SHORTEST_SEIZURE_S:
                    earliest_s = max(0, seizure.onset_s - EARLY_S)
                    self.seizures += 1
                    self.found += any(earliest_s < t < seizure.end_s + LATE_S for t in alerts_s)
            return
        self.false_alarms += len(alerts_s)
        self.warnings += sum(e.event in _WARNINGS and e.priority is not Priority.LOW for e in starts)
        self.scored_hops += int(np.isfinite(scores).sum())
        self.hops += len(scores)
        self.background_s += min(entry.duration_s, _LONGEST_BACKGROUND_S)


def _signals(entries: Sequence[Entry], every: int) -> Iterator[tuple[Entry, np.ndarray, float]]:
    """Recordings with a seizure, then some without: their µV, and the seconds of lead-in among them."""
    lead_ins = LeadIns(entries)
    ictal = [e for e in entries if any(s.duration_s >= _SHORTEST_SEIZURE_S for s in labelled_seizures(e))]
    for entry in ictal[::every]:
        lead_in, uv = lead_ins.before(entry), excerpt(entry, 0, entry.duration_s)
        lead_in_uv = lead_in.uv if lead_in else uv[:, :0]
        yield entry, np.hstack([lead_in_uv, uv]), lead_in_uv.shape[1] / entry.open().info.rate_hz
    calm = [e for e in entries if not labelled_seizures(e) and e.duration_s >= _SHORTEST_BACKGROUND_S]
    for entry in calm[:: 6 * every]:
        yield entry, excerpt(entry, 0, min(entry.duration_s, _LONGEST_BACKGROUND_S)), 0


def _watch(info: StreamInfo, uv: np.ndarray, model: Model) -> tuple[list[Event], np.ndarray]:
    step = Monitor(info, [model]).feed(Samples(uv))
    return step.events, step.scores["seizure"]


def print_detection(entries: Sequence[Entry], every: int) -> None:
    model = load_models()[0]
    tallies = {gaps: Tally() for gaps in CASES}
    for entry, uv, lead_in_s in _signals(entries, every):
        info, phase = entry.open().info, zlib.crc32(entry.name.encode()) / 2**32
        for gaps, tally in tallies.items():
            tally.add(entry, lead_in_s, *_watch(info, gaps.applied(uv, info.rate_hz, phase), model))
    any_tally = next(iter(tallies.values()))
    hours = any_tally.background_s / 3600
    print(f"| Gaps | Found, of {any_tally.seizures} | False alarms in {hours:.1f} h | Scored | Warnings |")
    print("|---|--:|--:|--:|--:|")
    for gaps, each in tallies.items():
        scored = each.scored_hops / each.hops
        print(f"| {gaps} | {each.found} | {each.false_alarms} | {scored:.0%} | {each.warnings} |")


def print_hum() -> None:
    """The share of the seconds of synthetic suppression that meet the 10 µV rule: the worst of four hums."""
    amplitudes_uv = (0, 50, 150, 400)
    eeg = SyntheticEeg(script(("suppression", 64)), electrodes=GANGLION.labels, rate_hz=GANGLION.rate_hz)
    uv = eeg.read()
    t = np.arange(uv.shape[1]) / GANGLION.rate_hz
    print("| Gaps |", " | ".join(f"{each} µV of hum" for each in amplitudes_uv), "|")
    print("|---|" + "--:|" * len(amplitudes_uv))
    for gaps in (Gaps(0.01, 1.03), Gaps(0.01, 0.21), Gaps(0.04, 1.03), Gaps(0.12, 1.03), Gaps(0.3, 1.03)):
        shares = [
            min(
                share_suppressed(GANGLION, [Samples(gaps.applied(hummed, GANGLION.rate_hz))])
                for hummed in (uv + HUM_SHARES * hum_uv(t, hz, size, 0.01) for hz in (48.8, 49.9, 60.1, 61.4))
            )
            for size in amplitudes_uv
        ]
        print(f"| {gaps} |", " | ".join(f"{share:.0%}" for share in shares), "|")


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--every",
    default=2,
    type=click.IntRange(1),
    show_default=True,
    help="Take one seizure in this many, and one background recording in six times as many.",
)
def main(folders: Sequence[Path], every: int) -> None:
    if entries := [entry for folder in folders for entry in find_corpus(folder).entries]:
        print_detection(entries, every)
    else:
        print_hum()


if __name__ == "__main__":
    main()
