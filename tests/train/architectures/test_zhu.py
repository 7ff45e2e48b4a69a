import numpy as np
import pytest

from firmware_bridge.errors import InputError
from train.recipe import Recipe

WINDOW_UV = np.random.default_rng(0).normal(0, 40, (1, 10, 2000)).astype(np.float32)


def built(name="zhu", **settings):
    from train.backend import keras

    keras.utils.set_random_seed(0)
    recipe = Recipe("seizure", name, settings=settings)
    inputs = recipe.inputs()
    return recipe.architecture_spec.build(inputs, 1, recipe.settings), inputs


def test_the_baseline_has_the_papers_2066_parameters():
    assert built()[0].count_params() == 2066


@pytest.mark.parametrize("name", ["zhu", "zhu-rgb", "zhu-resnet"])
def test_every_pair_and_the_last_second_move_the_score(name):
    network, inputs = built(name)
    moved = np.zeros(11, bool)
    for gain in (4, -4, 8):  # With random weights, any one change can cancel by chance.
        changed = np.repeat(WINDOW_UV, 12, axis=0)
        for pair in range(10):
            changed[pair, pair] *= gain
        changed[10, :, -200:] *= gain
        logits = network(inputs.prepare(changed)).numpy()[:, 0]
        moved |= np.abs(logits[:-1] - logits[-1]) > 1e-3
    assert moved.all()


@pytest.mark.parametrize(("name", "rows", "colours"), [("zhu", 10, 1), ("zhu-rgb", 4, 3)])
def test_the_folded_kernel_is_the_papers_2_by_60_with_a_stride_of_60(name, rows, colours):
    from train.backend import keras, tf

    network, inputs = built(name)
    convolution, window = network.get_layer("convolution"), inputs.prepare(WINDOW_UV)
    kernel, bias = convolution.get_weights()
    plain = window.reshape(1, rows, 2000, colours)
    wanted = tf.nn.conv2d(plain, kernel.reshape(2, 60, colours, 5), (1, 60), "VALID") + bias
    assert wanted.shape == (1, rows - 1, 33, 5)
    np.testing.assert_allclose(keras.Model(network.input, convolution.output)(window), wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "montage"), [("zhu", "full"), ("zhu", "left"), ("zhu", "ch1"), ("zhu-rgb", "full")]
)
def test_pooling_folded_into_the_dense_layer_gives_the_same_logit(name, montage):
    network, inputs = built(name, montage=montage)
    window = inputs.prepare(WINDOW_UV[:, : len(inputs.pairs)])
    exported = Recipe("seizure", name).architecture_spec.exported(network, inputs)
    np.testing.assert_allclose(exported(window), network(window), atol=1e-5)


def test_rgb_has_the_left_midline_and_right_pairs_as_colours():
    inputs = Recipe("seizure", "zhu-rgb").inputs()
    numbered = np.broadcast_to(np.arange(10, dtype=np.float32)[:, None], (1, 10, 2000))
    [image] = inputs.layout.arrange(numbered)
    assert image.shape == (4, 2000, 3)
    assert [" ".join(inputs.pairs[int(pair)] for pair in colour) for colour in image[:, 0].T] == [
        "Fp1-F7 F7-T7 T7-P7 P7-O1",
        "Fz-Cz Cz-Pz Fz-Cz Cz-Pz",
        "Fp2-F8 F8-T8 T8-P8 P8-O2",
    ]


@pytest.mark.parametrize(
    ("montage", "pairs"),
    [
        ("left", "Fp1-F7 F7-T7 T7-P7 P7-O1 Fz-Cz Cz-Pz"),
        ("right", "Fp2-F8 F8-T8 T8-P8 P8-O2 Fz-Cz Cz-Pz"),
        ("FP1-f7, T3-T5", "Fp1-F7 T7-P7"),
    ],
)
def test_a_montage_is_a_half_or_a_list_in_any_spelling(montage, pairs):
    assert Recipe("seizure", "zhu", settings={"montage": montage}).inputs().pairs == tuple(pairs.split())


@pytest.mark.parametrize(("name", "montage"), [("zhu", ""), ("zhu", "T7-P7,T3-T5"), ("zhu-rgb", "left")])
def test_a_montage_that_cannot_work_is_refused(name, montage):
    with pytest.raises(InputError, match="montage"):
        Recipe("seizure", name, settings={"montage": montage}).inputs()


def test_both_optimizers_have_the_papers_settings():
    design = Recipe("seizure", "zhu").architecture_spec
    sgd, adam = (design.optimizer({"optimizer": name}, 10) for name in ("sgd", "adam"))
    assert (type(sgd).__name__, type(adam).__name__) == ("SGD", "Adam")
    assert (float(sgd.learning_rate), sgd.momentum) == pytest.approx((0.05, 0.9))
    sgd.iterations.assign(200_000)
    assert float(sgd.learning_rate) == pytest.approx(0.05 / (1 + 5e-6 * 200_000))
