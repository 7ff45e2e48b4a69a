import pytest

from edge.alerts.outbox import Outbox, OutboxMessage
from tests.edge.alerts.helpers import end, start


def test_a_fresh_alert_goes_first_then_late_alerts_then_warnings_then_the_rest_in_order():
    outbox = Outbox()
    events = [start("monitoring", "low"), start(), end(priority="high"), start("bad_electrode", "medium")]
    for event in events:
        outbox.add(OutboxMessage(event, 0))
    outbox.add(OutboxMessage(fresh := start("suppression"), 100))
    sent = []
    while outbox:
        sent.append(outbox.next(101))
        outbox.delivered(sent[-1])
    assert [message.event for message in sent] == [fresh, events[1], events[3], events[0], events[2]]


@pytest.mark.parametrize(("priority", "longest_s"), [("low", 30), ("high", 5)])
def test_retries_back_off_to_a_limit_and_a_new_alert_does_not_wait(priority, longest_s):
    outbox = Outbox()
    outbox.add(message := OutboxMessage(start(priority=priority), 0))
    waits = []
    for _ in range(9):
        outbox.failed(message, 0, refused=False)
        waits.append(outbox.wait_s(0))
    assert waits[:4] == [0.5, 1, 2, 4]
    assert waits[-1] == longest_s
    outbox.add(OutboxMessage(start(), 0))
    assert outbox.wait_s(0) == 0


def test_an_end_waits_for_its_start_unless_that_keeps_being_refused():
    outbox = Outbox()
    first, last, other = (OutboxMessage(each, 0) for each in (start(), end(), start("monitoring", "low")))
    for message in (first, last, other):
        outbox.add(message)
    outbox.failed(first, 0, refused=True)
    outbox.delivered(other)
    for _ in range(3):
        assert outbox.next(1) is not last
        outbox.failed(first, 1, refused=True)
    assert outbox.next(1) is last


def test_a_receiver_that_refuses_even_the_first_message_is_failing():
    outbox = Outbox()
    outbox.add(message := OutboxMessage(start("monitoring", "low"), 0))
    assert not any(outbox.failed(message, 0, refused=True) for _ in range(4))
    assert outbox.is_failing


def test_only_a_late_message_differs_from_its_event():
    message = OutboxMessage(start(), 100)
    assert message.payload(101) == message.event.to_json()
    assert message.payload(160) == message.event.to_json() | {"late": True, "age_s": 60}


def test_repeats_do_not_pile_up_and_cancelling_them_spares_the_original():
    outbox, event = Outbox(), start()
    outbox.add(OutboxMessage(event, 0))
    outbox.add(OutboxMessage(event, 0, repeat=1))
    outbox.cancel_repeats([event.id])
    assert len(outbox) == 1
    assert outbox.next(0).repeat == 0


def test_a_full_outbox_drops_the_least_important(monkeypatch):
    monkeypatch.setattr("edge.alerts.outbox.CAPACITY", 2)
    outbox, low = Outbox(), OutboxMessage(start("monitoring", "low"), 1)
    assert [outbox.add(each) for each in (OutboxMessage(start(), 0), low, OutboxMessage(start(), 2))] == [
        None,
        None,
        low,
    ]


@pytest.mark.parametrize(("priority", "longest_s"), [("low", 300), ("high", 60)])
def test_a_client_error_backs_off_further_and_then_only_a_new_alarm_skips_the_wait(priority, longest_s):
    outbox = Outbox()
    outbox.add(message := OutboxMessage(start(priority=priority), 0))
    waits = []
    for _ in range(9):
        outbox.failed(message, 0, refused=False, client_error=True)
        waits.append(outbox.wait_s(0))
    assert waits[:3] == [5, 10, 20]
    outbox.add(OutboxMessage(start("bad_electrode", "medium"), 0))
    outbox.retry_now()
    assert outbox.wait_s(0) == longest_s
    outbox.add(OutboxMessage(start(), 0))
    assert outbox.wait_s(0) == 0


@pytest.mark.parametrize(("asked_s", "new_alarm_s"), [(20, 20), (900, 60)])
def test_a_wait_that_is_asked_for_holds_everything_but_a_new_alarm_for_a_minute_at_most(asked_s, new_alarm_s):
    outbox = Outbox()
    outbox.add(message := OutboxMessage(start(), 0))
    outbox.failed(message, 0, refused=False, client_error=True, wait_s=asked_s)
    outbox.add(OutboxMessage(start("bad_electrode", "medium"), 0))
    assert (outbox.wait_s(0), outbox.is_failing) == (asked_s, asked_s > 30)
    outbox.add(OutboxMessage(start(), 0))
    assert outbox.wait_s(0) == new_alarm_s
