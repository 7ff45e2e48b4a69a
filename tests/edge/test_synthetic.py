import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from edge.synthetic.playback import fit_to_board
from firmware_bridge.stream import Samples

SHORT = script(("background", 7.9), ("seizure", 8), ("suppression", 3), ("slow", 3))


def peak_to_peak_uv(eeg, start_s, stop_s):
    """Of each second of Fp1-C3, C3-O1 and Fp2-C4, band-passed as the clinical rule asks."""
    uv = eeg.read()
    band = signal.butter(2, [1, 15], "band", fs=250, output="sos")
    pairs = signal.sosfilt(band, uv[[0, 2, 1]] - uv[[2, 6, 3]])
    return np.ptp(pairs[:, start_s * 250 : stop_s * 250].reshape(3, -1, 250), axis=2)


@given(st.floats(0.05, 30), st.sampled_from([125, 200, 256, 173.61]))
def test_block_size_never_changes_the_signal(block_s, rate_hz):
    blocks = [block.uv for block in SyntheticEeg(SHORT, rate_hz=rate_hz).blocks(block_s)]
    assert np.array_equal(np.concatenate(blocks, axis=1), SyntheticEeg(SHORT, rate_hz=rate_hz).read())


def test_an_electrode_reads_the_same_whichever_others_are_worn():
    alone = SyntheticEeg(SHORT, electrodes=["T3"]).read()[0]
    among_all = SyntheticEeg(SHORT, electrodes=TEN_TWENTY).read()[TEN_TWENTY.index("T7")]
    np.testing.assert_allclose(alone, among_all, atol=1e-9)


def test_seeds_give_different_people():
    first, second = (SyntheticEeg(SHORT, seed=seed).read()[0] for seed in (0, 1))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_each_phase_has_its_clinical_amplitude(seed):
    eeg = SyntheticEeg(seed=seed)
    assert eeg.annotations == ((40, 50, "sz"), (90, 75, "suppression"), (165, 45, "postictal"))
    assert 30 < np.median(peak_to_peak_uv(eeg, 2, 39)) < 100
    assert 150 < np.median(peak_to_peak_uv(eeg, 45, 89)) < 400
    assert peak_to_peak_uv(eeg, 93, 164).max() < 10
    assert eeg.read(93 * 250, 164 * 250).reshape(8, -1, 250).std(axis=2).min() > 0.3
    assert 60 < np.median(peak_to_peak_uv(eeg, 167, 210)) < 200


def test_a_seizure_slows_as_it_goes():
    eeg = SyntheticEeg()

    def peak_hz(start_s):
        hz, power = signal.welch(eeg.read(start_s * 250, (start_s + 8) * 250), fs=250, nperseg=500)
        return hz[power.mean(axis=0).argmax()]

    assert peak_hz(44) > peak_hz(62) > peak_hz(81) > 2


def test_the_head_is_still_but_for_a_tonic_phase_and_then_jerks_that_slow():
    moves_g = np.hstack([block.acceleration_g for block in SyntheticEeg().blocks(0.7)])
    np.testing.assert_array_equal(moves_g, SyntheticEeg().read_acceleration())
    at_rest_g = np.delete(moves_g, slice(40 * 250, 90 * 250), axis=1)
    np.testing.assert_allclose(np.linalg.norm(at_rest_g, axis=0), 1, atol=0.02)
    tonic, early, late = (moves_g[0, start_s * 250 :][:1000] for start_s in (44, 53, 85))
    assert 0.01 < tonic.std() < 0.05 < 0.2 < min(early.std(), late.std())
    peaks_hz = [np.abs(np.fft.rfft(piece)).argmax() / 4 for piece in (early, late)]
    assert peaks_hz == pytest.approx([4.8, 2.2], abs=0.25)


def test_playback_keeps_the_acceleration_in_time_with_the_eeg():
    eeg = SyntheticEeg(SHORT, rate_hz=200)
    played = list(fit_to_board(eeg.blocks(), np.eye(8), from_hz=200, to_hz=250))
    moves_g = np.hstack([block.acceleration_g for block in played])
    np.testing.assert_allclose(moves_g, SyntheticEeg(SHORT).read_acceleration(), atol=0.03)
    still = fit_to_board([Samples(eeg.read())], np.eye(8), from_hz=200, to_hz=250)
    assert [block.acceleration_g for block in still] == [None, None]
