import numpy as np
import pytest

from edge.signal.lines import without_lines

T = np.arange(2000) / 200
NOISE = np.random.default_rng(0).normal(0, 10, (3, 2000)).astype(np.float32)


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
