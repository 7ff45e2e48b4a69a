"""Many brief losses of signal: what is still found, and what the carer is told."""

import numpy as np
import pytest

from benchmarks.gaps import Gaps
from edge.detection import Monitor
from edge.detection.trigger import Trigger
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from firmware_bridge.stream import Samples
from tests.edge.detection.helpers import (
    RATE,
    chain,
    cut,
    eeg,
    ends,
    events_of,
    models,
    seconds,
    starts,
    watch,
)

CALM = ("background", 240)
SEIZURE = (("background", 40), ("seizure", 40))


def spoilt(phases, *gaps, during=(0, 1000)):
    info, uv = eeg(*phases)
    for each in gaps:
        uv[:, seconds(*during)] = each.applied(uv[:, seconds(*during)], RATE, phase=0)
    return info, uv


def warnings(events):
    names = ("signal_lost", "signal_intermittent")
    return [(e.event, e.priority) for e in events if e.event in names and e.state == "start"]


@pytest.mark.parametrize(
    "gaps", [Gaps(0.6, 11.5), Gaps(2, 12), Gaps(0.6, 1.9), Gaps(2, 7, flat=True)], ids=str
)
def test_a_seizure_is_found_between_gaps(gaps):
    (_, _, whole), (events, _, broken) = (watch(*spoilt(SEIZURE, *each), models()) for each in ([], [gaps]))
    assert starts(events, "seizure")[0].t > 40
    assert np.nanmedian(np.abs(broken["seizure"] - whole["seizure"])) < 0.1


def test_the_average_waits_through_a_gap_but_not_a_long_one():
    def rises(unscored_hops):
        trigger = Trigger(Thresholds(smoothing_s=2), Inputs())
        scores = [1.0] * 19 + [np.nan] * unscored_hops + [1.0]
        return [trigger.update(30, score, alarm_on=False) for score in scores][-1] is not None

    assert (rises(100), rises(101)) == (True, False)


def test_a_rare_gap_is_noted_once_and_the_monitor_still_says_that_it_scores():
    info, uv = spoilt([("background", 60)], Gaps(0.6, 11.5), during=(15, 60))
    monitor = Monitor(info, models())
    events = monitor.feed(Samples(uv[:, seconds(0, 15)])).events
    for block in cut(uv[:, seconds(15, 60)], [100]):
        events += monitor.feed(block).events
        assert monitor.scoring
    assert (len(starts(events, "signal_gap")), warnings(events)) == (1, [])


@pytest.mark.parametrize(
    ("gaps", "cause"),
    [
        ([Gaps(0.4, 1.1)], "samples are missing"),
        ([Gaps(1, 3, flat=True)], "flat"),
        ([Gaps(1, 6, flat=True), Gaps(0.2, 1.3)], "samples are missing"),
    ],
)
def test_much_blind_time_warns_once_with_its_cause_and_ends(gaps, cause):
    info, uv = spoilt([CALM], *gaps, during=(20, 140))
    events = events_of(info, uv)
    (start,), (end,) = starts(events, "signal_intermittent"), ends(events, "signal_intermittent")
    assert (start.priority, start.t < 80, start.extra["blind_share"] >= 0.25) == ("medium", True, True)
    assert cause in start.extra["cause"]
    assert start.extra.get("fault") == ("flat" if cause == "flat" else None)
    assert end.t == pytest.approx(200, abs=4)
    assert "unresolved" not in end.extra


def test_repeated_losses_do_not_chatter_and_grow_urgent_if_most_is_lost():
    mild, severe = (events_of(*spoilt([CALM], Gaps(lost_s, 12), during=(20, 240))) for lost_s in (3, 8))
    assert warnings(mild) == [*[("signal_lost", "medium")] * 2, ("signal_intermittent", "medium")]
    assert ("signal_intermittent", "high") in warnings(severe)
    assert len(warnings(severe)) <= 5


def test_one_long_loss_is_only_signal_lost():
    events = events_of(*spoilt([CALM], Gaps(30, 1000), during=(20, 240)))
    assert (warnings(events), starts(events, "signal_gap")) == ([("signal_lost", "medium")], [])


def test_blind_time_after_a_seizure_is_urgent():
    events = events_of(*spoilt([*SEIZURE, ("background", 70)], Gaps(0.4, 1.1), during=(85, 150)))
    assert warnings(events) == [("signal_intermittent", "high")]


def test_suppression_is_found_between_gaps():
    events = events_of(*spoilt([], Gaps(0.3, 1.3)))
    assert chain(events) == chain(events_of(*eeg()))
    assert starts(events, "suppression")[0].extra["basis"] == "amplitude"


def test_gaps_lower_neither_an_epoch_nor_the_background():
    def levels_uv(*gaps):
        info, uv = spoilt([("background", 60)], *gaps)
        monitor = Monitor(info, models())
        monitor.feed(Samples(uv))
        epochs = [monitor._episode._measure(second) for second in range(5, 60)]
        learnt_uv = np.median([*monitor.background_state()["levels_uv"].values()])
        return learnt_uv, np.median([epoch.level_uv for epoch in epochs])

    assert levels_uv(Gaps(0.4, 1)) == pytest.approx(levels_uv(), rel=0.12)
