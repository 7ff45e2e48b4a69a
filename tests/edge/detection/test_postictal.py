"""Episodes found in signal, with the shipped slow-onset model."""

import numpy as np
import pytest
from scipy import signal

from edge.events import Priority
from edge.labels import find_corpus
from edge.model import load_model, load_models
from edge.model.folder import SHIPPED
from edge.synthetic import TEN_TWENTY
from firmware_bridge.stream import StreamInfo
from tests.edge.detection.helpers import (
    RATE,
    RETURN_S,
    SEIZURE_END_S,
    chain,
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
from tests.edge.live.helpers import run_events

WHOLE_CHAIN = ["seizure", "suppression", "prolonged_suppression", "slow_activity"]


def check_chain(events, basis, end_s=SEIZURE_END_S, return_s=RETURN_S):
    assert chain(events) == WHOLE_CHAIN
    suppression, prolonged, slow = (starts(events, name)[0] for name in WHOLE_CHAIN[1:])
    assert suppression.onset == pytest.approx(end_s, abs=3)
    assert suppression.t <= end_s + 30
    assert prolonged.extra["basis"] == basis
    assert prolonged.priority is (Priority.HIGH if basis == "amplitude" else Priority.MEDIUM)
    assert prolonged.t == pytest.approx(end_s + 50, abs=5)
    assert slow.onset == pytest.approx(return_s, abs=3)
    assert slow.extra["duration_s"] == pytest.approx(return_s - end_s, abs=4)
    return slow


@pytest.mark.parametrize(
    "options",
    [{}, {"electrodes": TEN_TWENTY, "rate_hz": 256.0, "seed": 1}, {"electrodes": ("F7", "P7", "F8", "P8")}],
)
def test_the_whole_chain_is_reported_with_true_times(options):
    assert check_chain(events_of(*eeg(**options)), "amplitude").extra["evidence"] == "model"


def test_the_demo_shows_the_whole_chain():
    names = [event["event"] for event in run_events("--demo") if event["state"] == "start"]
    assert [name for name in names if name in WHOLE_CHAIN] == WHOLE_CHAIN


def test_the_clinical_rule_needs_no_slow_onset_model():
    events = events_of(*eeg(), with_plain_seizure_model()[:1])
    assert check_chain(events, "amplitude").extra["evidence"] == "amplitude"
    assert "no slow-onset model" in events[0].detail


@pytest.mark.parametrize("noise_uv", [0.5, 2.5])
def test_a_real_seizure_then_white_noise_then_a_sine_wave(shared, noise_uv):
    entry = find_corpus(next((shared / "eeg" / "sub-chb07").rglob("*run-02_eeg.edf"))).entries[0]
    recording = entry.open()
    rate, rng = round(recording.info.rate_hz), np.random.default_rng(0)
    seizure = np.hstack([block.uv for block in recording.blocks()])[:, 20 * rate : 80 * rate]
    after = rng.normal(0, noise_uv, (len(seizure), 100 * rate))
    phases = rng.uniform(0, 7, (len(seizure), 1))
    after[:, 70 * rate :] += 60 * np.sin(2 * np.pi * 1.5 * np.arange(30 * rate) / rate + phases)
    check_chain(events_of(recording.info, np.hstack([seizure, after])), "amplitude")


def test_attenuation_above_the_clinical_limit_has_its_own_basis():
    info, uv = eeg()
    uv[:, seconds(61, 129)] *= 6
    check_chain(events_of(info, uv), "attenuation")


def test_three_seconds_of_movement_do_not_end_it():
    info, uv = eeg()
    lowpass = signal.butter(2, 4, fs=RATE, output="sos")
    for at_s in (75.5, 95.2):
        uv[:, seconds(at_s, at_s + 3)] += signal.sosfilt(
            lowpass, np.random.default_rng(0).normal(0, 600, (8, 750))
        )
    check_chain(events_of(info, uv), "amplitude")


def test_one_dead_electrode_does_not_hide_it():
    info, uv = eeg()
    uv[2, seconds(45, 180)] = 0
    check_chain(events_of(info, uv), "amplitude")


def test_low_voltage_with_no_seizure_is_only_doubted():
    events = events_of(*eeg(("background", 20), ("suppression", 90), ("background", 20)))
    assert [event.event for event in events] == ["monitoring", "signal_lost", "signal_lost"]
    assert "or the EEG is suppressed" in events[1].detail


def test_ordinary_postictal_slowing_is_no_suppression():
    assert chain(events_of(*eeg(("background", 20), ("seizure", 40), ("slow", 70)))) == ["seizure"]


@pytest.mark.parametrize("from_s", [50, 60, 66])
@pytest.mark.parametrize("value", [0.0, 187_500.0, np.nan])
def test_flat_railed_or_absent_signal_is_urgent_and_never_suppression(value, from_s):
    info, uv = eeg(("background", 20), ("seizure", 40), ("slow", 100))
    uv[:, from_s * RATE :] = value
    events = events_of(StreamInfo("test", RATE, info.labels, ((-187_500, 187_500),) * 8), uv)
    assert chain(events) == ["seizure"]
    lost = starts(events, "signal_lost")[0]
    assert lost.priority is Priority.HIGH
    assert lost.t <= from_s + 3


def test_leads_that_come_off_in_suppression_do_not_make_it_prolonged():
    info, uv = eeg()
    uv[:, 85 * RATE :] = 0
    events = events_of(info, uv)
    assert chain(events) == ["seizure", "suppression"]
    assert starts(events, "signal_lost")[0].priority is Priority.HIGH
    assert ends(events, "suppression")[0].extra["unresolved"]


def test_a_few_flat_seconds_inside_a_seizure_are_no_suppression():
    info, uv = eeg()
    uv[:, seconds(40, 44)] = 0
    (suppression,) = starts(events_of(info, uv), "suppression")
    assert suppression.onset == pytest.approx(SEIZURE_END_S, abs=3)


def test_a_gap_in_the_middle_is_declared_and_the_suppression_goes_on():
    info, uv = eeg()
    events = events_of(info, with_gap(uv, 85, 100))
    assert check_chain(events, "amplitude").extra["unjudged_s"] == 16  # with the second that fades in
    assert starts(events, "signal_lost")[0].priority is Priority.HIGH


def test_a_seizure_before_hours_of_silence_ends_unresolved():
    info, uv = eeg()
    events = events_of(info, with_gap(uv, 50, 65, lost_s=3 * 3600))
    assert chain(events) == ["seizure"]
    assert ends(events, "seizure")[0].extra["unresolved"]


def test_ordinary_eeg_after_a_wrong_gain_is_no_attenuation():
    info, uv = eeg(("background", 130))
    uv[:, seconds(20, 50)] *= 200
    assert chain(events_of(info, uv, models())) == ["seizure"]


def test_a_second_seizure_is_no_recovery():
    twice = eeg(("background", 20), *[("seizure", 40), ("suppression", 35)] * 2, ("slow", 20))
    events = events_of(*twice, models())
    assert chain(events) == ["seizure", "suppression", "seizure", "suppression", "slow_activity"]
    assert [end.extra["duration_s"] for end in ends(events, "suppression")] == pytest.approx([35, 35], abs=4)


def test_one_side_of_the_head_cannot_be_judged_and_says_so():
    events = events_of(*eeg(electrodes=("Fp1", "F7", "T7", "P7")))
    assert "each side of the head" in events[0].detail
    assert "suppression" not in chain(events)
    assert starts(events, "postictal_unjudged")[0].priority is Priority.LOW  # It was known from the start.


def test_a_side_that_is_lost_in_the_seizure_sounds_an_alarm():
    info, uv = eeg(electrodes=("Fp1", "F7", "T7", "P7", "O1", "F8", "P8"))
    uv[-2:, 50 * RATE :] = 0
    assert starts(events_of(info, uv), "postictal_unjudged")[0].priority is Priority.MEDIUM


def test_the_default_model_runs_only_after_a_seizure_and_a_given_one_always():
    _, t, shipped = watch(*eeg())
    mine = load_model(SHIPPED / "slow-onset")
    _, _, given = watch(*eeg(), [with_plain_seizure_model()[0], mine])
    ran = ~np.isnan(shipped["slow_activity"])
    assert not ran[(t < SEIZURE_END_S) | (t > RETURN_S + 45)].any()
    assert ran[(t > SEIZURE_END_S + 5) & (t < RETURN_S + 30)].all()
    assert not np.isnan(given["slow_activity"]).any()
    assert np.array_equal(given["slow_activity"][ran], shipped["slow_activity"][ran])


def test_muscle_over_a_real_attenuation_does_not_split_it(shared):
    recording = find_corpus(next((shared / "eeg" / "sub-chb09").rglob("*run-03_eeg.edf"))).entries[0].open()
    events = events_of(recording.info, np.hstack([block.uv for block in recording.blocks()]), load_models())
    assert chain(events) == ["seizure", "suppression", "slow_activity"]
