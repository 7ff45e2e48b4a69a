"""Shared fixtures, and the marks. `make quick` runs the tests that have none of MARKS."""

import os
import shutil
import sys
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

TESTS = Path(__file__).resolve().parent
SHARED = TESTS.parents[1] / "shared"

MARKS = {
    "tensorflow": "needs the train extra",
    "browser": "drives a browser",
    "qemu": "runs firmware on an emulated chip",
    "server": "starts a broker or a notification server",
    "program": "needs a system program",
    "slow": "takes seconds, as a test of the whole system or on real recordings does",
}
# A test gets the mark of each fixture that it uses, even through another, and of its folder or file.
MARK_OF_FIXTURE = {
    "synthetic_run": "tensorflow",
    "browser": "browser",
    "new_tab": "browser",
    "cortex_m4": "qemu",
    "broker": "server",
    "ntfy": "server",
    "program": "program",
    "shared": "slow",
    "tflite_runtime_bin": "slow",
}
PATHS_OF_MARK = {
    "tensorflow": [
        "convert",
        "train",
        "release/test_files_of_0_2_0.py",
        "release/test_training_files.py",
        "test_readme.py",
    ],
    "slow": [
        "edge/app/test_startup.py",
        "edge/bench",
        "edge/commands",
        "edge/detection/test_no_eeg.py",
        "edge/detection/test_postictal.py",
        "edge/doctor/test_doctor.py",
        "edge/live",
        "edge/model/test_scorer.py",
        "edge/nights/test_export_bids.py",
        "edge/pages/test_scan_report.py",
        "edge/pages/test_whole_run.py",
        "edge/recordings/test_damaged_files.py",
        "edge/test_cluster.py",
        "simulation",
    ],
}


@cache
def marks_of_path(path):
    return {
        mark for mark, names in PATHS_OF_MARK.items() for name in names if path.is_relative_to(TESTS / name)
    }


class TensorFlowRefuser:
    def find_spec(self, name, *_):
        if name in ("tensorflow", "keras", "train.backend"):
            pytest.fail(f"A quick test imported {name}. Mark it `tensorflow`, and import inside the test.")


@contextmanager
def tensorflow_refused():
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(sys.modules, "train.backend", raising=False)  # An earlier test may have imported it.
        sys.meta_path.insert(0, refuser := TensorFlowRefuser())
        try:
            yield
        finally:
            sys.meta_path.remove(refuser)


def pytest_configure(config):
    for name, meaning in (MARKS | {"quick": "has none of the project's other marks"}).items():
        config.addinivalue_line("markers", f"{name}: {meaning}")


def pytest_ignore_collect(collection_path, config):
    """Collecting the marked files would take seconds, and import TensorFlow."""
    return True if config.option.markexpr == "quick" and marks_of_path(collection_path) else None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    is_quick = isinstance(collector, pytest.Module) and not marks_of_path(collector.path)
    with tensorflow_refused() if is_quick else nullcontext():
        return (yield)


def pytest_itemcollected(item):
    marks = marks_of_path(item.path) | {MARK_OF_FIXTURE.get(name) for name in item.fixturenames}
    for mark in marks - {None}:
        item.add_marker(mark)
    if not any(mark.name in MARKS for mark in item.iter_markers()):
        item.add_marker("quick")


def pytest_collection_modifyitems(items):
    """Put the long files first, so that the quick ones even out the workers at the end."""
    partly_marked = {item.path for item in items if not item.get_closest_marker("quick")}

    def rank(item):
        marks = marks_of_path(item.path)
        return "tensorflow" not in marks, "slow" not in marks, item.path not in partly_marked

    items.sort(key=rank)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with tensorflow_refused() if item.get_closest_marker("quick") else nullcontext():
        return (yield)


def skip_outside_ci(reason):
    if os.environ.get("CI"):
        pytest.fail(f"Nothing may skip in CI: {reason}")
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings beside the project."""
    if not (SHARED / "eeg").is_dir():
        skip_outside_ci("the real recordings in ../shared are missing")
    return SHARED


@pytest.fixture(scope="session")
def program():
    """Finds a system program, or skips."""

    def find(name):
        path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
        return path or skip_outside_ci(f"{name} is not installed")

    return find


@pytest.fixture(scope="session")
def tflite_runtime_bin():
    """The commands of an install that has tflite-runtime and no TensorFlow."""
    folder = TESTS.parent / ".venv-tflite"
    if not (folder / ".done").exists():
        skip_outside_ci("there is no environment with tflite-runtime; `make test` makes one with Python 3.11")
    return folder / "bin"


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(autouse=True)
def _private_state(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


@pytest.fixture(scope="session")
def synthetic_corpus(tmp_path_factory):
    from edge.synthetic.corpus import write_corpus

    return write_corpus(tmp_path_factory.mktemp("corpus"))


@pytest.fixture(scope="session")
def synthetic_run(synthetic_corpus, tmp_path_factory):
    """A run of the default network that has learnt the synthetic seizures."""
    from train.recipe import Recipe
    from train.training import train_model

    out = tmp_path_factory.mktemp("run")
    settings = {"epochs": 2, "epoch_windows": 400, "batch_size": 8, "augment": False}
    train_model(synthetic_corpus, out, Recipe(settings=settings))
    return out


@pytest.fixture(scope="session")
def synthetic_model(synthetic_run, tmp_path_factory):
    from convert.conversion import convert_run

    out = tmp_path_factory.mktemp("models") / "spectrogram"
    convert_run(synthetic_run, out)
    return out
