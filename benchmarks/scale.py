"""How time and memory grow with the data: python -m benchmarks.scale [--hours 20] [--work DIR]

It runs edge-train, edge-convert and edge-evaluate on `--hours` of synthetic EEG, and on ten times as much.
It exits with 1 if the CPU time or the anonymous memory of any of them grows faster than the data. Mapped
files are reported apart: they are mostly the cache of filtered signal, which the kernel drops when it needs
the room. Linux only.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import click

from edge.commands.common import Command, PositiveNumber
from edge.labels import write_events
from edge.recordings import Annotation, write_edf
from edge.support.text import markdown_table
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.errors import EegEdgeError

FACTOR = 10
PEOPLE = 10
ELECTRODES = ("F7", "P7", "F8", "P8")
LONGEST_FILE_S, SHORTEST_FILE_S = 3600, 180
SEIZURE_S = 40
TRAINING = ("--epochs", "3", "--set", "epoch_windows=1000", "--set", "batch_size=16")
"""An epoch is a fixed number of windows, so more epochs would add the same time at both sizes."""
POLL_S = 0.05


@dataclass(frozen=True)
class Usage:
    cpu_s: float
    wall_s: float
    anonymous_mb: float
    mapped_mb: float
    """Both are peaks of resident memory, sampled every `POLL_S`."""


def write_recordings(folder: Path, file_s: float, files_each: int) -> None:
    """One recording for each person, with one seizure. Their other files are hard links to it."""
    for person in range(PEOPLE):
        ordinary_s = (file_s - SEIZURE_S) / 2
        phases = script(("background", ordinary_s), ("seizure", SEIZURE_S), ("background", ordinary_s))
        eeg = SyntheticEeg(phases, electrodes=ELECTRODES, rate_hz=200, seed=person)
        home = folder / f"sub-{person}" / "eeg"
        home.mkdir(parents=True)
        files = [home / f"sub-{person}_run-{run}_eeg.edf" for run in range(files_each)]
        write_edf(files[0], eeg.info, eeg.read())
        labels = [Annotation(*label) for label in eeg.annotations]
        for run, file in enumerate(files):
            if run:
                file.hardlink_to(files[0])
            write_events(home / f"sub-{person}_run-{run}_events.tsv", labels, duration_s=eeg.duration_s)


def measure(module: str, arguments: Sequence[object], work: Path) -> Usage:
    """Run a command in a process of its own, with its cache in `work`."""
    command = [sys.executable, "-c", f"from {module} import main; main()", *map(str, arguments)]
    environment = {**os.environ, "XDG_CACHE_HOME": str(work / "cache")}
    log, began_s, peaks_kb = work / "output.txt", time.monotonic(), {"RssAnon": 0, "RssFile": 0}
    with (
        log.open("w") as output,
        subprocess.Popen(command, stdout=output, stderr=output, env=environment) as process,
    ):
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            status = Path(f"/proc/{process.pid}/status").read_text()
            for name, size_kb in re.findall(r"(RssAnon|RssFile):\s+(\d+)", status):
                peaks_kb[name] = max(peaks_kb[name], int(size_kb))
            time.sleep(POLL_S)
    _, exit_status, resources = ended
    if exit_status:
        raise EegEdgeError(f"{module} failed:\n{log.read_text()[-1000:]}")
    cpu_s = resources.ru_utime + resources.ru_stime
    return Usage(cpu_s, time.monotonic() - began_s, peaks_kb["RssAnon"] / 1024, peaks_kb["RssFile"] / 1024)


def measure_commands(file_s: float, files_each: int, parent: Path | None) -> dict[str, Usage]:
    with tempfile.TemporaryDirectory(dir=parent) as name:
        work = Path(name)
        data, run, model = work / "data", work / "run", work / "model"
        write_recordings(data, file_s, files_each)
        commands: dict[str, tuple[str, Sequence[object]]] = {
            "edge-train": ("train.commands.train", (data, "--out", run, *TRAINING)),
            "edge-convert": ("convert.commands.convert", (run, "--out", model, "--max-auc-drop", 1)),
            "edge-evaluate": ("train.commands.evaluate", (data, "--model", model, "--everyone")),
        }
        usage = {}
        for command, (module, arguments) in commands.items():
            click.echo(f"{command} on {PEOPLE * files_each * file_s / 3600:g} h", err=True)
            usage[command] = measure(module, arguments, work)
        return usage


@click.command(cls=Command)
@click.option("--hours", default=20.0, show_default=True, type=PositiveNumber(), help="The smaller size.")
@click.option(
    "--work",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="DIR",
    help="A folder on a disk, for the data and the cache.  [default: the temporary folder]",
)
def main(hours: float, work: Path | None) -> None:
    """Check that training, conversion and evaluation grow no faster than their data."""
    files_each = max(1, round(hours * 3600 / PEOPLE / LONGEST_FILE_S))
    file_s = max(SHORTEST_FILE_S, round(hours * 3600 / PEOPLE / files_each))
    hours = PEOPLE * files_each * file_s / 3600
    small, large = (measure_commands(file_s, files, work) for files in (files_each, FACTOR * files_each))

    def growth(command: str, figure: str) -> str:
        before, after = getattr(small[command], figure), getattr(large[command], figure)
        return f"{before:.0f} → {after:.0f} (×{after / before:.1f})"

    titles = {
        "cpu_s": "CPU, s",
        "wall_s": "Wall, s",
        "anonymous_mb": "Anonymous, MB",
        "mapped_mb": "Mapped, MB",
    }
    click.echo(f"Synthetic EEG of {len(ELECTRODES)} electrodes, {hours:g} h → {FACTOR * hours:g} h:")
    rows = [[command, *(growth(command, figure) for figure in titles)] for command in small]
    click.echo(markdown_table(["Command", *titles.values()], rows))
    for command, before in small.items():
        after = large[command]
        if after.cpu_s > FACTOR * before.cpu_s or after.anonymous_mb > FACTOR * before.anonymous_mb:
            raise EegEdgeError(f"{command} grew faster than the data.")


if __name__ == "__main__":
    main()
