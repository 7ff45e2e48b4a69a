from firmware_bridge.protocols import frames
from firmware_bridge.protocols.frames import CONDITION, TIME, FrameDecoder, FrameType, encode_frame
from firmware_bridge.stream import Notice
from firmware_bridge.timing import GapEstimator

DESCRIPTION = encode_frame(FrameType.DESCRIPTION, frames.DESCRIPTION.pack(1, 2, 250, 1, 0, 0))
SEIZURE, SIGNAL_LOST, BAD_ELECTRODE = 1, 3, 6


def events(now_ds, onsets_ds):
    listed = b"".join(CONDITION.pack(kind, 3, onset_ds) for kind, onset_ds in onsets_ds.items())
    return encode_frame(FrameType.EVENTS, TIME.pack(now_ds) + listed)


def notices(*connections):
    gaps, passed = GapEstimator(), []
    for sent in connections:
        passed += gaps.feed(FrameDecoder().feed(DESCRIPTION + b"".join(sent)), 0.0)
    return [item for item in passed if isinstance(item, Notice)]


def story(*connections):
    return [
        (each.extra.get("subject", each.name), "unresolved" if "unresolved" in each.extra else each.active)
        for each in notices(*connections)
    ]


def test_a_condition_starts_and_ends_once_however_often_it_is_listed():
    start, end = notices(
        [events(10, {}), events(20, {SEIZURE: 15}), events(30, {SEIZURE: 15}), events(40, {})]
    )
    assert (start.name, start.active, start.extra) == (
        "board_seizure",
        True,
        {"board_t": 2, "board_onset": 1.5},
    )
    assert (end.name, end.active, end.extra) == ("board_seizure", False, {"board_t": 4})


def test_a_second_seizure_is_raised_although_the_first_ones_end_was_lost():
    told = story([events(20, {SEIZURE: 15}), events(900, {SEIZURE: 850})])
    assert told == [("board_seizure", True), ("board_seizure", False), ("board_seizure", True)]


def test_technical_conditions_are_told_apart_and_an_unknown_kind_is_skipped():
    told = story([events(20, {SIGNAL_LOST: 5, BAD_ELECTRODE: 7, 99: 1}), events(30, {BAD_ELECTRODE: 7})])
    assert told == [("signal_lost", True), ("bad_electrode", True), ("signal_lost", False)]


def test_a_seizure_outlasts_a_reconnection_and_never_ends_unseen():
    seizure = events(200, {SEIZURE: 150})
    unresolved = [("board_seizure", True), ("board_seizure", "unresolved")]
    assert story([seizure], [seizure]) == unresolved[:1]
    assert story([seizure], [events(900, {})]) == unresolved
    assert story([seizure, events(10, {})]) == unresolved
    assert story([seizure, events(900, {SIGNAL_LOST: 210})])[:2] == unresolved


def test_every_change_of_the_battery_is_passed_on_and_low_has_hysteresis():
    sent = [encode_frame(FrameType.BATTERY, bytes([percent])) for percent in (80, 80, 79, 9, 12, 101, 20)]
    levels = [(each.battery_percent, each.active) for each in notices(sent)]
    assert levels == [(80, False), (79, False), (9, True), (12, True), (20, False)]


def test_payloads_of_the_wrong_length_are_skipped():
    kinds = (FrameType.EVENTS, FrameType.BATTERY)
    assert not notices([encode_frame(kind, b"\1" * length) for kind in kinds for length in (0, 3, 9, 11)])
