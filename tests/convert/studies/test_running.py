import json
import shutil

import pytest

from convert.experiments.study import run_study
from convert.experiments.study_file import read_study
from edge.synthetic import SyntheticEeg
from edge.synthetic.corpus import PHASES, write_recording
from firmware_bridge.errors import InputError
from tests.dask_cluster import dask_cluster
from tests.edge.live.helpers import finished, started
from train.training.run import load_run

STUDY = """
version = 1
data = "eeg"
data_kind = "synthetic"
architecture = "zhu"
seeds = [0, 1]
folds = "by-seed"
test_windows = 40
settings = { epochs = 2, epoch_windows = 64, batch_size = 16 }
variants = [
    { name = "adam" },
    { name = "sgd, left", settings = { optimizer = "sgd", montage = "left" } },
    { name = "forest", baseline = "forest" },
]
"""
TIMINGS = dict.fromkeys(("epoch_s", "float_window_ms", "int8_window_ms"))


@pytest.fixture(scope="module")
def file(synthetic_corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    shutil.copytree(synthetic_corpus, folder / "eeg")
    left = SyntheticEeg(PHASES, electrodes=("Fp1", "F7", "T7", "P7", "O1", "Fz", "Cz", "Pz"))
    write_recording(folder / "eeg" / "sub-left" / "eeg" / "sub-left_eeg.edf", left)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def done(file):
    result = finished("edge-study", file, "--out", file.parent / "out", "--jobs", 1)
    assert result.returncode == 0, result.stderr
    assert result.stdout == (file.parent / "out" / "table.md").read_text()
    return file.parent / "out"


@pytest.fixture
def out(done, tmp_path):
    return shutil.copytree(done, tmp_path / "out")


def results(out):
    return {path.name: json.loads(path.read_text()) | TIMINGS for path in out.glob("results/[!.]*.json")}


def test_a_study_leaves_tables_plots_and_runs_and_no_pickle(done):
    table = (done / "table.md").read_text()
    for part in ("Synthetic data", "Float AUC", "Int8 AUC", "Best", "2,066", "s an epoch", "ms a window"):
        assert part in table
    assert len(results(done)) == 6
    assert {path.name for path in done.glob("*.*")} == {"table.md", "runs.csv", "auc.png", "learning.png"}
    assert {path.suffix for path in done.glob("*/**/*.*")} == {".json", ".npz"}
    assert {figures["test"]["windows"] for figures in results(done).values()} == {40}


def test_variants_share_their_people_and_folds_do_not(done):
    full, left, other = (
        load_run(done / "runs" / name).split
        for name in ("adam_seed0_fold0", "sgd-left_seed0_fold0", "adam_seed1_fold1")
    )
    assert full == left
    assert "left" not in (*left.train, *left.validation, *left.test)
    assert set(full.test) != set(other.test)


def test_it_resumes_with_only_what_is_missing_and_trains_no_network_again(file, done, out):
    for name in ("forest_seed0_fold0", "adam_seed1_fold1"):
        (out / "results" / f"{name}.json").unlink()
    history = load_run(out / "runs" / "adam_seed1_fold1").history
    assert run_study(read_study(file), out, time_limit_s=0).done == 4
    assert run_study(read_study(file), out, processes=1).done == 6
    assert results(out) == results(done)
    assert load_run(out / "runs" / "adam_seed1_fold1").history == history  # It holds each epoch's time.
    kept = "results/adam_seed0_fold0.json"
    assert (out / kept).read_bytes() == (done / kept).read_bytes()


def test_what_was_made_with_other_settings_is_neither_reused_nor_overwritten(file, done, out):
    changed = file.with_name("changed.toml")
    changed.write_text(STUDY.replace('optimizer = "sgd"', "hann_samples = 5"))
    with pytest.raises(InputError, match=r"sgd-left_seed0_fold0\.json was made with other settings"):
        run_study(read_study(changed), out)
    assert results(out) == results(done)
    (out / "results" / "sgd-left_seed0_fold0.json").unlink()
    with pytest.raises(InputError, match="runs/sgd-left_seed0_fold0 was made with other settings"):
        run_study(read_study(changed), out)


def test_a_damaged_result_is_named(file, out):
    (out / "results" / "forest_seed1_fold1.json").write_text("{")
    with pytest.raises(InputError, match=r"forest_seed1_fold1\.json is damaged.*Delete it"):
        run_study(read_study(file), out)


def test_a_newer_result_is_refused(file, out):
    (out / "results" / "adam_seed0_fold0.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        run_study(read_study(file), out)


def test_a_run_that_fails_is_reported_and_the_rest_are_done(file, tmp_path):
    failing = file.with_name("failing.toml")
    variants = """variants = [
        { name = "fine", baseline = "amplitude" },
        { name = "too long", baseline = "amplitude", settings = { window_s = 60 } },
    ]"""
    failing.write_text(STUDY.partition("variants")[0] + variants)
    result = finished("edge-study", failing, "--out", tmp_path, "--jobs", 1)
    assert (result.returncode, len(results(tmp_path))) == (1, 2)
    assert "2 of the runs failed. too-long_seed0_fold0: The data have no 60 s window" in result.stderr


@pytest.mark.timeout(600)
def test_a_cluster_gives_the_same_results_though_a_worker_is_killed_midway(file, done, tmp_path):
    out = tmp_path / "out"
    with (
        dask_cluster(tmp_path) as dask,
        started("edge-study", file, "--out", out, "--scheduler", dask.address) as study,
    ):
        assert any(line.startswith("1 of 6:") for line in study.stderr)
        dask.kill_a_busy_worker()
        stderr = study.stderr.read()
        study.wait()
    assert study.returncode == 0, stderr
    assert f"Workers at {dask.address}: 1." in stderr
    assert results(out) == results(done)
