import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.alerts.alarm import AlarmBoard, AlarmState
from edge.events import Priority
from tests.edge.alerts.helpers import end, start


@pytest.fixture
def board():
    return AlarmBoard(repeat_s=60)


def summary(board, now_s):
    return AlarmState(board.alarms(now_s), board.paused_for_s(now_s)).summary


def test_a_high_alert_stays_latched_after_its_end_until_acknowledged(board):
    seizure = start()
    board.observe(seizure, 0)
    board.observe(end(), 30)
    assert summary(board, 31) == "alarm"
    assert board.acknowledge(45) == {seizure.id: 45}
    assert summary(board, 46) == "quiet"


def test_it_repeats_at_the_interval_until_acknowledged(board):
    board.observe(start(), 0)
    assert [(now, due.number) for now in range(200) for due in board.due_repeats(now)] == [
        (60, 1),
        (120, 2),
        (180, 3),
    ]
    board.acknowledge(200)
    assert board.due_repeats(1000) == []
    assert summary(board, 1000) == "acknowledged"


def test_a_warning_neither_latches_nor_repeats(board):
    board.observe(start("bad_electrode", "medium", electrode="C3"), 0)
    board.observe(start("bad_electrode", "medium", electrode="O1"), 0)
    board.observe(end("bad_electrode", electrode="C3"), 5)
    assert summary(board, 5) == "warning"
    assert board.due_repeats(500) == []
    board.observe(end("bad_electrode", electrode="O1"), 500)
    assert summary(board, 500) == "quiet"


def test_an_escalation_sounds_through_an_acknowledgement(board):
    board.observe(start("signal_lost", "medium"), 0)
    board.acknowledge(1)
    board.observe(start("signal_lost", "high", escalated=True), 60)
    assert [alarm.sounding for alarm in board.alarms(60)] == [True]
    assert board.observe(end("signal_lost"), 70) is Priority.HIGH


def test_a_later_warning_does_not_undo_a_latch(board):
    for event in start("signal_lost"), end("signal_lost"), start("signal_lost", "medium"), end("signal_lost"):
        board.observe(event, 0)
    assert summary(board, 1) == "alarm"


def test_one_acknowledgement_times_each_seizure_that_waited(board):
    first, second = start(), start()
    for now_s, event in (0, first), (10, end()), (100, second):
        board.observe(event, now_s)
    assert board.acknowledge(130) == {first.id: 130, second.id: 30}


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
        ("prolonged_seizure", "seizure", False),
    ],
)
def test_only_a_worse_alert_sounds_through_a_pause(board, present, new, sounds):
    if present:
        board.observe(start(present), 0)
    board.pause(600, 1)
    board.observe(start(new), 2)
    assert summary(board, 3) == ("alarm" if sounds else "paused")


def test_a_pause_runs_out_and_all_that_it_held_back_is_announced(board):
    board.observe(start(), 0)
    board.pause(100, 1)
    board.observe(start("bad_electrode", "medium"), 2)
    assert board.due_repeats(100) == []
    assert [due.event.event for due in board.due_repeats(101)] == ["seizure", "bad_electrode"]
    assert [due.event.event for due in board.due_repeats(161)] == ["seizure"]


NAMES = st.sampled_from(["seizure", "suppression", "signal_lost"])
ACTIONS = st.tuples(st.sampled_from(["high", "medium", "low", "end", "acknowledge", "pause"]), NAMES)


@given(st.lists(ACTIONS, max_size=30))
def test_once_pauses_are_over_it_sounds_exactly_when_a_high_alert_is_unacknowledged(actions):
    board, waiting = AlarmBoard(repeat_s=60), False
    for now_s, (action, name) in enumerate(actions):
        if action == "acknowledge":
            board.acknowledge(now_s)
            waiting = False
        elif action == "pause":
            board.pause(10, now_s)
        else:
            board.observe(end(name) if action == "end" else start(name, action), now_s)
            waiting |= action == "high"
    assert (summary(board, 100) == "alarm") == waiting
    assert any(due.event.priority is Priority.HIGH for due in board.due_repeats(100)) == waiting
