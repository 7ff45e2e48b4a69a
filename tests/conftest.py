import os
import shutil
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

SHARED = Path(__file__).resolve().parents[2] / "shared"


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
    folder = Path(__file__).resolve().parents[1] / ".venv-tflite"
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
