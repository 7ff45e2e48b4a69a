from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.model.folder import SHIPPED, load_model
from edge.model.runtime import Quantization
from edge.model.scorer import Scorer
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.synthetic import CYTON_ELECTRODES, TEN_TWENTY, SyntheticEeg, script

PHASES = script(("background", 15), ("seizure", 25))


@pytest.fixture(scope="module")
def model():
    return load_model(SHIPPED / "seizure")


def scores(model, info, uv, cuts=()):
    path = SignalPath(info, model.card.inputs.pairs_in(Wiring(info.labels)), model.card.inputs.filters)
    scorer, next_hop, parts = Scorer(model, path), 1, []
    for chunk in np.split(uv, sorted(cuts), axis=1):
        for block in path.blocks(chunk):
            path.push(block)
            stop = path.filtered_uv.count // 20 + 1
            parts.append(scorer.score(next_hop, stop)[:, 0])
            next_hop = stop
    return np.concatenate(parts)


def faulty(electrodes):
    eeg = SyntheticEeg(PHASES, electrodes=electrodes)
    uv = eeg.read()
    uv[2, 5000:6500] = 7.0
    return eeg.info, uv


@given(st.lists(st.integers(0, 10_000), max_size=25))
def test_chunking_never_changes_a_score(model, cuts):
    info, uv = faulty(CYTON_ELECTRODES)
    np.testing.assert_array_equal(scores(model, info, uv, cuts), scores(model, info, uv))


@pytest.mark.parametrize("electrodes", [CYTON_ELECTRODES, TEN_TWENTY, ("TP9", "AF7", "AF8", "TP10")])
def test_streamed_scores_match_the_window_graph_within_one_count(model, electrodes):
    info, uv = faulty(electrodes)
    streamed = scores(model, info, uv, range(0, 10_000, 25))
    windowed = scores(model.with_window_graph(model.window), info, uv)
    assert np.isnan(streamed[:99]).all()
    logits = np.log([streamed[99:], windowed[99:]]) - np.log1p([-streamed[99:], -windowed[99:]])
    assert np.abs(logits[0] - logits[1]).max() <= 1.001 * model.window.output_quantization.scale
    assert len(np.unique(streamed[99:])) > 20


def test_what_a_masked_electrode_holds_cannot_move_the_score(model):
    eeg = SyntheticEeg(PHASES)
    flat, wild = eeg.read(), eeg.read()
    flat[0], wild[0] = 0, wild[0] * 2000
    np.testing.assert_array_equal(scores(model, eeg.info, flat), scores(model, eeg.info, wild))


def test_no_window_spans_a_long_gap_and_a_short_one_is_bridged(model):
    eeg = SyntheticEeg(PHASES)
    uv = eeg.read()
    uv[:, 3000:3050] = uv[:, 5000:5256] = np.nan
    t = np.arange(1, 401) / 10
    blind = t[np.isnan(scores(model, eeg.info, uv)) & (t >= 10)]
    assert (blind[0], blind[-1], len(blind)) == (20.6, 31.0, 105)


def test_inputs_round_and_saturate():
    counts = Quantization(0.5, 3).quantize(np.float32([-1e9, -70, -0.3, 0.2, 0.3, 70, 1e9]))
    assert counts.tolist() == [-128, -128, 2, 3, 4, 127, 127]


@settings(max_examples=5)
@given(st.lists(st.integers(0, 10_000), max_size=10))
def test_a_second_look_takes_back_what_a_steady_line_added_however_it_is_chunked(model, cuts):
    def looking(second_look):
        thresholds = replace(model.card.thresholds, second_look=second_look)
        return replace(model, card=replace(model.card, thresholds=thresholds))

    eeg = SyntheticEeg(script(("background", 40)))
    uv = eeg.read()
    clean = scores(looking(None), eeg.info, uv)[99:]
    uv[[2, 4]] += sum(250 / k * np.sin(2 * np.pi * k * 3.3 * np.arange(10_000) / 250) for k in range(1, 6))
    once, twice = (scores(looking(level), eeg.info, uv)[99:] for level in (None, 0.0))
    np.testing.assert_array_equal(scores(looking(0.0), eeg.info, uv, cuts)[99:], twice)
    assert twice.mean() < clean.mean() + 0.05 < once.mean()
