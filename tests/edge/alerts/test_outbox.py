import pytest

from edge.alerts import delivery
from edge.alerts.delivery import Outbox, OutboxMessage
from tests.edge.alerts.helpers import end, start


@pytest.fixture(autouse=True)
def _quick_retries():
    """Override conftest's fixture, to test the real intervals. Nothing here sleeps."""


def test_a_fresh_alert_goes_first_then_late_alerts_then_the_rest_in_order():
    outbox = Outbox()
    events = [start("monitoring", "low"), start(), end(priority="high"), start("bad_electrode", "medium")]
    for event in events:
        outbox.add(OutboxMessage(event, 0))
    outbox.add(OutboxMessage(fresh := start("suppression"), 100))
    sent = []
    while outbox:
        sent.append(outbox.next(101))
        outbox.delivered(sent[-1])
    assert [message.event for message in sent] == [fresh, events[1], events[0], events[2], events[3]]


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
    monkeypatch.setattr(delivery, "CAPACITY", 2)
    outbox, low = Outbox(), OutboxMessage(start("monitoring", "low"), 1)
    assert [outbox.add(each) for each in (OutboxMessage(start(), 0), low, OutboxMessage(start(), 2))] == [
        None,
        None,
        low,
    ]
