"""What each fault of a Cyton becomes, through the real protocol and loop on a simulated clock."""

import functools

import pytest

from benchmarks.faults import monitor
from edge.model import load_models
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.emulators import parse_fault
from firmware_bridge.stream import Samples
from tests.edge.live.helpers import starts

QUIET = script(("background", 60))


@functools.cache
def suffer(*faults, phases=QUIET, offset_uv=0):
    blocks = (Samples(block.uv + offset_uv) for block in SyntheticEeg(phases).blocks())
    events = monitor(blocks, [parse_fault(fault) for fault in faults], load_models())
    return [event.to_json() for event in events if event.event != "settling"]  # Every cold start has it.


def names(events):
    return [event["event"] for event in events if event["state"] == "start"]


@pytest.mark.parametrize("fault", ["burst@0+60:0.5", "clock@0+60:1.025", "clock@0+60:0.975"])
def test_bursts_and_clock_error_change_nothing(fault):
    events = suffer(fault)
    assert names(events) == ["monitoring"]
    assert (events[-1]["lost_samples"], events[-1]["hops"]) == (0, suffer()[-1]["hops"])


def test_a_short_gap_is_counted_and_bridged():
    events = suffer("drop@20+0.04")
    assert names(events) == ["monitoring"]
    assert (events[-1]["lost_samples"], events[-1]["hops"]) == (10, suffer()[-1]["hops"])


def test_a_whole_turn_of_the_counter_is_counted_and_costs_its_own_length():
    events = suffer("drop@20+1.024")
    assert names(events) == ["monitoring", "signal_gap"]
    assert events[-1]["lost_samples"] == 256
    hop_s = load_models()[0].card.inputs.hop_s
    assert events[-1]["hops"] == suffer()[-1]["hops"] - round(1.024 / hop_s)


def test_broken_frames_are_counted_and_raise_nothing():
    events = suffer("garbage@15+5", "corrupt@30+5")
    assert names(events) == ["monitoring"]
    assert events[-1]["lost_samples"] > 0
    assert events[-1]["t"] == pytest.approx(60, abs=0.02)


@pytest.mark.parametrize("fault", ["stall@20+8", "restart@20+3", "unplug@20+8"])
def test_an_outage_is_told_with_its_cause_and_an_offset_raises_nothing_after_it(fault):
    events = suffer(fault, offset_uv=100_000)
    assert names(events) == ["monitoring", "signal_lost"]
    assert events[1]["t"] == pytest.approx(22, abs=0.3)
    assert events[1]["cause"] != "no samples are arriving"
    assert "unresolved" not in events[2]
    assert events[-1]["t"] == pytest.approx(60, abs=0.5)


def test_nothing_is_scored_twice_however_often_the_board_reconnects():
    summary = suffer("restart@12+1", "unplug@24+1", "restart@36+1", "stall@48+5")[-1]
    assert summary["t"] == pytest.approx(60, abs=1)
    assert summary["samples"] <= (60 - 8) * 250


@pytest.mark.parametrize(("kind", "fault"), [("rail", "railed"), ("flat", "flat"), ("mains", "mains")])
def test_a_bad_electrode_is_named_once_and_the_others_go_on(kind, fault):
    events = suffer(f"{kind}@15+15:3")
    assert names(events) == ["monitoring", "bad_electrode"]
    assert (events[1]["electrode"], events[1]["fault"]) == ("C3", fault)
    assert events[-1]["hops"] == suffer()[-1]["hops"]


def test_leads_torn_off_in_a_seizure_are_urgent_and_never_suppression():
    events = suffer("rail@45+70", phases=script(("background", 15), ("seizure", 45), ("background", 50)))
    assert starts(events, "signal_lost")[0]["priority"] == "high"
    assert "suppression" not in names(events)


@pytest.mark.parametrize(
    ("fault", "event"), [("gain@0+60:100", "implausible_amplitude"), ("clock@0+60:0.5", "wrong_rate")]
)
def test_a_wrong_scale_or_rate_is_reported(fault, event):
    assert event in names(suffer(fault))
