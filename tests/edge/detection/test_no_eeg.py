"""What the monitor says of signal that is no EEG, alone and after a seizure."""

import numpy as np
import pytest

from benchmarks.no_eeg import Drift, NoEeg, NoEegKind, floating_uv
from benchmarks.signal_quality import CAUSES, signal_warnings
from edge.detection import Monitor, Settings
from edge.doctor.bedtime import check_electrodes
from edge.events import Priority
from edge.recordings import open_recording
from edge.synthetic import CYTON_ELECTRODES
from edge.synthetic.playback import fit_to_board, lead_weights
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
    with_plain_seizure_model,
)

SEIZURE = (("background", 40), ("seizure", 30))


def with_fault(kind, start_s, stop_s, *phases):
    info, uv = eeg(*phases)
    uv[:, seconds(start_s, stop_s)] = NoEeg(kind, info).spoil(uv[:, seconds(start_s, stop_s)])
    return info, uv


def real(shared, name):
    """A real signal on a Cyton's leads."""
    recording = open_recording(shared / "signals" / name)
    weights = lead_weights(recording.info.labels, CYTON_ELECTRODES)
    blocks = fit_to_board(recording.blocks(), weights, from_hz=recording.info.rate_hz, to_hz=RATE)
    return np.hstack([block.uv for block in blocks])


def after_a_seizure(uv):
    info, seizure = eeg(*SEIZURE)
    return events_of(info, np.hstack([seizure, uv - uv[:, :RATE].mean(axis=1, keepdims=True)]))


@pytest.mark.parametrize("kind", NoEegKind)
def test_a_fault_is_named_once_is_not_shown_as_good_is_not_learnt_and_clears(kind):
    info, uv = with_fault(kind, 40, 100, ("background", 145))
    monitor = Monitor(info, models())
    events = monitor.feed(Samples(uv[:, seconds(0, 60)])).events
    learnt = monitor.background_state()["levels_uv"]["Fp1-C3"]
    events += monitor.feed(Samples(uv[:, seconds(60, 100)])).events
    one_side = kind is NoEegKind.ONE_SIDE
    assert (monitor.good_pairs, monitor.scoring) == ((4, True) if one_side else (0, False))
    assert monitor.snapshot().electrodes["C3"] != "good"
    assert monitor.background_state()["levels_uv"]["Fp1-C3"] == learnt
    assert min(learnt) > 5
    events += monitor.feed(Samples(uv[:, 100 * RATE :])).events
    named = [event for event in signal_warnings(events) if CAUSES[kind] in event.detail]
    assert [event.event for event in named].count("signal_lost") == (not one_side)
    assert len(signal_warnings(events)) == len(named) == (4 if one_side else 1)
    assert (monitor.good_pairs, monitor.scoring, chain(events)) == (8, True, [])


@pytest.mark.parametrize("kind", [NoEegKind.FLOATING, NoEegKind.REFERENCE_OFF, NoEegKind.LOOPED])
@pytest.mark.parametrize("start_s", [70, 85])
def test_after_a_seizure_a_certain_fault_is_an_alarm_that_says_both(kind, start_s):
    events = events_of(*with_fault(kind, start_s, 140, *SEIZURE, ("suppression", 70)))
    assert "prolonged_suppression" not in chain(events)
    lost = starts(events, "signal_lost")[0]
    assert (lost.priority, lost.t < start_s + 20) == (Priority.HIGH, True)
    assert CAUSES[kind] in lost.detail
    assert "may be suppressed" in lost.detail


@pytest.mark.parametrize("drift", [Drift.PINK, Drift.WALK])
def test_leads_that_hum_and_drift_warn_once_are_not_shown_as_good_and_clear(drift):
    info, uv = eeg(("background", 130))
    uv[:, seconds(20, 90)] = floating_uv(drift, (8, 70 * RATE), RATE)
    monitor = Monitor(info, models())
    (warning,) = signal_warnings(monitor.feed(Samples(uv[:, seconds(0, 55)])).events)
    assert (warning.event, "the leads are floating" in warning.detail) == ("signal_lost", True)
    for block in cut(uv[:, seconds(55, 90)], (RATE,)):
        monitor.feed(block)
        assert (monitor.good_pairs, monitor.scoring) == (0, False)
    monitor.feed(Samples(uv[:, seconds(90, 130)]))
    assert (monitor.good_pairs, monitor.scoring) == (8, True)


@pytest.mark.parametrize("drift", Drift)
def test_after_a_seizure_a_warning_about_hum_and_drift_gives_both_readings(drift):
    warnings = signal_warnings(after_a_seizure(floating_uv(drift, (8, 40 * RATE), RATE)))
    both = [event.detail for event in warnings if "suppressed" in event.detail]
    assert "leads are floating" in both[0] or "leads are off" in both[0]


@pytest.mark.parametrize("hum_uv", [20, 50, 400])
def test_synthetic_suppression_is_called_suppression_even_under_hum(hum_uv):
    info, uv = eeg(*SEIZURE, ("suppression", 70))
    uv += hum_uv * np.outer(np.linspace(1, 0.5, 8), np.sin(2 * np.pi * 50 * np.arange(uv.shape[1]) / RATE))
    events = events_of(info, uv)
    assert chain(events) == ["seizure", "suppression", "prolonged_suppression"]
    assert [event.event for event in signal_warnings(events)] == ["implausible_amplitude"]


def test_one_side_that_floats_after_a_seizure_is_no_suppression():
    events = events_of(*with_fault("one_side", 70, 130, *SEIZURE, ("slow", 60)))
    assert chain(events) == ["seizure"]
    assert len(starts(events, "bad_electrode")) == 4


def test_a_seizure_does_not_hide_a_gain_that_fell_just_before_it():
    info, uv = with_fault("low_gain", 40, 100, ("background", 48), ("seizure", 52))
    uv[:, seconds(48, 100)] *= 1.3  # It now has the level, and the fast activity, of low-voltage EEG.
    lost = starts(events_of(info, uv), "signal_lost")[0]
    assert (lost.t < 85, "gain" in lost.detail) == (True, True)


def test_a_gain_that_falls_after_a_seizure_is_named_beside_the_suppression():
    events = events_of(*with_fault("low_gain", 70, 380, *SEIZURE, ("background", 310)))
    (prolonged,) = starts(events, "prolonged_suppression")
    assert prolonged.priority is Priority.HIGH
    assert "gain" in starts(events, "suppression")[0].detail
    doubt = next(event for event in starts(events, "implausible_amplitude") if event.extra.get("subject"))
    assert doubt.t < 130
    assert "suppressed, or the gain" in doubt.detail
    assert starts(events, "signal_lost")[0].t == pytest.approx(372, abs=3)


def test_plain_suppression_raises_no_warning_and_keeps_its_pairs():
    info, uv = eeg()
    monitor = Monitor(info, with_plain_seizure_model())
    for block in cut(uv, (10 * RATE,)):
        assert not signal_warnings(monitor.feed(block).events)
        assert monitor.good_pairs == 8


@pytest.mark.parametrize(("hum_uv", "mains_hz"), [(0, 50), (30, 60), (400, 50)])
def test_real_suppression_is_called_suppression_even_under_hum(shared, hum_uv, mains_hz):
    recording = real(shared, "burst-suppression.edf")
    uv = np.hstack([recording[:, seconds(*span)] for span in ((25, 56), (0, 18), (67, 79), (171, 195))])
    wave = np.sin(2 * np.pi * mains_hz * np.arange(uv.shape[1]) / RATE)
    events = after_a_seizure(uv + hum_uv * np.outer(np.linspace(1, 0.5, 8), wave))
    assert chain(events) == ["seizure", "suppression", "prolonged_suppression"]
    assert [event.event for event in signal_warnings(events)] == ["implausible_amplitude"] * bool(hum_uv)
    assert all("suppressed, or the leads" in event.detail for event in signal_warnings(events))


def test_a_real_unworn_board_after_a_seizure_is_an_alarm_and_no_long_suppression(shared):
    events = after_a_seizure(real(shared, "cyton-not-worn.txt")[:, 15 * RATE :])
    assert "prolonged_suppression" not in chain(events)
    (lost,) = starts(events, "signal_lost")
    assert (lost.priority, "nobody is wearing" in lost.detail) == (Priority.HIGH, True)
    assert ends(events, "signal_lost")[0].extra["unresolved"]


def test_a_headband_is_scored_on_its_last_good_pair():
    info, uv = eeg(("background", 30), electrodes=("F7", "T7", "P7", "F8", "T8", "P8"))
    uv[[2, 4]] = 0
    monitor = Monitor(info, models())
    events = monitor.feed(Samples(uv)).events
    assert (len(monitor.pairs), monitor.good_pairs, monitor.scoring) == (4, 1, True)
    assert [event.event for event in signal_warnings(events)] == ["bad_electrode"] * 2


def test_no_electrode_is_called_good_again_while_the_signal_is_lost():
    info, uv = with_fault("reference_off", 15, 60, ("background", 80))
    uv[0, seconds(5, 15)] = 0
    uv[1, seconds(45, 60)] += 20 * np.sin(np.arange(15 * RATE) / 4)  # so that not every channel is faulty
    events = events_of(info, uv)
    assert ends(events, "bad_electrode")[0].t >= ends(events, "signal_lost")[0].t > 60


def test_hum_on_most_leads_is_not_blamed_on_the_gain():
    info, uv = eeg(("background", 30))
    uv[:6] += 5000 * np.sin(2 * np.pi * 50 * np.arange(uv.shape[1]) / RATE)
    assert not starts(events_of(info, uv), "implausible_amplitude")
    uv[6:] *= 100
    assert starts(events_of(info, uv), "implausible_amplitude")


@pytest.mark.parametrize(
    ("kind", "fault"),
    [("floating", "floating"), ("reference_off", "alike"), ("looped", "looped"), ("low_gain", "quiet")],
)
def test_the_bedtime_check_passes_no_electrode_when_all_fail(kind, fault):
    info, uv = with_fault(kind, 0, 20, ("background", 20))
    checks = list(check_electrodes(info, uv, Settings(), {}, {}))
    assert [(check.verdict, check.values["fault"]) for check in checks] == [("failed", fault)] * 8


@pytest.mark.parametrize("drift", Drift)
def test_the_bedtime_check_passes_no_lead_that_hums_and_drifts(drift):
    info, uv = eeg(("background", 30))
    checks = list(check_electrodes(info, floating_uv(drift, uv.shape, RATE), Settings(), {}, {}))
    assert [check.verdict for check in checks] == ["failed"] * 8
    assert {check.values["fault"] for check in checks} <= {"floating", "hum_only"}
