import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.detection import Monitor
from edge.detection.trigger import Trigger
from edge.events import Priority
from edge.model.card import Thresholds
from edge.model.inputs import Inputs
from edge.signal.activity import hemispheres
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo
from tests.edge.detection.helpers import (
    RATE,
    cut,
    eeg,
    ends,
    events_of,
    models,
    seconds,
    starts,
    watch,
    with_gap,
    with_plain_seizure_model,
)

CALM = ("background", 120)


@functools.cache
def troubled(sizes):
    """An episode with a dead electrode, missing values and a gap."""
    info, uv = eeg()
    uv[3, seconds(30.3, 47)] = 5
    for at_s in (70.2, 71.9, 73.5):
        uv[:, seconds(at_s, at_s + 0.3)] = np.nan
    return watch(info, with_gap(uv, 90.1, 93.7, sizes), models())


def check_same_as_whole(sizes):
    (events, t, scores), (whole_events, whole_t, whole_scores) = troubled(sizes), troubled((10**6,))
    assert {"slow_activity", "sample_loss", "bad_electrode"} <= {event.event for event in whole_events}
    assert events == whole_events
    assert np.array_equal(t, whole_t)
    for name, values in whole_scores.items():
        assert np.array_equal(scores[name], values, equal_nan=True)


@pytest.mark.parametrize("size", [25, 250, 251])
def test_the_size_of_the_chunks_changes_no_event_or_score(size):
    check_same_as_whole((size,))


@settings(max_examples=8)
@given(st.lists(st.integers(1, 3000), min_size=1, max_size=6))
def test_uneven_chunks_change_no_event_or_score(sizes):
    check_same_as_whole((*sizes, 777))


SCORES = ([0.0, 0.3, 0.45, 0.49], [0.41, 0.9], [0.0, 0.45, 0.9, np.nan])


@given(
    st.lists(st.one_of(*(st.lists(st.sampled_from(values), max_size=12) for values in SCORES)), max_size=20)
)
def test_skipping_steady_hops_changes_no_decision(blocks):
    def crossings(*, skip):
        trigger, found, highs = Trigger(Thresholds(0.5, 0.4, 0.3, 0.2), Inputs()), [], []
        for t, block in enumerate(blocks, 20):
            if not (skip and trigger.skip_if_steady(np.array(block), alarm_on=len(found) % 2 == 1)):
                for hop, probability in enumerate(block):
                    changed_s = trigger.update(t, probability, alarm_on=len(found) % 2 == 1)
                    found += [] if changed_s is None else [(t, hop, changed_s)]
            highs.append(trigger.high)
        return found, highs

    assert crossings(skip=True) == crossings(skip=False)


def test_an_offset_of_100_mv_changes_nothing():
    info, uv = eeg()
    events, _, scores = watch(info, uv, models())
    shifted, _, shifted_scores = watch(info, uv + np.linspace(-1e5, 1e5, 8)[:, None], models())
    assert [(e.event, e.state, round(e.t)) for e in shifted] == [
        (e.event, e.state, round(e.t)) for e in events
    ]
    assert np.abs(shifted_scores["seizure"] - scores["seizure"]).max() < 0.05


def test_a_short_gap_is_bridged_and_counted():
    info, uv = eeg(CALM)
    monitor = Monitor(info, models())
    events = [event for block in with_gap(uv, 30, 30.2) for event in monitor.feed(block).events]
    assert [event.event for event in events] == ["monitoring", "settling", "settling"]
    assert monitor.summary().extra == {"samples": 120 * RATE - 50, "lost_samples": 50, "hops": 221}


@pytest.mark.parametrize(("gap_s", "name"), [(1, "signal_gap"), (5, "signal_lost")])
def test_a_longer_gap_is_reported_and_costs_its_own_length(gap_s, name):
    info, uv = eeg(CALM)
    events, t, scores = watch(info, with_gap(uv, 30, 30 + gap_s), models())
    assert [event.event for event in events] == ["monitoring", "settling", name, name, "settling"]
    blind = t[np.isnan(scores["seizure"])]
    assert (blind[0], blind[-1]) == pytest.approx((30.5, 30 + gap_s), abs=0.15)
    assert ends(events, name)[0].t >= blind[-1]


@pytest.mark.parametrize(("lost", "said"), [(5, []), (20, ["start", "end"]), (55, ["start", "end"])])
def test_many_bridged_gaps_are_said_once(lost, said):
    info, uv = eeg(CALM)
    blocks = list(cut(uv, [RATE]))
    for second in set(range(20, 80)) - set(range(40, 55)):
        blocks[second] = Samples(blocks[second].uv[:, lost:], lost_before=lost)
    events, _, scores = watch(info, blocks)
    assert [event.state for event in events if event.event == "sample_loss"] == said
    assert not any(event.extra.get("unresolved") for event in events)
    assert np.isnan(scores["seizure"]).mean() <= lost / RATE / 2


def test_time_stays_true_across_a_gap_of_hours():
    info, uv = eeg()
    events = events_of(info, with_gap(uv, 5, 5, lost_s=7200))
    assert starts(events, "suppression")[0].onset == pytest.approx(7260, abs=3)


def test_silence_is_medium_at_2_s_and_high_at_60_s_and_ends_once():
    info, uv = eeg(CALM)
    monitor = Monitor(info, models())
    monitor.feed(Samples(uv[:, seconds(0, 20)]))
    said = [[event.priority for event in monitor.wait(silent_s)] for silent_s in (1.9, 2, 30, 60, 90)]
    assert said == [[], [Priority.MEDIUM], [], [Priority.HIGH], []]
    assert not monitor.scoring
    events = monitor.feed(Samples(uv[:, seconds(20, 40)], lost_before=90 * RATE)).events
    assert [(event.event, event.state) for event in events] == [("signal_lost", "end")]
    assert monitor.scoring


def test_silence_in_a_seizure_is_high_at_once():
    info, uv = eeg()
    monitor = Monitor(info, with_plain_seizure_model())
    monitor.feed(Samples(uv[:, seconds(0, 50)]))
    assert [event.priority for event in monitor.wait(2, "the port has gone")] == [Priority.HIGH]


def test_a_flat_signal_escalates():
    info, uv = eeg(CALM)
    uv[:, seconds(20, 100)] = 0
    events = events_of(info, uv)
    assert [(e.t, e.priority) for e in starts(events, "signal_lost")] == [(22, "medium"), (80, "high")]
    assert not starts(events, "bad_electrode")


def test_a_loose_electrode_is_named_once_and_scoring_goes_on():
    info, uv = eeg(CALM)
    for at_s in range(20, 80, 8):
        uv[info.labels.index("C3"), seconds(at_s, at_s + 4)] = 0
    events, _, scores = watch(info, uv)
    assert [(event.event, event.extra.get("electrode")) for event in events[1:]] == [
        ("bad_electrode", "C3")
    ] * 2
    assert "unresolved" not in events[-1].extra
    assert not np.isnan(scores["seizure"]).any()


@pytest.mark.parametrize("gain", [100, 0.015])
def test_a_wrong_gain_that_begins_mid_run_is_said(gain):
    info, uv = eeg(CALM)
    uv[:, 30 * RATE :] *= gain
    assert starts(events_of(info, uv), "implausible_amplitude")[0].t < 45


def test_suppression_is_not_called_a_wrong_gain():
    info, uv = eeg()
    uv[:, seconds(61, 129)] *= 0.35
    assert not starts(events_of(info, uv), "implausible_amplitude")


def test_what_is_open_at_the_end_is_unresolved():
    info, uv = eeg()
    events = events_of(info, cut(uv[:, seconds(0, 120)]))
    assert [(event.event, event.extra["unresolved"]) for event in events[-2:]] == [
        ("prolonged_suppression", True),
        ("suppression", True),
    ]


def test_monitoring_gives_the_sensitivity_and_each_cards_warnings():
    seizure, slow_onset = (
        replace(model, card=replace(model.card, warnings=(f"The {model.card.task} model is untested.",)))
        for model in models()
    )
    event, *_ = events_of(*eeg(("background", 12)), [replace(seizure, sensitivity="high"), slow_onset])
    assert event.extra["sensitivity"] == "high"
    assert (
        "Warning: The seizure model is untested. Warning: The slow-onset model is untested." in event.detail
    )


def test_a_pair_against_a_mastoid_lies_on_its_scalp_electrodes_side():
    left, right = hemispheres(["C3-A2", "C4-M1", "C3-C4", "Cz-A1", "Fp1-F7"]).tolist()
    assert (left, right) == ([True, False, False, False, True], [False, True, False, False, False])


def test_too_few_electrodes_are_refused():
    with pytest.raises(InputError, match="Too few usable electrodes"):
        Monitor(StreamInfo("test", RATE, ("Fp1",)), models())


def test_one_pair_is_scored_with_a_warning():
    _, uv = eeg(("background", 15), electrodes=("C3",))
    (monitoring,) = starts(events_of(StreamInfo("test", RATE, ("C3-A2",)), uv, models()), "monitoring")
    assert monitoring.extra["pairs"] == ["C3-A2"]
    assert "a single pair is unvalidated" in monitoring.detail
