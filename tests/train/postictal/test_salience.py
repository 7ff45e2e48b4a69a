import numpy as np
import pytest
from click.testing import CliRunner

from edge.model.inputs import Inputs
from edge.model.layouts import Layout
from train.commands.salience import main
from train.data.windows import Windows
from train.evaluation.salience import choose_cases, gradients, salience
from train.recipe import Recipe
from train.training.run import load_run


@pytest.mark.parametrize("layout", [Layout(size=10), Layout("channels"), Layout("rgb")])
def test_salience_points_at_the_samples_that_the_network_reads(layout):
    from train.backend import tf

    inputs, weights = Inputs(layout=layout), np.zeros((1, 10, 2000), np.float32)
    weights[0, 3, 700], weights[0, 5, 700], weights[0, 6, 1500] = 1, -3, 2

    def network(batch, training):
        return tf.reshape(tf.reduce_sum(batch * layout.arrange(weights)), (1, 1))

    gradient = gradients(network, inputs, np.ones((10, 2000), np.float32))
    assert np.array_equal(gradient, np.abs(weights[0]))
    assert salience(gradient)[[700, 1500, 0]].tolist() == [1, 0.5, 0]


def test_each_outcome_gets_its_most_confident_window():
    windows = Windows([], Inputs(), np.zeros(6, int), 2000 + 20 * np.arange(6), np.array([0, 0, 0, 1, 1, 1]))
    cases = choose_cases(windows, np.array([0.1, 0.9, 0.6, 0.2, 0.7, 0.8]), 2)
    assert [(c.title, c.index) for c in cases] == [
        ("True positive", 5),
        ("False positive", 1),
        ("False negative", 3),
    ]


def test_a_run_on_episodes_says_that_they_are_semi_synthetic(zhu_run):
    assert all(source.startswith("semi-synthetic") for source in load_run(zhu_run).provenance["data"])


def test_the_command_draws_a_runs_windows_and_says_what_the_data_are(zhu_run, tmp_path):
    line = [str(zhu_run), "--out", str(tmp_path / "page.html")]
    assert CliRunner().invoke(main, line).exit_code == 0
    text = (tmp_path / "page.html").read_text().lower()
    assert all(
        words in text for words in ("true positive", "false positive", "false negative", "semi-synthetic")
    )
    result = CliRunner().invoke(main, [*line, "--window", "chb07_ses-01_task-semisynthetic_run-01@45"])
    assert "Drew 1 window" in result.output


def test_a_spectrograms_frame_is_drawn_around_its_centre():
    from train.backend import tf

    def network(batch, training):
        return tf.reshape(batch[0, 3, 8, 5] - 2 * batch[0, 3, 8, 6], (1, 1))

    gradient = gradients(network, Recipe().inputs(), np.ones((18, 2000), np.float32))
    wanted = np.zeros((18, 2000))
    wanted[3, 950:1050] = 3  # The ninth frame runs from 4 to 6 s.
    np.testing.assert_array_equal(gradient, wanted)


def test_the_command_draws_the_default_network(synthetic_run, tmp_path):
    result = CliRunner().invoke(main, [str(synthetic_run), "--out", str(tmp_path / "page.html")])
    assert result.exit_code == 0, result.output
    assert 'class="tint"' in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ("nonsense", "NAME@SECONDS"),
        ("chb07@45", "Name exactly one"),
        ("PN11_ses-01_task-semisynthetic_run-01@nan", "end from"),
    ],
)
def test_a_window_that_is_not_there_is_refused(zhu_run, window, message):
    result = CliRunner().invoke(main, [str(zhu_run), "--window", window])
    assert (result.exit_code, message in result.output) == (2, True)
