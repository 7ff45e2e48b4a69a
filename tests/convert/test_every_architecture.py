"""Each network, at a tiny size on synthetic EEG, from training to the monitor."""

import csv
import json

import numpy as np
import pytest

from benchmarks.embedded.programs import detect, make
from convert.conversion import convert_run
from convert.embed.folder import design_library, write_library
from convert.graphs.flatbuffer import float_tensors
from edge.labels import write_events
from edge.model import load_model, load_models
from edge.recordings import Annotation, open_recording
from edge.scan import scan_recording
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from edge.synthetic.corpus import write_corpus, write_recording
from firmware_bridge.errors import InputError
from tests.edge.live.helpers import finished, run_events
from train.architectures import NAMES
from train.recipe import Recipe
from train.training import train_model
from train.training.run import load_run

# With a window each second, no single swapped pair moves the AUC by as much as the gate allows.
TINY = {"epochs": 1, "epoch_windows": 384, "batch_size": 4, "step_s": 1, "hop_s": 1}
TINY_WEI = {"image_px": 16, "width": 0.06}
FEW_STEPS = 8
CASES = [*((name, "seizure") for name in NAMES), ("wei-3d", "stage")]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    eeg = SyntheticEeg(script(("background", 12), ("seizure", 18)), electrodes=TEN_TWENTY, seed=50)
    return write_recording(tmp_path_factory.mktemp("recording") / "new_eeg.edf", eeg)


def write_stages(folder):
    """Slow EEG before each seizure, so that the preictal stage can be learnt."""
    write_corpus(folder, phases=script(("background", 45), ("slow", 25), ("seizure", 30)))
    for path in folder.rglob("*_events.tsv"):
        write_events(path, [Annotation(70, 30, "sz")], duration_s=100)
    return folder


@pytest.fixture(scope="module", params=CASES, ids="-".join)
def folder(request, synthetic_corpus, tmp_path_factory):
    name, task = request.param
    settings = TINY | (TINY_WEI if name.startswith("wei") else {})
    if name == "vance":  # At the paper's rate so few steps leave its output mere noise.
        settings |= {"learning_rate": 0.003, "epoch_windows": 96}
    if name.startswith("zhu"):  # With fewer steps its scores lie so close together that int8 reorders them.
        settings |= {"epoch_windows": 768}
    if task == "stage":
        settings |= {"preictal_s": 25, "ictal_step_s": 1, "normalization": "batch"}
    out = tmp_path_factory.mktemp(name)
    corpus = write_stages(out / "data") if task == "stage" else synthetic_corpus
    train_model(corpus, out / "run", Recipe(task, name, settings=settings))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("convert.conversion.PLACEMENTS", ())  # test_conversion.py covers the other montages.
        convert_run(out / "run", out / "model")
    return out / "model"


def test_it_converts_to_full_int8_within_the_usual_gate(folder):
    report = json.loads((folder / "report.json").read_text())
    assert float_tensors((folder / "window.tflite").read_bytes()) == []
    assert (report["gate"]["passed"], report["gate"]["max_auc_drop"]) == (True, 0.005)
    assert min(report["macs_per_window"], report["ram_bytes"], report["flash_bytes"]) > 1000
    assert report["distinct_int8_scores"] > 3
    assert report["int8_auc"] == pytest.approx(report["float_auc"], abs=0.1)


def test_int8_logits_are_within_a_few_of_their_256_steps_of_the_float_ones(folder):
    run, model = load_run(folder.with_name("run")), load_model(folder)
    uv, steps = run.dataset().windows("test").cut(), model.window.output_quantization
    errors = run.network()(run.inputs.prepare(uv)).numpy() - steps.dequantize(model.window_counts(uv))
    # The median, since a new person may reach beyond the range that was calibrated.
    assert np.median(np.abs(errors)) < FEW_STEPS * steps.scale


def test_it_runs_in_edge_run_and_scores_alike_under_both_runtimes(
    folder, recording, tflite_runtime_bin, tmp_path
):
    model, scan = load_model(folder), scan_recording(open_recording(recording), load_models([folder]))
    live = run_events("--replay", recording, "--model", folder)
    assert [(e["event"], e["t"]) for e in live] == [
        (e["event"], e["t"]) for e in (e.to_json() for e in scan.events)
    ]
    assert f"{model.card.architecture} ({model.card.task}, model)" in live[0]["detail"]
    assert not [event for event in live if "ictal" in event["event"].replace("postictal", "")]

    options = ("--model", folder, "--runtime", "tflite-runtime", "--out", tmp_path)
    other = finished("edge-scan", recording, *options, folder=tflite_runtime_bin)
    assert other.returncode == 0, other.stderr
    rows = csv.DictReader((tmp_path / "new_scores.csv").read_text().splitlines())
    cells = [[row[name] for name in model.card.score_names] for row in rows]
    theirs = np.array([row for row in cells if all(row)], float)
    ours = np.column_stack([scan.scores[name] for name in model.card.score_names])
    ours = ours[~np.isnan(ours[:, 0])]
    assert len(ours) == 21
    assert np.ptp(ours) > 0
    step = model.window.output_quantization.scale
    assert np.log(theirs) == pytest.approx(np.log(ours), abs=FEW_STEPS * step)  # Kernels round differently.


def test_it_embeds_with_the_monitors_scores_or_is_refused_by_name(folder, recording, program, tmp_path):
    model, opened = load_model(folder), open_recording(recording)
    if model.card.architecture not in ("spectrogram", "sentinel", "zhu"):
        with pytest.raises(InputError, match=f"^{model.card.architecture} .* cannot be embedded"):
            design_library(model, opened.info.labels, opened.info.rate_hz)
        return
    program("make"), program("cc")
    write_library(design_library(model, opened.info.labels, opened.info.rate_hz), tmp_path)
    make(tmp_path, "host", "CFLAGS=-O2 -Werror")
    ours = detect(tmp_path, next(opened.blocks()).uv).scores
    assert ours == pytest.approx(scan_recording(opened, [model]).scores["seizure"], abs=0.02)
