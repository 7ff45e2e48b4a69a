from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from edge.model import load_model
from edge.model.folder import SHIPPED
from edge.model.inputs import Inputs
from edge.model.runtime import Quantization
from edge.model.scorer import Scorer, WindowScorer
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import Filters
from edge.synthetic import CYTON_ELECTRODES, TEN_TWENTY, SyntheticEeg, script

PHASES = script(("background", 15), ("seizure", 25))


@pytest.fixture(scope="module")
def spectrogram():
    return load_model(SHIPPED / "seizure")


@pytest.fixture(scope="module")
def sentinel():
    return load_model(Path(__file__).parents[2] / "release" / "fixtures" / "0.2.0" / "model")


@pytest.fixture(scope="module", params=["spectrogram", "sentinel"])
def model(request):
    return request.getfixturevalue(request.param)


def scores(model, info, uv, cuts=()):
    path = SignalPath(info, model.card.inputs.pairs_in(Wiring(info.labels)), model.card.inputs.filters)
    scorer, next_hop, parts = Scorer(model, path), 1, []
    for chunk in np.split(uv, sorted(cuts), axis=1):
        for block in path.blocks(chunk):
            path.push(block)
            stop = path.filtered_uv.count // scorer.hop_samples + 1
            parts.append(scorer.score(next_hop, stop)[:, 0])
            next_hop = stop
    return np.concatenate(parts)


def faulty(electrodes):
    eeg = SyntheticEeg(PHASES, electrodes=electrodes)
    uv = eeg.read()
    uv[2, 5000:6500] = 7.0
    uv[:, 3010:3160] = uv[:, 3300:3320] = uv[:, 8100:8700] = np.nan
    uv[:, 7100:7600] = 0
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
    assert np.isnan(streamed[: round(10 / model.card.inputs.hop_s) - 1]).all()
    scored = np.isfinite(streamed)
    np.testing.assert_array_equal(np.isfinite(windowed), scored)
    logits = np.log([streamed[scored], windowed[scored]]) - np.log1p([-streamed[scored], -windowed[scored]])
    assert np.abs(logits[0] - logits[1]).max() <= 1.001 * model.window.output_quantization.scale
    assert len(np.unique(streamed[scored])) > 20


def test_lines_are_divided_out_alike_when_streaming_and_by_window(spectrogram):
    eeg = SyntheticEeg(script(("background", 150)))
    uv = eeg.read()
    uv[[2, 4]] += 40 * np.sin(2 * np.pi * 5.2 * np.arange(eeg.samples) / 250)
    uv[:, 17_000:17_300] = np.nan
    uv[0, 21_000:24_000] = 0
    streamed = scores(spectrogram, eeg.info, uv, range(0, eeg.samples, 777))
    np.testing.assert_array_equal(scores(spectrogram, eeg.info, uv), streamed)
    windowed = scores(spectrogram.with_window_graph(spectrogram.window), eeg.info, uv)
    step = spectrogram.window.output_quantization.scale
    np.testing.assert_allclose(special.logit(windowed), special.logit(streamed), atol=1.001 * step)


def test_a_dead_pair_counts_for_nothing_in_the_mean_over_pairs(spectrogram):
    pairs = ("F7-P7", "F8-P8", "Fz-Cz")
    eeg = SyntheticEeg(PHASES, electrodes="-".join(pairs).split("-"))
    uv = eeg.read()[::2] - eeg.read()[1::2]
    two = scores(spectrogram, replace(eeg.info, labels=pairs[:2]), uv[:2])
    uv[2] = 0
    np.testing.assert_array_equal(scores(spectrogram, replace(eeg.info, labels=pairs), uv), two)


def influence(model, info, uv):
    path = SignalPath(info, info.labels, model.card.inputs.filters)
    scorer = Scorer(model, path)
    path.push(uv)
    scorer.score(1, path.filtered_uv.count // scorer.hop_samples + 1)
    return scorer.influence(10)


def on_three_pairs(phases):
    pairs = ("F7-P7", "Fz-Cz", "F8-P8")
    eeg = SyntheticEeg(phases, electrodes="-".join(pairs).split("-"))
    return replace(eeg.info, labels=pairs), eeg.read()[::2] - eeg.read()[1::2]


@pytest.mark.parametrize("dead", range(3))
def test_a_dead_pair_has_no_influence_and_the_others_keep_theirs(model, dead):
    info, uv = on_three_pairs(script(("background", 5), ("seizure", 15)))
    uv *= np.array([[0.3], [0.6], [1]])
    whole = influence(model, info, uv)
    assert len(np.unique(whole, axis=0)) == 3
    uv[dead] = whole[dead] = 0
    np.testing.assert_array_equal(influence(model, info, uv), whole)


@pytest.mark.parametrize("second", [1, 8])
def test_influence_lies_on_the_pair_and_the_moment_that_changed(model, second):
    info, uv = on_three_pairs(script(("background", 14)))
    before = influence(model, info, uv)
    uv[1, (4 + second) * 250 :][:250] += 150 * np.sin(2 * np.pi * 6 * np.arange(250) / 250) * np.hanning(250)
    rows, moments = np.nonzero(influence(model, info, uv) != before)
    assert set(rows) == {1}
    assert second in moments
    assert 9 - second not in moments


def test_what_a_masked_electrode_holds_cannot_move_the_score(model):
    eeg = SyntheticEeg(PHASES)
    flat, wild = eeg.read(), eeg.read()
    flat[0], wild[0] = 0, wild[0] * 2000
    np.testing.assert_array_equal(scores(model, eeg.info, flat), scores(model, eeg.info, wild))


@pytest.mark.parametrize(
    ("value", "gap_s", "blind_s"),
    [
        (np.nan, 0.02, 0),
        (np.nan, 0.6, 0.6),
        (np.nan, 2, 2),
        (np.nan, 9, 9),
        (np.nan, 11, 20.9),
        (0, 1, 1),
        (0, 6, 6),
    ],
)
def test_a_gap_costs_its_own_length_unless_it_is_long(model, value, gap_s, blind_s):
    eeg = SyntheticEeg(PHASES)
    uv = eeg.read()
    uv[:, 3000 : 3000 + round(gap_s * 250)] = value
    hop_s = model.card.inputs.hop_s
    unscored_s = hop_s * np.isnan(scores(model, eeg.info, uv)[round(10 / hop_s) - 1 :]).sum()
    assert unscored_s == pytest.approx(blind_s, abs=hop_s - 0.05)


@pytest.mark.parametrize("hop_s", [0.3, 2.0])
@pytest.mark.parametrize("value", [np.nan, 0])
def test_a_window_holds_the_latest_signal_and_nothing_of_a_gap(hop_s, value):
    class LastWindow(WindowScorer):
        def predict(self, windows_uv, line_gains=None):
            self.window_uv = windows_uv[-1]
            return np.zeros((len(windows_uv), 1))

    eeg = SyntheticEeg(PHASES)
    uv = eeg.read()
    uv[:, 3000:3500] = value
    path = SignalPath(eeg.info, ("Fp1-C3",), Filters())
    path.push(uv)
    scorer = LastWindow(Inputs(("Fp1-C3",), hop_s=hop_s), path)
    scorer.score(scorer.first_hop, round(18 / hop_s) + 1)
    wanted = np.hstack([path.filtered_uv.read(1200, 2400), path.filtered_uv.read(2800, 3600)])
    np.testing.assert_array_equal(scorer.window_uv, wanted)


def test_inputs_round_and_saturate():
    counts = Quantization(0.5, 3).quantize(np.float32([-1e9, -70, -0.3, 0.2, 0.3, 70, 1e9]))
    assert counts.tolist() == [-128, -128, 2, 3, 4, 127, 127]


@settings(max_examples=5)
@given(st.lists(st.integers(0, 10_000), max_size=10))
def test_a_second_look_takes_back_what_a_steady_line_added_however_it_is_chunked(sentinel, cuts):
    def looking(second_look):
        thresholds = replace(sentinel.card.thresholds, second_look=second_look)
        return replace(sentinel, card=replace(sentinel.card, thresholds=thresholds))

    eeg = SyntheticEeg(script(("background", 40)))
    uv = eeg.read()
    clean = scores(looking(None), eeg.info, uv)[99:]
    uv[[2, 4]] += sum(250 / k * np.sin(2 * np.pi * k * 3.3 * np.arange(10_000) / 250) for k in range(1, 6))
    once, twice = (scores(looking(level), eeg.info, uv)[99:] for level in (None, 0.0))
    np.testing.assert_array_equal(scores(looking(0.0), eeg.info, uv, cuts)[99:], twice)
    assert twice.mean() < clean.mean() + 0.05 < once.mean()
