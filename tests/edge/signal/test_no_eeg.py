"""Signal that is no EEG, as the signal path judges it."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks.boards import DAISY, GANGLION, through_daisy, through_ganglion
from benchmarks.gaps import Gaps
from benchmarks.no_eeg import Drift, NoEeg, NoEegKind, floating_uv
from edge.recordings import open_recording
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import Filters
from edge.signal.quality import Fault
from edge.synthetic import CYTON_ELECTRODES, SyntheticEeg, script
from firmware_bridge.stream import Samples, StreamInfo

ONSET_S = 5.3
FAULTS = [
    ("floating", {"hum_uv": 20, "noise_uv": 2, "mains_hz": 60}, Fault.FLOATING),
    ("floating", {"hum_uv": 400, "noise_uv": 1, "mains_hz": 51.2}, Fault.FLOATING),
    ("reference_off", {}, Fault.ALIKE),
    ("looped", {"loop_s": 1}, Fault.LOOPED),
    ("looped", {"loop_s": 1.76}, Fault.LOOPED),
    ("low_gain", {}, Fault.QUIET),
]


@functools.cache
def made(rate_hz, labels=GANGLION.labels, kind="background"):
    eeg = SyntheticEeg(script((kind, 55)), electrodes=labels, rate_hz=rate_hz)
    return eeg.info, eeg.read()


def spoilt(info, uv, kind, **options):
    onset = round(ONSET_S * info.rate_hz)
    return np.hstack([uv[:, :onset], NoEeg(kind, info, **options).spoil(uv[:, onset:])])


def judged(info, blocks):
    """Each channel's faults, and the path."""
    path = SignalPath(info, Wiring(info.labels).pairs(), Filters())
    list(path.follow([Samples(blocks)] if isinstance(blocks, np.ndarray) else blocks))
    return whole(path.faults)[: len(path.montage.names)], path


def whole(ring):
    return ring.read(0, ring.count)


def hum(info, uv, hz, amplitude_uv):
    shares = np.linspace(1, 0.5, len(uv))[:, None]
    return amplitude_uv * shares * np.sin(2 * np.pi * hz * np.arange(uv.shape[1]) / info.rate_hz)


@pytest.mark.parametrize(("kind", "options", "fault"), FAULTS)
@pytest.mark.parametrize("rate_hz", [100, 125, 250, 256, 500.3])
def test_each_fault_is_named_at_any_rate_and_offset(rate_hz, kind, options, fault):
    info, uv = made(rate_hz)
    faults, path = judged(info, spoilt(info, uv, kind, **options) + np.arange(4)[:, None] * 40_000)
    assert not faults[:, :5].any()
    assert (faults[:, 47 if fault is Fault.QUIET else 25 :] == fault).all()
    assert not whole(path.ordinary)[:, 15:].any()
    assert (whole(path.usable)[:, -1] == (fault is Fault.QUIET)).all()


@pytest.mark.parametrize(("kind", "options", "fault"), FAULTS)
@pytest.mark.parametrize(
    ("board", "rate_hz", "through"), [(GANGLION, 200, through_ganglion), (DAISY, 250, through_daisy)]
)
def test_a_boards_compression_and_sampling_hide_no_fault(board, rate_hz, through, kind, options, fault):
    info, uv = made(rate_hz, board.labels)
    uv = uv if fault is Fault.QUIET else uv[:, : 25 * rate_hz]
    assert (judged(board, through(spoilt(info, uv, kind, **options)))[0][:, -1] == fault).all()


@pytest.mark.parametrize("kind", NoEegKind)
def test_chunking_changes_neither_the_fault_nor_its_judgement(kind):
    info, uv = made(250)
    cuts = np.random.default_rng(0).integers(1, 300, 80).cumsum()
    fault = NoEeg(kind, info)
    blocks = [Samples(fault.spoil(block)) for block in np.split(uv, cuts, axis=1)]
    at_once = NoEeg(kind, info).spoil(uv)
    np.testing.assert_array_equal(np.hstack([block.uv for block in blocks]), at_once)
    (faults, path), (wanted, whole_path) = judged(info, blocks), judged(info, at_once)
    assert wanted.any()
    np.testing.assert_array_equal(faults, wanted)
    np.testing.assert_array_equal(whole(path.ordinary), whole(whole_path.ordinary))


def test_one_floating_side_leaves_the_other_usable():
    info, uv = made(250)
    faults, path = judged(info, spoilt(info, uv, "one_side"))
    assert faults[:, -1].tolist() == [Fault.FLOATING, Fault.FLOATING, 0, 0]
    assert whole(path.usable)[:, -1].tolist() == [False, True]


@pytest.mark.parametrize("leads", [[0], [0, 1], [0, 1, 2, 3]])
def test_floating_leads_whose_noise_is_not_white_are_doubted(leads):
    info, uv = made(250)
    noise = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(uv.shape))
    uv = uv.copy()
    uv[leads] = (noise / noise.std() + hum(info, uv, 50, 100))[leads]
    assert judged(info, uv)[0][:, -1].tolist() == [Fault.HUM_ONLY * (lead in leads) for lead in range(4)]


@pytest.mark.parametrize("drift", Drift)
@pytest.mark.parametrize("shared_share", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("labels", "leads", "mains_hz"),
    [
        (CYTON_ELECTRODES, list(range(8)), 50),
        (CYTON_ELECTRODES, [0, 2, 4, 6], 60),
        (CYTON_ELECTRODES, [3], 50),
        (GANGLION.labels, [0, 1, 2, 3], 60),
    ],
)
def test_leads_that_hum_and_drift_are_named_and_stay_so(labels, leads, mains_hz, shared_share, drift):
    info, uv = made(250, labels)
    uv = uv.copy()
    uv[leads] = floating_uv(drift, uv[leads].shape, 250, shared=shared_share, mains_hz=mains_hz)
    faults, path = judged(info, uv)
    floats = np.isin(path.montage.channels, leads)
    assert faults[floats, 30:].all()
    assert not faults[~floats].any()


def test_chunking_does_not_change_when_drift_is_named():
    info, uv = made(250, CYTON_ELECTRODES)
    uv = np.hstack([uv[:, :1100], floating_uv("pink", (8, 7500), 250), uv[:, 8600:]])
    cuts = np.random.default_rng(0).integers(1, 300, 80).cumsum()
    wanted, _ = judged(info, uv)
    assert (wanted.all(axis=0).any(), wanted[:, -1].any()) == (True, False)
    np.testing.assert_array_equal(judged(info, map(Samples, np.split(uv, cuts, axis=1)))[0], wanted)


@pytest.mark.parametrize("labels", [CYTON_ELECTRODES, GANGLION.labels])
@pytest.mark.parametrize("kind", ["background", "seizure", "slow"])
def test_eeg_under_hum_is_not_taken_for_drift(labels, kind):
    info, uv = made(250, labels, kind)
    assert not judged(info, uv + hum(info, uv, 50, 100))[0].any()


def test_muscle_is_not_taken_for_hum_and_drift():
    info, uv = made(250, CYTON_ELECTRODES, "suppression")
    band = signal.butter(4, (30, 100), "bandpass", fs=250, output="sos")
    muscle_uv = 200 * signal.sosfilt(band, np.random.default_rng(0).standard_normal(uv.shape))
    assert not judged(info, uv + 10 * np.random.default_rng(1).standard_normal(uv.shape) + muscle_uv)[0].any()


def test_loud_slow_eeg_at_too_low_a_gain_is_told_from_low_voltage_eeg():
    info, uv = made(250)
    waves_uv = 100 * np.sin(2 * np.pi * np.outer([3.1, 4.3, 3.7, 4.9], np.arange(uv.shape[1]) / 250))
    assert (judged(info, (uv + waves_uv) / 24)[0][:, -1] == Fault.QUIET).all()
    assert not judged(info, uv / 3 + waves_uv / 24)[0].any()


def test_a_loop_is_found_through_lost_samples_and_ends_with_fresh_ones():
    info, uv = made(250)
    looped = spoilt(info, uv, "looped", loop_s=2)
    looped[:, np.random.default_rng(0).random(uv.shape[1]) < 0.02] = np.nan
    faults, _ = judged(info, np.hstack([looped[:, :7500], uv[:, 7500:]]))
    assert (faults[:, 20:30] == Fault.LOOPED).all()
    assert not faults[:, 36:].any()


@pytest.mark.parametrize(("kind", "options", "fault"), FAULTS)
@pytest.mark.parametrize("gaps", [Gaps(0.01, 0.21), Gaps(0.6, 11.5), Gaps(0.3, 4.1)], ids=str)
def test_a_poor_link_hides_no_fault(gaps, kind, options, fault):
    info, uv = made(250)
    faults, _ = judged(info, gaps.applied(NoEeg(kind, info, **options).spoil(uv), 250))
    assert np.isin(faults[:, -15:], (fault, Fault.MISSING)).mean() > 0.9


def test_a_poor_link_does_not_make_low_voltage_eeg_too_quiet():
    info, uv = made(250)
    assert not judged(info, Gaps(0.4, 1).applied(uv * 0.45, 250, phase=0.7))[0].any()


@pytest.mark.parametrize("hz", [3, 50, 60])
def test_a_steady_rhythm_over_eeg_is_no_loop(hz):
    info, uv = made(250)
    assert not judged(info, uv + hum(info, uv, hz, 500))[0].any()


def test_a_real_board_that_nobody_wears_has_no_usable_pair(shared):
    recording = open_recording(shared / "signals" / "cyton-not-worn.txt")
    uv = np.hstack([block.uv for block in recording.blocks()])
    shuffled = replace(recording.info, labels=("Fp1", "Fp2", "T7", "T8", "F7", "F8", "P7", "P8"))
    for info, first_s in ((recording.info, 0), (recording.info, 40), (shuffled, 0)):
        faults, path = judged(info, uv[:, first_s * 250 :])
        assert (faults[:, -1] == Fault.ALIKE).sum() >= 7
        assert not path.usable.read(max(10, path.usable.count - 70), path.usable.count).any()


@pytest.mark.parametrize("leads", [[0, 1, 2, 3], [2, 4, 3, 5], [0, 4, 1, 5], [1, 2, 3, 4]])
def test_any_four_leads_of_that_board_are_named_at_once_and_never_pass_again(shared, leads):
    """Its last four channels are the inverse of the first four, and it crackles after a minute."""
    recording = open_recording(shared / "signals" / "cyton-not-worn.txt")
    uv = np.hstack([block.uv for block in recording.blocks()])[leads]
    _, path = judged(StreamInfo("test", 250, ("F7", "T7", "F8", "T8")), uv)
    assert not whole(path.usable)[:, 10:].any()
