"""The estimate, under a scorer whose verdict the test decides: a window is a seizure if it holds 12 Hz."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.detection import Monitor
from edge.events import State
from edge.model import load_models
from edge.model.inputs import Inputs
from edge.model.scorer import WindowScorer
from edge.signal.background import BackgroundRule
from edge.signal.path import SignalPath
from edge.signal.spectrogram import Spectrogram
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

RATE = 200
PAIRS = ("F7-T7", "F8-T8")
INFO = StreamInfo("test", RATE, PAIRS)
RULE = BackgroundRule()
INPUTS = Inputs(PAIRS, hop_s=1.0, background=RULE)


class ToneScorer(WindowScorer):
    def __init__(self, inputs, path, background, ordinary, ictal):
        super().__init__(inputs, path, background=background)
        self._probabilities = 1 / (1 + np.exp(-np.array([ordinary, ictal], float)))

    def predict(self, windows_uv, line_gains=None):
        power = np.abs(np.fft.rfft(windows_uv)) ** 2
        return self._probabilities[(power[:, :1, 120] > 0.3 * power[:, :1].sum(axis=2)).astype(int)]


def noise(duration_s, rms_uv, seed=0):
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=(2, duration_s * RATE)))
    hz = np.fft.rfftfreq(duration_s * RATE, 1 / RATE)
    uv = np.fft.irfft(spectrum * ((hz > 2) & (hz < 10)))
    return uv * rms_uv / uv.std()


def seizure(duration_s):
    return noise(duration_s, 30) + 200 * np.sin(2 * np.pi * 12 * np.arange(duration_s * RATE) / RATE)


def follow(*parts, cuts=(), state=None, ordinary=-4, ictal=4, rule=RULE, spectrogram=None):
    path = SignalPath(INFO, PAIRS, INPUTS.filters)
    inputs = replace(INPUTS, background=rule, spectrogram=spectrogram)
    background = inputs.new_background(path, state)
    scorer, first, scores = ToneScorer(inputs, path, background, ordinary, ictal), 1, []
    for _ in path.follow(map(Samples, np.split(np.hstack(parts), sorted(cuts), axis=1))):
        stop = path.filtered_uv.count // RATE + 1
        scores += scorer.score(first, stop)[:, 0].tolist()
        first = stop
    return background, np.array(scores)


@pytest.mark.parametrize("rms_uv", [8, 25, 90])
def test_it_learns_each_level_and_scales_towards_the_cold_one(rms_uv):
    estimate = follow(noise(130, rms_uv))[0].latest
    assert estimate.settled
    np.testing.assert_allclose(estimate.level_uv, rms_uv, rtol=0.1)
    np.testing.assert_allclose(estimate.gains, (RULE.cold_uv / rms_uv) ** RULE.exponent, rtol=0.1)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 260 * RATE), max_size=30))
def test_chunking_changes_neither_a_score_nor_the_estimate(cuts):
    parts = noise(130, 60), np.full((2, 7 * RATE), np.nan), noise(33, 60), seizure(40), noise(50, 5)
    (cut, scores), (whole, wanted) = (follow(*parts, cuts=each, ordinary=0) for each in (cuts, ()))
    np.testing.assert_array_equal(scores, wanted)
    assert cut.state() == whole.state()


@pytest.mark.parametrize(
    "after",
    [
        pytest.param([seizure(900)], id="a long seizure"),
        pytest.param([seizure(60), noise(400, 4)], id="suppression"),
        pytest.param([noise(400, 1)], id="silence"),
        pytest.param([noise(400, 900)], id="a loose lead"),
        pytest.param([np.full((2, 400 * RATE), np.nan)], id="a gap"),
    ],
)
def test_it_does_not_learn_from(after):
    estimate = follow(noise(180, 30), *after)[0].latest
    assert estimate.settled
    np.testing.assert_allclose(estimate.level_uv, 30, rtol=0.1)
    assert estimate.logit_offset == 0


def test_one_lost_lead_keeps_its_level_while_the_other_goes_on_learning():
    later = noise(300, 15)
    later[1] = 0
    np.testing.assert_allclose(follow(noise(180, 30), later)[0].latest.level_uv, (15, 30), rtol=0.1)


def test_a_seizure_that_grows_for_ten_minutes_is_seen_against_the_night():
    growing = noise(600, 20) * np.linspace(1, 5, 600 * RATE)
    assert follow(noise(150, 20), growing)[0].latest.level_uv.max() < 1.7 * 20


def test_three_loud_minutes_hardly_raise_the_level():
    assert follow(noise(150, 20), noise(200, 80))[0].latest.level_uv.max() < 1.45 * 20


def test_a_lasting_rise_is_learnt_within_the_hour():
    np.testing.assert_allclose(follow(noise(150, 20), noise(3000, 60))[0].latest.level_uv, 60, rtol=0.1)


def test_a_louder_wearers_checkpoint_is_forgotten_within_a_minute():
    louder = follow(noise(300, 100))[0].state()
    assert follow(noise(50, 20), state=louder)[0].latest.level_uv.max() < 1.1 * 20


def test_the_same_wearers_checkpoint_is_kept():
    assert follow(noise(50, 20), state=follow(noise(300, 24))[0].state())[0].latest.settled


def test_a_quieter_wearers_checkpoint_gives_way_though_the_new_wearer_scores_high():
    quieter = follow(noise(300, 15))[0].state()
    background = follow(noise(240, 60), state=quieter, ordinary=2)[0]
    assert background.latest.level_uv.min() > 0.75 * 60


def test_a_restart_in_a_seizure_does_not_learn_it():
    state = follow(noise(190, 30), seizure(60), ictal=2)[0].state()
    np.testing.assert_allclose(follow(seizure(300), state=state, ictal=2)[0].latest.level_uv, 30, rtol=0.1)


def test_a_card_from_before_the_slow_estimate_keeps_its_rule():
    stored = {name: value for name, value in asdict(RULE).items() if name != "doubling_s"}
    background = follow(noise(150, 20), noise(300, 80), rule=BackgroundRule.from_json(stored))[0]
    np.testing.assert_allclose(background.latest.level_uv, 80, rtol=0.1)


def tone(duration_s, hz, peak_uv):
    return peak_uv * np.sin(2 * np.pi * hz * np.arange(duration_s * RATE) / RATE)


def line_gain(background, hz):
    return background.latest.line_gains[0, round(2 * hz) - 1]


def test_a_steady_line_is_divided_out_and_outlasts_a_restart():
    background = follow(noise(100, 20) + tone(100, 6, 40), spectrogram=Spectrogram())[0]
    assert line_gain(background, 6) < 0.1
    assert line_gain(background, 3) > 0.7
    state = json.loads(json.dumps(background.state()))
    restarted = follow(noise(1, 20), state=state, spectrogram=Spectrogram())[0]
    np.testing.assert_allclose(restarted.latest.line_gains, background.latest.line_gains, rtol=0.02)


@pytest.mark.parametrize(
    ("rhythm", "hz"),
    [
        pytest.param(seizure(300), 12, id="that the network sees"),
        pytest.param(noise(300, 20) + tone(300, 6, 100), 6, id="that the network does not see yet"),
    ],
)
def test_a_seizures_rhythm_is_not_learnt_as_a_line(rhythm, hz):
    assert line_gain(follow(noise(150, 20), rhythm, spectrogram=Spectrogram())[0], hz) > 0.7


def test_the_quiet_level_of_bedtime_outlasts_deep_sleep_and_a_restart():
    asleep = follow(noise(200, 10), noise(1800, 22))[0]
    awake_uv = follow(noise(200, 10))[0].latest.slow_uv
    np.testing.assert_allclose(asleep.latest.level_uv, 22, rtol=0.1)
    np.testing.assert_allclose(asleep.latest.slow_uv, awake_uv, rtol=0.1)
    restarted = follow(noise(1, 60), state=json.loads(json.dumps(asleep.state())))[0]
    np.testing.assert_array_equal(restarted.latest.slow_uv, asleep.latest.slow_uv)


def test_an_earlier_stretch_as_low_as_pges_cannot_hide_the_next():
    beta_uv = np.sin(2 * np.pi * 25 * np.arange(200 * RATE) / RATE)  # Without it, the gain is doubted.
    assert follow(noise(200, 2.3) + beta_uv, noise(300, 30))[0].latest.slow_uv.tolist() == [2.5, 2.5]


def test_a_cold_start_in_a_seizure_keeps_scoring_it():
    background, scores = follow(seizure(240))
    assert not background.latest.settled
    assert scores[10:].min() > 0.95


def test_a_wearer_whose_ordinary_eeg_scores_high_is_learnt_and_discounted():
    background, scores = follow(noise(240, 100), ordinary=2)
    assert background.latest.settled
    assert scores[15] == pytest.approx(0.88, abs=0.01)
    assert scores[-1] < 0.7


def test_its_state_carries_it_over_a_restart():
    before = follow(noise(190, 70), seizure(60))[0]
    after = follow(noise(200, 4), state=json.loads(json.dumps(before.state())))[0]
    assert after.at(0).settled
    np.testing.assert_allclose(after.latest.level_uv, 70, rtol=0.1)


@pytest.mark.parametrize(
    "damage", [{"logits": [None]}, {"levels_uv": {"F7-T7": [-1]}}, {"format_version": 99}]
)
def test_a_damaged_state_is_refused(damage):
    with pytest.raises(InputError, match="Start without it"):
        follow(noise(1, 20), state=follow(noise(1, 20))[0].state() | damage)


def test_a_rule_out_of_range_is_refused():
    with pytest.raises(InputError, match="out of range"):
        BackgroundRule(exponent=2)


def test_the_monitor_says_that_it_is_settling_unless_it_starts_with_a_background():
    model = load_models()[0]
    model = replace(model, card=replace(model.card, inputs=replace(model.card.inputs, background=RULE)))
    eeg = SyntheticEeg(script(("background", 150)))

    def settling(monitor):
        return [event for event in monitor.feed(Samples(eeg.read())).events if event.event == "settling"]

    first = Monitor(eeg.info, [model])
    start, end = settling(first)
    assert (start.state, start.t, end.state) == (State.START, 10, State.END)
    assert RULE.settling_s <= end.t <= RULE.settling_s + 30
    assert not settling(Monitor(eeg.info, [model], background=first.background_state()))
