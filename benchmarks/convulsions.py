"""The seizures that matter most, and false reassurance: python -m benchmarks.convulsions DATA...

Every case goes through the monitor. Give folders of seizures, of background and of unbroken onsets.
A case is semi-synthetic, real EEG that is spliced or altered, unless its line says `real`.

\b
convulsions  as they are, and buried in 1,000 µV of muscle
suppression  flat EEG after a seizure that is buried, railed or 15 minutes long, and after none
ends         seizures called ended too early, and how forced false alerts end
hidden       a seizure that grows slowly, or follows loud EEG or a louder wearer
onsets       a cold start shortly before a real onset
gain         ten times the gain
everyday     chewing, tooth-brushing, turning over and walking
quiet        seizure-free EEG with the network silenced: what the other rules raise
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import click
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from benchmarks.movements import EVERYDAY, STILL, TONIC
from benchmarks.postictal import CaseRunner, PostictalCase, alerted, false_alerts, starts
from edge.commands.common import Command
from edge.detection import Settings
from edge.events import Event, EventKind, Priority, State
from edge.labels import Entry, find_corpus
from edge.model import load_models
from edge.signal.activity import hemispheres
from edge.signal.montage import Wiring
from edge.signal.placements import PLACEMENTS, placement_pairs
from firmware_bridge.stream import Samples, StreamInfo
from train.evaluation.lead_ins import LEAD_IN_S, LeadIns, Uv, excerpt, joined

_SHORTEST_S, _LONG_S = 20, 50
_CONVULSIVE_UV = 40
_FLAT_S, _FLAT_UV = 90, 0.8
_RAIL_UV = 187_500.0
_EARLY_S = 10
_UNBROKEN_BEFORE_S = 25

Lines = Iterator[str]


def _share(outcomes: Sequence[object]) -> str:
    return f"{sum(map(bool, outcomes))} of {len(outcomes)}"


def _delays(delays_s: Sequence[float | None]) -> str:
    found_s = [each for each in delays_s if each is not None]
    timing = (
        f", after a median of {np.median(found_s):.0f} s and at most {max(found_s):.0f} s" if found_s else ""
    )
    return f"{len(found_s)} of {len(delays_s)}{timing}"


def _first_s(events: Iterable[Event], kind: EventKind, from_s: float = 0.0) -> float | None:
    return next((event.t - from_s for event in starts(events, kind, from_s)), None)


def _seizure_ends(events: Iterable[Event]) -> list[Event]:
    return [e for e in events if e.event == EventKind.SEIZURE and e.state is State.END and e.t >= 0]


def _length_s(case: PostictalCase) -> float:
    return case.seizure_s[1] - case.seizure_s[0]


def _found_s(case: PostictalCase, events: Sequence[Event]) -> float | None:
    """The delay of an alert that begins in the seizure."""
    delay_s = _first_s(events, EventKind.SEIZURE)
    return delay_s if delay_s is not None and delay_s <= _length_s(case) else None


def _ended_early(case: PostictalCase, events: Sequence[Event]) -> bool:
    ends = [
        end for end in _seizure_ends(events) if end.onset >= -_EARLY_S and not end.extra.get("unresolved")
    ]
    return any(end.t < _length_s(case) - _EARLY_S for end in ends)


def _blames_gain(events: Iterable[Event]) -> bool:
    named = (e for e in events if e.event == EventKind.IMPLAUSIBLE_AMPLITUDE and "subject" not in e.extra)
    return any(named) or any(event.extra.get("implausible_amplitude") for event in events)


def _parts(case: PostictalCase) -> list[Uv]:
    """Copies of the signal before the seizure, in it, and after it."""
    return np.split(case.uv.copy(), [round(t * case.info.rate_hz) for t in case.seizure_s], axis=1)


def _spliced(case: PostictalCase, before: Sequence[Uv], seizure: Sequence[Uv], *after: Uv) -> PostictalCase:
    start_s, length_s = (
        sum(part.shape[1] for part in parts) / case.info.rate_hz for parts in (before, seizure)
    )
    uv = joined([*before, *seizure, *after], case.info.rate_hz)
    return replace(case, uv=uv, seizure_s=(start_s, start_s + length_s))


def _centred(uv: Uv) -> Uv:
    return np.asarray(uv - np.nanmean(uv, axis=1, keepdims=True))


def _repeated(uv: Uv, duration_s: float, rate_hz: float) -> Uv:
    samples = round(duration_s * rate_hz)
    return joined([uv.copy() for _ in range(-(-samples // uv.shape[1]))], rate_hz)[:, :samples]


def _climax(seizure_uv: Uv) -> Uv:
    """The middle half of a seizure."""
    return _centred(seizure_uv[:, seizure_uv.shape[1] // 4 : 3 * seizure_uv.shape[1] // 4])


def _is_convulsive(info: StreamInfo, uv: Uv) -> bool:
    """On a Cyton's pairs, the quieter side exceeds 40 µV at 30 to 44 Hz for nine tenths of 15 s."""
    wiring, second = Wiring(info.labels), round(info.rate_hz)
    if not (pairs := placement_pairs(wiring, "cyton")):
        return False
    montage = wiring.montage(pairs)
    band = signal.butter(4, (30, 44), "bandpass", fs=info.rate_hz, output="sos")
    muscle_uv = signal.sosfilt(band, montage.derive(_centred(uv)[list(montage.channels)]))
    rms_uv = muscle_uv[:, : uv.shape[1] // second * second].reshape(len(pairs), -1, second).std(axis=2)
    quieter_uv = np.min([np.median(rms_uv[side], axis=0) for side in hemispheres(pairs)], axis=0)
    return bool(np.percentile(sliding_window_view(quieter_uv, 15), 10, axis=1).max() > _CONVULSIVE_UV)


class Benchmark:
    """Each of `SECTIONS` is a method that yields the lines of its report."""

    def __init__(self, entries: Sequence[Entry], runner: CaseRunner) -> None:
        self._entries, self._runner, self._events = entries, runner, runner.events
        self._lead_ins = LeadIns(entries)
        self._free = [e for e in entries if e.fully_labelled and {x.text for x in e.labels} <= {"bckg"}]

    def _recorded(self, *, unbroken: bool) -> Iterator[PostictalCase]:
        """Each recording's first seizure. `unbroken` are those with a real stretch of EEG before it."""
        for entry in self._entries:
            seizure = next((label for label in entry.labels if label.text == "sz"), None)
            if seizure and (seizure.onset_s >= _UNBROKEN_BEFORE_S) == unbroken:
                uv, span_s = excerpt(entry, 0, entry.duration_s), (seizure.onset_s, seizure.end_s)
                yield PostictalCase("", entry, entry.open().info, uv, span_s)

    def _led_in(self, case: PostictalCase) -> PostictalCase:
        if (lead_in := self._lead_ins.before(case.entry)) is None:
            return case
        start_s, end_s = (LEAD_IN_S + t for t in case.seizure_s)
        return replace(case, uv=np.hstack([lead_in.uv, case.uv]), seizure_s=(start_s, end_s))

    def _seizures(self, shortest_s: float = _SHORTEST_S) -> Iterator[PostictalCase]:
        return (case for case in self._recorded(unbroken=False) if _length_s(case) >= shortest_s)

    @cached_property
    def _one_a_person(self) -> list[PostictalCase]:
        """Each person's longest seizure, after their ordinary EEG."""
        longest: dict[str | None, PostictalCase] = {}
        for case in self._seizures(_LONG_S):
            if _length_s(case) > _length_s(longest.setdefault(case.entry.person, case)):
                longest[case.entry.person] = case
        return [case for case in map(self._led_in, longest.values()) if case.seizure_s[0] >= LEAD_IN_S]

    def convulsions(self) -> Lines:
        cold = [case for case in self._seizures() if _is_convulsive(case.info, case.uv)]
        led_in = list(map(self._led_in, cold))
        for title, cases in {
            "as they are, at a cold start (real)": cold,
            "as they are, after a lead-in": led_in,
            "buried from the onset, at a cold start": map(self._buried, cold),
            "buried from the onset, after a lead-in": map(self._buried, led_in),
        }.items():
            runs = [(case, self._events(case)) for case in cases]
            yield f"{title}: {_delays([_found_s(*run) for run in runs])}"
            if early := sum(alerted(*run) and _found_s(*run) is None for run in runs):
                yield f"  in {early} more, a false alert from before the onset was still on"
            alerts = (starts(events, EventKind.SEIZURE)[:1] for _, events in runs)
            first = Counter(event.extra["evidence"] for alert in alerts for event in alert)
            blamed = _share([_blames_gain(events) for _, events in runs])
            yield f"  first by {dict(first)}; the gain is blamed in {blamed}"

    @staticmethod
    def _buried(case: PostictalCase) -> PostictalCase:
        before, seizure, after = _parts(case)
        seizure += TONIC.uv(seizure.shape, case.info.rate_hz)
        return replace(case, uv=np.hstack([before, seizure, after]))

    def suppression(self) -> Lines:
        def railed(case: PostictalCase) -> PostictalCase:
            before, seizure, after = _parts(case)
            info = replace(case.info, rails_uv=((-_RAIL_UV, _RAIL_UV),) * len(before))
            return replace(case, info=info, uv=np.hstack([before, np.full_like(seizure, _RAIL_UV), after]))

        def long(case: PostictalCase) -> PostictalCase:
            before, seizure, _ = _parts(case)
            return _spliced(case, [before], [_repeated(_climax(seizure), 15 * 60, case.info.rate_hz)])

        def absent(case: PostictalCase) -> PostictalCase:
            return replace(case, seizure_s=(case.seizure_s[0],) * 2)

        changes: dict[str, Callable[[PostictalCase], PostictalCase]]
        changes = {"a buried": self._buried, "a railed": railed, "a 15-minute": long, "no": absent}
        for name, change in changes.items():
            runs = [(case, self._events(self._then_flat(case))) for case in map(change, self._one_a_person)]
            called, prolonged = (
                [_first_s(events, kind, _length_s(case)) for case, events in runs]
                for kind in (EventKind.SUPPRESSION, EventKind.PROLONGED_SUPPRESSION)
            )
            yield f"after {name} seizure: {_delays(called)}"
            yield f"  prolonged_suppression: {_delays(prolonged)}"
            if change is long:
                found = [run for run in runs if _found_s(*run) is not None]
                prolonged = [_first_s(events, EventKind.PROLONGED_SEIZURE) for _, events in found]
                yield f"  prolonged_seizure, of those found: {_delays(prolonged)}"
                yield f"  called ended too early: {_share([_ended_early(*run) for run in found])}"

    @staticmethod
    def _then_flat(case: PostictalCase) -> PostictalCase:
        before, seizure, _ = _parts(case)
        noise = np.random.default_rng(0).normal(size=(len(before), round(_FLAT_S * case.info.rate_hz)))
        noise = signal.sosfilt(signal.butter(1, 4, fs=case.info.rate_hz, output="sos"), noise)
        flat = np.nanmean(before, axis=1, keepdims=True) + _FLAT_UV * noise / noise.std()
        return replace(case, uv=np.hstack([before, seizure, flat]))

    def ends(self) -> Lines:
        for title, cases in {
            "after a lead-in": map(self._led_in, self._seizures()),
            "at a cold start (real)": self._seizures(),
        }.items():
            early, late_s = [], []
            for case in cases:
                if _found_s(case, events := self._events(case)) is not None:
                    early.append(_ended_early(case, events))
                    if case.uv.shape[1] / case.info.rate_hz >= case.seizure_s[1] + _LONG_S:
                        last = [end for end in _seizure_ends(events) if end.onset < _length_s(case)][-1]
                        late_s.append((last.t - _length_s(case), last.extra.get("unresolved")))
            yield f"{title}: called ended with over {_EARLY_S} s to go: {_share(early)}"
            if late_s:
                median_s, unresolved = np.median([each[0] for each in late_s]), [each[1] for each in late_s]
                yield f"  closed a median of {median_s:.0f} s late; unresolved: {_share(unresolved)}"
        yield from self._three_in_a_row()
        yield from self._false_alerts()

    def _three_in_a_row(self) -> Lines:
        raised = []
        for case in self._one_a_person:
            if _length_s(case) >= 120:
                before, seizure, _ = _parts(case)
                events = self._events(_spliced(case, [before], [seizure, seizure.copy(), seizure.copy()]))
                raised += [bool(starts(events, EventKind.PROLONGED_SEIZURE))] * bool(_seizure_ends(events))
        yield f"a seizure of 2 minutes or more, three times in a row: prolonged_seizure in {_share(raised)}"

    def _false_alerts(self) -> Lines:
        runs = [self._events(case) for case in false_alerts(self._free, after_s=320, pieces=1)]
        if ends := [each[0] for each in map(_seizure_ends, runs) if each]:
            lasted_s = [end.t for end in ends]
            yield (
                f"an alert forced for 10 s at the loudest moment of seizure-free EEG (real): closed after a "
                f"median of {np.median(lasted_s):.0f} s and at most {max(lasted_s):.0f} s"
            )
            unresolved = _share([end.extra.get("unresolved") for end in ends])
            prolonged = _share([starts(events, EventKind.PROLONGED_SEIZURE) for events in runs])
            yield f"  unresolved: {unresolved}; prolonged_seizure: {prolonged}"

    def hidden(self) -> Lines:
        cases = [case for case in self._one_a_person if _found_s(case, self._events(case)) is not None]
        yield f"of {len(self._one_a_person)} people's longest seizures, {len(cases)} are found as they are"
        for title, change in {
            "growing over 10 minutes": self._growing,
            "after three loud minutes": self._after_loud_minutes,
            "after a wearer four times as loud": self._after_louder_wearer,
        }.items():
            yield f"{title}: {_delays([_found_s(case, self._events(case)) for case in map(change, cases)])}"

    @staticmethod
    def _growing(case: PostictalCase) -> PostictalCase:
        before, seizure, _ = _parts(case)
        ordinary, ictal = (
            _repeated(uv, 660, case.info.rate_hz) for uv in (_centred(before), _climax(seizure))
        )
        share = np.minimum(1, np.arange(ictal.shape[1]) / (600 * case.info.rate_hz))
        return _spliced(case, [before], [np.sqrt(1 - share**2) * ordinary + share * ictal])

    @staticmethod
    def _after_loud_minutes(case: PostictalCase) -> PostictalCase:
        before, seizure, _ = _parts(case)
        loud = 4 * _repeated(_centred(before), 180, case.info.rate_hz)
        return _spliced(case, [before, loud, before[:, -round(30 * case.info.rate_hz) :].copy()], [seizure])

    def _after_louder_wearer(self, case: PostictalCase) -> PostictalCase:
        before, seizure, _ = _parts(case)
        monitor = self._runner.monitor(case, self._runner.models)
        monitor.feed(Samples(4 * _repeated(_centred(before), 240, case.info.rate_hz)))
        own = before[:, -round(60 * case.info.rate_hz) :]
        return replace(_spliced(case, [own], [seizure]), background=monitor.background_state())

    def onsets(self) -> Lines:
        runs = [(case, self._events(case)) for case in self._recorded(unbroken=True)]
        yield f"found (real): {_delays([_found_s(*run) for run in runs])}"
        before = [
            any(event.t < 0 for event in starts(events, EventKind.SEIZURE, -np.inf)) for _, events in runs
        ]
        yield f"an alert before the onset: {_share(before)}"
        yield f"the gain is blamed: {_share([_blames_gain(events) for _, events in runs])}"

    def _ordinary(self, duration_s: float) -> Iterator[PostictalCase]:
        """Each person's first seizure-free recording of that length. Its second half is to be altered."""
        people = {e.person: e for e in self._free[::-1] if e.duration_s >= duration_s}
        for entry in people.values():
            uv, span_s = _centred(excerpt(entry, 0, duration_s)), (duration_s / 2, duration_s)
            yield PostictalCase(entry.group or entry.source, entry, entry.open().info, uv, span_s)

    def gain(self) -> Lines:
        for title, from_s in (("from the start", 0), ("from halfway", 30)):
            named: dict[str, list[bool]] = {}
            alerts: list[Event] = []
            for case in self._ordinary(60):
                case.uv[:, round(from_s * case.info.rate_hz) :] *= 10
                events = self._events(replace(case, seizure_s=(from_s, from_s)))
                named.setdefault(case.row, []).append(bool(starts(events, EventKind.IMPLAUSIBLE_AMPLITUDE)))
                alerts += starts(events, EventKind.SEIZURE)[:1]
            yield f"{title}: named in {_share([each for row in named.values() for each in row])}"
            yield "  " + "; ".join(f"{row} {_share(outcomes)}" for row, outcomes in sorted(named.items()))
            evidence = dict(Counter(event.extra["evidence"] for event in alerts))
            yield f"  seizures that say so: {_share([_blames_gain([e]) for e in alerts])}; by {evidence}"
        blamed = [_blames_gain(self._events(case)) for case in self._seizures()]
        yield f"named in seizures at the right gain, at a cold start (real): {_share(blamed)}"

    def everyday(self) -> Lines:
        cases = [case for case in self._ordinary(120) if len(case.uv) >= 4 and case.info.rate_hz > 100]
        for name, movement in EVERYDAY.items():
            raised = Counter[str]()
            for case in cases:
                (before, during, _), rate_hz = _parts(case), case.info.rate_hz
                uv = np.hstack([before, during + movement.uv(during.shape, rate_hz)])
                g = [
                    each.acceleration_g(part.shape[1], rate_hz)
                    for each, part in ((STILL, before), (movement, during))
                ]
                events = self._events(replace(case, uv=uv, acceleration_g=np.hstack(g)))
                raised.update({event.extra["evidence"] for event in starts(events, EventKind.SEIZURE)})
            yield f"a minute of {name}, in {len(cases)} people: seizures by {dict(raised) or 'nothing'}"

    def quiet(self) -> Lines:
        raised = Counter[str]()
        for entry in self._free:
            case = PostictalCase(
                "", entry, entry.open().info, excerpt(entry, 0, entry.duration_s), (0, 0), True
            )
            for event in self._events(case):
                too_quiet = event.priority is Priority.HIGH and "too quiet" in event.detail
                wanted = event.severity or too_quiet or event.event == EventKind.IMPLAUSIBLE_AMPLITUDE
                if wanted and event.state is State.START and event.priority is not Priority.LOW:
                    raised[f"{event.event} ({event.priority}) in {entry.name}"] += 1
        hours = sum(entry.duration_s for entry in self._free) / 3600
        yield f"{raised.total()} warnings and alarms in {hours:.1f} h (real)"
        yield from (f"  {count} {what}" for what, count in sorted(raised.items()))


SECTIONS = ("convulsions", "suppression", "ends", "hidden", "onsets", "gain", "everyday", "quiet")


@click.command(cls=Command, help=__doc__)
@click.argument("data", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--model", "folders", multiple=True, type=click.Path(path_type=Path), metavar="DIR")
@click.option(
    "--placement",
    default="cyton",
    show_default=True,
    type=click.Choice(PLACEMENTS),
    help="A recording that lacks it is scored on all its pairs.",
)
@click.option("--only", multiple=True, type=click.Choice(SECTIONS), help="Run only these sections.")
def main(data: tuple[Path, ...], folders: tuple[Path, ...], placement: str, only: tuple[str, ...]) -> None:
    entries = [entry for folder in data for entry in find_corpus(folder).entries]
    benchmark = Benchmark(entries, CaseRunner(load_models(folders), Settings(), placement))
    for section in only or SECTIONS:
        click.echo(section)
        for line in getattr(benchmark, section)():
            click.echo(f"  {line}")


if __name__ == "__main__":
    main()
