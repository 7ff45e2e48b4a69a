"""What the live page's banners, and its report of a test alarm, say. It does no I/O and reads no clock.

- The main banner shows the worst active alarm. Blindness takes its place, unless that alarm is serious.
- Every alarm is named, because Acknowledge answers those that are on screen.
- Green means that a live wearer is being scored, with no alarm, and with nothing muted.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from edge.alerts import Alarm, AlarmState, OutputState
from edge.events import Event, EventKind, Priority, Topic, title_of
from edge.support.text import duration

STUCK_AFTER_S = 5.0

Playback = Literal["demo", "replay", "emulated"]

_PLAYBACK_NAMES: dict[str | None, str] = {"demo": "Demo", "replay": "Replay", "emulated": "Rehearsal"}
_PLAYBACK_SOURCES = {"demo": "synthetic EEG", "replay": "a recording", "emulated": "an emulated board"}
_SAID_BY_BLINDNESS = (EventKind.SIGNAL_LOST, EventKind.MONITOR_STALLED)
_FIXED_DURATION = re.compile(r" for \d+ s(?=:)")
_TEST_OUTCOMES = {
    "failed": ("failed", ""),
    "sending": ("sending", "It has not answered yet."),
    "arrived": ("ok", "It took the message. Check that it rang."),
    "sounded": ("ok", "It was told to sound. Check that you heard it."),
}
_TEST_SUMMARIES = {
    "failed": "Test alarm did not reach {}.",
    "sending": "Test alarm is on its way to {}.",
    "ok": "Test alarm sent. Check that it rang.",
}


@dataclass(frozen=True)
class Banner:
    kind: str
    """The CSS class that colours it."""
    headline: str
    reason: str
    time: str | None = None
    """The browser writes it in its own time zone."""
    unwatched: bool = False
    sounding: bool = False


@dataclass(frozen=True)
class Banners:
    main: Banner
    blindness: Banner | None = None
    """Only if the wearer's alarm has taken the main banner."""
    muted: tuple[Banner, ...] = ()
    pending: str = ""
    """The alarms' names, for the page to keep showing if it loses the monitor."""
    ids: tuple[str, ...] = ()
    """The alarms that a tap on Acknowledge or Pause stands for."""


@dataclass(frozen=True, kw_only=True)
class Situation:
    alarm: AlarmState
    open_events: Sequence[Event] = ()
    """The starts of the conditions that last. Once `stopped`, those that lasted until then."""
    blind_s: float | None = None
    """None while the monitor is scoring."""
    samples_stopped: bool = False
    idle_s: float = 0.0
    """Since the live loop's last turn."""
    stopped: Event | None = None
    """The run's summary."""
    playback: Playback | None = None
    good_pairs: int = 0
    pairs: int = 0
    outputs: Sequence[OutputState] = ()


def banners_for(situation: Situation) -> Banners:
    if situation.stopped:
        return Banners(_stopped(situation, situation.stopped))
    alarms, muted = _alarms(situation), tuple(_muted(situation))
    pending, blind = _names(alarms), _blindness(situation)
    ids = tuple(each.event.id for each in situation.alarm.alarms if not _quiet_in_standby(each, situation))
    if blind:
        alarms = [each for each in alarms if each.event.event not in _SAID_BY_BLINDNESS or not each.active]
    leaders = [
        each
        for each in alarms
        if not _quiet_in_standby(each, situation) and (not blind or _outranks_blindness(each))
    ]
    wearers = [each for each in leaders if each.active and each.event.topic is Topic.WEARER]
    if lead := AlarmState(tuple(wearers or leaders)).lead:
        main = _alarm_banner(lead, alarms, situation.outputs)
        return Banners(replace(main, sounding=situation.alarm.sounding), blind, muted, pending, ids)
    if blind and not (situation.alarm.standby and blind.kind == "blind" and not situation.alarm.sounding):
        main = blind
    elif muted:
        main = next((each for each in muted if each.kind == "standby"), muted[0])
        muted = tuple(each for each in muted if each is not main)
    else:
        reason = f"{situation.good_pairs} of {situation.pairs} pairs are good."
        main = Banner("watching", "Monitoring", reason)
    main = replace(main, reason=main.reason + _also(alarms), sounding=situation.alarm.sounding)
    return Banners(main, None, muted, pending, ids)


def report_of_test(outputs: Sequence[OutputState]) -> dict[str, Any]:
    """What became of the latest test alarm, in the shape of the bedtime check. What did not arrive leads."""
    checks = [
        {"name": output.name, "verdict": verdict, "detail": output.test_error or detail}
        for outcome, (verdict, detail) in _TEST_OUTCOMES.items()
        for output in outputs
        if output.test == outcome
    ]
    if not checks:
        return {
            "verdict": "failed",
            "summary": "Test alarm reached nobody: no output is set up.",
            "checks": [],
        }
    worst = checks[0]["verdict"]
    names = ", ".join(check["name"] for check in checks if check["verdict"] == worst)
    return {"verdict": worst, "summary": _TEST_SUMMARIES[worst].format(names), "checks": checks}


def _alarms(situation: Situation) -> list[Alarm]:
    """The alarms, and the open conditions that are shown although they raise none."""
    silent = situation.alarm.silent
    return [
        *situation.alarm.alarms,
        *(
            Alarm(event, active=True, acknowledged=False, paused=False)
            for event in situation.open_events
            if (event.topic is Topic.WEARER if event.priority is Priority.LOW else silent)
        ),
    ]


def _outranks_blindness(alarm: Alarm) -> bool:
    serious = alarm.event.topic is not Topic.EQUIPMENT or alarm.event.priority is Priority.HIGH
    return serious and (alarm.active or (alarm.unresolved and alarm.event.topic is Topic.WEARER))


def _quiet_in_standby(alarm: Alarm, situation: Situation) -> bool:
    return bool(situation.alarm.standby) and alarm.event.about_equipment and alarm.paused


def _alarm_banner(lead: Alarm, alarms: Sequence[Alarm], outputs: Sequence[OutputState]) -> Banner:
    event = lead.event
    title, reason = event.title, event.detail
    if event.event == EventKind.TEST_ALERT:
        title = report_of_test(outputs)["summary"].removesuffix(".")
    if lead.has_ended:
        title += ": now over"
        reason += " It has ended, and waits to be acknowledged."
    elif not lead.active:
        title += ": unresolved"
        reason += " Monitoring was interrupted, so it may still be going on. Check the wearer."
    if lead.acknowledged:
        serious = event.topic is Topic.WEARER or event.priority is Priority.HIGH
        kind, title = "acknowledged" if serious else "noted", f"{title}: acknowledged, still going on"
    elif lead.paused:
        kind, title = "paused", f"{title}{':' if lead.active else ','} paused, not acknowledged"
    else:
        kind = "alarm" if event.priority is Priority.HIGH else "caution"
    others = [each for each in alarms if each is not lead]
    return Banner(kind, title, reason + _also(others), event.to_json()["time"])


def _also(alarms: Sequence[Alarm]) -> str:
    return f" Also: {_names(alarms)}." if alarms else ""


def _names(alarms: Sequence[Alarm]) -> str:
    """Such as `Seizure (now over); Bad electrode C3, C4`."""
    electrodes: dict[tuple[str, str], list[str]] = {}
    for alarm in alarms:
        state = "" if alarm.active else " (unresolved)" if alarm.unresolved else " (now over)"
        named = electrodes.setdefault((title_of(alarm.event.event), state), [])
        if "electrode" in alarm.event.extra:
            named.append(str(alarm.event.extra["electrode"]))
    return "; ".join(
        f"{title} {', '.join(named)}".strip() + state for (title, state), named in electrodes.items()
    )


def _blindness(situation: Situation) -> Banner | None:
    if situation.idle_s > STUCK_AFTER_S:
        reason = f"It has done nothing for {duration(situation.idle_s)}. Restart it."
        return Banner("stuck", "Monitor stuck", reason, unwatched=True)
    if situation.blind_s is None:
        return None
    if lost := next((each for each in situation.open_events if each.event == EventKind.SIGNAL_LOST), None):
        cause = _FIXED_DURATION.sub("", lost.detail)  # That count was taken when the event was raised.
    elif situation.samples_stopped:
        cause = "No samples are arriving."
    else:
        cause = "Waiting for a whole window of good signal."
    reason = f"Nothing has been scored for {duration(situation.blind_s)}. {cause}"
    return Banner("blind", "Blind: not monitoring", reason, unwatched=True)


def _muted(situation: Situation) -> Iterator[Banner]:
    """A banner for each reason why a real event might wake nobody."""
    alarm = situation.alarm
    if playback := situation.playback:
        outputs = "Its alarms go to the outputs" if alarm.can_wake else "Its alarms wake nobody"
        reason = f"This is {_PLAYBACK_SOURCES[playback]}. {outputs}."
        yield Banner(playback, f"{_PLAYBACK_NAMES[playback]}: nobody is being watched", reason)
    if alarm.silent:
        reason = "Events are scored and kept, but nothing sounds and nothing is sent."
        yield Banner("silent", "Silent mode: all alarms are muted", reason)
    if alarm.standby:
        blind = "" if situation.blind_s is None else "not watching, "
        headline = f"Standby: {blind}equipment alarms are muted"
        yield Banner("standby", headline, alarm.standby.detail, unwatched=True)
    if alarm.paused_for_s > 0:
        present = any(each.paused and each.event.about_wearer for each in alarm.alarms)
        what = "equipment alarms and the present ones" if present else "equipment alarms"
        reason = f"For another {duration(alarm.paused_for_s)}. A new alarm about the wearer still sounds."
        yield Banner("paused", f"Paused: {what} are muted", reason)


def _stopped(situation: Situation, summary: Event) -> Banner:
    reason = "Nothing is being watched."
    if going_on := [each.title for each in situation.open_events if each.topic is Topic.WEARER]:
        reason += f" Still going on when it stopped: {', '.join(going_on)}."
        reason += "" if situation.playback else " Check the wearer."
    if unanswered := [each for each in situation.alarm.alarms if not each.acknowledged]:
        reason += f" Not acknowledged: {_names(unanswered)}."
    headline = f"{_PLAYBACK_NAMES.get(situation.playback, 'Monitor')} stopped"
    return Banner("stopped", headline, reason, summary.to_json()["time"], unwatched=True)
