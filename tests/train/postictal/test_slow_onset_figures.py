import json

import numpy as np
import pytest

from edge.labels import find_corpus
from edge.model import load_model
from edge.model.folder import SHIPPED
from edge.synthetic import script
from edge.synthetic.corpus import write_corpus
from firmware_bridge.errors import InputError
from train.evaluation.slow_onset import describe_figures, first_lasting_s, slow_onset_figures


@pytest.fixture(scope="module")
def model():
    return load_model(SHIPPED / "slow-onset")


@pytest.fixture(scope="module")
def entries(tmp_path_factory):
    phases = script(("seizure", 5), ("suppression", 25), ("slow", 15))
    return find_corpus(write_corpus(tmp_path_factory.mktemp("synthetic"), people=2, phases=phases)).entries


def test_a_flicker_is_no_onset():
    slow = np.array([0, 1, 1, 0, 1, 1, 1, 0, 1], bool)
    assert [first_lasting_s(np.arange(9.0), slow, hold_s) for hold_s in (2, 3, 4)] == [1, 4, 8]
    assert first_lasting_s(np.arange(9.0), np.zeros(9, bool), 3) is None


def test_the_model_and_both_baselines_date_a_plain_onset(model, entries):
    figures = json.loads(json.dumps(slow_onset_figures(model, entries), allow_nan=False))
    assert list(figures["methods"]) == ["model", "amplitude", "random_forest"]
    assert all(row["auc"] > 0.95 and row["within_5_s"] == 1 for row in figures["methods"].values())
    assert [onset["onset_s"] for onset in figures["onsets"]] == [30, 30]


def test_baselines_never_learn_from_the_person_that_they_score(model, entries):
    alone = slow_onset_figures(model, entries[:1])
    assert alone["methods"]["random_forest"]["auc"] is None
    assert "onset at 30 s, error" in describe_figures(alone)
    assert (
        slow_onset_figures(model, entries[:1], baseline_entries=entries[1:])["methods"]["amplitude"]["auc"]
        > 0.95
    )


def test_data_without_suppression_are_refused(model, synthetic_corpus):
    with pytest.raises(InputError, match="edge-episodes"):
        slow_onset_figures(model, find_corpus(synthetic_corpus).entries)


def test_the_shipped_model_is_small_credited_and_kept_from_the_real_episodes(model):
    training = model.card.training
    assert all(len(graph) <= 100_000 for graph in model.graphs.values())
    assert all(source.startswith("semi-synthetic") for source in training["data"])
    assert all(name in " ".join(training["credits"]) for name in ("CHB-MIT", "Siena", "Guinea-Bissau"))
    assert "chb09" not in json.dumps(training["split"])
