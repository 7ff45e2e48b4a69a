"""The alarm rules alone. Standby and the second person have files of their own."""

from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.alerts.rules.machine import AlarmRules
from edge.alerts.rules.night import ClockReading
from edge.events import Priority
from tests.edge.alerts.helpers import end, start


class TimedRules:
    """Calls the rules at the second that each call names."""

    def __init__(self):
        self._rules = AlarmRules(self._clock(0), repeat_s=60)

    @staticmethod
    def _clock(now_s):
        return ClockReading(now_s, now_s, datetime(2026, 3, 7, 23, tzinfo=UTC), trusted=True)

    def at(self, now_s):
        self._rules.now = self._clock(now_s)
        self._rules.take()
        return self._rules

    def observe(self, event, now_s):
        self.at(now_s).observe(event)
        return self._rules.take()[-1]

    def acknowledge(self, now_s, ids=None):
        return self.at(now_s).acknowledge("test", ids)

    def pause(self, duration_s, now_s, ids=None):
        self.at(now_s).pause(duration_s, "test", ids)

    def alarms(self, now_s):
        return self.at(now_s).state().alarms

    def due_repeat(self, now_s):
        self.at(now_s).repeat_if_due()
        return next(iter(self._rules.take()), None)


@pytest.fixture
def manager():
    return TimedRules()


def summary(manager, now_s):
    return manager.at(now_s).state().summary


def names(repeat):
    return [alarm["event"] for alarm in repeat.to_json()["alarms"]]


def test_a_high_alert_stays_latched_after_its_end_until_acknowledged(manager):
    seizure = start()
    manager.observe(seizure, 0)
    manager.observe(end(), 30)
    assert summary(manager, 31) == "alarm"
    assert manager.acknowledge(45) == {seizure.id: 45}
    assert summary(manager, 46) == "quiet"


def test_it_repeats_at_the_interval_until_acknowledged(manager):
    manager.observe(start(), 0)
    assert [(now, due.repeat.number) for now in range(200) if (due := manager.due_repeat(now))] == [
        (60, 1),
        (120, 2),
        (180, 3),
    ]
    manager.acknowledge(200)
    assert manager.due_repeat(1000) is None
    assert summary(manager, 1000) == "acknowledged"


def test_a_warning_neither_latches_nor_repeats(manager):
    manager.observe(start("bad_electrode", "medium", electrode="C3"), 0)
    manager.observe(start("bad_electrode", "medium", electrode="O1"), 0)
    manager.observe(end("bad_electrode", electrode="C3"), 5)
    assert summary(manager, 5) == "warning"
    assert manager.due_repeat(500) is None
    manager.observe(end("bad_electrode", electrode="O1"), 500)
    assert summary(manager, 500) == "quiet"


def test_an_escalation_sounds_through_an_acknowledgement(manager):
    manager.observe(start("signal_lost", "medium"), 0)
    manager.acknowledge(1)
    manager.observe(start("signal_lost", "high", escalated=True), 60)
    assert [alarm.sounding for alarm in manager.alarms(60)] == [True]
    assert manager.observe(end("signal_lost"), 70).priority is Priority.HIGH


def test_a_later_warning_does_not_undo_a_latch(manager):
    for event in start("signal_lost"), end("signal_lost"), start("signal_lost", "medium"), end("signal_lost"):
        manager.observe(event, 0)
    assert summary(manager, 1) == "alarm"


def test_one_acknowledgement_times_each_seizure_that_waited(manager):
    first, second = start(), start()
    for now_s, event in (0, first), (10, end()), (100, second):
        manager.observe(event, now_s)
    assert manager.acknowledge(130) == {first.id: 130, second.id: 30}


@pytest.mark.parametrize(
    ("present", "new", "sounds"),
    [
        (None, "signal_lost", False),
        (None, "seizure", True),
        ("signal_lost", "seizure", True),
        ("seizure", "signal_lost", False),
        ("seizure", "prolonged_seizure", True),
        ("seizure", "suppression", True),
        ("suppression", "prolonged_suppression", True),
        ("prolonged_seizure", "seizure", True),
        ("suppression", "seizure", True),
        ("prolonged_suppression", "seizure", True),
        ("prolonged_suppression", "prolonged_seizure", True),
    ],
)
def test_every_new_alarm_about_the_wearer_sounds_through_a_pause(manager, present, new, sounds):
    if present:
        manager.observe(start(present), 0)
    manager.pause(600, 1)
    manager.observe(start(new), 2)
    assert summary(manager, 3) == ("alarm" if sounds else "paused")


def test_a_pause_covers_a_false_alarm_and_its_end_but_not_the_next_seizure(manager):
    manager.observe(start(), 0)
    manager.pause(600, 1)
    assert manager.observe(end(), 20).muted
    assert (summary(manager, 199), manager.due_repeat(199)) == ("paused", None)
    manager.observe(seizure := start(), 200)
    assert summary(manager, 200) == "alarm"
    assert manager.due_repeat(260).event.id == seizure.id
    assert not manager.observe(end(), 270).muted


def test_a_suppression_that_escalates_sounds_through_a_pause(manager):
    manager.observe(start("prolonged_suppression", "medium"), 0)
    manager.pause(600, 1)
    manager.observe(start("prolonged_suppression", "high", escalated=True), 2)
    assert summary(manager, 3) == "alarm"


@pytest.mark.parametrize("unresolved", [False, True])
def test_a_condition_has_ended_only_if_it_was_seen_to_end(manager, unresolved):
    manager.observe(start(), 0)
    manager.observe(end(unresolved=unresolved), 30)
    (alarm,), repeat = manager.alarms(60), manager.due_repeat(60).to_json()
    assert (alarm.unresolved, "unresolved" in repeat, "ended" in repeat) == (
        unresolved,
        unresolved,
        not unresolved,
    )


def test_a_pause_runs_out_and_all_that_it_held_back_is_announced(manager):
    manager.observe(start(), 0)
    manager.pause(100, 1)
    manager.observe(start("bad_electrode", "medium"), 2)
    assert manager.due_repeat(100) is None
    assert names(manager.due_repeat(101)) == ["seizure", "bad_electrode"]
    assert manager.due_repeat(161).event.event == "seizure"
    manager.acknowledge(162, [manager.alarms(162)[0].event.id])
    assert manager.due_repeat(1000) is None


def repeat_times(manager, until_s):
    return [now for now in range(0, until_s, 30) if manager.due_repeat(now)]


@pytest.mark.parametrize(("name", "longest_s"), [("seizure", 600), ("signal_lost", 1800)])
def test_repeats_back_off_so_that_a_whole_day_of_them_fits_a_quota_of_250(manager, name, longest_s):
    manager.observe(start(name), 0)
    times = repeat_times(manager, 24 * 3600)
    assert times[:8] == [60, 120, 180, 240, 300, 420, 660, 1140]
    assert (times[-1] - times[-2], len(times) < 160) == (longest_s, True)


def test_a_new_alarm_repeats_quickly_although_an_old_one_has_backed_off(manager):
    manager.observe(start("signal_lost"), 0)
    repeat_times(manager, 7200)
    manager.observe(start(), 7200)
    assert names(manager.due_repeat(7260)) == ["seizure", "signal_lost"]


def test_a_flapping_fault_does_not_put_off_the_repeat_of_a_seizure(manager):
    manager.observe(start(), 0)
    for now_s in (20, 40, 59):
        manager.observe(start("signal_lost"), now_s)
        manager.observe(end("signal_lost"), now_s)
    assert manager.due_repeat(60)


@pytest.mark.parametrize(
    ("going_on", "priority", "leads"),
    [
        ("prolonged_suppression", "high", True),
        ("prolonged_suppression", "medium", True),
        ("suppression", "medium", True),
        ("signal_lost", "high", True),
        ("bad_electrode", "medium", False),
    ],
)
def test_one_repeat_stands_for_all_and_is_led_by_the_worst_that_is_going_on(
    manager, going_on, priority, leads
):
    seizure, later = start(), start(going_on, priority)
    for now_s, event in (0, seizure), (30, end()), (35, later):
        manager.observe(event, now_s)
    ((at_s, due),) = [(now, due) for now in range(36, 120) if (due := manager.due_repeat(now))]
    assert (at_s, due.to_json()["priority"], due.repeat.lead.has_ended) == (60, "high", not leads)
    assert due.event.id == manager.at(60).state().lead.event.id == (later if leads else seizure).id
    assert set(due.ids) == {seizure.id, later.id}


def test_an_acknowledged_suppression_still_leads_the_seizure_that_is_over(manager):
    suppression = start("prolonged_suppression")
    for event in start(), end(), suppression:
        manager.observe(event, 0)
    manager.acknowledge(1, [suppression.id])
    assert names(manager.due_repeat(60)) == ["prolonged_suppression", "seizure"]


def test_an_acknowledgement_by_ids_spares_every_later_start(manager):
    first, second, third, other = start(), start(), start(), start("prolonged_suppression")
    for event in first, end(), second, end(), third, other:
        manager.observe(event, 0)
    assert manager.acknowledge(1, []) == manager.acknowledge(1, ["unknown"]) == {}
    assert list(manager.acknowledge(1, [second.id])) == [first.id, second.id]
    assert list(manager.at(1).unanswered()) == [third.id, other.id]


def test_a_pause_by_ids_spares_an_alarm_that_was_not_on_screen(manager):
    seen = start()
    for event in seen, start("prolonged_seizure"):
        manager.observe(event, 0)
    manager.pause(600, 1, [seen.id])
    assert [alarm.event.event for alarm in manager.alarms(2) if alarm.sounding] == ["prolonged_seizure"]


@pytest.mark.parametrize("name", ["signal_lost", "signal_intermittent"])
def test_no_signal_after_a_seizure_sounds_through_a_pause_and_repeats_as_the_wearers_alarms_do(manager, name):
    manager.observe(earlier := start(name), 0)
    manager.pause(3600, 0)
    assert not manager.observe(later := start(name, after_seizure=True, escalated=True), 0).muted
    assert summary(manager, 0) == "alarm"
    times = repeat_times(manager, 3600)
    assert times[-1] - times[-2] == 600
    assert list(manager.acknowledge(3600)) == [earlier.id, later.id]


def test_a_later_fault_does_not_make_a_loss_after_a_seizure_one_that_can_be_muted(manager):
    lost = start("signal_lost", after_seizure=True)
    for event in lost, end("signal_lost"), start("signal_lost"):
        manager.observe(event, 0)
    manager.at(1).begin_standby("test")
    assert [alarm.event for alarm in manager.alarms(2) if alarm.sounding] == [lost]


NAMES = st.sampled_from(["seizure", "suppression", "signal_lost"])
ACTIONS = st.tuples(st.sampled_from(["high", "medium", "low", "end", "acknowledge", "pause"]), NAMES)


@given(st.lists(ACTIONS, max_size=30))
def test_once_pauses_are_over_it_sounds_exactly_when_a_high_alert_is_unacknowledged(actions):
    manager, waiting = TimedRules(), False
    for now_s, (action, name) in enumerate(actions):
        if action == "acknowledge":
            manager.acknowledge(now_s)
            waiting = False
        elif action == "pause":
            manager.pause(10, now_s)
        else:
            manager.observe(end(name) if action == "end" else start(name, action), now_s)
            waiting |= action == "high"
    assert (summary(manager, 100) == "alarm") == waiting
    due = manager.due_repeat(100)
    assert bool(due and due.priority is Priority.HIGH) == waiting
