"""Seizures that the network cannot see, and what must not pass for them, through the whole monitor."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.movements import CLONIC, EVERYDAY, TONIC, Movement
from benchmarks.no_eeg import NoEeg, NoEegKind
from benchmarks.postictal import CaseRunner, PostictalCase, with_rule
from edge.detection import Monitor, Settings
from edge.events import Priority
from firmware_bridge.emulators.player import AT_REST_G, jerks_g
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples
from tests.edge.detection.helpers import RATE, chain, cut, eeg, ends, events_of, models, seconds, starts

FOUR = ("F7", "P7", "F8", "P8")
RAIL_UV = 187_500.0
SETTLED_S = 130


@functools.cache
def silent():
    """A seizure network that never alarms, so that whatever is raised comes from the other rules."""
    seizure, slow_onset = models()
    return with_rule(seizure, lambda _: False), slow_onset


def forced(info, uv, alert_s):
    """The events, with times from the start of an alert that the network is made to give."""
    return CaseRunner(models(), Settings(), "full").events(PostictalCase("", None, info, uv, alert_s, True))


def moving(movement, start_s, stop_s, *phases, **options):
    info, uv = eeg(*phases or [("background", stop_s + 20)], **options)
    part = uv[:, round(start_s * info.rate_hz) : round(stop_s * info.rate_hz)]
    part += movement.uv(part.shape, info.rate_hz)
    return info, uv


def railed(start_s, stop_s, *phases):
    info, uv = eeg(*phases)
    uv[:, seconds(start_s, stop_s)] = RAIL_UV
    return replace(info, rails_uv=((-RAIL_UV, RAIL_UV),) * len(uv)), uv


def with_motion(uv, movement, sizes=(5000,), sensor_hz=25):
    g, at = movement.acceleration_g(uv.shape[1], RATE, sensor_hz), 0
    for block in cut(uv, sizes):
        yield Samples(block.uv, 0, g[:, at : (at := at + block.uv.shape[1])])


def evidence(events):
    return [event.extra["evidence"] for event in starts(events, "seizure")]


@pytest.mark.parametrize("start_s", [0, 30])
@pytest.mark.parametrize(
    ("movement", "options"),
    [
        (TONIC, {}),
        (CLONIC, {}),
        (Movement(120), {}),
        (Movement(3000), {}),
        (TONIC, {"electrodes": FOUR, "rate_hz": 200.0}),
        (Movement(120), {"electrodes": FOUR, "rate_hz": 125.0}),
        (TONIC, {"rate_hz": 100.0}),
    ],
)
def test_sustained_muscle_raises_a_seizure_and_no_word_of_the_gain(movement, options, start_s):
    events = events_of(*moving(movement, start_s, start_s + 30, **options), silent())
    (seizure,) = starts(events, "seizure")
    assert (seizure.extra, seizure.priority) == ({"evidence": "muscle"}, Priority.HIGH)
    assert "muscle on both sides" in seizure.detail
    assert (seizure.onset, seizure.t) == pytest.approx((start_s, start_s + 13), abs=3)
    assert not [event for event in events if "gain" in event.detail]


def test_muscle_that_clips_a_small_range_still_counts():
    info, uv = moving(Movement(2500), 30, 60)
    info = replace(info, rails_uv=((-1000, 1000),) * 8)
    assert evidence(events_of(info, uv.clip(-1000, 1000), silent())) == ["muscle"]


def test_muscle_on_one_side_raises_nothing():
    info, uv = eeg(("background", 60), electrodes=FOUR)
    uv[:2, 20 * RATE :] += Movement(300).uv((2, 40 * RATE), RATE)
    assert not chain(events_of(info, uv, silent()))


@pytest.mark.parametrize("options", [{}, {"electrodes": FOUR}])
@pytest.mark.parametrize("name", EVERYDAY)
def test_everyday_movement_raises_nothing(name, options):
    info, uv = moving(EVERYDAY[name], 20, 100, **options)
    events = events_of(info, with_motion(uv, EVERYDAY[name]), silent())
    assert not [event for event in events if event.priority is not Priority.LOW]


@pytest.mark.parametrize("name", ["fast, hard chewing", "tooth-brushing"])
def test_the_network_raises_nothing_while_everyday_muscle_covers_the_eeg(name):
    info, uv = moving(EVERYDAY[name], 20, 60, ("background", 100))
    assert not starts(forced(info, uv, (30, 60)), "seizure")
    (seizure,) = starts(forced(info, uv, (30, 90)), "seizure")
    assert 30 < seizure.t < 45


def test_a_seizure_that_is_stronger_than_the_chewing_over_it_is_found():
    info, uv = moving(EVERYDAY["chewing"], 10, 70, ("background", 30), ("seizure", 40))
    assert evidence(events_of(info, uv, models())) == ["network"]


@pytest.mark.parametrize(("rate_hz", "mains_hz"), [(250, 48.8), (250, 60.1), (100, 60), (160, 60), (125, 50)])
@pytest.mark.parametrize("hum_uv", [140, 900, 5000])
def test_hum_is_no_muscle_even_aliased_or_clipped(rate_hz, mains_hz, hum_uv):
    info, uv = eeg(("background", 35), rate_hz=float(rate_hz))
    phase = 2 * np.pi * mains_hz * np.arange(uv.shape[1]) / rate_hz + np.arange(8)[:, None]
    uv = (uv + hum_uv * (np.sin(phase) + 0.3 * np.sin(2 * phase))).clip(-1000, 1000)
    assert not chain(events_of(replace(info, rails_uv=((-1000, 1000),) * 8), uv, silent()))


def test_leads_that_swing_by_millivolts_are_no_muscle():
    assert not chain(events_of(*moving(Movement(20_000), 20, 60), silent()))


@pytest.mark.parametrize("sensor_hz", [25, 52])
def test_shaking_with_no_usable_eeg_raises_a_seizure(sensor_hz):
    info, uv = railed(30, 70, ("background", 70))
    (seizure,) = starts(events_of(info, with_motion(uv, CLONIC, sensor_hz=sensor_hz), silent()), "seizure")
    assert (seizure.extra, seizure.t < 45) == ({"evidence": "shaking"}, True)
    assert "rhythmic shaking" in seizure.detail


@pytest.mark.parametrize("name", EVERYDAY)
def test_everyday_movement_with_the_leads_off_is_no_shaking(name):
    info, uv = railed(20, 100, ("background", 100))
    assert not chain(events_of(info, with_motion(uv, EVERYDAY[name]), silent()))


@pytest.mark.parametrize("jerks_hz", [3, 4, 6])
def test_the_emulators_shaking_is_found(jerks_hz):
    info, uv = railed(15, 30, ("background", 30))
    g = AT_REST_G + jerks_g(jerks_hz * np.arange(uv.shape[1]) / RATE)
    assert evidence(events_of(info, [Samples(uv, 0, g)], silent())) == ["shaking"]


def test_shaking_over_usable_eeg_raises_nothing():
    info, uv = eeg(("background", 60))
    assert not chain(events_of(info, with_motion(uv, CLONIC), silent()))


def test_readings_of_another_shape_are_refused():
    info, uv = eeg(("background", 1))
    with pytest.raises(InputError, match=r"shape \(3, 250\)"):
        Monitor(info, silent()).feed(Samples(uv, 0, np.zeros((250, 3))))


HIDDEN = (("background", 60), ("seizure", 40), ("suppression", 70))


def test_suppression_follows_a_buried_seizure():
    events = events_of(*moving(TONIC, 60, 100, *HIDDEN), silent())
    assert chain(events) == ["seizure", "suppression", "prolonged_suppression"]
    assert starts(events, "prolonged_suppression")[0].priority is Priority.HIGH


@pytest.mark.parametrize(
    ("signal", "flat_s"),
    [
        (lambda: railed(60, 100, *HIDDEN), 100),
        (lambda: railed(12, 52, ("background", 52), ("suppression", 70)), 52),
        (lambda: moving(Movement(0, 1.0, sway_uv=2000), 60, 100, *HIDDEN), 100),
        (lambda: eeg(("background", SETTLED_S), ("suppression", 70)), SETTLED_S),
    ],
)
def test_flat_eeg_is_an_alarm_within_a_minute_though_no_seizure_was_seen(signal, flat_s):
    events = events_of(*signal(), silent())
    assert chain(events) == ["suppression", "prolonged_suppression"]
    (prolonged,) = starts(events, "prolonged_suppression")
    assert (prolonged.priority, prolonged.t <= flat_s + 60) == (Priority.HIGH, True)


def test_flat_eeg_on_one_side_of_the_head_is_an_alarm_too():
    one_side = eeg(("background", SETTLED_S), ("suppression", 70), electrodes=("Fp1", "F7", "T7", "P7"))
    (lost,) = starts(events_of(*one_side, silent()), "signal_lost")
    assert (lost.priority, lost.t <= SETTLED_S + 60) == (Priority.HIGH, True)


@pytest.mark.parametrize("lost_s", [3, 20])
def test_a_brief_loss_of_the_leads_is_only_a_warning(lost_s):
    events = events_of(*railed(SETTLED_S, SETTLED_S + lost_s, ("background", 210)), silent())
    raised = [(event.event, event.priority) for event in events if event.priority is not Priority.LOW]
    assert raised == [("signal_lost", Priority.MEDIUM)]


@pytest.mark.parametrize("kind", sorted(set(NoEegKind) - {NoEegKind.LOW_GAIN}))
def test_taking_the_cap_off_raises_nothing_about_the_wearer(kind):
    """Standby mutes only what is about the equipment."""
    info, uv = moving(Movement(30, 0.7, sway_uv=2000), SETTLED_S, 140, ("background", 260))
    uv[:, 140 * RATE :] = NoEeg(kind, info).spoil(uv[:, 140 * RATE :])
    assert not chain(events_of(info, uv, silent()))


def test_chunking_changes_no_event():
    phases = ("background", SETTLED_S), ("suppression", 35), ("background", 135)
    info, uv = moving(Movement(150), 215, 235, *phases)
    uv[:, seconds(270, 290)] = 0
    whole, *others = (
        events_of(info, with_motion(uv, CLONIC, sizes), silent())
        for sizes in ((10**6,), (249,), (7001, 3, 60))
    )
    assert (chain(whole)[0], evidence(whole)) == ("suppression", ["muscle", "shaking"])
    assert others == [whole, whole]


def test_a_seizure_outlasts_its_score_and_its_suppression_is_found():
    events = forced(*eeg(("background", 60), ("seizure", 320), ("suppression", 20)), (60, 100))
    assert chain(events) == ["seizure", "prolonged_seizure", "suppression"]
    assert ends(events, "seizure")[0].extra["duration_s"] == pytest.approx(320, abs=8)


@pytest.mark.parametrize(("after", "unresolved"), [("background", False), ("slow", True)])
def test_a_seizure_is_called_ended_only_near_the_background(after, unresolved):
    events = forced(*eeg(("background", 60), ("seizure", 40), (after, 300)), (60, 100))
    (end,) = ends(events, "seizure")
    assert (chain(events), "unresolved" in end.extra) == (["seizure"], unresolved)
    assert end.t < (85 if unresolved else 55)


def test_a_false_alert_ends_soon():
    (end,) = ends(forced(*eeg(("background", 240)), (190, 200)), "seizure")
    assert (end.t < 25, "unresolved" in end.extra) == (True, False)


@pytest.mark.parametrize("before_s", [20, 30])
def test_the_start_of_a_seizure_that_is_found_late_is_not_taken_for_the_background(before_s):
    info, uv = eeg(("background", before_s), ("seizure", 75), ("background", 60))
    uv[:, seconds(0, before_s)] *= 0.4
    uv[:, (before_s + 75) * RATE :] *= 0.4
    assert chain(forced(info, uv, (before_s + 50, before_s + 75))) == ["seizure"]


@pytest.mark.parametrize("from_s", [0, 60])
@pytest.mark.parametrize("gain", [10, 24])
def test_too_high_a_gain_is_named_and_a_seizure_then_says_so(gain, from_s):
    info, uv = eeg(("background", from_s + 90))
    uv[:, seconds(from_s, from_s + 40)] *= gain
    events = forced(info, uv, (from_s + 3, from_s + 20))
    (named,), (seizure,) = starts(events, "implausible_amplitude"), starts(events, "seizure")
    assert (named.t < 8, "gain" in named.detail) == (True, True)
    assert seizure.extra == {"evidence": "network", "implausible_amplitude": True}
    assert "check the gain" in seizure.detail
    assert ends(events, "implausible_amplitude")[0].t == pytest.approx(57, abs=2)
    assert not chain(events_of(info, uv, silent()))


@pytest.mark.parametrize("seed", range(3))
def test_a_seizure_is_no_change_of_gain(seed):
    events = forced(*eeg(("background", 20), ("seizure", 20), seed=seed), (20, 40))
    assert not [event for event in events if "gain" in event.detail]
