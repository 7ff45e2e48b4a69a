import os
from itertools import pairwise

import numpy as np
import pytest

from firmware_bridge.errors import InputError
from train.architectures.wei import rate_falls
from train.recipe import Recipe

PAPER_SIZE = {"image_px": 256, "width": 1.0}


def built(name, **settings):
    from train.backend import keras

    keras.utils.set_random_seed(0)
    recipe = Recipe("stage", name, settings={"image_px": 12, "width": 0.06, **settings})
    inputs = recipe.inputs()
    return recipe, inputs, recipe.architecture_spec.build(inputs, 3, recipe.settings)


def test_the_sliced_convolution_is_keras_own():
    from train.architectures.layers import SlicedConv3D
    from train.backend import layers

    volumes = np.random.default_rng(0).normal(size=(2, 5, 6, 7, 3)).astype(np.float32)
    ours, theirs = (
        kind(4, 3, padding="same", bias_initializer="ones") for kind in (SlicedConv3D, layers.Conv3D)
    )
    wanted = theirs(volumes)
    ours.build(volumes.shape)
    ours.set_weights(theirs.get_weights())
    np.testing.assert_allclose(ours(volumes), wanted, atol=1e-5)


@pytest.mark.parametrize("normalization", ["group", "batch"])
@pytest.mark.parametrize(
    ("name", "montage"), [("wei-2d", "full"), ("wei-3d", "full"), ("wei-3d", "ch1"), ("wei-3d", "a,b,c")]
)
def test_the_exported_operators_equal_the_keras_layers(name, montage, normalization):
    recipe, inputs, network = built(name, montage=montage, normalization=normalization)
    rng = np.random.default_rng(1)
    for weight in network.weights:
        if len(weight.shape) == 1:  # As built, biases and normalization would hide mistakes.
            values = rng.normal(size=weight.shape)
            weight.assign(values**2 + 0.1 if "variance" in weight.name else values)
    window = inputs.prepare(rng.normal(0, 60, (1, len(inputs.pairs), 2000)).astype(np.float32))
    exported = recipe.architecture_spec.exported(network, inputs)
    np.testing.assert_allclose(exported(window), network(window), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["wei-2d", "wei-3d"])
def test_the_estimate_counts_the_networks_kernels(name):
    recipe, inputs, network = built(name)
    kernels = sum(np.prod(weight.shape) for weight in network.weights if weight.name == "kernel")
    assert recipe.architecture_spec.cost(len(inputs.pairs), recipe.settings).weights == kernels - np.prod(
        network.layers[-1].kernel.shape
    )


def test_the_papers_3d_network_is_refused_with_a_memory_estimate(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 4_000_000, "SC_PAGE_SIZE": 4000}.get)
    channels = ",".join(f"ch{number}" for number in range(22))
    with pytest.raises(InputError, match=r"11,8\d\d million weights .* 2\d\d GB to train; .* has 16 GB"):
        Recipe("stage", "wei-3d", settings={**PAPER_SIZE, "montage": channels}).inputs()


def test_what_tflite_cannot_hold_is_refused_on_any_machine(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: 10**9)
    with pytest.raises(InputError, match="TFLite"):
        Recipe("stage", "wei-3d", settings=PAPER_SIZE).inputs()


def test_a_larger_network_gets_a_longer_hop():
    hops_s = [
        Recipe("seizure", "wei-3d", settings={"hop_s": 0.1, **size}).inputs().hop_s
        for size in ({}, {"image_px": 64, "width": 0.25})
    ]
    assert hops_s[0] == 0.1
    assert hops_s[1] > 1


def test_slices_follow_each_other_over_the_head():
    pairs = Recipe("stage", "wei-3d").inputs().pairs
    apart = [(a, b) for a, b in pairwise(pairs) if not set(a.split("-")) & set(b.split("-"))]
    assert apart == [("P7-O1", "Cz-Pz"), ("Fz-Cz", "Fp2-F8")]


def falls(losses):
    return [epoch for epoch in range(1, len(losses) + 1) if rate_falls(losses[:epoch])]


def test_the_rate_falls_every_40_epochs_or_after_10_without_gain():
    assert falls(list(range(100, 0, -1))) == [40, 80]
    assert falls([3, 2, *[1] * 25]) == [13, 23]


def test_a_fall_divides_adams_rate_by_ten():
    recipe = Recipe("stage", "wei-2d", settings={"learning_rate": 0.01})
    optimizer = recipe.architecture_spec.optimizer(recipe.settings, 1)
    for epochs in range(1, 13):
        recipe.architecture_spec.after_epoch(optimizer, [{"validation_loss": 1.0}] * epochs)
    assert float(optimizer.learning_rate) == pytest.approx(0.001)
