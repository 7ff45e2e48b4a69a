import numpy as np
import pytest

from edge.model.inputs import Inputs
from edge.model.layouts import Layout
from edge.model.loading import _test_signal
from edge.signal.montage import FULL_PAIRS, Wiring
from edge.signal.preprocessing import Filters
from edge.synthetic import TEN_TWENTY

JOINING = Inputs(pairs=FULL_PAIRS, any_pairs=True, join_pairs=True, layout=Layout(size=10, step=2))
UV = {name: np.float32(2**at) for at, name in enumerate((*TEN_TWENTY, "AF3", "FC5"))}


def voltages(pairs):
    return np.array([[UV[front] - UV[back]] for front, back in (pair.split("-") for pair in pairs)])


@pytest.mark.parametrize(
    ("electrodes", "dead", "wanted"),
    [
        ("Fp1 F7 T7 P7 O1", "", "Fp1-T7 F7-P7 T7-O1 P7-O1 Fp1-O1"),
        ("Fp1 F7 T7 P7 O1", "T7-P7", "Fp1-T7 F7-T7 P7-O1 Fp1-O1"),
        ("Fp1 C3 P7 O1", "", "Fp1-P7 P7-O1 Fp1-C3 C3-O1"),
        ("AF3 F3 FC5 O1 Fz Cz Pz", "", "AF3-O1 AF3-FC5 F3-FC5 FC5-O1 Fz-Pz Cz-Pz"),
    ],
)
def test_direct_neighbours_are_joined_but_never_with_a_dead_pair(electrodes, dead, wanted):
    pairs = Wiring(electrodes.split()).pairs()
    uv, usable = voltages(pairs), np.array([pair != dead for pair in pairs])
    filled = JOINING.fill(uv, pairs, usable, usable.sum())
    assert np.array_equal(filled, voltages(wanted.split()))
    assert np.array_equal(uv, voltages(pairs))


def test_a_card_without_a_step_or_joining_has_neither():
    stored = JOINING.to_json()
    assert Inputs.from_json(stored) == JOINING
    del stored["join_pairs"], stored["preprocessing"]["layout"]["step"]
    inputs = Inputs.from_json(stored)
    assert (inputs.join_pairs, inputs.shape) == (False, (18, 200, 10))


@pytest.mark.parametrize(
    "inputs",
    [
        Inputs(pairs=("ch1",), any_pairs=True, averages_pairs=True, window_s=1),
        Inputs(pairs=("C3-A2", "Cz", "BTEleft", "my lead"), window_s=4.5, join_pairs=True),
        Inputs(pairs=("T7-P7", "P7-T7", "T7-P7"), filters=Filters(hann_samples=11)),
        Inputs(pairs=("F7-P7",), window_s=60, hop_s=60),
    ],
)
def test_the_known_answers_signal_suits_any_pairs_and_window(inputs):
    uv = _test_signal(inputs)
    assert uv.shape == (len(inputs.pairs), inputs.window_samples + inputs.hop_samples)
    assert (np.abs(uv).max(axis=1) > 100).all()
