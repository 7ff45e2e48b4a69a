"""Known faults of the monitor, put back for the length of a `with`, to show that the checks can fail."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from datetime import timedelta
from unittest.mock import patch

from edge.alerts import AlarmSummary
from edge.alerts.delivery import Outbox
from edge.alerts.journal import JournalBacklog, JournalWriter
from edge.alerts.outputs import speaker
from edge.alerts.outputs.base import MonitorState
from edge.alerts.rules import machine
from edge.alerts.rules.machine import AlarmRules
from edge.app import assembler
from edge.detection import Monitor, trigger
from edge.detection.technical import BlindTimeAlarm
from edge.events import Event, Topic
from edge.nights import size_cap
from edge.nights.clips import ClipRecorder
from edge.nights.night import Part
from edge.nights.recorder import Recorder
from edge.signal import windows


@contextmanager
def blind_between_gaps() -> Iterator[None]:
    """Each gap costs a whole window, and no alarm counts the share of time that is blind."""
    with (
        patch.object(windows, "MOST_CUT_S", 0),
        patch.object(trigger, "MOST_CUT_S", 0),
        patch.object(BlindTimeAlarm, "on_second", lambda *_, **__: None),
    ):
        yield


def forgotten_episode() -> AbstractContextManager:
    """A restarted monitor knows nothing of the seizure before it."""
    return patch.object(Monitor, "resume_episode", lambda *_: None)


def refused_goes_last() -> AbstractContextManager:
    """A message that was refused once waits behind every other, however urgent it is."""

    def next_message(outbox, now_s):
        due = [message for message, due_s in outbox._schedule() if due_s <= now_s]
        return min(due, key=lambda each: (each.failures, -each.message.loudness.rank), default=None)

    return patch.object(Outbox, "next", next_message)


def forgotten_alarms() -> AbstractContextManager:
    """A restarted monitor does not sound what the last one left unanswered."""
    take = JournalWriter.take_backlog
    return patch.object(JournalWriter, "take_backlog", lambda writer: take(writer) and JournalBacklog())


def shared_state_folder() -> AbstractContextManager:
    """A second monitor is let into the state folder, and so sends the first one's alarms as its own."""
    return patch.object(JournalWriter, "_hold_folder", lambda _: None)


def pause_mutes_all() -> AbstractContextManager:
    """A pause also covers a seizure that begins after it."""
    return patch.object(AlarmRules, "_is_muted", lambda rules, _: rules._paused_for_s() > 0)


def loss_is_equipment() -> AbstractContextManager:
    """No signal after a seizure counts as a fault, so a pause, standby and a low quota all hold it back."""
    return patch.object(Event, "about_wearer", property(lambda event: event.topic is Topic.WEARER))


def defect_is_equipment() -> AbstractContextManager:
    """After a seizure, only a lost signal is about the wearer. A failed detector or a stall can be muted."""
    return patch.object(Event, "during_or_after_seizure", lambda event: event)


def rehearsal_is_wearer() -> AbstractContextManager:
    """A run on an emulated board uses the wearer's journal, background and nights."""
    return patch.object(assembler, "_playback", lambda _: None)


def one_burst() -> AbstractContextManager:
    """The speaker plays an alarm's tone once, and then as seldom as a warning's."""
    alarm = replace(speaker.TONES[AlarmSummary.ALARM], every_s=30.0)
    return patch.dict(speaker.TONES, {AlarmSummary.ALARM: alarm})


def long_standby() -> AbstractContextManager:
    """A standby that was begun at night lasts until the morning, although nobody asked for a night off."""
    return patch.object(machine, "SHORT_STANDBY", timedelta(hours=12))


def blind_heartbeat() -> AbstractContextManager:
    """The heartbeat goes on while the monitor has no signal."""
    return patch.object(MonitorState, "watching", True)


def gaps_not_recorded() -> AbstractContextManager:
    """The recording closes up where samples were lost, so that the night looks shorter and less blind."""
    record = Recorder.on_samples
    return patch.object(
        Recorder,
        "on_samples",
        lambda self, samples, step: record(self, replace(samples, lost_before=0), step),
    )


def damage_unnoticed() -> AbstractContextManager:
    """A night whose log is gone passes for a quiet one."""
    return patch.object(Part, "problems", [])


def cap_takes_episodes() -> AbstractContextManager:
    """The size cap deletes the EEG of episodes with the rest."""
    return patch.object(size_cap, "_episode_spans", lambda _: [])


@contextmanager
def leak() -> Iterator[None]:
    """A listener keeps every block of samples."""
    on_samples = ClipRecorder.on_samples

    def keep(self, samples, step):
        vars(self).setdefault("kept", []).append(samples)
        on_samples(self, samples, step)

    with patch.object(ClipRecorder, "on_samples", keep):
        yield


MUTATIONS: dict[str, Callable[[], AbstractContextManager]] = {
    each.__name__.replace("_", "-"): each
    for each in (
        blind_between_gaps,
        forgotten_episode,
        refused_goes_last,
        forgotten_alarms,
        shared_state_folder,
        pause_mutes_all,
        loss_is_equipment,
        defect_is_equipment,
        rehearsal_is_wearer,
        one_burst,
        long_standby,
        blind_heartbeat,
        gaps_not_recorded,
        damage_unnoticed,
        cap_takes_episodes,
        leak,
    )
}
