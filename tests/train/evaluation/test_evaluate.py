import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from edge.labels import find_corpus
from edge.model import load_model
from edge.model.folder import SHIPPED
from edge.recordings import ReadOptions, write_edf
from edge.scan import scan_recording
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from edge.synthetic.corpus import write_corpus, write_recording
from firmware_bridge.stream import Samples, StreamInfo
from train.commands.evaluate import main
from train.data.augment import INTERFERENCE
from train.data.split import Split
from train.evaluation import evaluate_model
from train.evaluation.detectors import ModelDetector
from train.evaluation.evaluating import describe
from train.evaluation.harness import AMPLIFIERS, with_interference
from train.evaluation.search import describe_search
from train.recipe import Recipe
from train.training.run import Run


def evaluate(*arguments):
    return CliRunner().invoke(main, [*map(str, arguments)])


def write_person(folder, name, *recordings):
    for run, phases in enumerate(recordings):
        path = folder / f"sub-{name}" / "eeg" / f"sub-{name}_run-{run}_eeg.edf"
        write_recording(path, SyntheticEeg(script(*phases), seed=50 + run))
    return folder


def first_entry(folder):
    return find_corpus(Path(folder), ReadOptions()).entries[0]


def test_by_default_only_people_whom_the_model_never_saw_are_scored(synthetic_corpus, synthetic_model):
    figures = json.loads(evaluate(synthetic_corpus, "--model", synthetic_model, "--json").stdout)
    assert list(figures["by_person"]) == load_model(synthetic_model).card.training["split"]["test"]
    assert figures["unseen_only"]
    assert figures["overall"]["seizures"]["sensitivity"] == 1
    assert 0 < figures["overall"]["latency"]["real"]["median_s"] < 20

    text = evaluate(synthetic_corpus, "--model", synthetic_model, "--everyone", "--placement", "four").stdout
    assert "Too good" in text
    assert "6 recordings of 6 people" in text


def test_with_nobody_unseen_it_refuses(synthetic_corpus, synthetic_model):
    person = load_model(synthetic_model).card.training["split"]["validation"][0]
    result = evaluate(synthetic_corpus / f"sub-{person}", "--model", synthetic_model)
    assert result.exit_code == 2
    assert "--everyone" in result.stderr


def test_it_scores_what_a_scan_scores(synthetic_corpus, synthetic_model):
    recording, model = first_entry(synthetic_corpus).open(), load_model(synthetic_model)
    scan = scan_recording(recording, [model])
    trace = ModelDetector(model).score(recording.info, recording.blocks())
    np.testing.assert_array_equal(trace.t, scan.t)
    np.testing.assert_array_equal(trace.probability, scan.scores["seizure"])
    alerts = [event.t for event in scan.events if (event.event, event.state) == ("seizure", "start")]
    swept = trace.with_thresholds(model.card.thresholds, model.card.inputs)
    assert [a.decided_s for a in trace.alerts] == [a.decided_s for a in swept.alerts] == alerts != []


def test_several_folders_are_joined_by_name_and_each_sensitivity_is_reported(tmp_path, synthetic_model):
    seizures = write_person(tmp_path / "seizures", "anna", [("seizure", 35)])
    ordinary = write_person(tmp_path / "ordinary", "anna", [("background", 40)])
    arguments = (seizures, ordinary, ordinary, "--model", synthetic_model, "--sensitivity", "high")
    figures = json.loads(evaluate(*arguments, "--json").stdout)
    assert (figures["overall"]["people"], figures["overall"]["recordings"]) == (1, 2)
    assert list(figures["by_lead_in"]) == ["ordinary"]
    assert figures["cold_start"]["seizures"]["count"] == 1
    assert list(figures["by_sensitivity"]) == ["low", "standard", "high"]
    assert figures["by_sensitivity"]["high"]["latency"] == figures["overall"]["latency"]
    assert figures["by_sensitivity"]["low"]["latency"] != figures["overall"]["latency"]
    assert "sensitivity high" in describe(figures)


def test_a_single_pair_is_scored_with_a_warning(tmp_path):
    write_corpus(tmp_path, people=1, electrodes=("C3", "P3"))
    result = evaluate(tmp_path, "--model", "shipped", "--everyone")
    assert result.exit_code == 0, result.output
    assert "one pair is unvalidated" in result.stdout


def test_a_file_that_starts_at_the_onset_gets_only_its_own_persons_signal_in_front(tmp_path, synthetic_model):
    write_person(tmp_path, "both", [("seizure", 35)], [("background", 40)])
    write_person(tmp_path, "alone", [("seizure", 35)])
    people = evaluate_model(tmp_path, load_model(synthetic_model))["by_person"]
    assert people["both"]["latency"]["real"]["seizures"] == 0
    assert 0 < people["both"]["latency"]["spliced"]["median_s"] < 20
    assert people["alone"]["seizures_without_onset"] == 1


def test_other_amplifiers_are_reported_by_name(synthetic_corpus, synthetic_model):
    result = CliRunner().invoke(
        main, [str(synthetic_corpus), "--model", str(synthetic_model), "--amplifiers"]
    )
    assert result.exit_code == 0, result.output
    assert all(f"| {name}" in result.stdout for name in AMPLIFIERS)


@pytest.mark.parametrize(
    ("name", "hz", "gain"),
    [("gain 2", 5, 2), ("high-pass 1.6 Hz", 1.6, 0.707), ("low-pass 15 Hz", 15, 0.707)],
)
def test_an_amplifier_has_its_stated_response_across_blocks_and_keeps_gaps(name, hz, gain):
    uv = np.sin(2 * np.pi * hz * np.arange(5000) / 250)[None]
    uv[0, 100] = np.nan
    blocks = AMPLIFIERS[name](
        None, StreamInfo("amplifier", 250, ("C3",)), map(Samples, np.array_split(uv, 70, axis=1))
    )
    altered = np.hstack([block.uv for block in blocks])[0]
    assert np.flatnonzero(np.isnan(altered)).tolist() == [100]
    assert altered[2500:].std() == pytest.approx(gain * 0.5**0.5, rel=0.01)


def test_interference_is_added_to_seizures_and_background_and_both_are_reported(tmp_path, synthetic_model):
    write_person(tmp_path, "new", [("background", 60), ("seizure", 30)])
    figures = evaluate_model(tmp_path, load_model(synthetic_model), interference=True)
    assert list(figures["interference"]) == list(INTERFERENCE)
    for each in figures["interference"].values():
        assert each["seizures"]["count"] == 1
        assert each["false_alarms"]["background"]["hours"] > 0
    assert "semi-synthetic" in describe(figures)

    entry = first_entry(tmp_path)
    recording = entry.open()
    for kind in INTERFERENCE:
        once, again = (list(with_interference(kind)(entry, recording.info, recording.blocks())) for _ in "12")
        for altered, repeated, clean in zip(once, again, recording.blocks(), strict=True):
            np.testing.assert_array_equal(altered.uv, repeated.uv)
            assert np.abs(altered.uv - clean.uv).max() > 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--placement", "nose"], "no placement"),
        (["--placement", "ten"], "lacks electrodes"),
        (["--search", "5"], "even number"),
        (["--folds", "cv"], "goes with --search"),
    ],
)
def test_a_placement_that_cannot_be_had_is_refused(tmp_path, options, cause):
    write_corpus(tmp_path, people=1, electrodes=("F7", "P7", "F8", "P8"))
    result = evaluate(tmp_path, *options)
    assert result.exit_code == 2
    assert cause in result.stderr


def test_any_electrodes_are_a_placement_and_a_list_that_has_a_name_goes_by_it(
    synthetic_corpus, synthetic_model
):
    model = load_model(synthetic_model)
    assert evaluate_model(synthetic_corpus, model, placement="P8, F8,T5,F7")["placement"] == "four"
    figures = evaluate_model(synthetic_corpus, model, placement="Fp1,P7,Fp2,P8")
    assert figures["overall"]["seizures"]["count"] > 0
    taken = model.card.montage_for(("Fp1-P7", "Fp2-P8"))
    assert f"takes those of {taken}" in figures["notes"][-1]


def test_the_search_finds_the_electrodes_that_the_seizures_reach(tmp_path):
    for seed, person in enumerate("ab"):
        quiet, ictal = (
            SyntheticEeg(script(("background", 30), (phase, 25)), electrodes=TEN_TWENTY, seed=seed)
            for phase in ("background", "seizure")
        )
        uv = quiet.read()
        uv[np.isin(TEN_TWENTY, ("C3", "C4"))] += (ictal.read() - uv)[np.isin(TEN_TWENTY, ("T7", "T8"))]
        write_edf(
            write_recording(tmp_path / f"sub-{person}" / "eeg" / f"sub-{person}_eeg.edf", ictal),
            ictal.info,
            uv,
        )
    figures = json.loads(evaluate(tmp_path, "--search", 4, "--json").stdout)
    assert all("C3,C4" in each["montage"] for each in figures["ranking"])
    assert figures["both_choices"]["seizures"]["found"] == 2
    assert figures["choices"][0]["montage"] in describe_search(figures)


def test_the_search_scores_each_person_with_the_fold_that_never_saw_them(tmp_path):
    data = write_corpus(tmp_path / "data", people=2, phases=script(("background", 15), ("seizure", 22)))
    for fold, learnt in enumerate(("00", "01")):
        file = shutil.copytree(SHIPPED / "seizure", tmp_path / f"fold-{fold}" / "model") / "card.json"
        split = {"by": "person", "train": [learnt], "validation": [], "test": []}
        file.write_text(json.dumps(json.loads(file.read_text()) | {"training": {"split": split}}))
    figures = json.loads(evaluate(data, "--search", 8, "--folds", tmp_path, "--json").stdout)
    assert (figures["unseen_only"], [each["people"] for each in figures["choices"]]) == (True, [1, 1])
    alone = evaluate(data, "--search", 8, "--model", file.parent)
    assert (alone.exit_code, "--folds" in alone.stderr) == (2, True)


def test_a_slow_onset_model_is_scored_beside_its_baselines(tmp_path):
    write_corpus(tmp_path, people=3, phases=script(("seizure", 15), ("suppression", 30), ("slow", 25)))
    figures = evaluate_model(tmp_path, load_model(SHIPPED / "slow-onset"))
    assert {"model", "amplitude", "random_forest"} <= set(figures["methods"])
    assert "slow-onset" in describe(figures)


def test_a_stage_model_gets_a_confusion_matrix(synthetic_corpus):
    from convert.conversion import quantize_network

    recipe = Recipe("stage", "zhu")
    run = Run(recipe, recipe.inputs(), Split("person", ("00",), ("01",), ()), Path(), ReadOptions(), {})
    noise_uv = np.random.default_rng(0).normal(0, 50, (4, 10, run.inputs.window_samples)).astype(np.float32)
    figures = evaluate_model(synthetic_corpus, quantize_network(run, run.network(), noise_uv))
    assert np.shape(figures["confusion"]) == (3, 3)
    assert np.sum(figures["confusion"]) == figures["windows"] > 0
    assert "Sensitivity" in describe(figures)
