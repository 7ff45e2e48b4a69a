import numpy as np
import pytest

from edge.recordings import ReadOptions
from edge.signal.montage import FULL_PAIRS, PAPER_PAIRS, Wiring
from edge.signal.placements import placement_of, placement_pairs
from edge.synthetic import CYTON_ELECTRODES, TEN_TWENTY
from firmware_bridge.channels import COMMON, hemisphere, parse_label
from firmware_bridge.errors import InputError
from tests.edge.recordings.samples import edf_bytes, opened


@pytest.mark.parametrize(
    ("label", "ends"),
    [
        ("EEG Fp1-Ref", ("Fp1", COMMON)),
        ("EEG T3-LE", ("T7", COMMON)),
        ("Fp1-Avg", ("Fp1", COMMON)),
        ("T7..", ("T7", COMMON)),
        ("FP1-F7", ("Fp1", "F7")),
        ("t5-o1", ("P7", "O1")),
        ("T8-P8-1", ("T8", "P8")),
        ("C3-A2", ("C3", "A2")),
        *((label, ("C3", "A2")) for label in ("C3:A2", "C3_A2", "C3A2", "EEG C3 A2", "C3.A2", "C3-A2 EEG")),
        ("EEG2 C4-A1", ("C4", "A1")),
        ("FpzCz", ("Fpz", "Cz")),
        ("EEG.AF3", ("AF3", COMMON)),
        ("BTEleft SD", ("BTEleft", COMMON)),
        *((label, None) for label in ("O2 Sat", "CQ.AF3", "POW.AF3.Theta", "A1", "A1A2", "EEG SD ACC X")),
        ("ECG", None),
        ("EEG Channel-1", None),
        ("-", None),
        ("", None),
    ],
)
def test_labels_resolve_to_electrodes(label, ends):
    assert parse_label(label) == ends


@pytest.mark.parametrize(
    ("electrodes", "pairs"),
    [
        (TEN_TWENTY, FULL_PAIRS),
        (CYTON_ELECTRODES, "Fp1-C3 C3-O1 Fp1-P7 P7-O1 Fp2-C4 C4-O2 Fp2-P8 P8-O2".split()),
        ("Fp1 F7 T7 P7 Fp2 F8 T8 P8".split(), "Fp1-F7 F7-T7 T7-P7 Fp2-F8 F8-T8 T8-P8".split()),
        ("TP9 AF7 AF8 TP10".split(), ["TP9-AF7", "TP10-AF8"]),
        (["EEG Fpz-Cz", "EEG Pz-Oz"], ["Cz-Fpz", "Oz-Pz"]),
    ],
)
def test_each_placement_gives_its_pairs(electrodes, pairs):
    assert sorted(Wiring(electrodes).any_pairs()) == sorted(pairs)


def test_a_chain_of_bipolar_channels_sums_to_the_referential_difference():
    potentials = dict(zip(TEN_TWENTY, np.random.default_rng(0).normal(size=(19, 5)), strict=True))
    recorded = ["FP1-F7", "T7-F7", "T7-P7"]
    uv = np.array([potentials[a] - potentials[b] for a, b in map(parse_label, recorded)])
    montage = Wiring(recorded).montage(["Fp1-P7"])
    np.testing.assert_allclose(
        montage.derive(uv[list(montage.channels)])[0], potentials["Fp1"] - potentials["P7"]
    )


def test_channels_with_different_references_make_no_pair():
    assert "C3-C4" not in Wiring(["C3-A2", "C4-A1"]).pairs()
    assert Wiring(["C3-X1", "C4-X2"]).pairs() == ()


def test_a_fixed_montage_takes_p3_and_p4_for_missing_occipitals():
    pairs = Wiring([name for name in TEN_TWENTY if name[0] != "O"]).fixed_pairs(PAPER_PAIRS)
    assert (pairs[3], pairs[7]) == ("P7-P3", "P8-P4")


def test_a_fixed_montage_names_what_is_missing():
    with pytest.raises(InputError, match=r"Fp1-F7.*Cz-Pz.*--electrodes"):
        Wiring(CYTON_ELECTRODES).fixed_pairs(PAPER_PAIRS)


def test_too_few_electrodes_are_refused_with_the_cure():
    with pytest.raises(InputError, match=r"Too few usable electrodes.*--electrodes"):
        Wiring(["Fp1", "ch2", "ch3"]).any_pairs()


@pytest.mark.parametrize(
    ("labels", "pairs"),
    [(["Fp1", "C3"], ("Fp1-C3",)), (["C3-A2"], ("C3-A2",)), (["EEG C3-M2", "EEG C4-M1"], ("C3-M2", "C4-M1"))],
)
def test_one_pair_is_enough_and_may_end_on_a_mastoid(labels, pairs):
    assert Wiring(labels).any_pairs() == pairs


@pytest.mark.parametrize("placement", ["full", "ten", "cyton", "temples", "four"])
def test_a_placement_is_known_by_its_pairs(placement):
    assert placement_of(placement_pairs(Wiring(TEN_TWENTY), placement)) == placement


@pytest.mark.parametrize(
    ("labels", "pair", "weights"),
    [
        (["A2-C3"], "C3-A2", [-1]),
        (["C3", "M1", "M2"], "C3-M2", [1, -1]),
        (["C3", "C4", "M2"], "C3-C4", [1, -1]),
    ],
)
def test_a_mastoids_own_channel_is_the_last_resort(tmp_path, labels, pair, weights):
    wiring = Wiring(opened(tmp_path, edf_bytes(labels), name="a.edf").info.labels)
    assert wiring.any_pairs() == (pair,)
    assert wiring.montage([pair]).weights.tolist() == [weights]


def test_behind_the_ear_pairs_are_used_as_recorded():
    wiring = Wiring(["BTEleft SD", "BTEright SD", "CROSStop SD"])
    assert wiring.montage(wiring.any_pairs()).is_as_recorded
    assert [hemisphere(pair) for pair in wiring.any_pairs()] == ["left", "right", None]


def test_behind_the_ear_pairs_may_be_given_electrodes(tmp_path):
    options = ReadOptions(electrodes=("T7-TP9", "T7-T8"))
    recording = opened(tmp_path, edf_bytes(("BTEleft SD", "CROSStop SD")), options, "a.edf")
    assert recording.info.labels == options.electrodes


def test_hemispheres():
    assert [hemisphere(pair) for pair in ("TP10-AF8", "Fp1-Cz", "Fz-Cz", "C3-C4")] == [
        "right",
        "left",
        None,
        None,
    ]
