"""The table of event kinds, and the open conditions."""

import json

from edge.events import (
    ConditionTracker,
    Event,
    EventKind,
    OpenConditions,
    Priority,
    State,
    Topic,
    conditions_in,
    kind_of,
    title_of,
)
from tests.edge.alerts import helpers


def start(name):
    return Event(name, State.START, Priority.MEDIUM, 2.0, 1.0, "Something happened.")


def test_a_kind_is_stored_and_written_as_a_plain_string():
    event = start(EventKind.SIGNAL_LOST)
    assert type(event.event) is str
    assert event == start("signal_lost") == Event.from_json(json.loads(json.dumps(event.to_json())))


def test_a_kind_that_is_not_in_the_table_is_a_lasting_fault_of_the_equipment():
    event = start("door_open")
    assert kind_of(event.event) is None
    assert (event.topic, event.severity, event.is_moment) == (Topic.EQUIPMENT, 0, False)
    assert title_of(event.event) == "Door open"


def test_only_findings_about_the_wearer_have_a_severity():
    assert all(bool(kind.severity) == (kind.topic is Topic.WEARER) for kind in EventKind)
    assert start("prolonged_suppression").severity > start("seizure").severity > start("signal_lost").severity


def test_an_escalation_keeps_the_onset_and_the_end_gives_the_whole_duration():
    conditions = OpenConditions()
    conditions.start("bad_electrode", Priority.MEDIUM, 5.0, 2.0, "Flat.", electrode="C3")
    conditions.start("bad_electrode", Priority.HIGH, 9.0, 8.0, "Still flat.", electrode="C3")
    conditions.end("bad_electrode", 10.0, "Never was bad.", electrode="C4")
    conditions.end("bad_electrode", 20.0, "Good.", ended_s=12.0, electrode="C3")
    assert [(event.t, event.onset, event.extra) for event in conditions.take()] == [
        (5, 2, {"electrode": "C3"}),
        (9, 2, {"electrode": "C3", "escalated": True}),
        (20, 2, {"electrode": "C3", "duration_s": 10}),
    ]


def test_a_report_is_dated_when_it_is_taken_and_has_no_duration():
    conditions = OpenConditions()
    conditions.take(3.0)
    conditions("door_open", "The door is open.", subject="bedroom")
    (opened,), (unresolved,) = conditions.take(4.0), conditions.finish(9.0)
    assert (opened.t, opened.onset, unresolved.t, unresolved.onset) == (4, 3, 9, 3)
    assert unresolved.extra == {"subject": "bedroom", "unresolved": True}


def test_a_log_is_paired_by_kind_and_electrode_and_each_moment_stands_alone():
    start, end = helpers.start, helpers.end
    c3, o1 = (start("bad_electrode", "medium", electrode=name) for name in ("C3", "O1"))
    lost, worse, over = start("signal_lost", "medium"), start("signal_lost"), end("signal_lost")
    marks = [start("marked_seizure", "low") for _ in range(2)]
    o1_over = end("bad_electrode", electrode="O1")
    log = [end("seizure"), c3, lost, o1, worse, *marks, over, o1_over]
    assert [(each.starts, each.end) for each in conditions_in(log)] == [
        ([c3], None),
        ([lost, worse], over),
        ([o1], o1_over),
        *(([mark], None) for mark in marks),
    ]
    tracker = ConditionTracker()
    for event in log[:-2]:
        tracker.observe(event)
    assert tracker.lasting() == [c3, worse, o1]


def test_a_lost_signal_that_is_already_an_alarm_starts_again_once_it_follows_a_seizure():
    conditions = OpenConditions()
    for t, extra in enumerate([{}, {}, {"after_seizure": True}, {"after_seizure": True}, {}]):
        conditions.start(EventKind.SIGNAL_LOST, Priority.HIGH, t, 0, "No signal.", **extra)
    conditions.end(EventKind.SIGNAL_LOST, 9, "It is back.")
    assert [(event.t, event.about_wearer) for event in conditions.take()] == [
        (0, False),
        (2, True),
        (9, True),
    ]
