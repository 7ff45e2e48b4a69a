import numpy as np
import pytest

from edge.model.layouts import Layout


def drawn(trace, size=9):
    return Layout("volume", size).arrange(np.asarray(trace, np.float32)[None, None])[0, 0]


@pytest.mark.parametrize(("level", "row"), [(1, 0), (0, 4), (-1, 8), (50, 0), (-50, 8)])
def test_a_level_trace_is_one_row_and_stays_in_the_picture(level, row):
    wanted = np.zeros((9, 9))
    wanted[row] = 1
    np.testing.assert_allclose(drawn(np.full(200, level)), wanted, atol=1e-6)


def test_a_rising_trace_runs_from_bottom_left_to_top_right():
    assert drawn(np.linspace(-1, 1, 200)).argmax(axis=0).tolist() == list(range(8, -1, -1))


def test_a_drawing_equals_one_made_stroke_by_stroke():
    trace = np.random.default_rng(0).uniform(-1, 1, 91)
    rows, tops = (1 - trace) * 4, np.arange(9)
    strokes = [
        (np.minimum(tops + 1, max(ends) + 1) - np.maximum(tops, min(ends))).clip(0)
        for ends in np.lib.stride_tricks.sliding_window_view(rows, 2)
    ]
    np.testing.assert_allclose(drawn(trace) ** 2, np.reshape(strokes, (9, 10, 9)).mean(axis=1).T, atol=1e-5)


def test_an_image_has_the_volumes_slices_as_channels():
    windows = np.random.default_rng(0).uniform(-1, 1, (2, 3, 200)).astype(np.float32)
    assert np.array_equal(Layout("image", 9).arrange(windows)[1, :, :, 2], drawn(windows[1, 2]))
