"""Losses, outages and rates, on a simulated clock."""

import numpy as np
import pytest

from firmware_bridge.boards import ON_SERIAL
from firmware_bridge.emulators import layout, parse_fault, rehearse
from firmware_bridge.source import poll_forever
from firmware_bridge.stream import LinkDown, Notice, Samples, StreamInfo
from firmware_bridge.timing import GapEstimator
from firmware_bridge.transports.link import InterruptibleClock
from tests.firmware_bridge.support import losses, of_type, received, signal, timeline


def polls(device, *faults, duration_s=30, period_s=0.1):
    blocks = [Samples(signal(device, duration_s))]
    return list(rehearse(device, blocks, faults=map(parse_fault, faults), period_s=period_s))


def night(device, *faults, **options):
    return [item for _, items in polls(device, *faults, **options) for item in items]


def estimate_gaps(arrivals, *, stalled_at_s=None, wrap_samples=256, device="cyton"):
    """Each arrival is a time and its blocks, as (samples, lost by the counter)."""
    gaps = GapEstimator()
    gaps.connected(wrap_samples=wrap_samples)
    items = gaps.feed([layout(device)], 0.0)
    for now_s, *blocks in arrivals:
        if now_s == stalled_at_s:
            gaps.host_stalled(now_s)
        items += gaps.feed([Samples(np.zeros((8, count)), lost) for count, lost in blocks], now_s)
    return items, gaps


def steady(start_s, end_s, samples=25):
    return [(tenth / 10, (samples, 0)) for tenth in range(round(10 * start_s) + 1, round(10 * end_s) + 1)]


@pytest.mark.parametrize("period_s", [0.1, 0.25])
@pytest.mark.parametrize("packets", [1, 100, 200, 255, 256, 257, 300, 512, 768])
@pytest.mark.parametrize("also", [(), ("clock@0+30:1.025",), ("clock@0+30:0.975",)])
def test_a_loss_is_counted_exactly_and_in_its_place_whatever_the_counter_hides(packets, also, period_s):
    uv = timeline(night("cyton", f"drop@10.02+{packets / 250}", *also, duration_s=16, period_s=period_s))
    assert np.flatnonzero(np.isnan(uv[0])).tolist() == list(range(2505, 2505 + packets))


@pytest.mark.parametrize("start_s", [10.0, 10.12, 10.24, 10.36, 10.48])
def test_a_loss_of_256_packets_is_found_among_bursts(start_s):
    assert losses(night("cyton", "burst@0+16", f"drop@{start_s}+1.024", duration_s=16)) == [256]


@pytest.mark.parametrize("device", ON_SERIAL)
@pytest.mark.parametrize(
    "fault", ["burst@3+70:0.5", "burst@3+70:1.5", "clock@0+90:1.025", "clock@0+90:0.975"]
)
def test_bursts_and_clock_error_are_normal(device, fault):
    items = night(device, fault, duration_s=75)
    assert {type(item) for item in items} == {StreamInfo, Samples}
    assert (received(items), losses(items)) == (75 * layout(device).rate_hz, [])


def test_a_backlog_that_drains_at_the_speed_of_the_line_is_not_loss():
    items, _ = estimate_gaps(steady(0, 5) + steady(6, 9, samples=34) + steady(9, 12))
    assert (received(items), losses(items)) == (80 * 25 + 30 * 34, [])


def test_a_stalled_host_is_not_counted_as_a_loss():
    assert losses(estimate_gaps(steady(0, 5) + steady(10, 13), stalled_at_s=10.1)[0]) == []


def test_a_buffer_that_overflowed_during_a_stall_has_its_loss_measured_by_the_clock():
    arrivals = [*steady(0, 5), (15.0, (124, 0), (25, 2351 % 256)), *steady(15, 17)]
    assert losses(estimate_gaps(arrivals, stalled_at_s=15.0)[0]) == [2351]


def test_a_fast_source_is_warned_of_and_its_pauses_are_not_loss():
    items, gaps = estimate_gaps(steady(0, 3, 2500) + steady(4, 5, 2500) + steady(8, 9, 2500))
    assert [notice.name for notice in of_type(items, Notice)] == ["fast_source"]
    assert (received(items), losses(items)) == (125_000, [])
    assert gaps.measured_rate_hz > 10_000


def test_the_measured_rate_is_the_boards_own():
    _, gaps = estimate_gaps([(n * 25 / 256.25, (25, 0)) for n in range(300)])
    assert gaps.measured_rate_hz == pytest.approx(256.25)


@pytest.mark.parametrize("factor", [0.5, 0.9, 1.1, 2])
def test_a_wrong_declared_rate_is_reported_once_and_never_corrected(factor):
    items = night("text", f"clock@0+30:{factor}")
    (notice,) = of_type(items, Notice)
    assert (notice.name, notice.active, "--rate" in notice.detail) == ("wrong_rate", True, True)
    assert (received(items), losses(items)) == (7500, [])


def test_a_rate_that_returns_to_normal_ends_its_notice():
    notices = of_type(night("cyton", "clock@0+10:0.5", duration_s=90), Notice)
    assert [(notice.name, notice.active) for notice in notices] == [
        ("wrong_rate", True),
        ("wrong_rate", False),
    ]


@pytest.mark.parametrize("device", ON_SERIAL)
@pytest.mark.parametrize(
    "fault", ["stall@10+2.5", "stall@10+40", "restart@10+0.5", "restart@10+9", "unplug@10+7"]
)
def test_an_outage_is_reported_in_time_and_counted_as_lost_by_the_next_samples(device, fault):
    timed = [(now_s, item) for now_s, items in polls(device, fault, duration_s=65) for item in items]
    items = [item for _, item in timed]
    told_s, down = next((now_s, item) for now_s, item in timed if isinstance(item, LinkDown))
    last_s = max(now_s for now_s, item in timed if isinstance(item, Samples) and now_s <= told_s)
    assert told_s - last_s < 2
    assert losses(items) == [of_type(items[items.index(down) :], Samples)[0].lost_before]
    assert timeline(items).shape[1] / layout(device).rate_hz == pytest.approx(65, abs=0.3)
    assert (len(of_type(items, StreamInfo)), of_type(items, Notice)) == (1, [])


def test_each_cause_of_a_long_outage_is_reported_once():
    causes = [down.cause for down in of_type(night("cyton", "stall@5+100", duration_s=115), LinkDown)]
    assert len(causes) == 2
    assert "gone silent" in causes[0]
    assert "Switch the board to PC" in causes[1]


def test_reconnection_backs_off_and_survives_any_error():
    pauses = []

    class Counting(InterruptibleClock):
        def sleep(self, duration_s):
            pauses.append(duration_s)

    polls = poll_forever(lambda: 1 / 0, Counting(), GapEstimator())
    items = [item for _ in range(9) for item in next(polls)]
    assert pauses == [0.25, 0.5, 1, 2, 4, 4, 4, 4]
    assert ["ZeroDivisionError" in item.cause for item in items] == [True]
