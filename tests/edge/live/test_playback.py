import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.signal.montage import PAPER_PAIRS
from edge.synthetic import CYTON_ELECTRODES
from edge.synthetic.playback import choose_electrodes, fit_to_board, lead_weights
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples


def play(blocks, from_hz, to_hz):
    return list(fit_to_board(blocks, np.eye(1), from_hz=from_hz, to_hz=to_hz))


def test_a_bipolar_file_gives_potentials_whose_differences_are_its_channels():
    leads = ["Fp1", "F7", "T7", "P7", "O1", "Fp2", "F8"]
    channels = np.random.default_rng(0).normal(size=(10, 50))
    uv = lead_weights(PAPER_PAIRS, leads) @ channels
    np.testing.assert_allclose(uv[:4] - uv[1:5], channels[:4], atol=1e-12)
    np.testing.assert_allclose(uv[5] - uv[6], channels[4], atol=1e-12)


def test_referential_channels_are_only_reordered():
    weights = lead_weights(["EEG T3-Ref", "ECG", "EEG Fp1-Ref"], ["Fp1", "-", "T7"])
    np.testing.assert_allclose(weights, [[0, 0, 1], [0, 0, 0], [1, 0, 0]])


def test_a_missing_electrode_is_replaced_from_its_own_side():
    chosen = choose_electrodes(PAPER_PAIRS, CYTON_ELECTRODES)
    assert chosen == ("Fp1", "Fp2", "T7", "T8", "P7", "P8", "O1", "O2")
    assert choose_electrodes(["F7", "P7"], ["Fp1", "Fp2"]) == ("F7", "-")


def test_an_electrode_that_was_asked_for_must_be_in_the_file():
    with pytest.raises(InputError, match="no electrode C3"):
        lead_weights(PAPER_PAIRS, ["C3"])


@given(st.sampled_from([(256, 250), (512, 125), (200, 256), (250, 250)]), st.integers(20, 900))
def test_a_tone_on_an_offset_keeps_its_phase_at_any_rate_and_block_size(rates, size):
    def tone(rate_hz):
        return 50_000 + 100 * np.sin(2 * np.pi * 7 * np.arange(4 * rate_hz) / rate_hz)[None]

    from_hz, to_hz = rates
    blocks = [Samples(tone(from_hz)[:, start : start + size]) for start in range(0, 4 * from_hz, size)]
    played = np.concatenate([block.uv for block in play(blocks, *rates)], axis=1)
    np.testing.assert_allclose(played[:, 20:-20], tone(to_hz)[:, 20:-20], atol=0.1)


def test_gaps_and_missing_samples_stay_gaps():
    uv = np.ones((1, 1500))
    uv[:, 500:1000] = np.nan
    played = play([Samples(uv), Samples(np.ones((1, 500)), lost_before=1000)], 500, 250)
    assert [block.lost_before for block in played if block.lost_before] == [250, 500]
    assert sum(block.uv.shape[1] for block in played) == 750
