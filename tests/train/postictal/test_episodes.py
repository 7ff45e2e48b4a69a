import csv
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

from edge.labels import find_corpus
from train.commands.episodes import main
from train.postictal.episodes import RETURNS, EpisodePlan, slow_level_uv
from train.postictal.labels import kind_of_data


def rows_of(folder):
    with (folder / "recordings.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def signal_of(entry):
    return np.hstack([block.uv for block in entry.open().blocks()])


def test_episodes_read_back_as_semi_synthetic_under_their_real_people(episodes):
    corpus = find_corpus(episodes)
    assert (len(corpus.entries), corpus.skipped, corpus.warnings) == (15, (), ())
    assert {entry.person for entry in corpus.entries} == {"chb02", "chb07", "chb17", "chb20", "PN11"}
    assert kind_of_data(corpus.entries) == "semi-synthetic"
    assert all(
        [a.text for a in entry.labels] == ["sz", "suppression", "postictal"] for entry in corpus.entries
    )


def test_each_donor_of_artefact_serves_one_person(episodes):
    hosts = {}
    for row in rows_of(episodes):
        for donor in row["artefact_donors"].split():
            hosts.setdefault(donor, set()).add(row["participant_id"])
    assert "gb01" in hosts
    assert all(len(theirs) == 1 for theirs in hosts.values())


def test_the_levels_on_each_side_of_the_onset_are_those_stated(episodes):
    rows = {row["file"]: row for row in rows_of(episodes)}
    clean = [entry for entry in find_corpus(episodes).entries if float(rows[entry.name]["muscle_uv"]) < 10]
    assert len(clean) >= 4
    for entry in clean:
        uv, (_, suppression, _), row = signal_of(entry), entry.labels, rows[entry.name]
        before = uv[:, round(suppression.onset_s * 200) + 200 : round(suppression.end_s * 200) - 500]
        assert slow_level_uv(before) == pytest.approx(float(row["suppression_uv"]), rel=0.5, abs=2)
        assert slow_level_uv(uv[:, -1200:]) == pytest.approx(float(row["slow_uv"]), rel=0.5)


def test_plans_span_clinical_suppression_and_real_attenuation():
    rng = np.random.default_rng(0)
    plans = [EpisodePlan.draw(rng) for _ in range(200)]
    assert {plan.returning for plan in plans} == set(RETURNS)
    assert sum(plan.suppression_uv < 1.8 for plan in plans) > 30
    assert sum(10 <= plan.suppression_uv <= 17 for plan in plans) > 30
    assert all(plan.slow_uv > 1.9 * plan.suppression_uv for plan in plans)


def test_the_command_leaves_out_real_episodes_and_repeats_itself(real_people, tmp_path):
    for person in ("chb09", "PN11"):
        shutil.copytree(real_people / f"sub-{person}", tmp_path / "data" / f"sub-{person}")
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        line = [tmp_path / "data", "--out", tmp_path / name, "--per-person", 1, "--seed", seed]
        result = CliRunner().invoke(main, list(map(str, line)))
        assert "Left out, since they have labelled suppression: chb09" in result.output
    (a,), (b,), (c,) = (find_corpus(tmp_path / name).entries for name in "abc")
    assert a.person == "PN11"
    assert np.array_equal(signal_of(a), signal_of(b))
    assert a.labels != c.labels


def test_a_full_folder_and_data_without_seizures_are_refused(real_people, episodes, tmp_path):
    for data, out, message in (
        (real_people / "sub-PN11", episodes, "not an empty folder"),
        (real_people / "sub-gb01", tmp_path / "out", "No episode can be built"),
    ):
        result = CliRunner().invoke(main, [str(data), "--out", str(out)])
        assert (result.exit_code, message in result.output) == (2, True)
    assert not list(tmp_path.iterdir())
