import json
import shutil

import pytest
from click.testing import CliRunner

from convert.crossvalidation import main
from convert.experiments.folds import read_splits
from convert.personal_study import main as personal_study
from edge.model import load_model
from edge.model.folder import sha256
from edge.signal.placements import PLACEMENTS
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from edge.synthetic.corpus import write_recording
from train.evaluation import evaluate_model
from train.evaluation.operating_points import CANDIDATES
from train.personal.tuning import Tuning
from train.training.run import load_run

PEOPLE = "abc"
SETTINGS = ("folds=3", "epochs=1", "epoch_windows=32", "filters=8", "hop_s=1")
TINY = [part for setting in SETTINGS for part in ("--set", setting)]


def invoke(command, *arguments):
    return CliRunner().invoke(command, [*map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data") / "site"
    for seed, (person, run) in enumerate((person, run) for person in PEOPLE for run in (1, 2)):
        eeg = SyntheticEeg(script(("background", 25), ("seizure", 22)), electrodes=TEN_TWENTY, seed=seed)
        write_recording(folder / f"sub-{person}" / "eeg" / f"sub-{person}_run-{run}_eeg.edf", eeg)
    return folder


@pytest.fixture(scope="module")
def folds(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("folds")
    methods = ("--arch", "spectrogram", "--arch", "amplitude", "--arch", "forest")
    assert invoke(main, data, "--out", out, *methods, *TINY).exit_code == 0
    return out


def test_everyone_is_tested_once_by_a_model_that_never_saw_them(folds):
    splits = read_splits(folds)
    assert sorted(person for split in splits for person in split.test) == list(PEOPLE)
    for fold, split in enumerate(splits):
        own = load_model(folds / "spectrogram" / f"fold-{fold}" / "model").card.training["split"]
        assert not set(split.test) & {*own["train"], *own["validation"]}
    methods = json.loads((folds / "figures.json").read_text())["methods"]
    for figures in methods.values():
        assert list(figures["by_person"]) == list(PEOPLE)
        assert figures["placements"]["ten"]["seizures"]["count"] == 6
    assert methods["amplitude"]["overall"]["window_auc"] > 0.95
    assert "| temples" in (folds / "figures.md").read_text()


def test_it_goes_on_without_training_again_and_refuses_other_settings(data, folds, tmp_path):
    out = shutil.copytree(folds, tmp_path / "folds")
    (out / "amplitude" / "fold-1" / "result.json").unlink()
    weights = out / "spectrogram" / "fold-0" / "run" / "weights.npz"
    written_ns = weights.stat().st_mtime_ns

    invoke(main, data, "--out", out, "--tables-only")
    assert "amplitude (2 of 3 folds)" in (out / "figures.md").read_text()
    invoke(main, data, "--out", out, "--arch", "spectrogram", "--arch", "amplitude", *TINY)
    assert (out / "figures.md").read_text() == (folds / "figures.md").read_text()
    assert weights.stat().st_mtime_ns == written_ns

    for other in (("--set", "epochs=2"), ("--set", "split_seed=1")):
        assert invoke(main, data, "--out", out, "--arch", "spectrogram", *TINY, *other).exit_code == 2


def test_the_figures_go_into_a_card_which_says_how_its_own_recipe_differs(
    data, folds, synthetic_model, tmp_path
):
    model = shutil.copytree(synthetic_model, tmp_path / "model")
    assert invoke(main, data, "--out", folds, "--tables-only", "--card", model).exit_code == 0
    figures = load_model(model).card.figures
    assert set(figures["placements"]) == set(PLACEMENTS)
    assert set(figures["cross_validation"]["on_ten_pairs"]) == {"spectrogram", "amplitude", "forest"}
    assert figures["cross_validation"]["settings_unlike_this_model"]["filters"] == 8


def test_a_fold_has_no_say_in_its_own_thresholds(data, folds, tmp_path):
    def thresholds(out):
        invoke(main, data, "--out", out, "--tables-only")
        by_fold = json.loads((out / "figures.json").read_text())["methods"]["amplitude"]["by_fold"]
        return [fold["thresholds"]["on"] for fold in by_fold]

    out = shutil.copytree(folds, tmp_path / "folds")
    before, file = thresholds(out), out / "amplitude" / "fold-0" / "result.json"
    stored = json.loads(file.read_text())
    for on, outcome in stored["judged"]["ten"][0]["alternatives"].items():
        outcome["false_alarms"] = {"background": 1000 * (float(on) < 0.95)}
    file.write_text(json.dumps(stored))
    after = thresholds(out)
    assert after[0] == before[0]
    assert min(after[1:]) > max(0.95, *before[1:])


def test_the_figures_at_standard_are_the_monitors_with_each_folds_own_model(
    data, folds, tmp_path, monkeypatch
):
    lowest = dict(zip(("high", "standard", "low"), CANDIDATES, strict=False))  # These networks barely learn.
    monkeypatch.setattr("train.evaluation.operating_points.choose_candidates", lambda *_, **__: lowest)
    out = shutil.copytree(folds, tmp_path / "folds")
    invoke(main, data, "--out", out, "--tables-only")
    pooled = json.loads((out / "figures.json").read_text())["methods"]["spectrogram"]["on_a_cyton"][
        "by_person"
    ]
    folder, (person,) = out / "spectrogram" / "fold-0", read_splits(out)[0].test
    assert evaluate_model(data, load_model(folder / "model"), placement="cyton")["by_person"] == {
        person: pooled[person]
    }

    stored = json.loads((folder / "monitored.json").read_text())
    for each in stored["judged"].values():
        each["false_alarms"] = {"background": 500}
    (folder / "monitored.json").write_text(json.dumps(stored))
    invoke(main, data, "--out", out, "--tables-only")
    overall = json.loads((out / "figures.json").read_text())["methods"]["spectrogram"]["overall"]
    assert overall["false_alarms"]["background"]["count"] >= 1000


def test_several_seeds_share_the_folds_and_are_averaged(data, folds, tmp_path):
    out = shutil.copytree(folds, tmp_path / "folds")
    result = invoke(main, data, "--out", out, "--arch", "forest", *TINY, "--seed", 0, "--seed", 7)
    assert list(json.loads((out / "figures.json").read_text())["methods"]["forest"]["by_seed"]) == ["0", "7"]
    assert "Seed 7" in result.stdout
    assert len(list(out.glob("forest/seed-7/fold-*/result.json"))) == 3


def test_a_source_is_left_out_whole(data, tmp_path):
    eeg = SyntheticEeg(script(("background", 40)), electrodes=TEN_TWENTY, seed=9)
    write_recording(tmp_path / "far" / "sub-d" / "eeg" / "sub-d_eeg.edf", eeg)
    arguments = (data, tmp_path / "far", "--out", tmp_path / "out", "--arch", "amplitude", *TINY)
    assert invoke(main, *arguments, "--leave-out", "nowhere").exit_code == 2
    assert invoke(main, *arguments, "--leave-out", "each").exit_code == 0
    figures = json.loads((tmp_path / "out" / "figures.json").read_text())["methods"]["amplitude"]
    assert list(figures["sources_left_out"]["ten"]["by_person"]) == ["d"]  # The other holds every seizure.
    assert "each source left out whole" in (tmp_path / "out" / "figures.md").read_text()


def test_a_model_of_the_same_recipe_gets_thresholds_and_figures_from_all_folds(data, folds, tmp_path):
    model = shutil.copytree(folds / "spectrogram" / "fold-0" / "model", tmp_path / "model")
    assert invoke(main, data, "--out", folds, "--tables-only", "--card", model).exit_code == 0
    card = load_model(model).card
    assert card.thresholds == card.operating_points["standard"].thresholds
    assert [point.figures["people"] for point in card.operating_points.values()] == [3, 3, 3]
    assert list(card.montages) == list(PLACEMENTS)
    for montage in card.montages.values():
        low, standard, high = (point.thresholds.on for point in montage.operating_points.values())
        assert low > standard > high


def test_its_report_hashes_and_warnings_follow_the_new_thresholds(data, folds, synthetic_model, tmp_path):
    model = shutil.copytree(synthetic_model, tmp_path / "model")
    stored = json.loads((model / "card.json").read_text())
    stored["training"]["settings"] = load_run(folds / "spectrogram" / "fold-0" / "run").recipe.settings
    (model / "card.json").write_text(json.dumps(stored | {"warnings": ["Of the earlier thresholds."]}))
    own_curve = json.loads((model / "report.json").read_text())["trade_off"]
    for _ in range(2):
        result = invoke(main, data, "--out", folds, "--tables-only", "--card", model)
    card, report = load_model(model).card, json.loads((model / "report.json").read_text())
    pooled = json.loads((folds / "figures.json").read_text())["methods"]["spectrogram"]
    assert (report["trade_off"], report["own_trade_off"]) == (pooled["trade_off"], own_curve)
    assert report["operating_points"] == json.loads((model / "card.json").read_text())["operating_points"]
    assert "3 folds of the same recipe" in (model / "report.html").read_text()
    assert card.files == {name: sha256((model / name).read_bytes()) for name in stored["files"]}
    assert report["warnings"] == list(card.warnings)
    assert all("earlier" not in warning and warning in result.stdout for warning in card.warnings)


def test_edited_thresholds_are_refused_before_anything_is_trained(data, synthetic_model, tmp_path):
    model = shutil.copytree(synthetic_model, tmp_path / "model")
    stored = json.loads((model / "card.json").read_text())
    stored["thresholds"]["release_s"] = 9
    (model / "card.json").write_text(json.dumps(stored))
    result = invoke(main, data, "--out", tmp_path / "out", "--arch", "spectrogram", *TINY, "--card", model)
    assert (result.exit_code, "edited under `thresholds`" in result.stderr) == (2, True)
    assert not (tmp_path / "out").exists()


def test_the_personal_study_tunes_with_and_without_the_earlier_seizures(data, folds, tmp_path, monkeypatch):
    monkeypatch.setattr("train.personal.learning.Tuning", lambda: Tuning(epochs=1, epoch_steps=1))
    (person,) = read_splits(folds)[0].test
    two_pairs = SyntheticEeg(script(("background", 20)), electrodes=("F7", "T7", "F8", "T8"))
    write_recording(tmp_path / "more" / f"sub-{person}" / "eeg" / f"sub-{person}_eeg.edf", two_pairs)
    options = ("--source", "site", "--fewest-seizures", 2, "--only-fold", 0)
    text = invoke(
        personal_study, data, tmp_path / "more", "--folds", folds, "--out", tmp_path, *options
    ).stdout
    rows = [line.split("|") for line in text.splitlines() if line.startswith(f"| {person} ")]
    assert [(int(row[2]), int(row[3])) for row in rows] == [(1, 1), (0, 1)]
    assert len(rows[1]) == len(rows[0]) + 1
    assert "Verdict, later seizures unknown" in text
