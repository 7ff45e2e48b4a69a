import shutil

import pytest

from edge.labels import find_corpus
from train.postictal.episodes import build_episodes
from train.recipe import Recipe
from train.training import train_model

HOSTS = ("chb02", "chb07", "chb17", "chb20", "PN11")
LENDERS = ("gb01", "mmi001")


@pytest.fixture(scope="package")
def real_people(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("real")
    for person in (*HOSTS, *LENDERS, "chb09"):
        shutil.copytree(
            shared / "eeg" / f"sub-{person}", folder / f"sub-{person}", copy_function=shutil.copyfile
        )
    return folder


@pytest.fixture(scope="package")
def episodes(real_people, tmp_path_factory):
    out = tmp_path_factory.mktemp("episodes")
    entries = [entry for entry in find_corpus(real_people).entries if entry.person != "chb09"]
    build_episodes(entries, out, per_person=3)
    return out


@pytest.fixture(scope="package")
def zhu_run(episodes, tmp_path_factory):
    out = tmp_path_factory.mktemp("zhu")
    settings = {"epochs": 2, "epoch_windows": 1280, "step_s": 1}
    train_model(episodes, out, Recipe("slow-onset", "zhu", 0, settings))
    return out
