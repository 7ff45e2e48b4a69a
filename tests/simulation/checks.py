"""The promises, judged from a night's plan and from what was seen outside the monitor.

No rule or constant is taken from the code under test. Only the review and the size cap are called.
"""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from benchmarks.no_eeg import NoEegKind
from edge.nights.coverage import Coverage
from edge.nights.night import list_nights, read_night, read_part
from edge.nights.size_cap import make_room
from edge.recordings.night_files import find_nights
from firmware_bridge.errors import InputError
from tests.simulation.history import Finding, History, Json, Run, Span
from tests.simulation.plan import DROPOUTS_S, RECEIVERS, UNNOTICED_S, Incident, Part

RAISED_WITHIN_S = 30.0
"""After the moment at which an alarm comes without faults, or after the end of a blind minute."""
SENT_WITHIN_S = {"high": 20.0, "medium": 45.0}
"""Until the next attempt, not counting the time in which a receiver cannot take it."""
REPEATED_WITHIN_S = 620.0
"""Between two attempts to tell a receiver of an alarm about the wearer that nobody has answered."""
MOST_MEMORY_BYTES = 32e6
MOST_GROWTH_BYTES = 1e6
LONGEST_QUEUE = 2500
"""Fewer than the loop's turns in 8 h, so that keeping one item a turn is caught."""

RINGS_WITHIN_S = 3.0
"""For the buzzer, the speaker and MQTT's state to follow the alarm, both on and off."""

_TICK_S = 1.5
_AFTER_SEIZURE_S = 540.0
"""Under the monitor's ten minutes, since a stuck loop announces a seizure late."""
_RECOVERY_S = 10.0
"""For a stuck player to be killed, or a broker to be reached again."""
_SETTLED_S = 60.0
_RESTART_S = 15.0
"""For the handshake, and for a whole window of signal."""
_LIKE_SUPPRESSION_S = 300.0
"""For this long after an episode, floating leads may be called suppression, which wakes someone too."""
_WEARER = {"seizure", "prolonged_seizure", "suppression", "prolonged_suppression"}
_BLIND = {"signal_lost", "signal_intermittent", "detector_failed", "monitor_stalled", "falling_behind"}
_DOUBTED = {"implausible_amplitude", "suppression", "prolonged_suppression"}
"""After a seizure, leads that give no EEG look like suppression. It is enough that someone is called."""
_DEGRADED = _BLIND | {"bad_electrode", "sample_loss", "implausible_amplitude", "postictal_unjudged"}
_SIGNAL_FAULTS = (Part.LINK, Part.LEADS, "defect", "loop_stuck")


class Promise(StrEnum):
    TOLD = "a person is told in time"
    KEPT = "no alarm is lost or misdelivered"
    ADDS_UP = "the review adds up"
    STORED = "no episode is lost unnoticed"
    BOUNDED = "memory and queues are bounded"
    NO_DEFECT = "no exception"


@dataclass(frozen=True)
class Violation:
    promise: Promise
    at_s: float
    text: str

    def __str__(self) -> str:
        return f"at {self.at_s:.0f} s, '{self.promise}' is broken: {self.text}"


@dataclass
class Verdict:
    violations: list[Violation] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    """What was checked. A check that had nothing to judge shows here as a zero."""
    worst: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))

    def fail(self, promise: Promise, at_s: float, text: str) -> None:
        self.violations.append(Violation(promise, at_s, text))

    def measure(self, name: str, value: float) -> None:
        self.worst[name] = max(self.worst[name], value)


def judge(history: History) -> Verdict:
    """Call it once, since it leaves the recorded nights as the size cap would."""
    verdict = Verdict()
    for check in (
        _check_findings,
        _check_blind_minutes,
        _check_muting,
        _check_blindness_after_seizures,
        _check_ringing,
        _check_rehearsals,
        _check_heartbeat,
        _check_deliveries,
        _check_repeats,
        _check_latches,
        _check_identities,
        _check_reviews,
        _check_memory,
        _check_damage,
        _check_size_cap,
    ):
        check(history, verdict)
    for at_s, text in history.defects:
        verdict.fail(Promise.NO_DEFECT, at_s, text)
    verdict.violations.sort(key=lambda each: each.at_s)
    return verdict


def _check_findings(history: History, verdict: Verdict) -> None:
    for finding in history.findings:
        outcome = _outcome(history, finding, verdict)
        verdict.counts[f"{finding.kind} {outcome}"] += 1
        if outcome == "untold":
            text = f"without faults there is a {finding.kind} alarm now. With them, nobody was told."
            verdict.fail(Promise.TOLD, finding.at_s, text)


def _outcome(history: History, finding: Finding, verdict: Verdict) -> str:
    """A warning will do only if the signal was at fault. Time without a monitor moves the deadline."""
    away = [(a, b + _RESTART_S) for a, b in history.down]
    deadline_s = _after(away, finding.start_s, finding.at_s - finding.start_s + RAISED_WITHIN_S)
    was_away = deadline_s > finding.at_s + RAISED_WITHIN_S + 0.001
    faults = _during(history.plan.of(*_SIGNAL_FAULTS), finding.onset_s - _SETTLED_S, deadline_s)
    alarms = [(at_s, event["event"]) for at_s, event in _alerts(history) if event["priority"] == "high"]
    for raised_s, name in alarms:
        if name == finding.kind and finding.onset_s <= raised_s <= deadline_s:
            verdict.measure("late_with_faults_s" if faults or was_away else "late_s", raised_s - finding.at_s)
            return "raised"
    # With no seizure alarm there is no episode, so the warning given in its place stands for what follows.
    seizures_s = [at_s for at_s, name in alarms if name == "seizure" and at_s >= finding.onset_s]
    seizure_s = min(seizures_s, default=math.inf)
    since_s = finding.start_s if seizure_s < finding.start_s else finding.onset_s
    if faults and _was_shown(history, _DEGRADED | {finding.kind}, since_s, deadline_s):
        muted = (
            _outside(_muted(history, {"event": "signal_lost", "detail": ""}, since_s), since_s, deadline_s)
            == 0
        )
        return "muted" if muted else "warned"
    if was_away and (deadline_s > finding.end_s or not _could_resume(history, finding, seizure_s)):
        return "not running"
    return "untold"


def _could_resume(history: History, finding: Finding, seizure_s: float) -> bool:
    """Only a seizure can be found afresh. For the rest, the episode must have begun, and reached the disk."""
    if finding.kind == "seizure":
        return True
    stops_s = [a for a, _ in history.down if seizure_s <= a < finding.end_s]
    stored = all(
        each > seizure_s + _TICK_S and not _during(history.plan.of(Part.DISK), finding.onset_s, each)
        for each in stops_s
    )
    return stored and seizure_s < finding.end_s


def _check_blind_minutes(history: History, verdict: Verdict) -> None:
    """A second is blind if it got no score, or if what was scored was not the wearer's EEG."""
    length = int(history.plan.duration_s)
    no_eeg = _seconds_in(_spans(_faults_without_eeg(history)), length)
    blind_s = np.where(no_eeg, 1.0, 1 - history.scored_s[:length])
    blind_s[_seconds_in(history.down, length)] = 0
    minutes_s = np.convolve(blind_s, np.ones(60))[:length]
    excused = _seconds_in(((a - RAISED_WITHIN_S, a) for a, _ in history.down), length)
    checked_s = -math.inf
    for end_s in np.flatnonzero((minutes_s > 33) & ~excused).tolist():  # 30 s, and the blocks' own timing
        if end_s >= checked_s + 60:
            checked_s = end_s
            verdict.counts["blind minutes"] += 1
            names = _BLIND | _DOUBTED if no_eeg[max(0, end_s - 60) : end_s].any() else _BLIND
            if not _was_shown(history, names, end_s - 60, end_s + RAISED_WITHIN_S):
                text = f"{minutes_s[end_s]:.0f} s of the last minute were blind, and nobody was told."
                verdict.fail(Promise.TOLD, end_s, text)


def _check_muting(history: History, verdict: Verdict) -> None:
    """What is shown makes a noise, unless the carer has answered or muted that very thing."""
    raised_s = {event["id"]: at_s for at_s, event in _alerts(history)}
    for display, following in pairwise(history.displays):
        for alarm in display.alarms or ():
            since_s, name = raised_s[alarm["id"]], alarm["event"]
            if alarm["acknowledged"]:
                if not any(since_s - _TICK_S <= each <= display.at_s for each in history.acknowledged_s):
                    verdict.fail(Promise.KEPT, display.at_s, f"{name} is acknowledged, and nobody did that.")
            elif alarm["paused"]:
                spans = [(a, b + _TICK_S) for a, b in _muted(history, alarm, since_s)]
                if _outside(spans, display.at_s, following.at_s) > 0:
                    verdict.fail(Promise.TOLD, display.at_s, f"{name} is muted, and nobody muted it.")
            elif alarm["priority"] == "high" and not display.sounding:
                verdict.fail(Promise.TOLD, display.at_s, f"{name} does not sound.")


def _check_blindness_after_seizures(history: History, verdict: Verdict) -> None:
    """Whatever blinds the monitor then is about the wearer, and so gets the other checks of such alarms."""
    alerts = list(_alerts(history))
    seizures_s = [at_s for at_s, event in alerts if event["event"] == "seizure"]
    for at_s, event in alerts:
        if event["event"] in _BLIND | {"postictal_unjudged", "implausible_amplitude"} and any(
            0 < at_s - each < _AFTER_SEIZURE_S and _outside(history.down, each, at_s) == at_s - each
            for each in seizures_s
        ):
            verdict.counts["blind after a seizure"] += 1
            if not _is_about_wearer(event):
                verdict.fail(Promise.TOLD, at_s, f"{event['event']} after a seizure counts as equipment.")


def _check_ringing(history: History, verdict: Verdict) -> None:
    """The buzzer, the speaker and MQTT's state give the alarm while it sounds, and at no other time."""
    for device, ringing in history.ringing.items():
        outages = [] if device == "buzzer" else history.plan.outages(device)
        broken = [(each.start_s, each.end_s + _RECOVERY_S) for each in outages]
        for display, following in pairwise(history.displays):
            span = display.at_s, following.at_s
            if display.alarms is None:
                continue
            silent_s = _outside(ringing + broken, *span)
            verdict.counts[f"{device} ringing_s"] += span[1] - span[0] - _outside(ringing, *span)
            if display.sounding and silent_s > RINGS_WITHIN_S:
                verdict.fail(Promise.TOLD, span[0], f"the {device} missed {silent_s:.0f} s of an alarm.")
            elif not display.sounding and _outside(broken, *span) - silent_s > RINGS_WITHIN_S:
                verdict.fail(Promise.KEPT, span[0], f"the {device} gives an alarm that does not sound.")


def _check_rehearsals(history: History, verdict: Verdict) -> None:
    for at_s, changed in history.rehearsals:
        verdict.counts["rehearsals"] += 1
        if changed:
            verdict.fail(Promise.KEPT, at_s, f"a rehearsal changed the wearer's {changed[0]}.")


def _check_heartbeat(history: History, verdict: Verdict) -> None:
    """No beat says that all is well during an alarm about the equipment, unless the carer began standby."""
    standbys = [(a, b + _TICK_S) for kind, a, b in history.muted if kind == "standby"]
    for at_s in history.heartbeats_s:
        verdict.counts["heartbeats"] += 1
        faults = [
            any(
                each["active"] and each["priority"] == "high" and each["event"] in _BLIND
                for each in shown.alarms
            )
            for shown in history.shown(at_s - _TICK_S, at_s)
        ]
        if faults and all(faults) and not any(a <= at_s <= b for a, b in standbys):
            verdict.fail(Promise.TOLD, at_s, "a heartbeat was sent while the monitor could not watch.")


def _check_deliveries(history: History, verdict: Verdict) -> None:
    """Each alarm and warning is offered to each receiver, again and again, until it is taken or answered."""
    for receiver in RECEIVERS:
        attempts = [each for each in history.attempts if each.receiver == receiver]
        outages = history.plan.outages(receiver)
        for raised_s, event in _alerts(history):
            name, priority = event["event"], event["priority"]
            muted = _muted(history, event, raised_s)
            until_s = min(
                _awaited_until_s(history, raised_s, event), _dropped_s(history, raised_s, event, muted)
            )
            if receiver == "phone":
                until_s = min(until_s, _withheld_s(history, raised_s, event))
            own = [each for each in attempts if event["id"] in each.ids and each.began_s < until_s]
            taken_s = next((each.ended_s for each in own if each.taken), math.inf)
            rivals = [
                each for each in attempts if each.ids and each.payload["priority"] in ("high", priority)
            ]
            busy = [(each.began_s, each.ended_s) for each in rivals]
            excused = history.down + muted + _spans(outages) + busy
            moments_s = [raised_s, *(each.ended_s for each in own if each.ended_s < taken_s)]
            wait_s = max(_outside(excused, *each) for each in pairwise([*moments_s, min(taken_s, until_s)]))
            verdict.counts["deliveries"] += taken_s < math.inf
            verdict.measure(f"{priority}_wait_s", wait_s)
            if wait_s > SENT_WITHIN_S[priority]:
                lost = taken_s == math.inf and _is_about_wearer(event) and until_s >= history.plan.duration_s
                text = f"{name} waited {wait_s:.0f} s for the {receiver}, which could have taken it."
                verdict.fail(Promise.KEPT if lost else Promise.TOLD, raised_s, text)


def _check_repeats(history: History, verdict: Verdict) -> None:
    """An alarm about the wearer keeps coming to each receiver, whatever restarts, until it is answered."""
    for (raised_s, event), receiver in product(_wearer_alarms(history), RECEIVERS):
        until_s = _awaited_until_s(history, raised_s, event)
        attempts = (each for each in history.attempts if each.receiver == receiver)
        sent_s = [each.began_s for each in attempts if event["id"] in each.ids and each.began_s < until_s]
        excused = history.down + _muted(history, event, raised_s)
        excused += _spans(history.plan.outages(receiver))
        for last_s, next_s in pairwise([raised_s, *sent_s, until_s]):
            if _outside(excused, last_s, next_s) > REPEATED_WITHIN_S:
                text = f"the {receiver} heard no more of the {event['event']} alarm of {raised_s:.0f} s."
                verdict.fail(Promise.KEPT, last_s, text)


def _check_latches(history: History, verdict: Verdict) -> None:
    """An alarm about the wearer is shown by every run until someone acknowledges it."""
    for run in history.runs:
        by_s = run.looping_s + _TICK_S
        if by_s < run.stopped_s and not any(history.shown(run.started_s, by_s)):
            verdict.fail(Promise.KEPT, by_s, "the monitor runs, and the page gets nothing.")
    for raised_s, event in _wearer_alarms(history):
        until_s = _awaited_until_s(history, raised_s, event)
        verdict.counts["wearer alarms"] += 1
        verdict.counts["restarts with an alarm"] += sum(raised_s < b < until_s for _, b in history.down)
        for display in history.shown(raised_s + _TICK_S, until_s) if raised_s + _TICK_S < until_s else ():
            waiting = [each for each in display.alarms if each["priority"] == "high"]
            if not any(each["event"] == event["event"] and not each["acknowledged"] for each in waiting):
                text = f"the {event['event']} alarm of {raised_s:.0f} s has gone unacknowledged."
                verdict.fail(Promise.KEPT, display.at_s, text)
                break


def _check_identities(history: History, verdict: Verdict) -> None:
    """A message is the event that its id names, says "ended" only if that was seen, and has one sender."""
    printed = {event["id"]: event for _, event in history.printed}
    for attempt in history.attempts:
        sent, original = attempt.payload, printed.get(attempt.payload["id"])
        if original is None:
            if sent["event"] in _WEARER:
                verdict.fail(Promise.KEPT, attempt.began_s, f"a {sent['event']} was sent but never raised.")
        elif any(sent[key] != original[key] for key in ("event", "state", "t", "onset", "time")):
            verdict.fail(Promise.KEPT, attempt.began_s, f"{original} was sent as {sent}.")
        elif sent.get("ended") and not _seen_to_end(history, original, attempt.began_s):
            verdict.fail(Promise.KEPT, attempt.began_s, f"{sent['event']} is called ended, which nobody saw.")
    for at_s, exit_status in history.second_monitors:
        verdict.counts["second monitors"] += 1
        if exit_status != 2:
            verdict.fail(Promise.KEPT, at_s, "a second monitor was let into the state folder.")


def _check_reviews(history: History, verdict: Verdict) -> None:
    """The review's totals are held to the simulation's clock, and to the scores as they were made."""
    plan, folder = history.plan, history.nights_folder
    nights = [read_night(each) for each in list_nights(folder)]
    for problem in (each for night in nights for each in night.problems):
        verdict.fail(Promise.ADDS_UP, plan.duration_s, problem)
    coverages = {part.path: part.coverage for night in nights for part in night.parts}
    for run in history.runs:
        _check_run(history, run, [coverages[each] for each in run.nights if each in coverages], verdict)
    # Between two runs the review has only the time of day, so each run must have seen the right one.
    wrong = [(a, b + _TICK_S) for a, b, _ in history.wrong_clock]
    wrong += _spans(plan.of(Part.DISK, "loop_stuck"))
    if all(_outside(wrong, run.started_s, run.stopped_s) > 12 for run in history.runs if run.nights):
        verdict.counts["whole nights"] += 1
        drift_s = sum(run.stopped_s - run.started_s for run in history.runs) * (plan.board_clock - 1)
        unknown_s = sum(abs(error_s) for *_, error_s in history.wrong_clock if abs(error_s) == UNNOTICED_S)
        true_s, found_s = plan.duration_s + drift_s, sum(each.monitored_s + each.blind_s for each in nights)
        truth_s, whole = (true_s - unknown_s, true_s + unknown_s), (0.0, plan.duration_s)
        _compare(history, verdict, "in the whole night", found_s, truth_s, whole)


def _check_run(history: History, run: Run, coverages: list[Coverage], verdict: Verdict) -> None:
    plan, (start_s, end_s) = history.plan, (span := (run.started_s, run.stopped_s))
    monitored_s = sum(each.monitored_s for each in coverages)
    blind_s = sum(part.end_s - part.start_s for each in coverages for part in each.blind)
    verdict.counts.update({"reviews": len(coverages), "monitored_s": monitored_s, "blind_s": blind_s})
    # A failing disk leaves a gap in the recording, and a slow one holds back what a stop then loses.
    unrecorded = [(each.start_s - 3, each.end_s + 12) for each in plan.of(Part.DISK)]
    unrecorded += [(each.start_s - 1, each.end_s) for each in plan.of("loop_stuck") if each.end_s > end_s]
    recorded_until_s = end_s - (0 if run.ended_by == "sigterm" else 5)
    for a, b in sorted(unrecorded, reverse=True):
        recorded_until_s = min(recorded_until_s, a) if recorded_until_s <= b else recorded_until_s
    truth_s = tuple((each - start_s) * plan.board_clock for each in (recorded_until_s, run.exited_s))
    _compare(history, verdict, "monitored or blind", monitored_s + blind_s, truth_s, span)
    # Signal that is no EEG may be scored. It is blind time all the same, once there was a minute to tell.
    length, seconds = len(history.scored_s), slice(int(start_s), int(end_s) + 1)
    doubted = [(each.start_s, each.end_s + _RESTART_S) for each in plan.of(*NoEegKind)]
    # So is a suppression whose seizure the monitor did not see: it is then reported as too quiet for EEG.
    called_s = [at_s for at_s, event in history.printed if event["event"] == "suppression" and at_s > start_s]
    for a, b in filter(None, (each.span("suppression") for each in plan.episodes)):
        doubted += [] if any(a <= at_s <= min(b, end_s) for at_s in called_s) else [(a, b + _RESTART_S)]
    perhaps_blind = _seconds_in([*unrecorded, *doubted, (recorded_until_s, math.inf)], length)
    # Leads that give no EEG may be called suppression, with or without a seizure. That wakes someone too.
    surely_blind = _seconds_in(
        (
            (max(each.start_s, start_s) + _SETTLED_S, each.end_s)
            for each in _faults_without_eeg(history)
            if not any(each.start_s <= at_s <= each.start_s + _SETTLED_S for at_s in called_s)
        ),
        length,
    ) & ~_seconds_in(((each.onset_s, each.end_s + _LIKE_SUPPRESSION_S) for each in plan.episodes), length)
    least_s, most_s = ((history.scored_s * ~each)[seconds].sum() for each in (perhaps_blind, surely_blind))
    # After a gap, the review is blind until the next score. That costs up to half a second for each dropout.
    dropouts = sum(each.duration_s / each.value for each in _during(plan.of(*DROPOUTS_S), *span))
    _compare(history, verdict, "monitored", monitored_s, (least_s - 0.5 * dropouts, most_s), span)


def _compare(
    history: History, verdict: Verdict, what: str, found_s: float, truth_s: Span, span: Span
) -> None:
    """Each outage is timed by when its samples arrive, and may be out by half a second."""
    least_s, most_s = truth_s
    error_s = float(max(least_s - found_s, found_s - most_s, 0.0))
    verdict.measure("review_error_s", error_s)
    if error_s > 2 + 0.5 * len(_during(history.plan.of(*_SIGNAL_FAULTS), *span)):
        text = f"the review has {found_s:.0f} s {what}, and the truth is {least_s:.0f} to {most_s:.0f} s."
        verdict.fail(Promise.ADDS_UP, span[1], text)


def _check_memory(history: History, verdict: Verdict) -> None:
    plan = history.plan
    busy = [(each.start_s, each.end_s + 2 * _SETTLED_S) for each in plan.incidents if each.part != Part.CARER]
    busy += [(each.onset_s, each.end_s + 4 * _SETTLED_S) for each in plan.episodes]
    for run in history.runs:
        calm_bytes = None
        for at_s, size_bytes, longest in run.memory:
            verdict.measure("memory_mb", size_bytes / 1e6)
            verdict.measure("first_hour_mb", size_bytes / 1e6 * (at_s <= 3600))
            verdict.measure("longest_queue", longest)
            if size_bytes > MOST_MEMORY_BYTES or longest > LONGEST_QUEUE:
                text = f"it holds {size_bytes / 1e6:.1f} MB, and a queue of {longest}."
                verdict.fail(Promise.BOUNDED, at_s, text)
            if at_s > run.started_s + 2 * _SETTLED_S and not any(a <= at_s <= b for a, b in busy):
                calm_bytes = calm_bytes or size_bytes
                growth_bytes = size_bytes - calm_bytes
                verdict.measure("growth_mb", growth_bytes / 1e6)
                if growth_bytes > MOST_GROWTH_BYTES:
                    verdict.fail(
                        Promise.BOUNDED, at_s, f"at rest, it has grown by {growth_bytes / 1e6:.1f} MB."
                    )


def _check_damage(history: History, verdict: Verdict) -> None:
    """A recording with a damaged log shows the same episodes or says so. A signal cut short moves none."""
    recordings = [each for each in find_nights(history.nights_folder) if _episodes_in(each)]
    if not recordings:
        return
    rng, end_s = random.Random(history.plan.seed), history.plan.duration_s
    intact = _episodes_in(recording := rng.choice(recordings))
    log, signal = recording / "events.jsonl", max(recording.glob("hour-*.bdf"))
    text, samples = log.read_bytes(), signal.read_bytes()
    at = rng.randrange(len(text))
    for path, content, damage in (
        (log, None, "deleted"),
        (log, b"", "emptied"),
        (log, text[:at] + bytes([text[at] ^ 1]) + text[at + 1 :], f"changed at byte {at}"),
        (signal, samples[: len(samples) // 2], "cut short"),
    ):
        kept = path.rename(path.with_name("intact"))
        if content is not None:
            path.write_bytes(content)
        verdict.counts["damaged recordings"] += 1
        if _episodes_in(recording) != intact and (path == signal or not read_part(recording).problems):
            verdict.fail(
                Promise.STORED, end_s, f"with {path.name} {damage}, the review shows other episodes."
            )
        kept.replace(path)


def _check_size_cap(history: History, verdict: Verdict) -> None:
    """When the cap has taken all that it can, the logs, the watched time and each episode's EEG remain."""
    folder, end_s = history.nights_folder, history.plan.duration_s

    def contents() -> Iterator[object]:
        for path in find_nights(folder):
            if episodes := _episodes_in(path):
                part = read_part(path)
                yield episodes, (path / "events.jsonl").read_bytes(), round(part.coverage.monitored_s)
                yield [part.recording.excerpt(*span).tobytes() for span in episodes]

    def size_bytes(pattern: str) -> int:
        return sum(path.stat().st_size for path in folder.glob(f"*/{pattern}"))

    before, full_bytes = list(contents()), size_bytes("*")
    make_room(
        folder, cap_bytes=full_bytes, wanted_bytes=size_bytes("hour-*"), keep=None, on_loss=lambda _: None
    )
    verdict.counts["deleted_mb"] += (full_bytes - size_bytes("*")) / 1e6
    if list(contents()) != before:
        verdict.fail(Promise.STORED, end_s, "the size cap took more than the EEG away from episodes.")


def _episodes_in(recording: Path) -> list[Span]:
    """Empty too if it cannot be opened, which `_check_reviews` reports."""
    try:
        return [(case.onset_s, case.end_s) for case in read_part(recording).cases]
    except InputError:
        return []


def _alerts(history: History) -> Iterator[tuple[float, Json]]:
    """Each alarm and warning, with the time at which it was first seen."""
    shown = ((each.at_s, alarm) for each in history.displays for alarm in each.alarms or ())
    seen = set()
    for at_s, event in (*history.printed, *shown):
        if event["state"] == "start" and event["priority"] != "low" and event["id"] not in seen:
            seen.add(event["id"])
            yield at_s, event


def _wearer_alarms(history: History) -> list[tuple[float, Json]]:
    alerts = _alerts(history)
    return [(at_s, each) for at_s, each in alerts if _is_about_wearer(each) and each["priority"] == "high"]


def _awaited_until_s(history: History, raised_s: float, event: Json) -> float:
    """Until the carer's answer, or until a stop before which the disk could not store it."""
    answered_s = min((each for each in history.acknowledged_s if each >= raised_s), default=math.inf)
    unwritable = [
        # A slow disk finishes the write that it has begun, and then this one.
        (each.start_s, min(each.end_s + 3, raised_s + 2 * each.value if each.value else math.inf))
        for each in history.plan.of(Part.DISK)
    ]
    stops_s = (
        a for a, _ in history.down if a >= raised_s - _TICK_S and _outside(unwritable, raised_s, a) < 0.1
    )
    return min(answered_s, *stops_s, history.plan.duration_s)


def _dropped_s(history: History, raised_s: float, event: Json, muted: list[Span]) -> float:
    """When a fault that the carer had muted was no longer shown. Nobody need be told of it after that."""
    if _is_about_wearer(event) or not any(a <= raised_s <= b + _TICK_S for a, b in muted):
        return math.inf
    later = (each for each in history.displays if each.at_s >= raised_s)
    gone = (each.at_s for each in later if all(alarm["id"] != event["id"] for alarm in each.alarms or ()))
    return min(next(gone, math.inf), math.inf if _was_ever_shown(history, event) else raised_s)


def _was_ever_shown(history: History, event: Json) -> bool:
    return any(alarm["id"] == event["id"] for each in history.displays for alarm in each.alarms or ())


def _is_about_wearer(event: Json) -> bool:
    """Blindness is judged by what it tells the carer, not by the key that the alarm rules go by."""
    return event["event"] in _WEARER or "after a seizure" in event["detail"]


def _withheld_s(history: History, raised_s: float, event: Json) -> float:
    """From when a phone's low quota may drop it. Nothing new about the wearer is ever dropped."""
    low = [] if _is_about_wearer(event) else _during(history.plan.of("low_quota"), raised_s, math.inf)
    return min((max(raised_s, each.start_s) for each in low), default=math.inf)


def _muted(history: History, event: Json, raised_s: float) -> list[Span]:
    """When the carer had muted it. An alarm about the wearer is muted only by a pause that began after it."""
    return [
        (start_s, end_s)
        for kind, start_s, end_s in history.muted
        if not _is_about_wearer(event) or (kind == "pause" and start_s >= raised_s)
    ]


def _was_shown(history: History, names: set[str], start_s: float, end_s: float) -> bool:
    """Whether one of these was going on, as a warning or an alarm. Other checks follow it to the person."""
    shown = (alarm for each in history.shown(start_s, end_s) for alarm in each.alarms if alarm["active"])
    raised = (event for at_s, event in _alerts(history) if start_s <= at_s <= end_s)
    return any(event["event"] in names for event in (*shown, *raised))


def _seen_to_end(history: History, start: Json, before_s: float) -> bool:
    events = [event for at_s, event in history.printed if at_s <= before_s]
    keys = ("event", "electrode", "subject")
    later = [each for each in events[events.index(start) :] if all(each.get(k) == start.get(k) for k in keys)]
    return any(each["state"] == "end" and not each.get("unresolved") for each in later)


def _faults_without_eeg(history: History) -> list[Incident]:
    """Those in which no lead carries the wearer's EEG at its true size or larger."""
    on_all = [each for each in history.plan.of(Part.LEADS) if each.target is None]
    return [each for each in on_all if each.kind not in ("gain", "one_side")]


def _spans(incidents: Iterable[Incident]) -> list[Span]:
    return [(each.start_s, each.end_s) for each in incidents]


def _during(incidents: Iterable[Incident], start_s: float, end_s: float) -> list[Incident]:
    return [each for each in incidents if each.start_s < end_s and each.end_s > start_s]


def _seconds_in(spans: Iterable[Span], length: int) -> np.ndarray:
    inside = np.zeros(length, bool)
    for start_s, end_s in spans:
        inside[max(0, int(start_s)) : max(0, math.ceil(min(end_s, length)))] = True
    return inside


def _outside(spans: Iterable[Span], start_s: float, end_s: float) -> float:
    """How much of the time from `start_s` to `end_s` lies in none of the spans."""
    total_s, reached_s = 0.0, start_s
    for a, b in sorted(each for each in spans if each[0] < end_s and each[1] > start_s):
        total_s += max(0.0, a - reached_s)
        reached_s = max(reached_s, b)
    return total_s + max(0.0, end_s - reached_s)


def _after(spans: Iterable[Span], start_s: float, duration_s: float) -> float:
    """The time by which `duration_s` has passed since `start_s`, not counting the spans."""
    for a, b in sorted(spans):
        if a >= start_s + duration_s:
            break
        duration_s -= max(0.0, a - start_s)
        start_s = max(start_s, b)
    return start_s + duration_s
