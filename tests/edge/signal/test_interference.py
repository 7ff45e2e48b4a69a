import numpy as np
import pytest
from scipy import signal

from edge.signal.interference import without_interference, without_lines, without_source

T = np.arange(2000) / 200
NOISE = np.random.default_rng(0).normal(0, 10, (3, 2000)).astype(np.float32)
BRAIN = signal.lfilter(*signal.butter(4, 25, fs=200), np.random.default_rng(1).normal(0, 30, (8, 2000)))
BRAIN = BRAIN.astype(np.float32)
SPREAD_UV = np.array([150, -90, 0, 0, 40, 0, 120, 0], np.float32)


@pytest.mark.parametrize("hz", [1.37, 3.0, 5.81])
def test_a_line_and_its_harmonics_leave_the_pairs_that_carry_them(hz):
    uv = NOISE.copy()
    uv[0] += sum(150 / k * np.sin(2 * np.pi * k * hz * T) for k in (1, 2, 3))
    cleaned = without_lines(uv)
    assert (cleaned[0] - NOISE[0]).std() < 4
    assert (cleaned[1:] - NOISE[1:]).std() < 1


def test_a_rhythm_that_evolves_is_no_line():
    slowing = np.sin(2 * np.pi * (4 * T - 0.03 * T**2))
    assert without_lines(NOISE + 200 * slowing.astype(np.float32)) is None


def test_noise_and_silence_have_no_lines():
    assert without_lines(NOISE) is None
    assert without_lines(NOISE * 0) is None


def knocks(hz):
    since_s = T % (1 / hz)
    trace = np.exp(-since_s / 0.05) * np.cos(2 * np.pi * 6 * since_s)
    return 2 * signal.lfilter(*signal.butter(4, 28, fs=200), trace - trace.mean())


def wavering(hz):
    return np.sin(2 * np.pi * hz * T + 2 * np.sin(1.1 * T)) * (1 + 0.3 * np.sin(0.7 * T))


@pytest.mark.parametrize("trace", [knocks(1.1), knocks(2.3), knocks(4.7), wavering(4.2), wavering(8.5)])
def test_a_steady_source_leaves_every_pair_that_it_reaches(trace):
    added = np.outer(SPREAD_UV, trace).astype(np.float32)
    cleaned = without_interference(BRAIN + added)
    assert cleaned.dtype == np.float32
    assert cleaned.std(axis=1).max() < 1.15 * BRAIN.std()
    assert np.corrcoef(cleaned[2], BRAIN[2])[0, 1] > 0.95


def test_an_evolving_rhythm_outlasts_the_source_that_lies_over_it():
    phase = 2 * np.pi * (5 * T - 0.08 * T**2)
    seizure = (BRAIN + 80 * np.sin(phase + np.arange(8)[:, None])).astype(np.float32)
    tremor = np.outer(2 * SPREAD_UV, wavering(7)).astype(np.float32)
    assert np.corrcoef(without_interference(seizure + tremor).ravel(), seizure.ravel())[0, 1] > 0.9


def test_noise_and_silence_have_no_source():
    assert without_interference(BRAIN) is None
    assert without_interference(BRAIN * 0) is None


def test_of_two_pairs_no_source_is_taken_since_half_the_signal_would_go():
    assert without_source((BRAIN + np.outer(SPREAD_UV, np.sin(2 * np.pi * 5 * T)))[:2]) is None


@pytest.mark.parametrize("remove", [without_lines, without_source])
def test_a_movement_does_not_hide_the_rhythm_before_it(remove):
    uv = BRAIN + np.outer(SPREAD_UV, np.sin(2 * np.pi * 4.3 * T)).astype(np.float32)
    uv[:, 1500:] += 100 * BRAIN[::-1, :500]
    assert remove(uv)[:, :1400].std(axis=1).max() < 1.15 * BRAIN.std()
