"""Suppression, found and falsely raised: python -m benchmarks.postictal DATA...

Every case goes through the monitor, as in edge-scan. People are joined across the folders by name.

\b
- Labelled suppression: whether it is found, and the error of its reported end.
- Seizures that run on into postictal EEG, with no label either way.
- Seizures with the person's ordinary EEG in front, and put back after them.
- Seizure-free EEG, with a seizure alert forced at its loudest moment.
- Sleep, a forced alert, and then the same person's waking EEG.
"""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise, starmap
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import signal

from edge.commands.common import Command, PositiveNumber
from edge.detection import Monitor, Settings
from edge.detection.episode.evidence import Basis
from edge.events import Event, EventKind, Priority, State
from edge.labels import Entry, find_corpus
from edge.model import Model, load_models
from edge.model.card import Thresholds
from edge.signal.background import SLOW_BAND_HZ
from edge.signal.montage import Wiring
from edge.signal.placements import PLACEMENTS, placement_pairs
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.stream import Samples, StreamInfo
from train.evaluation.lead_ins import LEAD_IN_S, LeadIns, Uv, excerpt, joined
from train.evaluation.slow_onset import describe_figures, slow_onset_figures
from train.postictal.labels import kind_of_data, suppressions

Windows = NDArray[np.float32]

_LISTED = 20
_AFTER_S = 70  # Long enough for `prolonged_suppression`.
_FORCED_S = 10
_LEAST_BEFORE_S = 50
_DELAY_S = 0.17
_PIECE_S = 600
_PIECES_A_PERSON = 4
_SLEEP_S = 240
_ASLEEP, _AWAKE = "adults-asleep", "adults-in-bed"
_HEADINGS = ("alerts", "suppression", "%", "by amplitude", "prolonged", "no background", "unjudged")


@dataclass(frozen=True, eq=False)
class PostictalCase:
    """Some signal to monitor, and the row of the report in which it counts."""

    row: str
    entry: Entry
    info: StreamInfo
    uv: Uv
    seizure_s: tuple[float, float]
    """When the real or forced seizure begins and ends."""
    forced: bool = False
    acceleration_g: Uv | None = None
    background: Mapping[str, Any] | None = None
    """An earlier monitor's `background_state()`."""


@dataclass(frozen=True)
class CaseRunner:
    models: Sequence[Model]
    settings: Settings
    placement: str

    def monitor(self, case: PostictalCase, models: Sequence[Model]) -> Monitor:
        """On the placement's pairs, or on all if the recording lacks them."""
        full = self.placement == "full"
        pairs = None if full else placement_pairs(Wiring(case.info.labels), self.placement)
        return Monitor(case.info, models, self.settings, background=case.background, pairs=pairs)

    def events(self, case: PostictalCase) -> list[Event]:
        """The events of a case, with times that count from the start of its seizure."""
        alert_on = False

        models = [
            with_rule(model, lambda _: alert_on) if case.forced and model.card.task == "seizure" else model
            for model in self.models
        ]
        monitor, events = self.monitor(case, models), []
        cuts = [0, *(round(t * case.info.rate_hz) for t in case.seizure_s), None]
        for part, span in enumerate(starmap(slice, pairwise(cuts))):
            alert_on = part == 1
            acceleration_g = None if case.acceleration_g is None else case.acceleration_g[:, span]
            events += monitor.feed(Samples(case.uv[:, span], 0, acceleration_g)).events
        zero_s = case.seizure_s[0]
        return [replace(e, t=e.t - zero_s, onset=e.onset - zero_s) for e in (*events, *monitor.finish())]


@dataclass(frozen=True, eq=False)
class _RuledModel(Model):
    rule: Callable[[Windows], bool] = bool

    def streaming_network(self) -> None:
        return None

    def window_counts(self, windows_uv: Windows, line_gains: Windows | None = None) -> NDArray[np.int8]:
        return np.array([[127 if self.rule(window) else -128] for window in windows_uv], np.int8)


def with_rule(
    model: Model, rule: Callable[[Windows], bool], *, smoothing_s: float = 1.0, **inputs: Any
) -> Model:
    """The model with a rule in place of its network, and with these changes to its `Inputs`.

    The rule takes a window of filtered µV, of shape (slots, samples), and says whether it is a seizure.
    """
    card = replace(
        model.card,
        inputs=replace(model.card.inputs, **{"hop_s": 1.0, **inputs}),
        thresholds=Thresholds(smoothing_s=smoothing_s),
        montages={},
    )
    values = {each.name: getattr(model, each.name) for each in fields(Model)} | {"card": card}
    return _RuledModel(**values, rule=rule)


def as_recorded(entries: Iterable[Entry], lead_ins: LeadIns | None) -> Iterator[PostictalCase]:
    """Each recording whole: at a cold start, or after a lead-in of ordinary EEG if the person has any."""
    for entry in entries:
        info, uv, row = entry.open().info, excerpt(entry, 0, entry.duration_s), "cold start"
        if lead_ins:
            lead_in = lead_ins.before(entry)
            if lead_in is None or lead_in.origin == "postictal":
                continue
            uv, row = np.hstack([lead_in.uv, uv]), f"{lead_in.origin} lead-in"
        start_s = LEAD_IN_S if lead_ins else 0
        end_s = next((label.end_s for label in entry.labels if label.text == "sz"), 0.0)
        yield PostictalCase(row, entry, info, uv, (start_s, start_s + end_s))


def ordinary_put_back(entries: Iterable[Entry], lead_ins: LeadIns) -> Iterator[PostictalCase]:
    """The EEG after the seizure differs from that before it, unless the row says `repeated`."""
    for entry in entries:
        seizures = [label for label in entry.labels if label.text == "sz"]
        if not seizures or (ordinary := lead_ins.ordinary(entry, LEAD_IN_S + _AFTER_S)) is None:
            continue
        info = entry.open().info
        before, after = np.split(ordinary.uv, [round(LEAD_IN_S * info.rate_hz)], axis=1)
        row = ordinary.origin + (", repeated" if _occurs_in(after, before) else "")
        for label in seizures:
            uv = joined([before, excerpt(entry, label.onset_s, label.end_s), after], info.rate_hz)
            yield PostictalCase(row, entry, info, uv, (LEAD_IN_S, LEAD_IN_S + label.duration_s))


def _occurs_in(part: Uv, whole: Uv) -> bool:
    """Whether a few samples from the middle of `part` are in `whole`, at any offset in µV."""
    steps = np.diff(part.sum(axis=0))[part.shape[1] // 2 :][:16]
    return bool(np.isclose(sliding_window_view(np.diff(whole.sum(axis=0)), 16), steps).all(axis=1).any())


def with_forced_alert(cases: Iterable[PostictalCase]) -> Iterator[PostictalCase]:
    """The cases under a perfect seizure detector, so that only the rules for suppression are measured."""
    return (replace(case, forced=True) for case in cases)


def false_alerts(
    entries: Iterable[Entry], after_s: int = _AFTER_S, pieces: int = _PIECES_A_PERSON
) -> Iterator[PostictalCase]:
    """The first few pieces of each person in each group, with an alert forced at the loudest moment."""
    taken: Counter[tuple[str | None, str]] = Counter()
    for entry in entries:
        row = entry.group or entry.source
        for start_s in range(0, int(entry.duration_s), _PIECE_S):
            stop_s = min(start_s + _PIECE_S, entry.duration_s)
            long_enough = stop_s - start_s >= _LEAST_BEFORE_S + after_s
            if long_enough and taken[entry.person, row] < pieces:
                taken[entry.person, row] += 1
                info, uv = _on_both_sides(entry.open().info, excerpt(entry, start_s, stop_s))
                at_s = _loudest_s(uv, info.rate_hz, _LEAST_BEFORE_S, stop_s - start_s - after_s)
                uv = uv[:, : round((at_s + _FORCED_S + after_s) * info.rate_hz)]
                yield PostictalCase(row, entry, info, uv, (at_s, at_s + _FORCED_S), forced=True)


def waking_after_sleep(entries: Sequence[Entry]) -> Iterator[PostictalCase]:
    """The alert is forced on the end of the sleep, made five times larger to stand for a seizure.

    Each case comes twice: as on a night that began awake, and with only the sleep before the alert.
    """
    asleep = {e.person: e for e in entries[::-1] if e.group == _ASLEEP and e.duration_s >= _SLEEP_S}
    awake = defaultdict(list)
    for entry in entries:
        if entry.group == _AWAKE and entry.person in asleep:
            awake[entry.person].append(entry)
    for person, (bedtime, *later) in awake.items():
        recorded = bedtime.open().info
        sleep_uv = excerpt(asleep[person], 0, _SLEEP_S)
        sleep_uv -= np.nanmean(sleep_uv, axis=1, keepdims=True)
        sleep_uv[:, -round(2 * _FORCED_S * recorded.rate_hz) :] *= 5
        bedtime_uv = excerpt(bedtime, 0, min(bedtime.duration_s, _PIECE_S))
        for entry in later[:_PIECES_A_PERSON]:
            night = [sleep_uv, excerpt(entry, 0, _AFTER_S)]
            for row, parts in (("awake at bedtime", [bedtime_uv, *night]), ("never seen awake", night)):
                info, uv = _on_both_sides(recorded, joined(parts, recorded.rate_hz))
                woke_s = uv.shape[1] / info.rate_hz - _AFTER_S
                yield PostictalCase(row, entry, info, uv, (woke_s - 2 * _FORCED_S, woke_s), forced=True)


def _on_both_sides(info: StreamInfo, uv: Uv) -> tuple[StreamInfo, Uv]:
    """Suppression is judged on both sides of the head, so a single channel is used for both.

    One copy is delayed, because two channels that move together are taken for leads that are off.
    """
    if len(uv) > 1:
        return info, uv
    delayed = np.pad(uv, ((0, 0), (round(_DELAY_S * info.rate_hz), 0)), "edge")[:, : uv.shape[1]]
    return StreamInfo(info.device, info.rate_hz, ("C3-P3", "C4-P4")), np.vstack([uv, delayed])


def _loudest_s(uv: Uv, rate_hz: float, first_s: int, last_s: float) -> int:
    """When, between these two times, the loudest `_FORCED_S` seconds of the median channel begin."""
    band = signal.butter(2, SLOW_BAND_HZ, "bandpass", fs=rate_hz, output="sos")
    slow = signal.sosfilt(band, np.nan_to_num(uv - uv[:, :1]))
    second = round(rate_hz)
    levels_uv = np.median(slow[:, : slow.shape[1] // second * second].reshape(len(uv), -1, second).std(2), 0)
    held_uv = np.median(sliding_window_view(levels_uv, _FORCED_S), axis=1)
    return first_s + int(held_uv[first_s : int(last_s) + 1].argmax())


def starts(events: Iterable[Event], kind: EventKind, from_s: float = 0.0) -> list[Event]:
    return [e for e in events if e.event == kind and e.state is State.START and e.t >= from_s]


def alerted(case: PostictalCase, events: Iterable[Event]) -> bool:
    """Whether a seizure alert was on at any time in the case's seizure."""
    length_s = case.seizure_s[1] - case.seizure_s[0]
    ends = (e for e in events if e.event == EventKind.SEIZURE and e.state is State.END)
    return any(end.onset <= length_s and end.t >= 0 for end in ends)


def report_episodes(title: str, cases: Iterable[PostictalCase], runner: CaseRunner) -> Iterator[str]:
    errors_s, lines, counts = [], [], Counter[str]()
    for case in cases:
        events, suppression = runner.events(case), suppressions(case.entry, after_onset_s=0)[0]
        began_s, onset_s = suppression.start / RATE_HZ, suppression.slow_onset / RATE_HZ
        found = [e for e in events if e.severity and e.state is State.START and e.t >= 0]
        line = f"  {case.entry.name}, {case.row}: labelled {began_s:g} to {onset_s:g} s; "
        line += "; ".join(f"{e.event} from {e.onset:.0f} s, said at {e.t:.0f} s" for e in found)
        if any(event.extra.get("background_known") is False for event in found):
            line += "; no background"
        if returns := starts(events, EventKind.SLOW_ACTIVITY):
            errors_s.append(returns[0].onset - onset_s)
            line += f"; error {errors_s[-1]:+.1f} s"
        counts.update(seizure=alerted(case, events), suppression=bool(starts(events, EventKind.SUPPRESSION)))
        lines.append(line)
    if lines:
        yield (
            f"\n{title}: of {len(lines)} labelled episodes, {counts['seizure']} raise seizure, "
            f"{counts['suppression']} suppression and {len(errors_s)} slow_activity, of which "
            f"{sum(abs(e) <= 5 for e in errors_s)} are within 5 s and "
            f"{sum(abs(e) <= 10 for e in errors_s)} within 10 s."
        )
        yield from lines if len(lines) <= _LISTED else ()


def report_counts(title: str, cases: Iterable[PostictalCase], runner: CaseRunner) -> Iterator[str]:
    """What followed each seizure alert, by row. `unjudged` counts only a priority that wakes the carer."""
    rows: dict[str, Counter[str]] = defaultdict(Counter)
    people = defaultdict(set)
    for case in cases:
        if not alerted(case, events := runner.events(case)):
            continue
        ended_s = case.seizure_s[1] - case.seizure_s[0]
        suppressions = starts(events, EventKind.SUPPRESSION, ended_s)
        unjudged = starts(events, EventKind.POSTICTAL_UNJUDGED, ended_s)
        outcome = {
            "alerts": 1,
            "suppression": bool(suppressions),
            "by amplitude": any(event.extra["basis"] == Basis.AMPLITUDE for event in suppressions),
            "prolonged": bool(starts(events, EventKind.PROLONGED_SUPPRESSION, ended_s)),
            "no background": any(not event.extra["background_known"] for event in suppressions),
            "unjudged": any(event.priority is not Priority.LOW for event in unjudged),
        }
        for row in (case.row, "all"):
            rows[row].update({name: int(value) for name, value in outcome.items()})
            people[row].add(case.entry.person)
    if rows:
        yield f"\n{title}"
        yield f"  {'':24}  people  " + "  ".join(name.rjust(3) for name in _HEADINGS)
    for row, counts in sorted(rows.items(), key=lambda item: (item[0] == "all", item[0])):
        counts["%"] = round(100 * counts["suppression"] / counts["alerts"])
        cells = "  ".join(str(counts[name]).rjust(max(3, len(name))) for name in _HEADINGS)
        yield f"  {row:24}  {len(people[row]):6}  {cells}"


def report(entries: Sequence[Entry], lead_ins: LeadIns, runner: CaseRunner) -> Iterator[str]:
    texts = {entry: {label.text for label in entry.labels} for entry in entries}
    episodes = [entry for entry in entries if suppressions(entry, after_onset_s=0)]
    yield from report_episodes("At a cold start", as_recorded(episodes, None), runner)
    real = [entry for entry in entries if kind_of_data([entry]) == "real"]
    led_in = list(as_recorded((entry for entry in real if entry in episodes), lead_ins))
    yield from report_episodes("After a lead-in (semi-synthetic)", led_in, runner)
    yield from report_episodes("The same, with the alert forced", with_forced_alert(led_in), runner)
    running_on = [e for e in real if e not in episodes and {"sz", "postictal"} <= texts[e]]
    seizure_free = [entry for entry in real if entry.fully_labelled and texts[entry] <= {"bckg"}]
    for title, cases in {
        "Postictal EEG with no label either way (real)": as_recorded(running_on, None),
        "The same after a lead-in (semi-synthetic)": as_recorded(running_on, lead_ins),
        "Ordinary EEG put back after a seizure (semi-synthetic)": ordinary_put_back(real, lead_ins),
        "The same, with the alert forced": with_forced_alert(ordinary_put_back(real, lead_ins)),
        "Seizure-free EEG after a forced alert (real)": false_alerts(seizure_free),
        "Waking EEG after sleep and a forced alert (semi-synthetic)": waking_after_sleep(seizure_free),
    }.items():
        yield from report_counts(title, cases, runner)


@click.command(cls=Command, help=__doc__)
@click.argument("data", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--model", "folders", multiple=True, type=click.Path(path_type=Path), metavar="DIR")
@click.option("--placement", default="full", show_default=True, type=click.Choice(PLACEMENTS))
@click.option("--part", type=click.Choice(["train", "validation", "test"]), help="Of the slow-onset model.")
@click.option("--half", type=click.IntRange(1, 2), help="Only one half of the people, split by their names.")
@click.option("--background-ratio", type=PositiveNumber(), default=Settings.background_ratio)
@click.option("--alpha-ratio", type=PositiveNumber(), default=Settings.background_alpha_ratio)
@click.option(
    "--baselines",
    type=click.Path(exists=True, path_type=Path),
    metavar="EPISODES",
    help="Also give window figures, beside baselines that learn from these episodes' other people.",
)
def main(
    data: tuple[Path, ...],
    folders: tuple[Path, ...],
    placement: str,
    part: str | None,
    half: int | None,
    background_ratio: float,
    alpha_ratio: float,
    baselines: Path | None,
) -> None:
    models = load_models(folders)
    slow_onset = next(model for model in models if model.card.task == "slow-onset")
    entries = [entry for folder in data for entry in find_corpus(folder).entries]
    lead_ins = LeadIns([entry for entry in entries if kind_of_data([entry]) == "real"])
    if part:
        entries = [entry for entry in entries if entry.person in slow_onset.card.training["split"][part]]
    if half:
        entries = [entry for entry in entries if zlib.crc32(str(entry.person).encode()) % 2 == half - 1]
    if placement != "full":
        entries = [entry for entry in entries if placement_pairs(Wiring(entry.open().info.labels), placement)]
    click.echo(f"The recordings are {kind_of_data(entries)}; placement {placement}.")
    settings = Settings(background_ratio=background_ratio, background_alpha_ratio=alpha_ratio)
    for line in report(entries, lead_ins, CaseRunner(models, settings, placement)):
        click.echo(line)
    if baselines:
        episodes = [entry for entry in entries if suppressions(entry, after_onset_s=0)]
        people = {entry.person for entry in episodes}
        others = [entry for entry in find_corpus(baselines).entries if entry.person not in people]
        figures = slow_onset_figures(slow_onset, episodes, baseline_entries=others, placement=placement)
        click.echo(describe_figures(figures))


if __name__ == "__main__":
    main()
