"""The whole watch on labelled recordings: python -m benchmarks.postictal DATA

Each recording goes through the monitor as in edge-scan. Where suppression is labelled, it gives the error
of the reported return. Where a seizure runs on into ordinary postictal EEG, it counts `suppression` alerts.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from edge.commands.common import Command
from edge.detection import Monitor
from edge.events import Event, State
from edge.labels import Entry, find_corpus
from edge.model import Model, load_models
from edge.signal.montage import Wiring
from edge.signal.placements import PLACEMENTS, placement_pairs
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.stream import Samples, StreamInfo
from train.postictal.figures import describe_figures, slow_onset_figures
from train.postictal.labels import courses, kind_of_data

_LISTED = 20


def starts(entry: Entry, models: Sequence[Model], placement: str) -> list[Event]:
    recording = entry.open()
    info, blocks = recording.info, recording.blocks()
    if placement != "full":
        wiring = Wiring(info.labels)
        montage = wiring.montage(placement_pairs(wiring, placement))
        info = StreamInfo(info.device, info.rate_hz, montage.pairs)
        blocks = (Samples(montage.derive(b.uv[list(montage.channels)]), b.lost_before) for b in blocks)
    monitor = Monitor(info, models)
    return [event for block in blocks for event in monitor.feed(block).events if event.state is State.START]


def named(events: Sequence[Event], name: str) -> list[Event]:
    return [event for event in events if event.event == name]


def report_episodes(scans: Sequence[tuple[Entry, list[Event]]]) -> Iterator[str]:
    errors_s, lines = [], []
    for entry, events in scans:
        course = courses(entry, after_onset_s=0)[0]
        began_s, onset_s = course.start / RATE_HZ, course.onset / RATE_HZ
        line = f"  {entry.name}: labelled {began_s:g} to {onset_s:g} s; "
        line += "; ".join(
            f"{e.event} from {e.onset:.0f} s, said at {e.t:.0f} s" for e in events if e.event != "monitoring"
        )
        if returns := named(events, "slow_activity"):
            errors_s.append(returns[0].onset - onset_s)
            line += f"; error {errors_s[-1]:+.1f} s"
        lines.append(line)
    yield (
        f"{len(scans)} labelled episodes: {sum(bool(named(e, 'seizure')) for _, e in scans)} raise seizure, "
        f"{sum(bool(named(e, 'suppression')) for _, e in scans)} suppression and {len(errors_s)} "
        f"slow_activity, of which {sum(abs(e) <= 5 for e in errors_s)} are within 5 s and "
        f"{sum(abs(e) <= 10 for e in errors_s)} within 10 s."
    )
    yield from lines if len(lines) <= _LISTED else ()


def report_ordinary(scans: Sequence[tuple[Entry, list[Event]]]) -> Iterator[str]:
    raised = [(entry, found[0]) for entry, events in scans if (found := named(events, "suppression"))]
    yield (
        f"{len(scans)} seizures that run on into postictal EEG with no suppression label: "
        f"{sum(bool(named(e, 'seizure')) for _, e in scans)} raise seizure, {len(raised)} suppression, "
        f"{sum(bool(named(e, 'prolonged_suppression')) for _, e in scans)} prolonged_suppression and "
        f"{sum(bool(named(e, 'postictal_unjudged')) for _, e in scans)} postictal_unjudged."
    )
    for entry, event in raised[:_LISTED]:
        yield f"  {entry.name}: {event.extra['basis']}, from {event.onset:.0f} s"


@click.command(cls=Command, help=__doc__)
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--model", "folders", multiple=True, type=click.Path(path_type=Path), metavar="DIR")
@click.option("--placement", default="full", show_default=True, type=click.Choice(PLACEMENTS))
@click.option("--part", type=click.Choice(["train", "validation", "test"]), help="Of the slow-onset model.")
@click.option(
    "--baselines",
    type=click.Path(exists=True, path_type=Path),
    metavar="EPISODES",
    help="Also give window figures, beside baselines that learn from these episodes' other people.",
)
def main(
    data: Path, folders: tuple[Path, ...], placement: str, part: str | None, baselines: Path | None
) -> None:
    models = load_models(folders)
    slow_onset = next(model for model in models if model.card.task == "slow-onset")
    entries = list(find_corpus(data).entries)
    if part:
        split = slow_onset.card.training["split"]
        entries = [entry for entry in entries if entry.person in split[part]]
    entries = [entry for entry in entries if placement_pairs(Wiring(entry.open().info.labels), placement)]
    episodes = [entry for entry in entries if courses(entry, after_onset_s=0)]
    ordinary = [e for e in entries if e not in episodes and {"sz", "postictal"} <= {a.text for a in e.labels}]
    click.echo(f"The data are {kind_of_data(entries)}; placement {placement}.")
    for chosen, report in ((episodes, report_episodes), (ordinary, report_ordinary)):
        if chosen:
            click.echo("\n".join(report([(entry, starts(entry, models, placement)) for entry in chosen])))
    if baselines:
        people = {entry.person for entry in episodes}
        others = [entry for entry in find_corpus(baselines).entries if entry.person not in people]
        figures = slow_onset_figures(slow_onset, episodes, baseline_entries=others, placement=placement)
        click.echo(describe_figures(figures))


if __name__ == "__main__":
    main()
