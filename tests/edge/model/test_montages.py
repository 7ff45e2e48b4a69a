"""A card's thresholds for each montage, and the monitor's choice among them."""

import json
import shutil

import pytest

from convert.conversion import narrow_model
from convert.embed.folder import design_library
from convert.summary import describe_conversion
from edge.detection import Monitor
from edge.model import load_model, load_models
from edge.model.card import SENSITIVITIES, MontagePoints, OperatingPoint, Thresholds
from edge.model.folder import SHIPPED
from edge.signal.placements import nominal_pairs
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from firmware_bridge.errors import InputError

ON = {"full": 0.9, "cyton": 0.8, "temples": 0.7, "four": 0.6, "glasses": 0.001, "single": 0.5}
GLASSES = ("F7", "T7", "F8", "T8")


@pytest.fixture
def folder(tmp_path):
    folder = shutil.copytree(SHIPPED / "seizure", tmp_path / "model")
    card = load_model(folder).card
    figures = card.operating_points["standard"].figures
    montages = {
        name: MontagePoints(
            nominal_pairs(name),
            {
                sensitivity: OperatingPoint(
                    Thresholds(on * factor, 0.0), figures | {"measured_on": f"{name} wearers"}
                )
                for sensitivity, factor in zip(SENSITIVITIES, (1.1, 1, 0.5), strict=True)
            },
        )
        for name, on in ON.items()
    }
    (folder / "card.json").write_text(json.dumps(card.with_montages(montages, "full").to_json()))
    return folder


def edit(folder, change):
    card = json.loads((folder / "card.json").read_text())
    change(card)
    (folder / "card.json").write_text(json.dumps(card))


def events_of(folder, electrodes):
    eeg = SyntheticEeg(script(("background", 20)), electrodes=electrodes, seed=1)
    monitor = Monitor(eeg.info, load_models([folder]))
    return {event.event: event for block in eeg.blocks() for event in monitor.feed(block).events}


@pytest.mark.parametrize(
    ("electrodes", "montage", "measured"),
    [
        (TEN_TWENTY, "full", True),
        (("P8", "F8", "P7", "F7"), "four", True),
        (("T7", "P7", "T8", "P8", "F7", "F8"), "temples", False),
        (("Fp1", "T7", "Fp2", "T8"), "full", False),
        (("F7", "T7", "Fp2", "T8"), "glasses", False),
        (("F7", "T7"), "single", False),
    ],
)
def test_pairs_take_their_own_montage_or_one_much_alike_or_else_the_strictest(
    folder, electrodes, montage, measured
):
    model = load_model(folder)
    for chosen in (
        model.with_sensitivity("high").for_channels(electrodes),
        model.for_channels(electrodes).with_sensitivity("high"),
    ):
        assert chosen.card.thresholds.on == ON[montage] / 2
    assert model.card.has_figures_for(nominal_pairs(",".join(electrodes))) == measured


def test_only_a_few_unmeasured_pairs_take_the_thresholds_of_a_single_pair(folder):
    strict = {"on": 0.99}
    edit(
        folder, lambda c: c["montages"]["single"]["operating_points"]["standard"]["thresholds"].update(strict)
    )
    card = load_model(folder).card
    assert card.montage_for(nominal_pairs("TP9,AF7,AF8,TP10")) == "single"
    assert card.montage_for(nominal_pairs("F3,C3,P3,O1,F4,C4,P4,O2")) == "full"


def test_the_monitor_alerts_at_its_montages_threshold_and_says_when_that_is_anothers(folder):
    edit(
        folder,
        lambda card: card["montages"]["glasses"]["operating_points"]["standard"]["thresholds"].update(on=0),
    )
    assert "seizure" not in events_of(folder, ("F7", "P7", "F8", "P8"))
    own, other = events_of(folder, GLASSES), events_of(folder, ("F7", "T7", "Fp2", "T8"))
    assert "seizure" in own.keys() & other.keys()
    assert "unvalidated: the seizure" not in own["monitoring"].detail
    assert "no figure for it, and takes the thresholds of glasses" in other["monitoring"].detail


def test_edited_thresholds_serve_every_montage(folder, tmp_path):
    edit(folder, lambda card: card["thresholds"].update(on=0.8))  # The Cyton's, by chance.
    narrow_model(folder, tmp_path / "narrow", GLASSES)
    for model in map(load_model, (folder, tmp_path / "narrow")):
        assert model.for_channels(GLASSES).card.thresholds.on == 0.8
        assert model.with_sensitivity("high").for_channels(GLASSES).card.thresholds.on == ON["glasses"] / 2
    assert "thresholds were edited" in events_of(folder, GLASSES)["monitoring"].detail


def test_the_c_library_gets_its_montages_thresholds(folder):
    design = design_library(load_model(folder), ("F7", "P7", "F8", "P8"), 250, second_look=False)
    assert design.model.card.thresholds.on == ON["four"]


@pytest.mark.parametrize(
    ("electrodes", "montage", "claimed"), [(GLASSES, "glasses", ["glasses"]), (("F7", "T7"), "single", [])]
)
def test_a_narrowed_model_prints_and_stores_no_other_montages_figures(
    folder, tmp_path, electrodes, montage, claimed
):
    edit(folder, lambda card: card.update(warnings=["The model found 0 of 9 seizures in full wearers."]))
    out = tmp_path / "narrow"
    printed = describe_conversion(narrow_model(folder, out, electrodes))
    stored = [(out / name).read_text() for name in ("card.json", "report.json", "report.html")]
    for text in (printed, *stored):
        assert [name for name in ON if f"{name} wearers" in text] == claimed
        assert claimed or not any(word in text for word in ("long_seizures", "trade_off", "test people"))
    assert load_model(out).card.thresholds.on == ON[montage]


@pytest.mark.parametrize(
    ("electrodes", "earlier", "found", "words"),
    [
        (GLASSES, ["Of all pairs."], 9, None),
        (GLASSES, [], 1, "found 1 of 9 seizures of 20 s or more in glasses wearers"),
        (("F7", "T7"), ["Of all pairs."], 9, "did badly before it was narrowed"),
        (("F7", "T7"), [], 1, None),
    ],
)
def test_a_narrowed_model_is_warned_of_by_its_own_figures_or_else_by_its_past(
    folder, tmp_path, electrodes, earlier, found, words
):
    def change(card):
        card["warnings"] = earlier
        figures = card["montages"]["glasses"]["operating_points"]["standard"]["figures"]
        figures["long_seizures"].update(count=9, found=found)
        figures["false_alarms"].update(count=0, per_hour=0, share_of_time=0)

    edit(folder, change)
    report = narrow_model(folder, tmp_path / "narrow", electrodes)
    warnings = load_model(tmp_path / "narrow").card.warnings
    assert [words in warning for warning in warnings] == [True] * bool(words)
    assert report["warnings"] == list(warnings)


def test_a_montage_without_every_sensitivity_is_refused(folder):
    edit(folder, lambda card: card["montages"]["four"]["operating_points"].pop("low"))
    with pytest.raises(InputError, match="thresholds for low, standard, high"):
        load_model(folder)
