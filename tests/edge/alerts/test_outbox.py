from dataclasses import replace

import pytest

from edge.alerts.delivery import Outbox
from edge.alerts.outputs.base import OutputError, RefusedError
from tests.edge.alerts.helpers import end, message_of, repeat_of, start

NO_ANSWER, REFUSED, NOT_ALLOWED = (
    OutputError("No."),
    RefusedError("No."),
    OutputError("No.", client_error=True),
)


def queue(outbox, event):
    outbox.add(message_of(event))
    return outbox._queue[-1]


def test_a_fresh_alert_goes_first_then_late_alerts_then_warnings_then_the_rest_in_order():
    outbox = Outbox()
    events = [start("monitoring", "low"), start(), end(priority="high"), start("bad_electrode", "medium")]
    for event in events:
        outbox.add(message_of(event, 0))
    outbox.add(message_of(fresh := start("suppression"), 100))
    sent = []
    while outbox:
        sent.append(outbox.next(101))
        outbox.settle(sent[-1], None, 0)
    assert [each.message.event for each in sent] == [fresh, events[1], events[3], events[0], events[2]]


@pytest.mark.parametrize(("priority", "longest_s"), [("low", 30), ("high", 5)])
def test_retries_back_off_to_a_limit_and_a_new_alert_does_not_wait(priority, longest_s):
    outbox = Outbox()
    message = queue(outbox, start(priority=priority))
    waits = []
    for _ in range(9):
        outbox.settle(message, NO_ANSWER, 0)
        waits.append(outbox.wait_s(0))
    assert waits[:4] == [0.5, 1, 2, 4]
    assert waits[-1] == longest_s
    outbox.add(message_of(start(), 0))
    assert outbox.wait_s(0) == 0


def test_an_end_waits_for_its_start():
    outbox = Outbox()
    first, last, other = (queue(outbox, each) for each in (start(), end(), start("monitoring", "low")))
    outbox.settle(first, REFUSED, 0)
    assert outbox.next(0) is other
    outbox.settle(other, None, 0)
    outbox.settle(first, REFUSED, 0)
    assert outbox.next(0) is None
    outbox.settle(first, None, 1)
    assert outbox.next(1) is last


@pytest.mark.parametrize(("priority", "refusals"), [("low", 3), ("medium", 10), ("high", None)])
def test_a_refused_message_is_given_up_only_once_another_has_got_through(priority, refusals):
    outbox = Outbox()
    refused, other = queue(outbox, start(priority=priority)), queue(outbox, start("settling", priority))
    assert not any(outbox.settle(refused, REFUSED, 0) for _ in range(50))
    assert outbox.next(60) is other
    outbox.settle(other, None, 60)
    assert next((n for n in range(1, 50) if outbox.settle(refused, REFUSED, 60)), None) == refusals


def test_a_receiver_that_refuses_even_the_first_message_is_failing():
    outbox = Outbox()
    message = queue(outbox, start("monitoring", "low"))
    assert not any(outbox.settle(message, REFUSED, 0) for _ in range(4))
    assert outbox.fault


def test_only_a_late_message_differs_from_its_event():
    message = message_of(start(), 100)
    assert replace(message, age_s=1).to_json() == message.event.to_json()
    assert replace(message, age_s=60).to_json() == message.event.to_json() | {"late": True, "age_s": 60}


def test_repeats_do_not_pile_up_and_cancelling_them_spares_the_original():
    outbox, event = Outbox(), start()
    outbox.add(message_of(event, 0))
    outbox.add(repeat_of(event))
    assert len(outbox) == 1
    outbox.drop_needless_repeat({})
    assert len(outbox) == 1
    assert outbox.next(0).message.repeat is None


def test_a_repeat_is_kept_for_a_warning_that_was_muted_even_if_its_lead_still_waits():
    outbox, waiting = Outbox(), start("output_failed", "medium")
    outbox.add(message_of(waiting))
    repeat = repeat_of(waiting)
    outbox.add(replace(repeat, repeat=replace(repeat.repeat, ids=(waiting.id, "the muted one"))))
    assert len(outbox) == 2


def test_a_full_outbox_drops_the_least_important(monkeypatch):
    monkeypatch.setattr("edge.alerts.delivery.CAPACITY", 2)
    outbox, low = Outbox(), message_of(start("monitoring", "low"), 1)
    assert [outbox.add(each) for each in (message_of(start(), 0), low, message_of(start(), 2))] == [
        None,
        None,
        low,
    ]


@pytest.mark.parametrize(("priority", "longest_s"), [("low", 300), ("high", 60)])
def test_a_client_error_backs_off_further_and_a_new_message_brings_one_attempt(priority, longest_s):
    outbox = Outbox()
    message = queue(outbox, start(priority=priority))
    waits = []
    for _ in range(9):
        outbox.settle(message, NOT_ALLOWED, 0)
        waits.append(outbox.wait_s(0))
    assert waits[:3] == [5, 10, 20]
    outbox.retry_now()
    assert outbox.wait_s(0) == longest_s
    outbox.add(message_of(start("settling", priority), 0))
    assert outbox.wait_s(0) == 0
    outbox.settle(outbox.next(0), NOT_ALLOWED, 0)
    assert outbox.wait_s(0) == longest_s


@pytest.mark.parametrize(("asked_s", "new_alarm_s"), [(20, 20), (900, 60)])
def test_a_wait_that_is_asked_for_holds_everything_but_an_alarm_for_a_minute_at_most(asked_s, new_alarm_s):
    outbox = Outbox()
    message = queue(outbox, start("low_battery", "medium"))
    outbox.settle(message, OutputError("No.", client_error=True, wait_s=asked_s), 0)
    outbox.add(message_of(start("bad_electrode", "medium"), 0))
    assert (outbox.wait_s(0), bool(outbox.fault)) == (asked_s, asked_s > 30)
    outbox.add(message_of(start(), 0))
    assert outbox.wait_s(0) == new_alarm_s


def test_a_newer_repeat_takes_the_place_of_a_waiting_one_and_keeps_its_wait():
    outbox, newer = Outbox(), repeat_of(start("prolonged_suppression"))
    outbox.add(repeat_of(start()))
    outbox.settle(outbox.next(0), NOT_ALLOWED, 0)
    outbox.add(newer)
    assert (len(outbox), outbox.wait_s(0), outbox.next(5).message) == (1, 5, newer)
    outbox.drop_needless_repeat({newer.event.id: newer.priority})
    assert len(outbox) == 1
    outbox.drop_needless_repeat({})
    assert len(outbox) == 0
