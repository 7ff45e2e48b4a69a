import csv
from dataclasses import replace
from pathlib import Path

import pytest

from convert.experiments.study_file import read_study
from convert.experiments.study_tables import VariantSummary, write_plots, write_tables

STUDY = read_study(Path(__file__).parents[3] / "studies" / "wei-stages.toml")
MATRIX = [[8, 2, 0], [1, 9, 0], [0, 0, 10]]


def summary(name, *aucs):
    runs = {
        (seed, seed): {
            "float_auc": area,
            "test": {"windows": 30, "auc": area, "auc_in_those_sources": area},
            "confusion": MATRIX,
        }
        for seed, area in enumerate(aucs)
    }
    return VariantSummary(replace(STUDY.variants[0], name=name, paper=""), runs)


def rows(markdown):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in markdown.splitlines()]


def test_a_difference_is_paired_by_seed_and_fold():
    first = summary("a", 0.5, 0.7, 0.9)
    assert summary("b", 0.51, 0.72, 0.93).gain_over(first) == pytest.approx((0.02, 0.02484), abs=1e-5)
    assert summary("b", 0.6).gain_over(first) is None


def test_the_table_has_mean_spread_best_and_each_class_and_says_that_the_split_leaks(tmp_path):
    markdown = write_tables(tmp_path, STUDY, [summary("a", 0.5, 0.7, 0.9), summary("b", 0.6), summary("c")])
    assert "Real data (delhi), reduced budget. Split by file, which leaks" in markdown
    assert ["a", "3", "0.700 ± 0.200", "0.900"] in rows(markdown)
    assert ["b", "1 of 3", "0.600", "0.600"] in rows(markdown)
    assert ["c", "0 of 3", "", ""] in rows(markdown)
    assert ["a", "interictal", "90.0", "80.0", "95.0", "20.0", "5.0"] in rows(markdown)


def test_a_name_stays_text_in_tables_and_plots(tmp_path):
    summaries = [summary(r"=1|<b>$\oops$", 0.5)]
    assert r"=1\|\<b>" in write_tables(tmp_path, STUDY, summaries)
    [run] = csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())
    assert (run["variant"][:2], run["split_leaks"]) == ("'=", "true")
    write_plots(tmp_path, STUDY, summaries)
    assert (tmp_path / "auc.png").read_bytes().startswith(b"\x89PNG")
