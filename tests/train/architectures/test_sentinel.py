import numpy as np
import pytest

from train.recipe import Recipe


def test_striding_in_training_samples_the_frames_that_sliding_gives():
    from train.architectures.layers import SlidingConvolution

    first = SlidingConvolution(5, 3, stride=2, strides_before=1)
    second = SlidingConvolution(4, 3, stride=2, strides_before=2)
    frames = np.random.default_rng(0).normal(size=(2, 3, 41, 6)).astype(np.float32)
    strided, slid = (second(first(frames, training=mode), training=mode).numpy() for mode in (True, False))
    assert slid.shape == (2, 3, 35, 4)
    np.testing.assert_allclose(strided, slid[:, :, ::4], atol=1e-5)


@pytest.mark.parametrize(("lowpass_hz", "shape"), [(30, (18, 100, 10)), (70, (18, 100, 20))])
def test_it_halves_the_rate_only_where_nothing_would_alias(lowpass_hz, shape):
    recipe = Recipe(architecture="sentinel", settings={"lowpass_hz": lowpass_hz})
    inputs = recipe.inputs()
    assert inputs.shape == shape
    assert recipe.architecture_spec.build(inputs, 1, recipe.settings)(
        np.zeros((1, *shape), np.float32)
    ).shape == (1, 1)


def test_suppression_keeps_finer_steps_than_seizures_need():
    slow_onset, seizure = (Recipe(task, "sentinel").inputs() for task in ("slow-onset", "seizure"))
    assert slow_onset.scaling.scale_uv < seizure.scaling.scale_uv
