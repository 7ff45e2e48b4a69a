"""How real EEG, and signal that is no EEG, are judged: python -m benchmarks.signal_quality FOLDER...

Each FOLDER has a recordings.tsv with `file`, `participant_id` and `source`. Each source's people are dealt
into two halves in order of name. The limits were chosen on half A.

\b
- Real EEG: the share of hops that are scored, and warnings about the signal. Those that a rule against
  signal that is no EEG raised are also counted apart.
- With --faults (semi-synthetic): each fault replaces a person's EEG after 20 s, and must be named in 60 s.
- With --drift (semi-synthetic): after 20 s, leads float with 50 µV of hum and 10 µV of drift. Each lead
  must be named in 60 s, and stay so.
- With --hum (semi-synthetic): real EEG with that much hum added to every channel, which must not be named.
- With --pairs: the share of seconds by how many pairs are usable, and the share of those pairs that the
  source itself accepts. It lists the others in `source_record`, as in `bad=F7-O1,F8-O2`.
"""

import csv
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
from numpy.typing import NDArray

from benchmarks.no_eeg import Drift, NoEeg, NoEegKind, floating_uv
from edge.detection import Monitor
from edge.events import Event, Priority, State, Topic
from edge.model import Model, load_models
from edge.recordings import Recording, open_recording
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.placements import PLACEMENTS, placement_pairs
from edge.signal.preprocessing import Filters
from edge.signal.quality import Fault
from firmware_bridge.channels import hemisphere
from firmware_bridge.stream import Samples, StreamInfo

CAUSES = {
    NoEegKind.FLOATING: "floating",
    NoEegKind.ONE_SIDE: "floating",
    NoEegKind.REFERENCE_OFF: "reference",
    NoEegKind.LOOPED: "loop",
    NoEegKind.LOW_GAIN: "gain",
}
"""A word by which a warning names each fault."""
_ONSET_S, _WITHIN_S = 20, 60
_MAINS_HZ = (50.02, 59.97)
_FEWEST_TO_COMPARE = 4


@dataclass(frozen=True)
class Entry:
    path: Path
    source: str
    person: str
    half: str
    has_seizure: bool
    bad_channels: Sequence[str]


def entries(folders: Iterable[Path]) -> Iterator[Entry]:
    for folder in folders:
        with (folder / "recordings.tsv").open(newline="") as file:
            rows = list(csv.DictReader(file, delimiter="\t"))
        paths = {path.name: path for path in folder.rglob("*.edf")}
        for row in rows:
            person, source = row["participant_id"], row["source"]
            people = sorted({other["participant_id"] for other in rows if other["source"] == source})
            half = "AB"[people.index(person) % 2]
            has_seizure = "sz" in row.get("events", "")
            bad = row.get("source_record", "").partition("bad=")[2].split(",")
            yield Entry(paths[row["file"]], f"{folder.name}/{source}", person, half, has_seizure, bad)


def signal_warnings(events: Iterable[Event]) -> list[Event]:
    """The starts about the equipment that reach a person, escalations aside."""
    return [
        event
        for event in events
        if event.state is State.START
        and event.topic is Topic.EQUIPMENT
        and event.priority is not Priority.LOW
        and not event.extra.get("escalated")
    ]


def _monitor(info: StreamInfo, models: Sequence[Model], placement: str | None) -> Monitor:
    """On the placement's pairs if the recording has them, and else on its own."""
    return Monitor(info, models, pairs=placement_pairs(Wiring(info.labels), placement) if placement else None)


def _count(entry: Entry, models: Sequence[Model], placement: str | None, gain: float) -> dict[str, float]:
    recording = open_recording(entry.path)
    monitor = _monitor(recording.info, models, placement)
    steps = [monitor.feed(Samples(gain * block.uv, block.lost_before)) for block in recording.blocks(60)]
    warnings = signal_warnings(event for step in steps for event in step.events)
    words = ("no EEG", "no clear EEG", "loop", "the same as", "too quiet")
    return {
        "hours": recording.duration_s / 3600,
        "hops": sum(len(step.t) for step in steps),
        "scored": monitor.hops,
        "recordings": 1,
        "warned": bool(warnings),
        "warnings": len(warnings),
        "no_eeg": sum(any(word in event.detail for word in words) for event in warnings),
    }


def print_real(found: Sequence[Entry], models: Sequence[Model], placement: str | None, gain: float) -> None:
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for entry in found:
        totals[entry.source].update(_count(entry, models, placement, gain))
    print("| Source (real) | Hours | Scored | Warnings an hour | Of those, no EEG | Recordings warned of |")
    print("|---|--:|--:|--:|--:|--:|")
    for source, total in sorted(totals.items()):
        hours, share = total["hours"], total["scored"] / max(1, total["hops"])
        rates = f"{total['warnings'] / hours:.1f} | {total['no_eeg'] / hours:.2f}"
        print(
            f"| {source} | {hours:.1f} | {share:.1%} | {rates} | {total['warned']} of {total['recordings']} |"
        )


def _faults(info: StreamInfo, uv: NDArray[np.float64], placement: str | None) -> dict[int, NDArray[np.int8]]:
    """The fault in each second, for each channel that the placement uses, or else that any pair uses."""
    wiring = Wiring(info.labels)
    path = SignalPath(info, placement_pairs(wiring, placement or "full") or wiring.pairs(), Filters())
    seconds = list[list[int]]()
    for _ in path.follow([Samples(uv)]):
        seconds += path.faults.read(len(seconds), path.faults.count).T.tolist()
    return dict(zip(path.montage.channels, np.array(seconds, np.int8).T, strict=False))


def print_hum(found: Sequence[Entry], placement: str | None, hum_uv: float) -> None:
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for number, entry in enumerate(found):
        recording = open_recording(entry.path)
        info, uv = recording.info, np.hstack([block.uv for block in recording.blocks(60)])
        if len(uv) < _FEWEST_TO_COMPARE:
            continue
        wave = np.sin(2 * np.pi * _MAINS_HZ[number % 2] / info.rate_hz * np.arange(uv.shape[1]))
        uv += hum_uv * np.outer(np.linspace(1.5, 0.5, len(uv)), wave)
        named = np.isin(
            [*_faults(info, uv, placement).values()], (Fault.FLOATING, Fault.HUM_ONLY, Fault.ALIKE)
        )
        totals[entry.source].update(
            seconds=named.size,
            named=int(named.sum()),
            recordings=1,
            any=int(named.any()),
            all=int(named.all(axis=0).any()),
        )
    print("| Source (semi-synthetic) | Lead-seconds named | Recordings with a lead named | With all |")
    print("|---|--:|--:|--:|")
    for source, total in sorted(totals.items()):
        share, some = total["named"] / total["seconds"], f"{total['any']} of {total['recordings']}"
        print(f"| {source} | {share:.2%} | {some} | {total['all']} |")


def print_drift(found: Sequence[Entry], placement: str | None) -> None:
    """Each person gets every row of the table, with one kind of drift and one mains frequency."""
    results: dict[tuple[str, float], list[tuple[float, bool]]] = defaultdict(list)
    for number, entry in enumerate(_one_for_each_person(found)):
        recording = open_recording(entry.path)
        info, uv = recording.info, next(recording.blocks(_ONSET_S + _WITHIN_S)).uv
        used = list(_faults(info, uv[:, : round(2 * info.rate_hz)], placement))
        if len(used) < _FEWEST_TO_COMPARE:
            continue
        left = [channel for channel in used if hemisphere(info.labels[channel]) == "left"]
        groups = {"All": used, "The left side": left, "One": [used[number % len(used)]]}
        drift, mains_hz = list(Drift)[number % len(Drift)], _MAINS_HZ[number % 2]
        onset = round(_ONSET_S * info.rate_hz)
        for (name, leads), shared in itertools.product(groups.items(), (0, 0.5, 1)):
            if name == "One" and shared:
                continue
            spoilt, shape = uv.copy(), (len(leads), uv.shape[1] - onset)
            spoilt[leads, onset:] = floating_uv(
                drift, shape, info.rate_hz, shared=shared, mains_hz=mains_hz, seed=number
            )
            faults = _faults(info, spoilt, placement)
            for lead in leads:
                named = faults[lead][_ONSET_S:] != Fault.GOOD
                first = int(named.argmax())
                results[name, shared].append((first + 1 if named.any() else np.inf, named[first:].all()))
    print("| Leads (semi-synthetic) | Drift shared | Named in 60 s | And stayed so | Median (s) |")
    print("|---|--:|--:|--:|--:|")
    for (name, shared), rows in results.items():
        delays_s, stayed = np.array(rows).T
        counts = f"{np.isfinite(delays_s).sum()} of {len(rows)} | {stayed.sum():.0f}"
        print(f"| {name} | {shared:.0%} | {counts} | {np.median(delays_s):.0f} |")


def _usable(recording: Recording, pairs: Sequence[str]) -> NDArray[np.bool_]:
    """Shape (pairs, seconds)."""
    path, seconds = SignalPath(recording.info, pairs, Filters()), list[list[bool]]()
    for _ in path.follow(recording.blocks()):
        seconds += path.usable.read(len(seconds), path.usable.count).T.tolist()
    return np.array(seconds).T


def print_pairs(found: Sequence[Entry]) -> None:
    names = {2: "Two or more", 1: "One", -1: "Only a pair across the head", 0: "None"}
    seconds, used, accepted = Counter[int](), Counter[int](), Counter[int]()
    for entry in found:
        recording = open_recording(entry.path)
        pairs = Wiring(recording.info.labels).pairs()
        usable = _usable(recording, pairs)
        counts = usable.sum(axis=0).clip(max=2)
        if spare := [name for name in recording.info.labels if hemisphere(name) is None and "-" in name]:
            counts[(counts == 0) & _usable(recording, spare).any(axis=0)] = -1
        seconds.update(counts.tolist())
        for count, (pair, row) in itertools.product(names, zip(pairs, usable, strict=True)):
            used[count] += (used_s := int(row[counts == count].sum()))
            accepted[count] += used_s * (pair not in entry.bad_channels)
    print("| Usable pairs (real) | Seconds | Pairs that the source accepts |")
    print("|---|--:|--:|")
    for count, name in names.items():
        agreed = f"{accepted[count] / used[count]:.0%}" if used[count] else ""
        print(f"| {name} | {seconds[count] / seconds.total():.1%} | {agreed} |")


def _named_after_s(
    entry: Entry, models: Sequence[Model], placement: str | None, number: int
) -> dict[NoEegKind, float]:
    """Infinity for a fault that is not named. The recording's number varies the faults."""
    recording = open_recording(entry.path)
    info, uv = recording.info, next(recording.blocks(_ONSET_S + _WITHIN_S)).uv
    onset = round(_ONSET_S * info.rate_hz)
    choices = list(itertools.product((20, 100, 400), (1, 2), _MAINS_HZ))
    hum_uv, size, mains_hz = choices[number % len(choices)]
    delays_s = {}
    for kind, word in CAUSES.items():
        fault = NoEeg(kind, info, mains_hz=mains_hz, hum_uv=hum_uv, noise_uv=size, loop_s=size, seed=number)
        spoilt = np.hstack([uv[:, :onset], fault.spoil(uv[:, onset:])])
        one_channel = kind is NoEegKind.REFERENCE_OFF and len(uv) == 1
        if not (one_channel or np.array_equal(spoilt, uv)):
            events = _monitor(info, models, placement).feed(Samples(spoilt)).events
            times = [
                e.t for e in events if e.priority is not Priority.LOW and e.t > _ONSET_S and word in e.detail
            ]
            delays_s[kind] = min(times, default=np.inf) - _ONSET_S
    return delays_s


def _one_for_each_person(found: Sequence[Entry]) -> Iterator[Entry]:
    """Each person's first recording that is long enough and holds no seizure."""
    people: set[str] = set()
    for entry in found:
        if entry.person in people or entry.has_seizure:
            continue
        if open_recording(entry.path).duration_s >= _ONSET_S + _WITHIN_S:
            people.add(entry.person)
            yield entry


def print_faults(found: Sequence[Entry], models: Sequence[Model], placement: str | None) -> None:
    delays_s: dict[tuple[NoEegKind, str], list[float]] = defaultdict(list)
    for number, entry in enumerate(_one_for_each_person(found), 1):
        for kind, delay_s in _named_after_s(entry, models, placement, number // 2).items():
            delays_s[kind, entry.half].append(delay_s)
    print("| Fault (semi-synthetic) | Half | Named in 60 s | Median (s) | Longest of those (s) |")
    print("|---|---|--:|--:|--:|")
    for (kind, half), delays in sorted(delays_s.items()):
        named = [delay_s for delay_s in delays if delay_s < np.inf]
        times = f"{np.median(delays):.0f} | {max(named, default=np.nan):.0f}"
        print(f"| {kind} | {half} | {len(named)} of {len(delays)} | {times} |")


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--faults", is_flag=True, help="Put each fault into each person's EEG.")
@click.option("--drift", is_flag=True, help="Let some of each person's leads float and drift.")
@click.option("--hum", type=float, metavar="UV", help="Add hum of this amplitude to the real EEG.")
@click.option("--pairs", is_flag=True, help="Count the usable pairs.")
@click.option("--source", help="Only this source.")
@click.option("--half", type=click.Choice(["A", "B"]), help="Only this half of the people.")
@click.option(
    "--placement", type=click.Choice(PLACEMENTS), help="Only its pairs, where a recording has them."
)
@click.option("--gain", default=1.0, help="Multiply the real EEG by this, as a doubtful calibration would.")
def main(
    *,
    folders: tuple[Path, ...],
    faults: bool,
    drift: bool,
    hum: float | None,
    pairs: bool,
    source: str | None,
    half: str | None,
    placement: str | None,
    gain: float,
) -> None:
    if unlisted := [folder for folder in folders if not (folder / "recordings.tsv").is_file()]:
        raise click.UsageError(f"{unlisted[0]} has no recordings.tsv. Give a data set's top folder.")
    found = [entry for entry in entries(folders) if half in (None, entry.half)]
    found = [entry for entry in found if source in (None, entry.source.partition("/")[2])]
    if not found:
        raise click.UsageError("No recording is left. Check --source against the column `source`.")
    if pairs:
        print_pairs(found)
    elif drift:
        print_drift(found, placement)
    elif hum is not None:
        print_hum(found, placement, hum)
    elif faults:
        print_faults(found, load_models(), placement)
    else:
        print_real(found, load_models(), placement, gain)


if __name__ == "__main__":
    main()
