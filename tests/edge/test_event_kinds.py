import json

from edge.events import PHYSIOLOGICAL, Event, EventKind, Priority, State, Topic, kind_of, title_of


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
    assert tuple(kind for kind in EventKind if kind.severity) == PHYSIOLOGICAL
    assert start("prolonged_suppression").severity > start("seizure").severity > start("signal_lost").severity
