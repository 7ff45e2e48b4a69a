import os
from pathlib import Path

import pytest

from convert.experiments.study_file import read_study
from firmware_bridge.errors import InputError

SHIPPED = sorted((Path(__file__).parents[3] / "studies").glob("*.toml"))
STUDY = """
version = 1
data = "eeg"
data_kind = "synthetic"
architecture = "zhu"
seeds = [3, 7]
folds = [0, 1]
settings = { epochs = 1, patience = 1, batch_size = 1 }
budgets.small.settings = { patience = 2, batch_size = 2 }
budgets.large.folds = "by-seed"
variants = [{ name = "plain" }, { name = "own", settings = { batch_size = 3 } }]
"""


def read(folder, text=STUDY, **options):
    (folder / "study.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_study(folder / "study.toml", **options)


def test_a_variants_settings_beat_the_budgets_which_beat_the_studys(tmp_path):
    own = read(tmp_path).variants[1].recipe
    assert (own["epochs"], own["patience"], own["batch_size"]) == (1, 2, 3)


def test_seeds_and_folds_make_a_grid_or_go_together(tmp_path):
    assert read(tmp_path).repeats == ((3, 0), (3, 1), (7, 0), (7, 1))
    assert read(tmp_path, budget="large").repeats == ((3, 3), (7, 2))


def test_data_are_relative_to_the_file_unless_given(tmp_path):
    assert read(tmp_path).data == tmp_path / "eeg"
    assert read(tmp_path, data=Path("other")).data == Path.cwd() / "other"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    assert read(tmp_path, STUDY.replace("\n", "\r\n").encode(encoding)) == read(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2\nfuture = 1", "Upgrade"),
        ("version = 1", "", "Add version"),
        ("version = 1", "version 1", "not valid TOML"),
        ("seeds", "seed", "Did you mean seeds"),
        ("[3, 7]", "3", "seeds must be a list"),
        ("[3, 7]", "[3, 3]", "different whole numbers"),
        ("[3, 7]", "[[3]]", "different whole numbers"),
        ("[0, 1]", "[5]", "0 to 4"),
        ("[0, 1]", '""', "by-seed"),
        ('"synthetic"', '"fine"', "data_kind must be"),
        ('data = "eeg"', "", "--data"),
        ('"zhu"', '"zoo"', "no architecture"),
        ('"own"', '"Plain!"', "names that differ"),
        ("epochs = 1", "fold = 1", "in place of the setting"),
        ("batch_size = 3", "batchsize = 3", "'own'.*Did you mean batch_size"),
        ("batch_size = 3", "split_seed = 3", "share one split"),
        ("batch_size = 3", 'optimizer = "lion"', "adam or sgd"),
        ('"plain"', '"plain", baseline = "coin"', "amplitude or forest"),
        ('{ name = "plain" }', '"plain"', "as a table"),
    ],
)
def test_a_mistake_is_named_before_anything_trains(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"study\.toml.*{message}"):
        read(tmp_path, STUDY.replace(old, new))


def test_an_unknown_budget_lists_those_that_exist(tmp_path):
    with pytest.raises(InputError, match="small, large"):
        read(tmp_path, budget="huge")


@pytest.mark.parametrize("budget", ["reduced", "full"])
@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_each_shipped_study_has_both_budgets_and_variants_that_differ(path, budget, monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 4_000_000, "SC_PAGE_SIZE": 4000}.get)
    study = read_study(path, budget=budget)
    assert len(study.repeats) >= 3
    assert len({repr((variant.recipe, variant.baseline)) for variant in study.variants}) == len(
        study.variants
    )
