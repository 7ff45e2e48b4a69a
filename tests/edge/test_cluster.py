import json
import multiprocessing
import os
import socket
import time
from dataclasses import replace

import pytest

from edge.detection import Settings
from edge.model import load_models
from edge.recordings import ReadOptions
from edge.scan import ScanJob, scan_archive
from edge.support import jobs as cluster
from edge.support.jobs import run_jobs
from edge.synthetic import SyntheticEeg
from edge.synthetic.corpus import PHASES, write_recording
from firmware_bridge.errors import EegEdgeError, InputError
from tests.dask_cluster import dask_cluster
from tests.edge.live.helpers import DEADLINE_S, finished, started

FILES = 12


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    originals = [
        write_recording(folder / f"{seed}_eeg.edf", SyntheticEeg(PHASES, seed=seed)) for seed in (0, 1)
    ]
    (folder / "more").mkdir()
    for number in range(len(originals), FILES):
        (folder / "more" / f"{number}.edf").write_bytes(originals[number % 2].read_bytes())
    (folder / "broken.edf").write_bytes(b"0       nonsense")
    return folder


def results(stdout, out):
    events = [json.loads(line) | {"id": None} for line in stdout.splitlines()]
    return events, {path.name: path.read_bytes() for path in out.glob("[!.]*")}


@pytest.fixture(scope="module")
def one_by_one(archive, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")
    return results(finished("edge-scan", archive, "--json", "--out", out, "--jobs", 1).stdout, out)


def test_a_folder_stands_for_every_recording_under_it(one_by_one):
    events, tables = one_by_one
    assert [event["event"] for event in events].count("summary") == FILES
    assert len(tables) == 2 * FILES


def test_a_folder_with_no_recording_is_refused(tmp_path):
    assert "holds no recording" in finished("edge-scan", tmp_path).stderr


def test_local_processes_give_the_same_results_in_the_same_order(archive, one_by_one, tmp_path):
    scan = finished("edge-scan", archive, "--json", "--out", tmp_path, "--jobs", 2)
    assert (scan.returncode, "broken.edf" in scan.stderr) == (2, True)
    assert results(scan.stdout, tmp_path) == one_by_one


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(archive, one_by_one, tmp_path):
    out = tmp_path / "out"
    with (
        dask_cluster(tmp_path) as dask,
        started("edge-scan", archive, "--json", "--out", out, "--scheduler", dask.address) as scan,
    ):
        dask.kill_a_busy_worker()
        stdout, stderr = scan.communicate(timeout=DEADLINE_S)
    assert f"Workers at {dask.address}: 1." in stderr
    assert (scan.returncode, "broken.edf" in stderr) == (2, True)
    assert results(stdout, out) == one_by_one


def test_a_scheduler_that_dies_is_an_error_and_not_a_wait(archive, tmp_path):
    with dask_cluster(tmp_path) as dask, started("edge-scan", archive, "--scheduler", dask.address) as scan:
        dask.kill_a_busy_worker()
        dask.scheduler.kill()
        stderr = scan.communicate(timeout=DEADLINE_S)[1]
    assert (scan.returncode, "has gone" in stderr, "Traceback" in stderr) == (1, True, False)


def test_a_scheduler_that_does_not_answer_is_bad_input(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            list(run_jobs(abs, [1], scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}"))


def test_a_worker_with_another_model_is_refused(archive):
    models = [replace(model, card=replace(model.card, files={})) for model in load_models()]
    jobs = [ScanJob(archive / "0_eeg.edf", ReadOptions(), Settings())] * 2
    with pytest.raises(EegEdgeError, match="differs from ours"):
        list(scan_archive(jobs, models, processes=2))


def test_a_local_worker_that_dies_is_an_error():
    with pytest.raises(EegEdgeError, match="worker process died"):
        list(run_jobs(os._exit, [1]))


def test_jobs_are_taken_only_as_workers_come_free_and_stop_with_the_caller():
    before, jobs = multiprocessing.active_children(), iter([0, 3600, 7])
    running = run_jobs(time.sleep, jobs, processes=2)
    assert next(running) == (0, None)
    running.close()
    assert list(jobs) == [7]
    assert multiprocessing.active_children() == before
