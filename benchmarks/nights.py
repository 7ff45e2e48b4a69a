"""How the diary and edge-export grow with the nights: python -m benchmarks.nights [--nights 3] [--work DIR]

It records one synthetic night of a Cyton, and links it into `--nights` nights and into ten times as many.
It exits with 1 if the export's CPU time grows faster than the nights, or its memory grows by half.
The larger export needs 23 MB of disk for each hour. Linux only.
"""

import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click
import numpy as np

from benchmarks.scale import FACTOR, measure
from edge.commands.common import Command, PositiveNumber
from edge.detection import Step
from edge.events import Event, EventKind, Priority, State
from edge.labels.verdicts import Opinion
from edge.nights.night import find_parts, read_part
from edge.nights.review import confirm_no_other_seizure, set_verdict
from edge.nights.writer import NightWriter
from edge.pages.review import ReviewSite
from edge.pages.server import PageRequest
from edge.recordings.night_files import (
    LOG,
    ClockReading,
    LoggedEvent,
    Manifest,
    read_manifest,
    write_manifest,
)
from edge.support.host import HOST
from edge.support.text import markdown_table
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.emulators import layout
from firmware_bridge.errors import EegEdgeError
from firmware_bridge.stream import Samples

BEDTIME = datetime(2026, 1, 5, 22, 30, tzinfo=UTC)
ALERTS, ALERT_S = 3, 40
MOST_MEMORY_GROWTH = 1.5


def record_night(root: Path, minutes: int) -> Path:
    """The same minute over and over, with a gap of 2 s in every tenth."""
    info = layout("cyton")
    uv = SyntheticEeg(script(("background", 60)), electrodes=info.labels, rate_hz=info.rate_hz).read()
    manifest = Manifest(info, BEDTIME, 0.0, False, None)
    root.mkdir()
    writer = NightWriter(
        root, manifest, cap_bytes=1 << 40, host=HOST, on_disk_state=lambda _: None, on_loss=lambda _: None
    )
    for minute in range(minutes):
        lost_s = 2 if minute % 10 == 9 else 0
        lost, t = round(lost_s * info.rate_hz), 60 * minute + np.arange(10 * lost_s + 1, 601) / 10
        scores = {"seizure": np.full(t.size, 0.05), "slow_activity": np.full(t.size, np.nan)}
        writer.add_samples(minute * uv.shape[1] + lost, Samples(uv[:, lost:], lost), Step([], t, scores))
    writer.close()
    return find_parts(root)[0]


def log_of(started: datetime, minutes: int) -> Iterator[ClockReading | LoggedEvent]:
    for t in range(0, 60 * minutes + 1, 60):
        yield ClockReading(t, t, started + timedelta(seconds=t), True)
    for onset in np.linspace(0, 60 * minutes, ALERTS + 2)[1:-1].tolist():
        for state, t in ((State.START, onset + 5), (State.END, onset + ALERT_S)):
            event = Event(EventKind.SEIZURE, state, Priority.HIGH, t, onset, "Possible seizure.")
            yield LoggedEvent(event.stamped(started + timedelta(seconds=t)), t)


def link_nights(night: Path, root: Path, count: int, minutes: int) -> None:
    """Reviewed nights on consecutive evenings, which share the signal of `night`."""
    for day in range(count):
        started = BEDTIME + timedelta(days=day)
        folder = root / f"{day + 1:04}_{started:%Y-%m-%d_%H%M}"
        write_manifest(folder, replace(read_manifest(night), started=started))
        (folder / LOG).write_bytes(b"".join(entry.line() for entry in log_of(started, minutes)))
        for file in night.glob("*.bdf"):
            (folder / file.name).hardlink_to(file)
        part = read_part(folder)
        for index, case in enumerate(part.cases):
            opinion = Opinion.FALSE if index else Opinion.REAL
            set_verdict(
                part.recording,
                case.id,
                opinion,
                case.onset_s,
                case.end_s,
                revision=case.revision,
                seen_until_s=part.recording.duration_s,
            )
        confirm_no_other_seizure(
            part.recording, confirmed=True, seen_until_s=part.recording.duration_s, replaces_s=0
        )


def diary_cpu_s(site: ReviewSite) -> float:
    began_s = time.process_time()
    site(PageRequest("GET /", {}))
    return time.process_time() - began_s


def measure_nights(night: Path, count: int, minutes: int, parent: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory(dir=parent) as name:
        work = Path(name)
        os.environ["XDG_CACHE_HOME"] = str(work / "cache")
        link_nights(night, work / "nights", count, minutes)
        click.echo(f"Measuring {count} nights", err=True)
        # A new name is new to every cache.
        nights = (work / "nights").rename(work / "wearer")
        site = ReviewSite(nights)
        first_s, again_s = diary_cpu_s(site), diary_cpu_s(site)
        restarted_s = diary_cpu_s(ReviewSite(nights))
        outputs = ("--diary", work / "diary.csv", "--bids", work / "bids")
        usage = measure("edge.commands.export", (nights, *outputs), work)
    return {
        "Export, CPU s": usage.cpu_s,
        "Export, MB": usage.anonymous_mb,
        "Diary at first, CPU s": first_s,
        "after a restart": restarted_s,
        "on a reload": again_s,
    }


@click.command(cls=Command)
@click.option("--nights", default=3, show_default=True, type=click.IntRange(1), help="The smaller number.")
@click.option("--hours", default=8.0, show_default=True, type=PositiveNumber(), help="The length of a night.")
@click.option(
    "--work",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="DIR",
    help="A folder on a disk, for the nights and the export.  [default: the temporary folder]",
)
def main(nights: int, hours: float, work: Path | None) -> None:
    """Check that the diary and the export grow no faster than the nights."""
    minutes = max(5, round(hours * 60))
    with tempfile.TemporaryDirectory(dir=work) as name:
        night = record_night(Path(name) / "first", minutes)
        small, large = (
            measure_nights(night, each, minutes, Path(name)) for each in (nights, FACTOR * nights)
        )
    click.echo(f"Synthetic nights of a Cyton, {minutes / 60:g} h each:")
    rows = [
        [str(count), *(f"{value:.3g}" for value in figures.values())]
        for count, figures in ((nights, small), (FACTOR * nights, large))
    ]
    click.echo(markdown_table(["Nights", *small], rows))
    if large["Export, CPU s"] > FACTOR * small["Export, CPU s"]:
        raise EegEdgeError("The export's time grew faster than the nights.")
    if large["Export, MB"] > MOST_MEMORY_GROWTH * small["Export, MB"]:
        raise EegEdgeError("The export's memory grew with the nights.")


if __name__ == "__main__":
    main()
