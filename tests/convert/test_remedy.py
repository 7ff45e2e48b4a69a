"""Better quantization, on a small network whose weak channel carries the answer."""

import subprocess

import numpy as np
import pytest

from convert.graphs.equalization import equalized
from convert.graphs.flatbuffer import logits
from convert.graphs.quantize import Calibration, quantize_graph, to_tflite
from convert.remedy import misordered_share
from train.backend import tf

SHAPE = (2, 50, 3)
RNG = np.random.default_rng(0)
WINDOWS = (RNG.normal(size=(60, *SHAPE)) * RNG.uniform(0.5, 2, (60, 1, 1, 1))).astype(np.float32)
FIRST, SECOND, DENSE = (
    RNG.normal(size=shape).astype(np.float32) for shape in ((1, 3, 3, 4), (1, 3, 4, 4), (8, 1))
)
LOUDNESS = np.float32([100, 1, 1, 1])


def network(activation):
    def forward(x):
        x = activation(tf.nn.conv2d(x, FIRST * LOUDNESS, 1, "SAME") + 0.5)
        x = tf.nn.conv2d(x, SECOND / LOUDNESS[:, None], 1, "SAME") + np.float32([1, 2, 3, 4])
        x = tf.nn.relu(x + tf.nn.conv2d(x, SECOND / 10, 1, "SAME"))
        return tf.reshape(tf.nn.avg_pool2d(x, (1, 50), 1, "VALID"), (1, 8)) @ DENSE

    return to_tflite(forward, SHAPE)


def quantized(graph):
    return quantize_graph(graph, Calibration.observe(graph, WINDOWS).ranges())


def error(graph, int8_graph):
    return np.abs(logits(int8_graph, WINDOWS) - logits(graph, WINDOWS)).mean()


@pytest.fixture(scope="module")
def graph():
    return network(tf.nn.relu)


@pytest.fixture(scope="module")
def balanced(graph):
    return equalized(graph, Calibration.observe(graph, WINDOWS).channel_peaks)


def test_equalizing_keeps_the_float_function_and_cuts_the_int8_error(graph, balanced):
    assert logits(balanced, WINDOWS) == pytest.approx(logits(graph, WINDOWS), abs=1e-3)
    assert error(graph, quantized(balanced)) < error(graph, quantized(graph)) / 2


@pytest.mark.parametrize("activation", [tf.nn.relu6, tf.tanh])
def test_channels_are_not_scaled_across_a_bounded_activation(activation):
    graph = network(activation)
    balanced = equalized(graph, Calibration.observe(graph, WINDOWS).channel_peaks)
    assert logits(balanced, WINDOWS) == pytest.approx(logits(graph, WINDOWS), abs=1e-3)


def test_an_elu_runs_in_int8_under_both_runtimes(tflite_runtime_bin, tmp_path):
    graph = to_tflite(lambda x: tf.reshape(tf.nn.elu(tf.nn.conv2d(x, FIRST, 1, "SAME")), (1, -1)), SHAPE)
    (tmp_path / "elu.tflite").write_bytes(int8_graph := quantized(graph))
    assert error(graph, int8_graph) < 0.1
    script = "from tflite_runtime.interpreter import Interpreter as I; I('elu.tflite').allocate_tensors()"
    subprocess.run([tflite_runtime_bin / "python", "-c", script], cwd=tmp_path, check=True)


def test_clipping_narrows_the_ranges_past_an_outlier(graph):
    calibration = Calibration.observe(graph, np.concatenate([WINDOWS, 50 * WINDOWS[:1]]))
    whole, clipped = (quantize_graph(graph, calibration.ranges(share)) for share in (0, 0.02))
    assert error(graph, clipped) < error(graph, whole) / 2


def test_only_swaps_within_a_person_count_and_a_tie_is_half_of_one():
    wanted, people = np.array([[0.1], [0.2], [0.8], [0.9]]), np.array([0, 0, 1, 1])
    assert misordered_share(wanted, wanted[[2, 3, 0, 1]], people) == 0
    assert misordered_share(wanted, wanted[[1, 0, 2, 3]], people) == 0.5
    assert misordered_share(wanted, np.zeros((4, 1)), people) == 0.5
