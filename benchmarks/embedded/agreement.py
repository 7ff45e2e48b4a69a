"""The C library against edge-scan: python -m benchmarks.embedded.agreement FOLDER...

Each recording goes through both, on all its own channels and at its own rate. They agree if they raise as
many seizure alerts, each within 1 s of the other's. The C's all-clear is early if, 1 s later, the monitor
has that seizure open or has left it unresolved. For the AUC, a hop is positive if its window's middle is in a
seizure. The model has seen most of these people, so the AUC is only for comparing the two.
"""

import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import click
import numpy as np

from benchmarks.embedded.programs import Outcome, detect, make
from convert.embed.folder import design_library, write_library
from edge.detection import Monitor
from edge.labels import Entry, find_corpus
from edge.model import Model, load_models
from firmware_bridge.stream import Samples, StreamInfo
from train.evaluation.judging import labelled_seizures
from train.evaluation.lead_ins import LeadIns, excerpt
from train.metrics import auc

TOLERANCE_S = 1.0
_WARNINGS = ("signal_lost", "signal_intermittent", "bad_electrode", "implausible_amplitude")


def scan(info: StreamInfo, uv: np.ndarray, models: Sequence[Model]) -> Outcome:
    """What edge-scan makes of these samples."""
    monitor = Monitor(info, models)
    step = monitor.feed(Samples(uv))
    return Outcome([e.to_json() for e in (*step.events, *monitor.finish())], step.t, step.scores["seizure"])


def same_times(first: Sequence[float], second: Sequence[float], tolerance_s: float = TOLERANCE_S) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=tolerance_s + 1e-6)


def early_all_clears(host: Outcome, chip: Outcome) -> list[bool]:
    """For each seizure that the C says has ended."""

    def seizure_events(outcome: Outcome) -> list[tuple[float, bool]]:
        events = (each for each in outcome.events if each["event"] == "seizure")
        return [(each["t"], each["state"] == "end" and not each.get("unresolved")) for each in events]

    def is_clear(t: float) -> bool:
        return [True, *(clear for at, clear in seizure_events(host) if at <= t + TOLERANCE_S)][-1]

    return [not is_clear(t) for t, clear in seizure_events(chip) if clear]


@dataclass
class Tally:
    recordings: int = 0
    agreeing: int = 0
    alerting: int = 0
    alerting_agreeing: int = 0
    same_warnings: int = 0
    early: list[bool] = field(default_factory=list)
    hops: list[np.ndarray] = field(default_factory=list)
    """Rows of the label, edge-scan's score and the C's."""

    def add(self, host: Outcome, chip: Outcome, positive: np.ndarray) -> None:
        agrees = same_times(host.times("seizure"), chip.times("seizure"))
        alerts = bool(host.times("seizure") or chip.times("seizure"))
        self.recordings += 1
        self.agreeing += agrees
        self.alerting += alerts
        self.alerting_agreeing += alerts and agrees
        self.same_warnings += all(same_times(host.times(kind), chip.times(kind)) for kind in _WARNINGS)
        self.early += early_all_clears(host, chip)
        self.hops.append(np.array([positive, host.scores, chip.scores], np.float32))

    def row(self, name: str) -> str:
        positive, *scores = np.hstack(self.hops)
        scored = np.isfinite(scores)
        aucs = [
            auc(positive[kept].astype(int), each[kept]) for each, kept in zip(scores, scored, strict=True)
        ]
        cells = (
            name,
            f"{self.agreeing} of {self.recordings} ({self.agreeing / self.recordings:.1%})",
            f"{self.alerting_agreeing} of {self.alerting}",
            f"{sum(self.early)} of {len(self.early)}",
            f"{self.same_warnings / self.recordings:.1%}",
            f"{np.count_nonzero(scored[0] != scored[1])} of {len(positive)}",
            *(f"{each:.4f}" if positive.any() else "" for each in aucs),
        )
        return f"| {' | '.join(cells)} |"


def _signal(entry: Entry, lead_ins: LeadIns | None) -> tuple[np.ndarray, float]:
    """The µV, and the seconds of lead-in among them."""
    uv = excerpt(entry, 0, entry.duration_s)
    lead_in = lead_ins.before(entry) if lead_ins and labelled_seizures(entry) else None
    if lead_in is None:
        return uv, 0.0
    return np.hstack([lead_in.uv, uv]), lead_in.uv.shape[1] / entry.open().info.rate_hz


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--model", type=click.Path(path_type=Path), help="In place of the shipped seizure model.")
@click.option("--every", default=1, type=click.IntRange(1), help="Take one recording in this many.")
@click.option(
    "--lead-ins", is_flag=True, help="Put the person's own EEG before each seizure (semi-synthetic)."
)
@click.option("--no-second-look", is_flag=True, help="Leave it out of the C only.")
def main(
    folders: Sequence[Path], model: Path | None, every: int, lead_ins: bool, no_second_look: bool
) -> None:
    models = load_models([model] if model else [])
    entries = [entry for folder in folders for entry in find_corpus(folder).entries]
    splicer = LeadIns(entries) if lead_ins else None
    tallies: dict[str, Tally] = defaultdict(Tally)
    total, libraries = Tally(), {}
    with tempfile.TemporaryDirectory() as scratch:
        for entry in entries[::every]:
            info = entry.open().info
            library = libraries.setdefault((info.labels, info.rate_hz), Path(scratch, str(len(libraries))))
            if not library.exists():
                design = design_library(models[0], info.labels, info.rate_hz, second_look=not no_second_look)
                write_library(design, library)
                make(library, "host", "CFLAGS=-O3")
            uv, lead_in_s = _signal(entry, splicer)
            host, chip = scan(info, uv, models), detect(library, uv)
            middle_s = host.t - lead_in_s - models[0].card.inputs.window_s / 2
            positive = np.zeros(len(middle_s), bool)
            for seizure in labelled_seizures(entry):
                positive |= (seizure.onset_s <= middle_s) & (middle_s < seizure.end_s)
            for tally in (tallies[entry.source], total):
                tally.add(host, chip, positive)
            for kind in ("seizure", *_WARNINGS):
                if not same_times(host.times(kind), chip.times(kind)):
                    click.echo(f"{entry.name}: {kind} at {host.times(kind)}, C {chip.times(kind)}", err=True)
    print("| Source | Same alerts | Where any | Early all-clears ", end="")
    print(f"| Same warnings | Scored by one only | AUC | C's AUC |\n|---|{'--:|' * 7}")
    for name, tally in (*sorted(tallies.items()), ("all", total)):
        print(tally.row(name))


if __name__ == "__main__":
    main()
